"""Fast paths from a replication's shocks to the commonest statistics.

Within one cell of a study, the series at the null is the shocks passed through a fixed filter, and
the regressors are fixed too. So the residuals, and any further filter of them, are fixed linear
maps of the shocks. Each class here computes those maps once for the cell, in `of`, and applies them
to each replication's shocks when it is called. All other tests take the general path, which is
`Kernel.on_sample`.

A cell comes as a `Sample` that is filtered at the null. Its `y` is the response to a unit shock.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfrac.inference.memory.lm import LagrangeMultiplier
from jaxfrac.inference.memory.regression import RegressionTest
from jaxfrac.inference.memory.robinson import Robinson
from jaxfrac.inference.shared.procedure import Procedure
from jaxfrac.likelihood.martingale import Correction, Influence, in_stretches, sums_before
from jaxfrac.likelihood.score import Statistic, quadratic_form
from jaxfrac.model.filters.weights import log_weights
from jaxfrac.model.model import Model
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.sample import Sample
from jaxfrac.numerics.fourier import (
    Folded,
    Spectra,
    convolve,
    correlate,
    dft_of_convolution,
    fold,
    invert,
    is_smooth,
    transform,
)
from jaxfrac.runtime.pytrees import record, static


class Shortcut(Protocol):
    """A test's statistic as a function of one replication's shocks."""

    def __call__(self, shocks: Spectra) -> Statistic: ...


def _lag_weights(procedure: Procedure, cell: Sample) -> jax.Array:
    """Return the filter that turns the residuals into minus their derivative in each tested d."""
    return jnp.asarray(-procedure.hypothesis.basis @ log_weights(cell.equation.filter, len(cell.y)))


class _Residuals(NamedTuple):
    """The map from the shocks to the residuals, and to the residuals after some further filters.

    Attributes:
        gains: The transform of the response, and then of the response after each further filter.
        basis: The orthonormal regressors.
        filtered_basis: Those regressors, and then the same after each further filter.
    """

    gains: jax.Array
    basis: jax.Array
    filtered_basis: jax.Array

    @staticmethod
    def of(cell: Sample, filters: jax.Array) -> "_Residuals":
        basis, filters = cell.design.rows, jnp.vstack([jnp.eye(1, len(cell.y)), filters])
        filtered_basis = jax.vmap(convolve, (None, 0))(basis, filters)
        return _Residuals(transform(convolve(filters, cell.y)), basis, filtered_basis)

    def __call__(self, shocks: Spectra) -> jax.Array:
        """Return the residuals in the first row, and each filter of them in a further row."""
        rows = invert(shocks.padded * self.gains, len(shocks.values))
        return rows - self.basis @ rows[0] @ self.filtered_basis if len(self.basis) else rows


class _ResidualDFT(NamedTuple):
    """The map from the shocks to the residuals' DFT, which never returns to the time domain.

    Attributes:
        on_shocks: The weights of the shocks in each regression coefficient.
        basis: The DFTs of the orthonormal regressors.
    """

    response: Folded
    on_shocks: jax.Array
    basis: jax.Array

    @staticmethod
    def of(cell: Sample) -> "_ResidualDFT":
        basis = cell.design.rows
        return _ResidualDFT(fold(cell.y), correlate(basis, cell.y), jnp.fft.rfft(basis))

    def __call__(self, shocks: Spectra) -> jax.Array:
        assert shocks.folded is not None
        dft = dft_of_convolution(shocks.folded, self.response, len(shocks.values))
        if not len(self.basis):
            return dft
        beta = self.on_shocks @ shocks.values
        return dft - jax.lax.complex(beta @ self.basis.real, beta @ self.basis.imag)


@record
class _RobinsonShortcut:
    """Robinson's test with white noise. Each score is one weighted sum of the periodogram over
    another, and the information is the same in every replication.

    Attributes:
        weights: A column for each score's sum, and a last one for their common denominator.
    """

    residuals: _ResidualDFT | _Residuals
    weights: jax.Array
    information: jax.Array

    @staticmethod
    def of(procedure: Robinson, cell: Sample) -> "_RobinsonShortcut":
        scores, information, denominator = procedure.linear(cell.window)
        weights, n = jnp.vstack([scores, denominator]), len(cell.y)
        if is_smooth(n):
            return _RobinsonShortcut(_ResidualDFT.of(cell), weights.T, information)
        # An FFT of this length would be slow. But each sum is also a weighted sum of the
        # autocovariances, and so of the squares of the residuals' `transform`, which is quick.
        by_lag = jnp.fft.fft(weights, n).real
        weights = 2 * transform(by_lag).real - by_lag[:, :1]
        return _RobinsonShortcut(_Residuals.of(cell, jnp.zeros((0, n))), weights.T, information)

    def __call__(self, shocks: Spectra) -> Statistic:
        found = self.residuals(shocks)
        dft = transform(found[0]) if isinstance(self.residuals, _Residuals) else found
        sums = (dft.real**2 + dft.imag**2) @ self.weights
        return quadratic_form(sums[:-1] / sums[-1], self.information, len(self.information))


@record
class _RegressionShortcut:
    """The regression test, which needs only the residuals and their derivatives in d."""

    residuals: _Residuals
    procedure: RegressionTest = static()

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = self.residuals(shocks)
        return self.procedure.statistic(rows[0], rows[1:])[0]


@record
class _LMShortcut:
    """The ordinary LM test with white noise, whose terms are each residual times its derivative."""

    residuals: _Residuals

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = self.residuals(shocks)
        terms = rows[1:] * rows[0]
        return quadratic_form(rows[1:] @ rows[0], terms @ terms.T, len(terms))


@record
class _RestrictedLMShortcut:
    """The restricted LM test with white noise, as `likelihood/martingale.py` defines it.

    A slope is a filter of the series, less the same filter of the regression's fit, less its
    `Correction`. Within one stretch of time, all that is subtracted is linear in three things: the
    stretch's residuals, the running sums from the earlier stretches, and the coefficients. So one
    matrix product gives the running sums, and a second gives everything that is subtracted.

    Attributes:
        residuals: Its `gains` give the series and its filters, and its `basis` the coefficients.
        to_sums: The first matrix, as (stretches, times, sums).
        to_subtracted: The second, as (stretches, inputs, scores, times).
        on_squares: The diagonal of each score's quadratic form, which its terms leave out.
        error_scales: As in `Influence`.
    """

    residuals: _Residuals
    to_sums: jax.Array
    to_subtracted: jax.Array
    on_squares: jax.Array
    error_scales: jax.Array

    @staticmethod
    def of(cell: Sample, weights: jax.Array) -> "_RestrictedLMShortcut":
        residuals, projection = _Residuals.of(cell, weights), cell.project()
        traces, error_scales, count = Influence.of(projection, cell.window, weights)
        correction = jax.vmap(Correction.of, (None, None, 0, 0))(
            projection, residuals.basis, weights, traces / count
        )
        basis, partners, scores = correction.basis[0], correction.partner, len(weights)
        # The sums on the basis are weighted by each score's partner, and the sums on one score's
        # partner by the basis, in that score alone.
        basis_by_score = jnp.einsum("kl,mbt->klmbt", jnp.eye(scores), basis)
        from_each_input = [
            correction.within.transpose(0, 3, 1, 2),
            partners,
            basis_by_score.reshape(scores, -1, *basis.shape[1:]),
            in_stretches(residuals.filtered_basis[1:]),
        ]
        return _RestrictedLMShortcut(
            residuals._replace(filtered_basis=jnp.zeros(0)),
            jnp.concatenate([basis, *partners]).transpose(1, 2, 0),
            jnp.concatenate(from_each_input, 1).transpose(2, 1, 0, 3),
            (traces / (2 * count))[:, None] - (partners * basis).sum(1).reshape(scores, -1),
            in_stretches(error_scales).ravel(),
        )

    def __call__(self, shocks: Spectra) -> Statistic:
        rows = invert(shocks.padded * self.residuals.gains, len(shocks.values))
        beta = self.residuals.basis @ rows[0]
        e = in_stretches(rows[0] - beta @ self.residuals.basis)
        sums = sums_before(jnp.einsum("bsm,bs->bm", self.to_sums, e))
        inputs = jnp.hstack([e, sums, jnp.broadcast_to(beta, (len(e), len(beta)))])
        slopes = in_stretches(rows[1:]) - jnp.einsum("bxkt,bx->kbt", self.to_subtracted, inputs)
        terms = (slopes * e).reshape(len(slopes), -1)
        score = terms @ jnp.ones(e.size) + self.on_squares @ e.ravel() ** 2
        terms *= self.error_scales
        return quadratic_form(score, terms @ terms.T, len(terms))


def has_shortcut(procedure: Procedure, model: Model) -> bool:
    """Return whether `shortcut` suits this test of this model."""
    if procedure.hypothesis.estimated:
        return False
    if isinstance(procedure, RegressionTest):
        return True
    is_usual_lm = isinstance(procedure, LagrangeMultiplier) and procedure.information == "opg"
    return dynamics_of(model.noise).is_white and (is_usual_lm or isinstance(procedure, Robinson))


def shortcut(procedure: Procedure, cell: Sample) -> Shortcut:
    """Return the fast path of a procedure that has one."""
    # The second pass recovers the digits that the first loses.
    cell = replace(cell, design=cell.design.dense().orthonormal().orthonormal())
    if isinstance(procedure, Robinson):
        return _RobinsonShortcut.of(procedure, cell)
    weights = _lag_weights(procedure, cell)
    if isinstance(procedure, RegressionTest):
        return _RegressionShortcut(_Residuals.of(cell, weights), procedure)
    if procedure.restricted and cell.design.size:
        return _RestrictedLMShortcut.of(cell, weights)
    return _LMShortcut(_Residuals.of(cell, weights))
