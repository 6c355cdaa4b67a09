"""The information and the bias that Gaussian shocks imply, when regressors are integrated out.

Parameter r has the lower-triangular Toeplitz matrix A_r of its lag weights, and S_r = A_r + A_r'.
The rows of `basis` are an orthonormal basis Q of the whitened regressors, and M = I - Q'Q. Every
trace below is a Toeplitz part less terms in Q, so no n-by-n matrix is formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.model.regressors.design import Projection
from jaxfrac.model.window import Window
from jaxfrac.numerics.fourier import convolve, correlate
from jaxfrac.numerics.linalg import inverse_root


class Cumulants(NamedTuple):
    """The moments of the restricted likelihood's derivatives, with the variance partialled out."""

    window: Window
    basis: jax.Array
    #: The lag weights, with a term at lag zero that makes the trace of M S_r vanish.
    weights: jax.Array
    #: Q S_r Q', for each r.
    cores: jax.Array
    #: Half the trace of M S_r M S_t, for those weights.
    information: jax.Array
    #: The trace of M S_r over that of M, for the original weights.
    means: jax.Array

    @staticmethod
    def of(projection: Projection, window: Window, weights: jax.Array) -> "Cumulants":
        """Take the projection of a whitened sample, and a row of lag weights for each parameter."""
        basis = projection.basis()

        def products(row: jax.Array) -> tuple[jax.Array, jax.Array]:
            spread = window.clip(convolve(row, weights) + correlate(row, weights))
            return spread @ basis.T, spread @ spread.T

        cores, overlaps = jax.lax.map(products, basis)
        cores, count = cores.swapaxes(0, 1), window.n - projection.rank
        means = -jnp.trace(cores, axis1=1, axis2=2) / count
        information = weights * _pairs(window, weights) @ weights.T - overlaps.sum(0)
        traces = jnp.einsum("rab,tab->rt", cores, cores)
        information += (traces - count * jnp.outer(means, means)) / 2
        cores -= means[:, None, None] * (basis @ basis.T)
        centred = weights.at[:, 0].add(-means / 2)
        return Cumulants(window, basis, centred, cores, information, means)

    def score_adjustment(self) -> jax.Array:
        r"""Return what Firth's method adds to each score, to remove the leading term of the bias.
        The logarithm of the filter must be linear in the parameters, as it is in the memory.

        With U_s the combinations of the A_r that have unit information, it is a quarter of the
        trace of M W M S_r, where $W = \sum_s (U_s^2 + U_s'^2 + 2 U_s U_s')$.
        """
        clip, pairs, weights = self.window.clip, _pairs(self.window, self.weights), self.weights
        units = inverse_root(self.information).T @ weights
        squares = convolve(units, units).sum(0)
        toeplitz = weights @ (2 * pairs * squares + 4 * correlate(pairs * units, units).sum(0))
        toeplitz += 2 * pairs[0] * squares[0] * weights[:, 0]

        def taken_by(row: jax.Array, cores: jax.Array) -> jax.Array:
            curved = convolve(row, squares) + correlate(row, squares)
            curved = clip(curved + 2 * convolve(correlate(row, units), units).sum(0))
            spread = convolve(row, weights) + correlate(row, weights)
            return 2 * spread @ curved - cores @ (self.basis @ curved)

        taken = jax.lax.map(lambda pair: taken_by(*pair), (self.basis, self.cores.swapaxes(0, 1)))
        return jnp.asarray((toeplitz - taken.sum(0)) / 4)


def _pairs(window: Window, weights: jax.Array) -> jax.Array:
    """Return how many pairs of observations there are at each lag of the weights."""
    return jnp.maximum(window.n - jnp.arange(weights.shape[-1]), 0)
