"""Estimates of the memory at one frequency, from the periodogram near it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.estimation.optimise import Loss, as_minimiser, descend
from jaxfrac.model.factors import write_frequency
from jaxfrac.model.filters import as_frequency, cycle
from jaxfrac.model.model import Model
from jaxfrac.model.sample import prepare, unfiltered
from jaxfrac.model.weights import filtered
from jaxfrac.model.window import Window
from jaxfrac.runtime import checks, display
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.blocks import round_up
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.pytrees import Bound, record, static
from jaxfrac.runtime.series import Labels, require_length
from jaxfrac.runtime.status import (
    Status,
    describe_failures,
    first_failure,
    raise_if_failed,
    status_names,
)

_LONG_RUN = Model("1-L", trend="n")
_CYCLE = cycle()._factors
_PLAIN, _EXACT, _REGRESSION = "Local Whittle", "Exact local Whittle", "Log-periodogram"


@record
class MemoryEstimate(display.Report):
    """A semiparametric estimate, or a batch of them.

    Attributes:
        d: The memory; NaN where it could not be estimated.
        stderr: Its standard error.
        frequency: Where it was estimated.
        m: The number of Fourier steps used on each side.
        nobs: The number of observations.
        status: 0 where all went well.
    """

    d: Any
    stderr: Any
    frequency: Any
    m: Any
    nobs: Any
    status: Any
    _method: str = static()
    _labels: Labels = static()
    _series: tuple[int, ...] = static()

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and frequency, with a 95% interval."""
        d, stderr = np.ravel(self.d), np.ravel(self.stderr)
        table = self._labels.frame(np.shape(self.d), self._series)
        table |= {"frequency": np.ravel(self.frequency), "m": np.ravel(self.m), "d": d}
        table |= {
            "stderr": stderr,
            "lower": d - display.Z95 * stderr,
            "upper": d + display.Z95 * stderr,
        }
        return pd.DataFrame(
            table | {"nobs": np.ravel(self.nobs), "status": status_names(self.status)}
        )

    def summary(self) -> display.Summary:
        notes = describe_failures(self.status)
        if self._method != _EXACT and np.any((self.d > 0.75) | (self.d < -0.5)):
            notes.append(
                "This estimator needs d from -1/2 to 3/4; use local_whittle with exact=True."
            )
        unwanted = (
            ["nobs"] + ["status"] * (not np.any(self.status)) + ["series"] * (not self._series)
        )
        table = self.to_frame().drop(columns=unwanted, errors="ignore")
        table["frequency"] = table["frequency"].map(write_frequency)
        facts = {"Data": self._labels.span(), "Intervals": "95%, normal"}
        return display.Summary(f"{self._method} estimate", facts, [table], notes)


def _centred(values: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.where(weights > 0, values - (weights * values).sum() / weights.sum(), 0)


def _minimise(loss: Loss, start: jax.Array, data: Any) -> tuple[jax.Array, jax.Array]:
    fixed, start = jax.lax.stop_gradient((data, start[None]))
    found = descend(lambda d: jax.value_and_grad(loss)(d, fixed), start, 3 * jnp.eye(1), digits=0.6)
    return as_minimiser(loss, found.x, data)[0], found.converged


def _slope(periodogram: jax.Array, weights: jax.Array, nu: jax.Array) -> jax.Array:
    logs = jnp.log(jnp.where(weights > 0, periodogram, 1))
    return -(weights * nu * logs).sum() / (2 * (weights * nu**2).sum())


def _plain_loss(d: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    power, nu = data
    return jnp.log((power * jnp.exp(2 * d[0] * nu)).sum())


def band_estimate(
    periodogram: jax.Array, weights: jax.Array, log_distance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The local Whittle estimate from the weighted ordinates, and whether it converged."""
    power = weights * periodogram
    data = power / power.sum(), _centred(log_distance, weights)
    return _minimise(_plain_loss, jnp.zeros(()), data)


def _sides(window: Window, parts: jax.Array, width: int) -> jax.Array:
    """The periodogram of a complex series at the first `width` steps each side of zero."""
    real, imaginary = window.dft(window.clip(parts))[:, 1 : width + 1]
    both = jnp.stack([real + 1j * imaginary, real - 1j * imaginary])
    return (both.real**2 + both.imag**2) / window.n


def _wave(frequency: jax.Array, n: int) -> jax.Array:
    """Multiplying by this moves the frequency to zero."""
    return jnp.stack([jnp.cos(frequency * jnp.arange(n)), jnp.sin(frequency * jnp.arange(n))])


def _exact_loss(d: jax.Array, data: Any) -> jax.Array:
    y, frequency, window, weights = data
    # Shimotsu (2010): past d = 1/2 the first observation estimates the level better than the mean.
    trust = (1 + jnp.cos(4 * math.pi * jnp.clip(d[0] - 0.5, 0, 0.25))) / 2
    level = y.sum() / window.n + (frequency == 0) * (1 - trust) * (y[0] - y.sum() / window.n)
    # At 0 and pi the cycle is the square of 1-L or 1+L.
    inside = (frequency > 0) & (frequency < math.pi)
    x = filtered(_CYCLE, window.clip(y - level), jnp.where(inside, d, d / 2), frequency[None])
    width = weights.shape[-1]
    offsets = window.frequencies[1 : width + 1] * jnp.array([[-1], [1]])
    conjugate = jnp.where(inside & (weights > 0), 2 * jnp.sin(frequency + offsets / 2), 1)
    mean_log = (weights * jnp.log(jnp.abs(offsets * conjugate))).sum() / weights.sum()
    periodogram = _sides(window, x * _wave(frequency, len(y)), width)
    return jnp.log((weights * periodogram).sum()) - 2 * d[0] * mean_log


def _kernel(
    method: str,
    width: int,
    y: jax.Array,
    exog: jax.Array,
    window: Window,
    frequency: jax.Array,
    m: jax.Array,
) -> dict[str, Any]:
    sample = unfiltered(_LONG_RUN, y, exog, window)
    y, j = sample.y, jnp.arange(1, width + 1)
    # At 0 and pi the two sides are mirror images, and count as one.
    weights = jnp.tile(
        (j <= m) * jnp.where((frequency > 0) & (frequency < math.pi), 1.0, 0.5), (2, 1)
    )
    periodogram = _sides(window, (y - y.sum() / window.n) * _wave(frequency, len(y)), width)
    distance = window.frequencies[1 : width + 1]
    nu = _centred(jnp.log(jnp.sin(distance / 2) if method == _REGRESSION else distance), weights)
    variance = 1 / (4 * (weights * nu**2).sum())
    if method == _REGRESSION:
        d, converged, variance = (
            _slope(periodogram, weights, nu),
            jnp.array(True),
            variance * math.pi**2 / 6,
        )
    elif method == _PLAIN:
        d, converged = band_estimate(periodogram, weights, nu)
    else:
        data, grid = (y, frequency, window, weights), jnp.linspace(-1, 3, 21)
        losses = jax.lax.map(lambda d: _exact_loss(d[None], data), grid)
        d, converged = _minimise(_exact_loss, grid[jnp.argmin(losses)], data)
    status = first_failure(
        (sample.is_rounding_error((weights * periodogram).sum(), 0), Status.DEGENERATE),
        (~converged, Status.NOT_CONVERGED),
        (~jnp.isfinite(d), Status.NOT_FINITE),
    )
    d, stderr = (jnp.where(status == 0, value, jnp.nan) for value in (d, jnp.sqrt(variance)))
    nobs = jnp.asarray(window.n).astype(int)
    return {
        "d": d,
        "stderr": stderr,
        "frequency": frequency,
        "m": m,
        "nobs": nobs,
        "status": status,
    }


def _estimate(method: str, y: Any, m: Any, frequency: Any, exponent: float) -> MemoryEstimate:
    if is_traced(m, frequency):
        raise ValueError("m and frequency must be plain numbers; pass arrays of them for a batch.")
    frequency = np.vectorize(as_frequency, otypes=[float])(checks.finite("frequency", frequency))
    data = prepare(y, _LONG_RUN, None, frequency=Batched(frequency, frequency.shape))
    n, edge = np.asarray(data.labels.count), np.minimum(frequency, math.pi - frequency)
    # The band must stop short of 0 and pi; by default it goes at most half way to them.
    room = np.where(edge > 0, edge, math.pi) / (2 * math.pi)
    if m is None:
        share = np.where(edge > 0, room / 2, room - 0.5 / n)
        needed = max(
            math.ceil(3 ** (1 / exponent)),
            math.ceil(np.max(3 / np.where(edge > 0, room / 2, 0.45))),
        )
        require_length(data.labels, needed, "a band around this frequency", "give m")
        m = np.floor(np.minimum(n**exponent, n * share) + 1e-9).astype(int)
    else:
        m = np.vectorize(lambda value: checks.whole("m", value, 2), otypes=[int])(m)
        checks.common_shape(y=data.shape, frequency=frequency.shape, m=m.shape)
        if (m > (most := np.ceil(n * room - 1e-9) - 1)).any():
            raise ValueError(
                f"m={np.max(m)} makes the band reach frequency 0 or pi; with these observations "
                f"use at most {int(np.min(most))}."
            )
    width = min(round_up(int(np.max(m))), data.size // 2)
    arguments = *data.arguments, Batched(frequency, frequency.shape), Batched(m, np.shape(m))
    fields = map_batch(Bound(_kernel, method, width), *arguments, cost=data.size)
    raise_if_failed(fields["status"], not data.shape, "The memory of y cannot be estimated")
    return MemoryEstimate(**fields, _method=method, _labels=data.labels, _series=data.shape)


@precise
def local_whittle(y: Any, m: Any = None, frequency: Any = 0, exact: bool = False) -> MemoryEstimate:
    r"""The local Whittle estimate of the memory at a frequency.

    The standard error is $1 / (2 \sqrt{\sum_j \nu_j^2})$, with $\nu_j$ the centred log distances
    of the ordinates from the frequency. Its limit, $1/(2\sqrt m)$ at zero, is too small in samples.

    Args:
        y: One series or many, time last. Remove any deterministic trend first.
        m: The Fourier steps to use on each side. The default is $\lfloor n^{0.65} \rfloor$, but
            no more than half way to 0 or pi. Keep the band clear of other poles.
        frequency: In radians per observation. An array broadcasts with the leading axes of `y`.
        exact: Difference the series at each trial d, which makes the estimate valid for
            non-stationary series. The level taken out moves from the mean to the first
            observation as d goes from 1/2 to 3/4.

    Examples:
        >>> import jaxfrac as jf
        >>> y = jf.simulate("1-L", jf.Params(d=1.3), n=5000)
        >>> print(jf.local_whittle(y, exact=True).d.round(1))
        1.3
    """
    return _estimate(_EXACT if checks.flag("exact", exact) else _PLAIN, y, m, frequency, 0.65)


@precise
def log_periodogram(y: Any, m: Any = None, frequency: Any = 0) -> MemoryEstimate:
    r"""The regression of the log periodogram on $-2 \log |2 \sin(\lambda/2)|$, with $\lambda$ the
    distance from `frequency` (Geweke and Porter-Hudak).

    The arguments are those of `local_whittle`, but `m` defaults to $\lfloor \sqrt n \rfloor$. The
    standard error uses the known error variance $\pi^2/6$.
    """
    return _estimate(_REGRESSION, y, m, frequency, 0.5)
