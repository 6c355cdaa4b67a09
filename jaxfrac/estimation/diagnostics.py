"""Checks of a fit's residuals."""

from typing import Any, NamedTuple

import numpy as np

from jaxfrac.model.filters import poles
from jaxfrac.model.model import Model
from jaxfrac.runtime import checks
from jaxfrac.runtime.precision import is_traced


class LjungBox(NamedTuple):
    """A portmanteau test of the first `lags` autocorrelations."""

    statistic: Any
    df: int
    pvalue: Any
    lags: int


def _default_lags(model: Model, n: int, estimated: int) -> int:
    periods = [2 * np.pi / g for g in poles(model.filter) if g > 0] + [model.seasons or 0]
    periods.append((getattr(model.noise, "seasonal", None) or [0])[-1])
    return max(estimated + 1, min(max(10 + estimated, round(2 * max(periods))), n // 4))


def ljung_box(model: Model, residuals: Any, nobs: Any, estimated: int, lags: Any) -> LjungBox:
    """Ljung and Box's test of residuals that are zero after their first `nobs`."""
    from scipy import special

    if is_traced(residuals):
        raise ValueError(
            "ljung_box needs a finished fit; return the fit from jit or replicate first."
        )
    shortest, size = int(np.min(nobs)), residuals.shape[-1]
    lags = _default_lags(model, shortest, estimated) if lags is None else lags
    lags = checks.whole("lags", lags, estimated + 1, shortest - 1)
    n = np.asarray(nobs, float)[..., None]
    centred = (residuals - residuals.sum(-1, keepdims=True) / n) * (np.arange(size) < n)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * size)) ** 2)
    correlations = covariances[..., 1 : lags + 1] / covariances[..., :1]
    statistic = (n * (n + 2) * correlations**2 / (n - np.arange(1, lags + 1))).sum(-1)
    return LjungBox(statistic, lags - estimated, special.chdtrc(lags - estimated, statistic), lags)
