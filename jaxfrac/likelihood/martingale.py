"""Scores as sums of martingale differences, when regressors have been integrated out.

The score is a quadratic form e' S e, and its terms are e_t (L e)_t with L the strictly lower part
of 2 S. With A the Toeplitz matrix of the lag weights, Q' an orthonormal basis of the regressors and
M = I - Q Q', 2 S is M (A + A') M less the multiple of M that leaves it no trace. Off the diagonal
that is A + A' - Q F' - F Q', so running sums serve where an n-by-n matrix would be needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.sample import Sample
from jaxfrac.runtime.arrays import Array, epsilon
from jaxfrac.runtime.fourier import convolve, convolve_both_ways, each_row
from jaxfrac.runtime.linalg import Regression, diagonal

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9
#: The running sums advance by this many observations at a time, so that they are matrix products.
STRETCH = 32


def in_stretches(x: jax.Array) -> jax.Array:
    """The last axis as two, with zeros to fill the last stretch."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % STRETCH)])
    return padded.reshape(*x.shape[:-1], padded.shape[-1] // STRETCH, STRETCH)


class Correction(NamedTuple):
    """What the regressors take from one score. None of it depends on the series.

    Attributes:
        partner: F', `in_stretches`.
        within: The strictly lower part of Q F' + F Q' inside each stretch.
        bias: The mean of e' A e over the variance.
    """

    partner: jax.Array
    within: jax.Array
    bias: jax.Array

    @staticmethod
    def of(taps: jax.Array, basis: jax.Array, count: Array) -> "Correction":
        spread = convolve_both_ways(basis, taps)
        core = basis @ spread.T
        trace = diagonal(core).sum()
        partner = in_stretches(spread - (core - trace / count * jnp.eye(len(core))) @ basis / 2)
        half = jnp.einsum("mbt,mbs->bts", in_stretches(basis), partner)
        return Correction(partner, jnp.tril(half + half.swapaxes(1, 2), -1), -trace / 2)

    def __call__(self, basis: jax.Array, e: jax.Array) -> jax.Array:
        """A e - L e."""
        stretches, basis = in_stretches(e), in_stretches(basis)
        total = jnp.einsum("bts,bs->bt", self.within, stretches)
        for left, right in (basis, self.partner), (self.partner, basis):
            total += jnp.einsum(
                "mbt,bm->bt", left, sums_before(jnp.einsum("mbs,bs->bm", right, stretches))
            )
        return total.ravel()[: len(e)]


def sums_before(sums: jax.Array) -> jax.Array:
    """The total of the rows above each. For a few rows a product is quicker than `cumsum`."""
    if len(sums) > 2 * STRETCH:
        return sums.cumsum(0) - sums
    return jnp.matmul(np.tri(len(sums), k=-1, dtype=sums.dtype), sums)


def error_scales(basis: jax.Array) -> jax.Array:
    """What gives each residual the variance of a shock; zero where it is fitted exactly."""
    left = 1 - (basis**2).sum(0)
    inside = left > max(_FITTED_EXACTLY, 100 * epsilon(basis))
    return jnp.where(inside, jax.lax.rsqrt(jnp.where(inside, left, 1)), 0)


def martingale_terms(
    white: Sample, regression: Regression, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slopes and the errors of the scores for the parameters with these `lag_weights`. The
    plain terms of the residuals would overstate their variance."""
    count = white.window.n - (diagonal(regression.root) > 0).sum()
    e = regression.residuals * jax.lax.rsqrt(regression.squares / count)
    basis = regression.root.T @ white.z

    def past_part(taps: jax.Array) -> jax.Array:
        taken = Correction.of(taps, basis, count)(basis, e) if len(basis) else 0
        return white.window.clip(convolve(e, taps) - taken)

    return each_row(past_part, weights, (len(basis) + STRETCH) * len(e)).T, e * error_scales(basis)
