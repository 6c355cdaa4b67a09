"""Quicker ways from a cell's shocks to the commonest statistics.

In a study the regressors and the null are the same in every replication, so all that depends on
them alone is computed once for each cell. A test that has no shortcut takes the general way, and
the tests show that the two agree.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfrac.inference.memory.lm import LagrangeMultiplier
from jaxfrac.inference.memory.regression import Regression
from jaxfrac.inference.memory.robinson import Robinson
from jaxfrac.inference.shared.procedure import Procedure
from jaxfrac.likelihood.martingale import Correction, error_scales, in_stretches, sums_before
from jaxfrac.likelihood.score import Statistic, quadratic_form
from jaxfrac.model.filters.weights import log_weights
from jaxfrac.model.model import Model
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.fourier import (
    Folded,
    Spectra,
    convolve,
    dft_of_convolution,
    fold,
    invert,
    is_smooth,
    transform,
)
from jaxfrac.runtime.linalg import orthonormal
from jaxfrac.runtime.pytrees import record, static


class Shortcut(Protocol):
    def __call__(self, shocks: Spectra) -> Statistic: ...


class _Residuals(NamedTuple):
    """The residuals at the null, and then the same after each of some further filters."""

    gains: jax.Array
    basis: jax.Array
    filtered_basis: jax.Array

    @staticmethod
    def of(cell: Sample, taps: jax.Array) -> "_Residuals":
        basis, taps = _basis(cell), jnp.vstack([jnp.eye(1, len(cell.y)), taps])
        filtered = jax.vmap(convolve, (None, 0))(basis, taps)
        return _Residuals(transform(convolve(taps, cell.y)), basis, filtered)

    def __call__(self, shocks: Spectra) -> jax.Array:
        rows = invert(shocks.padded * self.gains, len(shocks.values))
        return rows - self.basis @ rows[0] @ self.filtered_basis if len(self.basis) else rows


def _basis(cell: Sample) -> jax.Array:
    """The second pass recovers the digits that the first loses."""
    return orthonormal(orthonormal(cell.z))


def _lag_weights(procedure: Procedure, cell: Sample) -> jax.Array:
    return jnp.asarray(-procedure.hypothesis.basis @ log_weights(cell.equation.filter, len(cell.y)))


class _ResidualDFT(NamedTuple):
    """The residuals' DFT, without a return to the time domain."""

    response: Folded
    on_shocks: jax.Array
    basis: jax.Array

    @staticmethod
    def of(cell: Sample) -> "_ResidualDFT":
        basis = _basis(cell)
        return _ResidualDFT(
            fold(cell.y), convolve(basis[:, ::-1], cell.y)[:, ::-1], jnp.fft.rfft(basis)
        )

    def __call__(self, shocks: Spectra) -> jax.Array:
        assert shocks.folded is not None
        dft = dft_of_convolution(shocks.folded, self.response, len(shocks.values))
        if not len(self.basis):
            return dft
        beta = self.on_shocks @ shocks.values
        return dft - jax.lax.complex(beta @ self.basis.real, beta @ self.basis.imag)


@record
class _Robinson:
    """The scores and the level are weighted sums of the periodogram. Where an FFT of the sample's
    own length would be slow, other weights give the same sums from the residuals' `transform`."""

    residuals: _ResidualDFT | _Residuals
    weights: jax.Array
    information: jax.Array

    @staticmethod
    def of(procedure: Robinson, cell: Sample) -> "_Robinson":
        scores, information, level = procedure.linear(cell.window)
        weights, n = jnp.vstack([scores, level]), len(cell.y)
        if is_smooth(n):
            return _Robinson(_ResidualDFT.of(cell), weights.T, information)
        by_lag = jnp.fft.fft(weights, n).real
        weights = 2 * transform(by_lag).real - by_lag[:, :1]
        return _Robinson(_Residuals.of(cell, cell.z[:0]), weights.T, information)

    def __call__(self, shocks: Spectra) -> Statistic:
        found = self.residuals(shocks)
        dft = transform(found[0]) if isinstance(self.residuals, _Residuals) else found
        sums = (dft.real**2 + dft.imag**2) @ self.weights
        return quadratic_form(sums[:-1] / sums[-1], self.information, len(self.information))


@record
class _Regression:
    residuals: _Residuals
    procedure: Regression = static()

    @staticmethod
    def of(procedure: Regression, cell: Sample) -> "_Regression":
        return _Regression(_Residuals.of(cell, _lag_weights(procedure, cell)), procedure)

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = self.residuals(shocks)
        return self.procedure.statistic(rows[0], rows[1:])[0]


@record
class _Score:
    """The outer-product LM test."""

    residuals: _Residuals

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = self.residuals(shocks)
        terms = rows[1:] * rows[0]
        return quadratic_form(rows[1:] @ rows[0], terms @ terms.T, len(terms))


@record
class _RestrictedScore:
    """The same for the restricted likelihood, with each score's `Correction` and the regression
    merged into two matrix products for each stretch of time.

    Attributes:
        diagonal: That of each score's quadratic form.
        gather: From the residuals to the running sums.
        spread: From the residuals, the running sums and the coefficients to all that is taken from
            the filtered series.
    """

    gains: jax.Array
    basis: jax.Array
    scales: jax.Array
    diagonal: jax.Array
    gather: jax.Array
    spread: jax.Array

    @staticmethod
    def of(procedure: LagrangeMultiplier, cell: Sample) -> "_RestrictedScore":
        taps = _lag_weights(procedure, cell)
        gains, basis, filtered = _Residuals.of(cell, taps)
        count, stretches = cell.window.n - basis.any(1).sum(), in_stretches(basis)
        partners, within, bias = jax.vmap(Correction.of, (0, None, None))(taps, basis, count)
        own = jnp.einsum("kl,mbt->klmbt", jnp.eye(len(taps)), stretches)
        spread = [
            within.transpose(0, 3, 1, 2),
            partners,
            own.reshape(len(taps), -1, *stretches.shape[1:]),
            in_stretches(filtered[1:]),
        ]
        return _RestrictedScore(
            gains,
            basis,
            in_stretches(error_scales(basis)),
            -(partners * stretches).sum(1).reshape(len(taps), -1) - (bias / count)[:, None],
            jnp.concatenate([stretches, *partners]).transpose(1, 2, 0),
            jnp.concatenate(spread, 1).transpose(2, 1, 0, 3),
        )

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = invert(shocks.padded * self.gains, len(shocks.values))
        beta = self.basis @ rows[0]
        e = in_stretches(rows[0] - beta @ self.basis)
        sums = sums_before(jnp.einsum("bsm,bs->bm", self.gather, e))
        known = jnp.hstack([e, sums, jnp.broadcast_to(beta, (len(e), len(beta)))])
        slopes = in_stretches(rows[1:]) - jnp.einsum("bxkt,bx->kbt", self.spread, known)
        terms = (slopes * e).reshape(len(slopes), -1)
        score = terms @ jnp.ones(e.size) + self.diagonal @ e.ravel() ** 2
        terms *= self.scales.ravel()
        return quadratic_form(score, terms @ terms.T, len(terms))


def has_shortcut(procedure: Procedure, model: Model) -> bool:
    """Whether `shortcut` suits this test of this model."""
    if procedure.hypothesis.estimated:
        return False
    scored = isinstance(procedure, LagrangeMultiplier) and procedure.information == "opg"
    linear = dynamics_of(model.noise).is_white and (scored or isinstance(procedure, Robinson))
    return linear or isinstance(procedure, Regression)


def shortcut(procedure: Procedure, cell: Sample) -> Shortcut:
    """`cell` is filtered at the null, and its series is the one that follows a unit shock."""
    if isinstance(procedure, Robinson):
        return _Robinson.of(procedure, cell)
    if isinstance(procedure, Regression):
        return _Regression.of(procedure, cell)
    assert isinstance(procedure, LagrangeMultiplier)
    if procedure.restricted and len(cell.z):
        return _RestrictedScore.of(procedure, cell)
    return _Score(_Residuals.of(cell, _lag_weights(procedure, cell)))
