"""Whittle's likelihood of prefiltered residuals, away from the poles of the filter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.base import Linearised, Point
from jaxfrac.model.model import Model
from jaxfrac.model.noise import Autocovariances
from jaxfrac.model.window import ON_GRID, Window
from jaxfrac.runtime.pytrees import record, static


@record
class Whittle:
    """Sums over j = 1, ..., n - 1, folded onto [0, pi] with `weights` of 0, 1 or 2.

    With `log_term` false the log f_j is left out, as in Robinson's (1994) formulas.
    """

    periodogram: Any
    weights: Any
    frequencies: Any
    gains: Any
    model: Model = static()
    log_term: bool = static(default=True)

    @property
    def count(self) -> Any:
        return self.weights.sum()

    def _mean(self, values: jax.Array) -> jax.Array:
        return self.weights @ values / self.count

    def log_shape(self, point: Point) -> jax.Array:
        """log f_j without its scale."""
        noise = self.model.noise._log_spectrum(self.frequencies, point.tau)
        shape = noise if point.shift is None else noise - 2 * point.shift @ self.gains
        return jnp.where(self.weights > 0, shape, 0)

    def level(self, point: Point) -> jax.Array:
        """The best sigma2 / (2 pi)."""
        return self._mean(self.periodogram * jnp.exp(-self.log_shape(point)))

    def terms(self, log_density: jax.Array) -> jax.Array:
        """Each frequency's log-likelihood, given log f_j."""
        fit = self.periodogram * jnp.exp(-log_density)
        return -self.weights / 2 * (log_density + fit if self.log_term else fit)

    def expected_information(
        self, log_density: Callable[[jax.Array], jax.Array], x: jax.Array
    ) -> jax.Array:
        """J'J / 2, with J the Jacobian of log f in x."""
        jacobian = jax.jacfwd(log_density)(x)
        return jacobian.T * (self.weights / 2) @ jacobian

    def loss(self, point: Point) -> jax.Array:
        spread = self._mean(self.log_shape(point)) if self.log_term else 0
        return (jnp.log(self.level(point)) + spread) / 2

    def linearise(self, point_at: Callable[[jax.Array], Point], x: jax.Array) -> Linearised:
        jacobian = jax.jacfwd(lambda x: self.log_shape(point_at(x)))(x)
        ratio = self.periodogram * jnp.exp(-self.log_shape(point_at(x)))
        root = jnp.sqrt(self.weights / 2)
        slopes = root[:, None] * (jacobian - self._mean(jacobian))
        return Linearised(slopes, root * (ratio / self._mean(ratio) - 1))

    def autocovariances(self, point: Point) -> Autocovariances:
        power = self.weights * self.periodogram
        if point.shift is not None:
            power *= jnp.exp(2 * point.shift @ self.gains)
        return lambda lags: jnp.cos(lags[:, None] * self.frequencies) @ power


def whittle(model: Model, window: Window, periodogram: jax.Array, frequencies: Any = ()) -> Whittle:
    """The likelihood of a periodogram, with `frequencies` for the cycles that lack one."""
    weights, gains = jnp.asarray(window.kept), jnp.asarray(window.gains)
    for number, factor in enumerate(model.filter._unknown):
        steps = jnp.abs(window.frequencies - frequencies[number]) * window.n / (2 * math.pi)
        far = steps > 1 - ON_GRID
        modulus = 2 * jnp.abs(jnp.cos(window.frequencies) - jnp.cos(frequencies[number]))
        weights, gains = weights * far, gains.at[factor].set(jnp.log(jnp.where(far, modulus, 1)))
    return Whittle(periodogram, weights, jnp.asarray(window.frequencies), gains, model)
