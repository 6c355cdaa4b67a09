"""Short-memory noise: what every model must supply, and Bloomfield's model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime import checks
from jaxfrac.runtime.fourier import convolve, fast_length, power_series

Autocovariances = Callable[[np.ndarray], jax.Array]

# Estimates stay this far inside their range, where the information is still regular.
INTERIOR = 1 - 1e-4
_GRID = 4096


def unconstrained(position: jax.Array) -> jax.Array:
    """The inverse of `INTERIOR * sin`, kept off the ends of the range, where its slope is zero."""
    return jnp.arcsin(jnp.clip(position, -0.995, 0.995) / INTERIOR)


class Noise:
    """Base class for short-memory noise. Set `size` and write `spectrum`; all else follows.

    Instances key compiled code, so they must be hashable and must not change: a frozen
    dataclass is both.

    Attributes:
        size: The number of parameters.
        bounds: Optionally, a finite (lower, upper) range for each parameter. Estimation starts
            in the middle, or at zero without bounds.
    """

    size: int
    bounds: Sequence[tuple[float, float]] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """What tables call the parameters."""
        return tuple(f"tau{i + 1}" for i in range(self.size))

    def spectrum(self, frequencies: jax.Array, tau: jax.Array) -> jax.Array:
        """The spectral density at `frequencies`, up to a constant, written with `jax.numpy`."""
        raise ValueError(f"{type(self).__name__} must define spectrum(self, frequencies, tau).")

    def _describe(self) -> str:
        return f"{type(self).__name__} noise"

    def _cepstrum(self, tau: jax.Array, points: int) -> jax.Array:
        grid = jnp.linspace(0, math.pi, points // 2 + 1)
        return jnp.fft.irfft(jnp.log(self.spectrum(grid, tau)))

    def _log_spectrum(self, frequencies: Any, tau: jax.Array) -> jax.Array:
        """log g, scaled to integrate to zero so that sigma2 is the innovation variance."""
        return jnp.log(self.spectrum(frequencies, tau)) - self._cepstrum(tau, _GRID)[0]

    def _weights(self, tau: jax.Array, n: int, power: int) -> jax.Array:
        """The moving-average weights (power 1) or their inverse (-1), by Kolmogorov's formula."""
        points = max(4 * fast_length(n), _GRID)
        causal = self._cepstrum(tau, points)[: points // 2].at[0].set(0)
        return jnp.fft.irfft(jnp.exp(power * jnp.fft.rfft(causal, points)))[:n]

    def _whiten(self, x: jax.Array, tau: jax.Array) -> jax.Array:
        return convolve(x, self._weights(tau, x.shape[-1], -1))

    def _colour(self, shocks: jax.Array, tau: jax.Array) -> jax.Array:
        return convolve(shocks, self._weights(tau, shocks.shape[-1], 1))

    def _position(self, tau: jax.Array) -> jax.Array:
        """Where each parameter lies in its range, from -1 to 1; zero if it has none."""
        if self.bounds is None:
            return jnp.zeros_like(tau)
        lower, upper = np.array(self.bounds, float).T
        return (2 * tau - lower - upper) / (upper - lower)

    def _constrain(self, free: jax.Array) -> jax.Array:
        """Valid parameters from any numbers. A sine makes a maximum on the boundary an ordinary
        turning point, where tanh would leave the optimiser crawling towards infinity."""
        if self.bounds is None:
            return free
        lower, upper = np.array(self.bounds, float).T
        return (lower + upper + (upper - lower) * INTERIOR * jnp.sin(free)) / 2

    def _unconstrain(self, tau: jax.Array) -> jax.Array:
        return tau if self.bounds is None else unconstrained(self._position(tau))

    def _guess(self, autocovariances: Autocovariances) -> jax.Array:
        """Rough parameters, for an optimiser to start from."""
        return self._constrain(jnp.zeros(self.size))

    def _other_starts(self, free: jax.Array) -> list[jax.Array]:
        """Unconstrained parameters near any further peaks that the likelihood tends to have."""
        return []

    @property
    def _is_white(self) -> bool:
        return False

    @property
    def _is_autoregression(self) -> bool:
        return False


@dataclass(frozen=True)
class Bloomfield(Noise):
    r"""Bloomfield's exponential noise, $g(\lambda) = \exp(2 \sum_{r=1}^q \tau_r \cos r\lambda)$."""

    q: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", checks.whole("q", self.q, 1))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.q

    def spectrum(self, frequencies: jax.Array, tau: jax.Array) -> jax.Array:
        return jnp.exp(self._log_spectrum(frequencies, tau))

    def _describe(self) -> str:
        return f"Bloomfield({self.q}) noise"

    def _log_spectrum(self, frequencies: Any, tau: jax.Array) -> jax.Array:
        return (
            2
            * jnp.cos(jnp.asarray(frequencies)[..., None] * jnp.arange(1, self.q + 1))
            @ jnp.asarray(tau)
        )

    def _weights(self, tau: jax.Array, n: int, power: int) -> jax.Array:
        return power_series(lambda z: jnp.exp(power * z * jnp.polyval(tau[::-1], z)), n)
