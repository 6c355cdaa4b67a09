"""The conditional likelihood's scores as sums of martingale differences.

Let A be the lower-triangular Toeplitz matrix of a parameter's lag weights. Its ordinary score has
the terms e_t (A e)_t, where e has the standardised residuals.

Once regressors or gaps are integrated out, those terms are correlated. The score is then a
quadratic form e' S e, and the right terms are e_t (L e)_t, with L the strictly lower part of 2 S.
With Q an orthonormal basis of the design and M = I - Q'Q, 2 S is M (A + A') M less the multiple of
M that leaves it no trace. Off the diagonal that equals A + A' - Q'F - F'Q for some rows F, so
running sums serve where an n-by-n matrix would be needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.regressors.design import Projection
from jaxfrac.model.window import Window
from jaxfrac.numerics.fourier import convolve, convolve_both_ways, each_row, transform
from jaxfrac.runtime.pytrees import epsilon

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9
# The running sums advance by this many observations at a time, so that they are matrix products.
_STRETCH = 32


class Scores(NamedTuple):
    """The scores of some parameters."""

    #: A row for each time, which depends on the past alone. Its cross-products estimate the
    #: information.
    slopes: jax.Array
    #: The standardised innovations. A term of the score is a slope times its error.
    errors: jax.Array
    #: The gradient of the log-likelihood.
    total: jax.Array

    @property
    def outer_product(self) -> jax.Array:
        """The sum of the outer products of the terms, which allows for heteroskedasticity."""
        return self.slopes.T * self.errors**2 @ self.slopes


def _in_stretches(x: jax.Array) -> jax.Array:
    """Split the last axis into stretches, with zeros to fill the last one."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % _STRETCH)])
    return padded.reshape(*x.shape[:-1], padded.shape[-1] // _STRETCH, _STRETCH)


def _sums_before(sums: jax.Array) -> jax.Array:
    """Return the total of the rows above each. For a few rows a product is quicker than a scan."""
    if len(sums) > 2 * _STRETCH:
        return sums.cumsum(0) - sums
    return jnp.matmul(np.tri(len(sums), k=-1, dtype=sums.dtype), sums)


def _lower_product(q: jax.Array, f: jax.Array, e: jax.Array) -> jax.Array:
    """Return the strictly lower part of Q'F + F'Q times e. Inside a stretch of time that matrix is
    formed, and all the earlier stretches enter through running sums."""
    q, f, stretches = map(_in_stretches, (q, f, e))
    half = jnp.einsum("mbt,mbs->bts", q, f)
    total = jnp.einsum("bts,bs->bt", jnp.tril(half + half.swapaxes(1, 2), -1), stretches)
    for left, right in (q, f), (f, q):
        earlier = _sums_before(jnp.einsum("mbs,bs->bm", right, stretches))
        total += jnp.einsum("mbt,bm->bt", left, earlier)
    return total.ravel()[: len(e)]


def _leverage_and_power(basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    spectra = transform(basis)
    return (basis**2).sum(0), (spectra.real**2 + spectra.imag**2).sum(0)


def scores_of(
    projection: Projection, window: Window, weights: jax.Array, restricted: bool
) -> Scores:
    """Return the scores of the parameters that have these `lag_weights`, from the projection of a
    whitened sample. With gaps they are those of the restricted likelihood in any case."""
    integrates = projection.design.gaps or (restricted and projection.design.size)
    count = window.n - projection.rank if integrates else window.n
    e = projection.residuals * jax.lax.rsqrt(projection.squares / count)
    plain = window.clip(convolve(e, weights))
    if not integrates:
        return Scores(plain.T, e, plain @ e)
    leverage, power = projection.sum_over_basis(_leverage_and_power)
    # By Parseval's identity, these are the traces of Q (A + A') Q'.
    traces = 2 * transform(weights).real @ power / len(power)

    def corrections(q: jax.Array) -> jax.Array:
        def for_one(row: jax.Array) -> jax.Array:
            spread = convolve_both_ways(q, row[1:])
            return _lower_product(q, spread - (projection.fitted(spread) - row[0] * q) / 2, e)

        cost = (len(q) + _STRETCH) * len(e)
        return each_row(for_one, jnp.column_stack([traces / count, weights]), cost)

    slopes = plain - window.clip(projection.sum_over_basis(corrections)) if len(plain) else plain
    # Each residual is given the variance of a shock, unless it is fitted exactly.
    inside = 1 - leverage > max(_FITTED_EXACTLY, 100 * epsilon(leverage))
    errors = jnp.where(inside, e * jax.lax.rsqrt(jnp.where(inside, 1 - leverage, 1)), 0)
    return Scores(slopes.T, errors, plain @ e + traces / 2)
