"""The Gaussian likelihood given zeros before the sample."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxfrac.likelihood.base import Likelihood, lag_weights
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.weights import information, log_weights
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import Regression, half_log_determinant
from jaxfrac.runtime.pytrees import record


@record
class Conditional(Likelihood):
    def loss_of(self, regression: Regression) -> jax.Array:
        loss, gaps = jnp.log(regression.squares / self.count) / 2, self.sample.equation.gaps
        if not gaps:
            return loss
        # Integrating a missing value out is restricting the likelihood by its impulse.
        return loss + half_log_determinant(regression.root[:gaps, :gaps]) / self.count


def gaussian_terms(
    white: Sample, beta: Array | None = None, sigma2: Array | None = None
) -> jax.Array:
    """Each whitened observation's log-likelihood. What is None is concentrated out."""
    e = white.regression().residuals if beta is None else white.y - beta @ white.z
    sigma2 = e @ e / white.window.n if sigma2 is None else sigma2
    return white.window.clip(-(jnp.log(2 * math.pi * sigma2) + e**2 / sigma2) / 2)


def noise_slopes(equation: Equation, tau: Array, n: int) -> jax.Array:
    """Row i has the weight of each past innovation in the derivative of e_t in tau_i."""
    if not equation.noise.size:
        return jnp.zeros((0, n))
    return -lag_weights(equation, lambda tau: Point(None, (), tau), jnp.asarray(tau), n)


def expected_information(sample: Sample, point: Point, sigma2: Array) -> jax.Array:
    """That of an unpadded sample, about d, the noise, the frequencies, beta and sigma2."""
    equation, n = sample.equation, len(sample.y)
    memory = log_weights(equation.filter, n, point.frequencies)
    cycles = jax.jacfwd(lambda g: point.memory @ log_weights(equation.filter, n, g))(
        point.frequencies
    )
    slopes = jnp.concatenate([memory, noise_slopes(equation, point.tau, n), cycles.T])
    dynamics, z = slopes * (n - jnp.arange(n)) @ slopes.T, sample.whitened(point).z
    return jnp.asarray(block_diag(dynamics, z @ z.T / sigma2, n / (2 * sigma2**2)))


def limiting_information(
    equation: Equation, tau: Array, basis: np.ndarray, lags: jax.Array
) -> jax.Array:
    """The information in one observation of a long series: about the noise, then about moves of d
    along the rows of `basis`. The noise's sums run over the lags at which `lags` is one."""
    filter, n = equation.filter, len(lags)
    noise = noise_slopes(equation, tau, n) * lags
    cross = noise @ (basis @ log_weights(filter, n)).T
    return jnp.block([[noise @ noise.T, cross], [cross.T, basis @ information(filter) @ basis.T]])
