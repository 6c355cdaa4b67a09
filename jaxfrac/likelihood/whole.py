"""Log-likelihoods that are no sum of terms: the exact one, and any with gaps."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.exact import covariances, differenced, generalised
from jaxfrac.likelihood.forms import point_of
from jaxfrac.model.equation import Equation
from jaxfrac.model.params import Params
from jaxfrac.model.sample import Sample, unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import Regression, diagonal, half_log_determinant
from jaxfrac.runtime.toeplitz import inverse_of


def whole_loglik(
    restricted: bool, y: jax.Array, z: jax.Array, window: Window, equation: Equation, params: Params
) -> tuple[Array, Array]:
    """The log-likelihood of the observed values, which is the exact one if the equation has roots;
    and the error of its autocovariances."""
    point, z = point_of(params), equation.tuned(z, params.frequencies)
    y = y if params.beta is None else y - window.clip(params.beta @ z)
    sample = unfiltered(y, z, window, replace(equation, first_wave=None))
    inverse, error = None, jnp.zeros(())
    if equation.roots is not None:
        sample, found = differenced(sample), covariances(equation, point, len(y))
        inverse, error = inverse_of(found.values, sample.window.n), found.error
    sample = sample.with_orthonormal_regressors() if restricted else sample

    def fitted(sample: Sample) -> Regression:
        return (
            sample.whitened(point).regression() if inverse is None else generalised(sample, inverse)
        )

    regression, gaps = fitted(sample), equation.gaps
    root = regression.root if restricted else regression.root[:gaps, :gaps]
    count, squares = sample.window.n - (diagonal(root) > 0).sum(), regression.squares
    if params.beta is not None:
        squares = fitted(replace(sample, z=sample.z[:gaps])).squares
    variance = squares / count if params.sigma2 is None else params.sigma2 / sample.scale**2
    loglik = -(count * jnp.log(2 * math.pi * variance) + squares / variance) / 2
    loglik -= count * jnp.log(sample.scale) + half_log_determinant(root)
    loglik -= 0 if inverse is None else inverse.log_determinant / 2
    if params.sigma2 is None and params.beta is None:
        # A variance concentrated out of a perfect fit would be that of the rounding errors.
        fixed = jax.lax.stop_gradient(sample)
        loglik += jnp.where(fixed.is_fitted_by(fixed.regression()), jnp.nan, 0)
    return loglik, error
