"""What the regression-based tests of memory share: lags for the noise, and for some an input d."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfrac.data import checks
from jaxfrac.data.types import SeedLike
from jaxfrac.estimation.semiparametric import band_estimate
from jaxfrac.inference.shared.driver import Request, TestPlan
from jaxfrac.inference.shared.lags import Covariance, LagRegression, Lags, LagsLike
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.likelihood.conditional import lagged_products
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.describe import Case
from jaxfrac.model.filters.filter import factors_of, first_lag
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.model.filters.weights import log_weights, weights
from jaxfrac.model.model import Model
from jaxfrac.model.noise.arma import ARMA
from jaxfrac.model.noise.autoregression import yule_walker
from jaxfrac.model.noise.dynamics import Noise, dynamics_of
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import ON_GRID, shortest_sample
from jaxfrac.numerics.fourier import convolve
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Array
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class Augmented(Procedure):
    lags: Lags
    cov: Covariance
    composite = False

    def __post_init__(self) -> None:
        checks.option("cov", self.cov, Covariance)

    def noise(self, modelled: Noise) -> Noise:
        return ARMA(self.lags.most)

    @property
    def errors(self) -> str:
        return f"{'White' if self.cov == 'white' else 'OLS'} covariance"

    @property
    def robust(self) -> bool:
        return self.cov == "white"

    def size_notes(self, case: Case) -> list[str]:
        if self.robust and case.n < 100 * self.hypothesis.df:
            return [
                "With under 100 observations for each parameter White's covariance is too small, "
                "and this test rejects too often. Use pvalue='wild', or lm_test."
            ]
        return super().size_notes(case)

    def needs(self, model: Model, n: int, regressors: int) -> int:
        columns = regressors + self.hypothesis.df + self.lags.most
        return first_lag(model.filter) + self.lags.most + columns + 3

    def regression(self, x: jax.Array, mask: Array | None) -> LagRegression:
        return LagRegression(x, self.lags, skip=1, mask=mask)

    def outcome(self, statistic: Statistic, x: jax.Array, **details: jax.Array) -> Outcome:
        """Add Yule-Walker's autoregression, which is stationary and so can serve a bootstrap."""
        tau = yule_walker(lagged_products(x)(np.arange(self.lags.most + 1)))
        return Outcome(statistic, tau, details)


def choose_lags(request: Request, lags: LagsLike | None, max_lags: int | None) -> Lags:
    """Return the lags: by default the model's autoregressive order, or else Schwert's rule."""
    if lags is None:
        order = dynamics_of(request.model.noise).ar_order
        lags = "schwert" if order is None else order
    return Lags.of(lags, max_lags, request.data.labels.count)


_BANDWIDTH_EXPONENT = 0.55


@dataclass(frozen=True)
class WithInput(Augmented):
    """A t test of one regressor that depends on `gap`, the input minus the null."""

    #: That of the factor's most repeated root.
    multiplicity: float
    tolerated_bias = 0.3

    def needs(self, model: Model, n: int, regressors: int) -> int:
        return shortest_sample(model.filter, 3, max(n, super().needs(model, n, regressors)))

    def regressor(self, pieces: Pieces, regression: LagRegression, gap: jax.Array) -> jax.Array:
        raise NotImplementedError

    def ratio_regressor(self, pieces: Pieces, x: jax.Array, gap: jax.Array) -> jax.Array:
        """Return (1 - p(L)^gap) x / gap, with no division by gap.

        If c = p^gap then L c' = gap (L (log p)') c, so c_j / gap is a convolution over j.
        """
        j = jnp.arange(len(x))
        power = weights(pieces, len(x), gap[None])
        return convolve(x, -convolve(j * log_weights(pieces, len(x))[0], power) / jnp.maximum(j, 1))

    def estimated_gap(self, sample: Sample, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Estimate the gap by local Whittle on the residuals, pooled over the factor's roots."""
        window = sample.window
        width = jnp.floor(window.n**_BANDWIDTH_EXPONENT + ON_GRID) + ON_GRID
        band = window.kept * (window.distance <= width)
        log_distance = jnp.log(jnp.maximum(window.distance, 1))
        gap, converged = band_estimate(window.periodogram(x), band, log_distance)
        return jnp.clip(gap, -0.499, 1) / self.multiplicity, converged

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        given = inputs and (inputs[0] - sample.d[0], jnp.array(True))
        gap, converged = given or self.estimated_gap(sample, x)
        pieces = sample.equation.filter
        ratio = self.ratio_regressor(pieces, x, gap)
        regression = self.regression(x, sample.window.mask).select(ratio[None])
        fitted = regression.fit(self.regressor(pieces, regression, gap)[None], self.cov)
        invalid = too_low(gap, self.multiplicity), Status.INVALID_INPUT
        status = first_failure(invalid, (~converged, Status.NOT_CONVERGED), fitted.status)
        statistic = Statistic(fitted.wald, fitted.t, status)
        return self.outcome(statistic, x, lags=regression.order, d_input=sample.d[0] + gap)


def too_low(gap: Array, multiplicity: float) -> Array:
    """Return whether the regressor is non-stationary, so that the t ratio is not normal."""
    return gap * multiplicity < -0.5 - 1e-6


def plan_with_input(
    kind: type[WithInput],
    request: Request,
    d_input: ArrayLike | None,
    lags: LagsLike | None,
    max_lags: int | None,
    cov: Covariance,
    pvalue: PValue,
    reps: int | None,
    seed: SeedLike | None,
) -> TestPlan:
    if len(request.model.filter) > 1:
        raise ValueError(
            f"This test takes one factor, but the filter has {len(request.model.filter)}. Write "
            "it as one bracket, such as '1-L^4', or use regression_test."
        )
    multiplicity = float(factors_of(request.model.filter)[0].roots()[1].max())
    procedure = kind(request.hypothesis, choose_lags(request, lags, max_lags), cov, multiplicity)
    if d_input is None:
        return request.plan(procedure, pvalue, reps, seed)
    d_input = checks.finite("d_input", d_input)
    checks.common_shape(d=request.d.shape[:-1], d_input=d_input.shape)
    known = not is_traced(d_input, request.d)
    if known and np.any(too_low(d_input - request.d[..., 0], procedure.multiplicity)):
        raise ValueError(
            f"d_input must be at least the null minus {0.5 / procedure.multiplicity:g}, or the "
            "statistic is not normal. Raise it, or leave it out to have it estimated."
        )
    return request.plan(procedure, pvalue, reps, seed, d_input)
