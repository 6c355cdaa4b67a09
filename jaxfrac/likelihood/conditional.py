"""The Gaussian likelihood given zeros before the sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.base import Linearised, Point
from jaxfrac.model.model import Model
from jaxfrac.model.noise import Autocovariances, Noise
from jaxfrac.model.sample import Sample
from jaxfrac.model.weights import information, log_weights
from jaxfrac.runtime.fourier import lag
from jaxfrac.runtime.linalg import Regression
from jaxfrac.runtime.pytrees import record, static


def lagged_products(x: jax.Array) -> Autocovariances:
    """Ordinary, non-circular autocovariances about zero, up to scale."""
    return lambda lags: jnp.stack([(x * lag(x, int(steps))).sum() for steps in lags])


@record
class Conditional:
    """The conditional likelihood of a sample."""

    sample: Sample
    model: Model = static()

    @property
    def count(self) -> Any:
        return self.sample.window.n

    def unfiltered(self, point: Point) -> Sample:
        """The sample that the point's filter is applied to."""
        return self.sample.tuned(self.model, point.frequencies)

    def _at(self, point: Point) -> Sample:
        if point.shift is None:
            return self.sample
        return self.unfiltered(point).filtered(self.model, point.shift, point.frequencies)

    def whitened(self, point: Point) -> Sample:
        """The sample after the filter and the inverse of the noise model."""
        sample = self._at(point)
        y, z = (
            sample.window.clip(self.model.noise._whiten(x, point.tau)) for x in (sample.y, sample.z)
        )
        return replace(sample, y=y, z=z)

    def regression(self, point: Point) -> Regression:
        """The innovations at the best regression coefficients."""
        return self.whitened(point).regression()

    def terms(self, point: Point, beta: Any = None, sigma2: Any = None) -> jax.Array:
        """Each observation's log-likelihood. What is None is concentrated out."""
        sample = self.whitened(point)
        e = sample.regression().residuals if beta is None else sample.y - beta @ sample.z
        sigma2 = e @ e / self.count if sigma2 is None else sigma2
        return sample.window.clip(-(jnp.log(2 * math.pi * sigma2) + e**2 / sigma2) / 2)

    def loss(self, point: Point) -> jax.Array:
        e = self.regression(point).residuals
        return jnp.log(e @ e / self.count) / 2

    def linearise(self, point_at: Callable[[jax.Array], Point], x: jax.Array) -> Linearised:
        def innovations(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (self.regression(point_at(x)).residuals,) * 2

        jacobian, e = jax.jacfwd(innovations, has_aux=True)(x)
        sigma = jnp.sqrt(e @ e / self.count)
        return Linearised(-jacobian / sigma, e / sigma)

    def information_terms(self, point_at: Callable[[jax.Array], Point], x: jax.Array) -> Linearised:
        """As `linearise`, but fit for standard errors, where that need only guide a search."""
        return self.linearise(point_at, x)

    def autocovariances(self, point: Point) -> Autocovariances:
        return lagged_products(self._at(point).regression().residuals)


def of_residuals(model: Model, sample: Sample, residuals: jax.Array) -> Conditional:
    """The likelihood with the regression coefficients held where they gave these residuals."""
    return Conditional(replace(sample, y=residuals, z=sample.z[:0]), model)


def noise_slopes(noise: Noise, tau: jax.Array, n: int) -> jax.Array:
    """Row i has the weight of each past innovation in the derivative of e_t in tau_i."""
    if not noise.size:
        return jnp.zeros((0, n))
    response = noise._colour(jnp.zeros(n).at[0].set(1), tau)
    return jax.jacfwd(lambda tau: noise._whiten(response, tau))(tau).T


def lag_weights(
    model: Model, point_at: Callable[[jax.Array], Point], x: jax.Array, n: int
) -> jax.Array:
    """Row i has the weight of each past innovation in minus the derivative of e_t in x_i: the
    derivative of the logarithm of the whole filter."""
    response = model.noise._colour(jnp.zeros(n).at[0].set(1), point_at(x).tau)

    def logarithm(x: jax.Array) -> jax.Array:
        shift, frequencies, tau = point_at(x)
        memory = shift @ log_weights(model.filter._factors, n, frequencies)
        return memory + model.noise._whiten(response, tau)

    return -jax.jacfwd(logarithm)(x).T


def limiting_information(model: Model, tau: jax.Array, basis: Any, lags: jax.Array) -> jax.Array:
    """The information in one observation of a long series: about the noise, then about moves of d
    along the rows of `basis`. The noise's sums run over the lags at which `lags` is one."""
    factors, n = model.filter._factors, len(lags)
    noise = noise_slopes(model.noise, tau, n) * lags
    cross = noise @ (basis @ log_weights(factors, n)).T
    return jnp.block([[noise @ noise.T, cross], [cross.T, basis @ information(factors) @ basis.T]])
