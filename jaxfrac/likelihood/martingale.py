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
from jaxfrac.runtime.pytrees import Array, epsilon

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9
#: The running sums advance by this many observations at a time, so that they are matrix products.
STRETCH = 32


class Scores(NamedTuple):
    """The scores of some parameters.

    Attributes:
        slopes: A row for each time, which depends on the past alone. Its cross-products estimate
            the information.
        errors: The standardised innovations. A term of the score is a slope times its error.
        total: The gradient of the log-likelihood.
    """

    slopes: jax.Array
    errors: jax.Array
    total: jax.Array

    @property
    def outer_product(self) -> jax.Array:
        """The sum of the outer products of the terms, which allows for heteroskedasticity."""
        return self.slopes.T * self.errors**2 @ self.slopes


def in_stretches(x: jax.Array) -> jax.Array:
    """Split the last axis into stretches, with zeros to fill the last one."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % STRETCH)])
    return padded.reshape(*x.shape[:-1], padded.shape[-1] // STRETCH, STRETCH)


def sums_before(sums: jax.Array) -> jax.Array:
    """Return the total of the rows above each. For a few rows a product is quicker than a scan."""
    if len(sums) > 2 * STRETCH:
        return sums.cumsum(0) - sums
    return jnp.matmul(np.tri(len(sums), k=-1, dtype=sums.dtype), sums)


class Influence(NamedTuple):
    """How much a design takes from the scores. None of it depends on the series.

    Attributes:
        traces: That of Q (A + A') Q', for each parameter.
        error_scales: What gives each residual the variance of a shock; zero where it is fitted
            exactly.
        degrees_of_freedom: Those of the residuals.
    """

    traces: jax.Array
    error_scales: jax.Array
    degrees_of_freedom: Array

    @staticmethod
    def of(projection: Projection, window: Window, weights: jax.Array) -> "Influence":
        def squares(basis: jax.Array) -> tuple[jax.Array, jax.Array]:
            spectra = transform(basis)
            return (basis**2).sum(0), (spectra.real**2 + spectra.imag**2).sum(0)

        leverage, power = projection.sum_over_basis(squares)
        # This is Parseval's identity.
        traces = 2 * transform(weights).real @ power / len(power)
        inside = 1 - leverage > max(_FITTED_EXACTLY, 100 * epsilon(leverage))
        scales = jnp.where(inside, jax.lax.rsqrt(jnp.where(inside, 1 - leverage, 1)), 0)
        return Influence(traces, scales, window.n - projection.rank)


class Correction(NamedTuple):
    """The matrix A - L of one parameter, or the part of it that is due to some rows of Q.

    Attributes:
        basis: Those rows, `in_stretches`.
        partner: The same rows of F.
        within: The strictly lower part of Q'F + F'Q inside each stretch.
    """

    basis: jax.Array
    partner: jax.Array
    within: jax.Array

    @staticmethod
    def of(
        projection: Projection, basis: jax.Array, taps: jax.Array, mean_trace: jax.Array
    ) -> "Correction":
        spread = convolve_both_ways(basis, taps)
        partner = in_stretches(spread - (projection.fitted(spread) - mean_trace * basis) / 2)
        half = jnp.einsum("mbt,mbs->bts", basis := in_stretches(basis), partner)
        return Correction(basis, partner, jnp.tril(half + half.swapaxes(1, 2), -1))

    def times(self, e: jax.Array) -> jax.Array:
        """Multiply the residuals by this matrix."""
        stretches = in_stretches(e)
        total = jnp.einsum("bts,bs->bt", self.within, stretches)
        for left, right in (self.basis, self.partner), (self.partner, self.basis):
            earlier = sums_before(jnp.einsum("mbs,bs->bm", right, stretches))
            total += jnp.einsum("mbt,bm->bt", left, earlier)
        return total.ravel()[: len(e)]


def scores_of(
    projection: Projection, window: Window, weights: jax.Array, restricted: bool
) -> Scores:
    """Return the scores of the parameters that have these `lag_weights`, from the projection of a
    whitened sample. With gaps they are those of the restricted likelihood in any case."""
    design = projection.design
    if not (design.gaps or (restricted and design.size)):
        e = projection.residuals * jax.lax.rsqrt(projection.squares / window.n)
        slopes = window.clip(convolve(e, weights))
        return Scores(slopes.T, e, slopes @ e)
    traces, error_scales, count = Influence.of(projection, window, weights)
    e = projection.residuals * jax.lax.rsqrt(projection.squares / count)

    def corrections(basis: jax.Array) -> jax.Array:
        def for_one(row: jax.Array) -> jax.Array:
            return Correction.of(projection, basis, row[1:], row[0]).times(e)

        cost = (len(basis) + STRETCH) * len(e)
        return each_row(for_one, jnp.column_stack([traces / count, weights]), cost)

    plain = convolve(e, weights)
    slopes = window.clip(plain - projection.sum_over_basis(corrections))
    return Scores(slopes.T, e * error_scales, plain @ e + traces / 2)
