"""Whittle's likelihood of prefiltered residuals, away from the poles of the filter."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxfrac.likelihood.base import Concentrated, Likelihood, Linearised, Maximum, PointAt
from jaxfrac.model.equation import Point
from jaxfrac.model.filters.filter import Filter
from jaxfrac.model.filters.weights import Frequencies
from jaxfrac.model.noise.dynamics import Autocovariances
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import ON_GRID, shortest_sample
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import Regression
from jaxfrac.runtime.pytrees import record, static


@record
class Whittle(Likelihood):
    """Sums over j = 1, ..., n - 1, folded onto [0, pi] with `weights` of 0, 1 or 2.

    Attributes:
        prefilter: The memory that was taken out of the sample for the periodogram, if any.
        log_term: If false the log f_j is left out, as in Robinson's (1994) formulas.
    """

    periodogram: jax.Array
    weights: jax.Array
    gains: jax.Array
    prefilter: Array | None = None
    log_term: bool = static(default=True)

    piloted = True
    takes_gaps = False

    @classmethod
    def of(cls, sample: Sample, pilot: Point | None = None) -> Self:
        """The pilot's memory is the prefilter. Its frequencies stay put, because the likelihood
        jumps as a pole crosses the grid."""
        assert pilot is not None
        filtered = sample.tuned(pilot.frequencies).filtered(pilot.memory, pilot.frequencies)
        periodogram = sample.window.periodogram(filtered.regression().residuals)
        return cls.of_periodogram(sample, periodogram, pilot.frequencies, pilot.memory)

    @classmethod
    def of_periodogram(
        cls,
        sample: Sample,
        periodogram: jax.Array,
        frequencies: Frequencies = (),
        prefilter: Array | None = None,
    ) -> Self:
        """With `frequencies` for the cycles that lack one."""
        window = sample.window
        weights, gains = jnp.asarray(window.kept), jnp.asarray(window.gains)
        for factor, frequency in zip(sample.equation.filter.unknown, frequencies, strict=True):
            steps = jnp.abs(window.frequencies - frequency) * window.n / (2 * math.pi)
            far = steps > 1 - ON_GRID
            modulus = 2 * jnp.abs(jnp.cos(window.frequencies) - jnp.cos(frequency))
            weights *= far
            gains = gains.at[factor].set(jnp.log(jnp.where(far, modulus, 1)))
        return cls(sample, None, periodogram, weights, gains, prefilter)

    @classmethod
    def needs(cls, filter: Filter, parameters: int, n: int) -> int:
        return shortest_sample(filter, parameters + 2, n)

    @property
    def count(self) -> Array:
        return self.weights.sum()

    def _mean(self, values: jax.Array) -> jax.Array:
        return self.weights @ values / self.count

    def log_shape(self, point: Point) -> jax.Array:
        """log f_j without its scale."""
        shape = self.sample.equation.noise.log_spectrum(self.sample.window.frequencies, point.tau)
        if point.shift is not None:
            left = point.shift if self.prefilter is None else point.shift - self.prefilter
            shape -= 2 * left @ self.gains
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
        jacobian: jax.Array = jax.jacfwd(log_density)(x)
        return jacobian.T * (self.weights / 2) @ jacobian

    def loss(self, point: Point) -> jax.Array:
        return self.probe(point)[0]

    def concentrated(self, point: Point) -> Concentrated:
        fitted, sigma2 = self.regression(point), 2 * math.pi * self.level(point)
        return Concentrated(self.loss(point), fitted.beta, fitted.root, sigma2)

    def probe(self, point: Point) -> tuple[jax.Array, Autocovariances]:
        shape = self.log_shape(point)
        ratio, frequencies = self.periodogram * jnp.exp(-shape), self.sample.window.frequencies
        loss = (jnp.log(self._mean(ratio)) + (self._mean(shape) if self.log_term else 0)) / 2
        return loss, lambda lags: jnp.cos(lags[:, None] * frequencies) @ (self.weights * ratio)

    def linearise(self, point_at: PointAt, x: jax.Array) -> Linearised:
        jacobian, shape = jax.jacfwd(lambda x: (self.log_shape(point_at(x)),) * 2, has_aux=True)(x)
        ratio, root = self.periodogram * jnp.exp(-shape), jnp.sqrt(self.weights / 2)
        slopes = root[:, None] * (jacobian - self._mean(jacobian))
        return Linearised(slopes, root * (ratio / self._mean(ratio) - 1))

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        slopes = self.linearise(point_at, x).slopes
        return slopes.T @ slopes / self.count

    def maximum(self, point: Point, regression: Regression) -> Maximum:
        loglik = -(self.loss(point) + 0.5) * self.count
        return Maximum(loglik, 2 * math.pi * self.level(point), self.count)

    def information(self, point_at: PointAt, x: jax.Array, of_beta: jax.Array) -> jax.Array:
        return jnp.asarray(block_diag(self.curvature(point_at, x) * self.count, of_beta))
