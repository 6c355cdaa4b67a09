"""Scores as sums of martingale differences, when regressors have been integrated out."""

import jax
import jax.numpy as jnp

from jaxfrac.model.sample import Sample
from jaxfrac.runtime.arrays import Array, epsilon
from jaxfrac.runtime.fourier import convolve, convolve_both_ways, each_row
from jaxfrac.runtime.linalg import Regression, diagonal

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9


def martingale_terms(
    white: Sample, regression: Regression, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slopes and the errors of the scores for the parameters with these `lag_weights`. The
    plain terms of the residuals would overstate their variance."""
    count = white.window.n - (diagonal(regression.root) > 0).sum()
    e = regression.residuals * jax.lax.rsqrt(regression.squares / count)
    basis = regression.root.T @ white.z
    slopes = each_row(
        lambda taps: white.window.clip(_past_part(taps, basis, e, count)), weights, cost=basis.size
    )
    left = 1 - (basis**2).sum(0)
    inside = left > max(_FITTED_EXACTLY, 100 * epsilon(e))
    return slopes.T, jnp.where(inside, e * jax.lax.rsqrt(jnp.where(inside, left, 1)), 0)


def _past_part(taps: jax.Array, basis: jax.Array, e: jax.Array, count: Array) -> jax.Array:
    """L e, where the score is the quadratic form e' S e and L is the strictly lower part of 2 S.

    With A the Toeplitz matrix of `taps`, Q' = `basis` and M = I - Q Q', 2 S is M (A + A') M less
    the multiple of M that leaves it no trace. Off the diagonal that is A + A' - Q F' - F Q', so
    running sums serve where an n-by-n matrix would be needed.
    """
    spread = convolve_both_ways(basis, taps)
    core = basis @ spread.T
    core -= jnp.trace(core) / count * jnp.eye(len(core))
    partner = spread - core @ basis / 2

    def before(rows: jax.Array) -> jax.Array:
        return jnp.cumsum(rows * e, -1) - rows * e

    return convolve(e, taps) - (basis * before(partner) + partner * before(basis)).sum(0)
