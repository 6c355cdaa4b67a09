"""ARMA noise, with an optional seasonal part."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.noise import INTERIOR, Autocovariances, Noise, unconstrained
from jaxfrac.runtime import checks
from jaxfrac.runtime.fourier import convolve, lag, power_series
from jaxfrac.runtime.linalg import inverse_root


def _reflect(ar: jax.Array, order: jax.Array) -> jax.Array:
    """The first `order` coefficients backwards, then zeros."""
    j = jnp.arange(len(ar))
    return jnp.where(j < order, ar[order - 1 - j], 0)


def _from_partial(partial: jax.Array) -> jax.Array:
    """AR coefficients from partial autocorrelations (Durbin-Levinson)."""
    if len(partial) == 1:
        return partial
    return jax.lax.fori_loop(1, len(partial), lambda k, ar: ar - ar[k] * _reflect(ar, k), partial)


def _to_partial(ar: jax.Array) -> jax.Array:
    """The inverse of `_from_partial`. All are inside (-1, 1) just when the AR is stationary."""

    def step_down(i: jax.Array, ar: jax.Array) -> jax.Array:
        k = len(ar) - i
        lower = (ar + ar[k] * _reflect(ar, k)) / (1 - ar[k] ** 2)
        return jnp.where(jnp.arange(len(ar)) < k, lower, ar)

    return ar if len(ar) == 1 else jax.lax.fori_loop(1, len(ar), step_down, ar)


def _yule_walker(autocovariances: jax.Array) -> jax.Array:
    order = np.arange(len(autocovariances))
    toeplitz = autocovariances[np.abs(order[:, None] - order)]
    root = inverse_root(toeplitz[1:, 1:])
    return root @ (root.T @ autocovariances[1:])


class _Part(NamedTuple):
    """The polynomial 1 + sign * sum_j tau[where][j] L^(stride (j + 1)); sign is -1 for AR."""

    name: str
    where: slice
    stride: int
    sign: int

    @property
    def lags(self) -> np.ndarray:
        return self.stride * np.arange(1, self.where.stop - self.where.start + 1)


def _parts(p: int, q: int, ar: int, ma: int, period: int) -> tuple[_Part, ...]:
    ends = list(itertools.accumulate([0, p, q, ar, ma]))
    kinds = ("ar", 1, -1), ("ma", 1, 1), ("sar", period, -1), ("sma", period, 1)
    return tuple(
        _Part(name, slice(start, stop), stride, sign)
        for (name, stride, sign), (start, stop) in zip(kinds, itertools.pairwise(ends), strict=True)
        if stop > start
    )


@dataclass(frozen=True)
class ARMA(Noise):
    """ARMA noise with the signs of statsmodels: `(1 - ar L) u = (1 + ma L) e`.

    Its parameters form one vector: ar, ma, seasonal ar, seasonal ma. `ARMA()` is white noise.

    Args:
        p: The autoregressive order.
        q: The moving-average order.
        seasonal: `(P, Q, s)` for a multiplicative part in `L^s`.
    """

    p: int = 0
    q: int = 0
    seasonal: tuple[int, int, int] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", checks.whole("p", self.p, 0, 1000))
        object.__setattr__(self, "q", checks.whole("q", self.q, 0, 1000))
        if self.seasonal is not None:
            if not isinstance(self.seasonal, tuple | list) or len(self.seasonal) != 3:
                raise ValueError(
                    f"seasonal must be (P, Q, s), as (1, 0, 12), not {self.seasonal!r}."
                )
            ar, ma, period = self.seasonal
            orders = checks.whole("P", ar, 0, 1000), checks.whole("Q", ma, 0, 1000)
            seasonal = (*orders, checks.whole("The period s", period, 2))
            object.__setattr__(self, "seasonal", seasonal if any(orders) else None)

    @property
    def _parts(self) -> tuple[_Part, ...]:
        return _parts(self.p, self.q, *(self.seasonal or (0, 0, 1)))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.p + self.q + (sum(self.seasonal[:2]) if self.seasonal else 0)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{part.name}{i + 1}" for part in self._parts for i in range(len(part.lags)))

    def spectrum(self, frequencies: jax.Array, tau: jax.Array) -> jax.Array:
        return jnp.exp(self._log_spectrum(jnp.asarray(frequencies), jnp.asarray(tau)))

    def _describe(self) -> str:
        if self.seasonal:
            return "ARMA({}, {})({}, {})[{}] noise".format(self.p, self.q, *self.seasonal)
        if self.q:
            return f"ARMA({self.p}, {self.q}) noise"
        return f"AR({self.p}) noise" if self.p else "white noise"

    def _log_spectrum(self, frequencies: Any, tau: jax.Array) -> jax.Array:
        total = jnp.zeros(jnp.shape(frequencies))
        for part in self._parts:
            angles, terms = frequencies[..., None] * part.lags, part.sign * tau[part.where]
            squared = (1 + jnp.cos(angles) @ terms) ** 2 + (jnp.sin(angles) @ terms) ** 2
            total += part.sign * jnp.log(squared)
        return total

    def _filter(self, x: jax.Array, tau: jax.Array, power: int) -> jax.Array:
        """Apply (MA / AR)^power: short polynomials as shifts, their inverses as one series."""
        divisors = [part for part in self._parts if part.sign != power]
        for part in self._parts:
            if part.sign == power:
                terms = part.sign * tau[part.where]
                x = x + sum(terms[i] * lag(x, int(steps)) for i, steps in enumerate(part.lags))
        if not divisors:
            return x

        def inverse(z: jax.Array) -> jax.Array:
            value = jnp.ones_like(z)
            for part in divisors:
                w = z**part.stride
                value /= 1 + part.sign * w * jnp.polyval(tau[part.where][::-1], w, unroll=1)
            return value

        series = power_series(inverse, x.shape[-1])
        # A root inside the unit circle has no such series: the first term is then not 1.
        return convolve(x, jnp.where(jnp.abs(series[0] - 1) < 1e-3, series, jnp.nan))

    def _whiten(self, x: jax.Array, tau: jax.Array) -> jax.Array:
        return self._filter(x, tau, -1)

    def _colour(self, shocks: jax.Array, tau: jax.Array) -> jax.Array:
        return self._filter(shocks, tau, 1)

    def _each(self, function: Callable[[_Part], jax.Array]) -> jax.Array:
        return jnp.concatenate([function(part) for part in self._parts] or [jnp.zeros(0)])

    def _position(self, tau: jax.Array) -> jax.Array:
        return self._each(lambda part: _to_partial(-part.sign * tau[part.where]))

    def _constrain(self, free: jax.Array) -> jax.Array:
        partial = INTERIOR * jnp.sin(free)
        return self._each(lambda part: -part.sign * _from_partial(partial[part.where]))

    def _unconstrain(self, tau: jax.Array) -> jax.Array:
        return unconstrained(self._position(tau))

    def _guess(self, autocovariances: Autocovariances) -> jax.Array:
        """Yule-Walker estimates for each autoregression on its own, and no moving average."""
        return self._each(
            lambda part: (
                _yule_walker(autocovariances(np.r_[0, part.lags]))
                if part.sign < 0
                else jnp.zeros(len(part.lags))
            )
        )

    def _other_starts(self, free: jax.Array) -> list[jax.Array]:
        """A moving-average root near the unit circle, part cancelled by an autoregressive one."""
        starts = []
        for ma, side in itertools.product([p for p in self._parts if p.sign > 0], (1, -1)):
            start = free
            for part in self._parts:
                if part.stride == ma.stride:
                    start = start.at[part.where.start].set(side * (1.2 if part == ma else 0.6))
            starts.append(start)
        return starts

    @property
    def _is_white(self) -> bool:
        return not self.size

    @property
    def _is_autoregression(self) -> bool:
        """Whether there is at most one polynomial, an autoregressive one."""
        return [part.sign for part in self._parts] in ([], [-1])
