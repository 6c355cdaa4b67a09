"""Checks of a fit's residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters import poles
from jaxfrac.model.model import Model, Params
from jaxfrac.model.weights import filtered, log_gains
from jaxfrac.runtime import checks
from jaxfrac.runtime.compiling import call
from jaxfrac.runtime.precision import is_traced, scope, to_numpy
from jaxfrac.runtime.pytrees import Bound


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


class Spectra(NamedTuple):
    """A periodogram and a fitted spectrum, after `differences` whole differences by each factor."""

    frequencies: np.ndarray
    periodogram: np.ndarray
    fine_frequencies: np.ndarray
    density: np.ndarray
    differences: np.ndarray


def _spectra(
    model: Model, params: Params, left: jax.Array, innovations: jax.Array, fine: jax.Array
) -> tuple[jax.Array, jax.Array]:
    x = filtered(
        model.filter._factors,
        model.noise._colour(innovations, params.noise),
        -left,
        params.frequencies,
    )
    periodogram = jnp.abs(jnp.fft.rfft(x)[1:]) ** 2 / (2 * np.pi * len(x))
    return periodogram, model.noise._log_spectrum(fine, params.noise)


def fitted_spectra(model: Model, params: Params, innovations: np.ndarray) -> Spectra:
    """The stationary part of a fitted series against its model."""
    n, differences = len(innovations), np.maximum(np.ceil(params.d - 0.5), 0)
    fine, left = np.pi * (np.arange(2000) + 0.5) / 2000, params.d - differences
    with scope():
        periodogram, log_noise = to_numpy(
            call(Bound(_spectra, model), params, left, innovations, fine, quick=True)
        )
    gains = log_gains(model.filter._factors, fine)
    gains[list(model.filter._unknown)] = np.log(
        2 * np.abs(np.cos(fine) - np.cos(params.frequencies)[:, None])
    )
    density = params.sigma2 / (2 * np.pi) * np.exp(log_noise - 2 * left @ gains)
    return Spectra(
        2 * np.pi * np.arange(1, n // 2 + 1) / n, periodogram, fine, density, differences
    )
