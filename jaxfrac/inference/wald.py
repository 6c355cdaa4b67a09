"""The efficient Wald test and the fractional Dickey-Fuller test, which both take an input d."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.semiparametric import band_estimate
from jaxfrac.inference.augmented import Augmented, choose_lags
from jaxfrac.inference.driver import Request, memory_test
from jaxfrac.inference.lags import LagRegression
from jaxfrac.inference.procedure import Outcome
from jaxfrac.inference.result import TestResult
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.filters import Filter
from jaxfrac.model.sample import Sample
from jaxfrac.model.weights import filtered, log_weights, weights
from jaxfrac.model.window import ON_GRID, shortest_sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.fourier import convolve, lag
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.status import Status, first_failure

_BANDWIDTH_EXPONENT = 0.55


@dataclass(frozen=True)
class WithInput(Augmented):
    """A t test of one regressor that depends on `gap`, the input minus the null."""

    @property
    def multiplicity(self) -> float:
        return float(self.model.filter._factors[0].roots()[1].max())

    def needs(self, n: int, regressors: int) -> int:
        return shortest_sample(self.model.filter, 3, max(n, super().needs(n, regressors)))

    def regressor(self, regression: LagRegression, gap: jax.Array) -> jax.Array:
        raise NotImplementedError

    def ratio_regressor(self, x: jax.Array, gap: jax.Array) -> jax.Array:
        """(1 - p(L)^gap) x / gap, with no division by gap.

        If c = p^gap then L c' = gap (L (log p)') c, so c_j / gap is a convolution over j.
        """
        factors, j = self.model.filter._factors, jnp.arange(len(x))
        power = weights(factors, len(x), gap[None], jnp.zeros(0))
        return convolve(
            x, -convolve(j * log_weights(factors, len(x))[0], power) / jnp.maximum(j, 1)
        )

    def estimated_gap(self, sample: Sample, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Local Whittle on the residuals at the null, pooled over the roots of the factor."""
        window = sample.window
        band = window.kept * (
            window.distance <= jnp.floor(window.n**_BANDWIDTH_EXPONENT + ON_GRID) + ON_GRID
        )
        log_distance = jnp.log(jnp.maximum(window.distance, 1))
        gap, converged = band_estimate(window.periodogram(x), band, log_distance)
        return jnp.clip(gap, -0.499, 1) / self.multiplicity, converged

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        gap, converged = (
            (inputs[0] - sample.d[0], jnp.array(True)) if inputs else self.estimated_gap(sample, x)
        )
        regression = self.regression(sample, x).select(self.ratio_regressor(x, gap)[None])
        fitted = regression.fit(self.regressor(regression, gap)[None], self.cov)
        status = first_failure(
            (too_low(gap, self.multiplicity), Status.INVALID_INPUT),
            (~converged, Status.NOT_CONVERGED),
            fitted.status,
        )
        statistic = Statistic(fitted.wald, fitted.t, status)
        return self.outcome(statistic, x, lags=regression.order, d_input=sample.d[0] + gap)


def too_low(gap: Any, multiplicity: float) -> Any:
    """Whether the regressor is non-stationary, so that the t ratio is not normal."""
    return gap * multiplicity < -0.5 - 1e-6


@dataclass(frozen=True)
class EfficientWald(WithInput):
    @property
    def title(self) -> str:
        return f"Efficient Wald test ({self.errors})"

    def regressor(self, regression: LagRegression, gap: jax.Array) -> jax.Array:
        at_input = filtered(self.model.filter._factors, regression.x, gap[None])
        return replace(regression, x=at_input).prewhiten(self.ratio_regressor(regression.x, gap))


@dataclass(frozen=True)
class DickeyFuller(WithInput):
    @property
    def title(self) -> str:
        return f"Fractional Dickey-Fuller test ({self.errors})"

    def regressor(self, regression: LagRegression, gap: jax.Array) -> jax.Array:
        plain = filtered(self.model.filter._factors, regression.x, gap[None])
        # Beside x[t-1] only (plain - x) / -gap matters, and that stays regular as gap passes zero.
        return lag(
            jnp.where(regression.order > 0, self.ratio_regressor(regression.x, gap), plain), 1
        )


def _run(
    kind: type[WithInput],
    request: Request,
    d_input: Any,
    lags: Any,
    max_lags: Any,
    cov: str,
    *pvalue: Any,
) -> TestResult:
    if len(request.model.filter) > 1:
        raise ValueError(
            f"This test takes one factor, but the filter has {len(request.model.filter)}. Write "
            "it as one bracket, such as '1-L^4', or use regression_test."
        )
    procedure = kind(request.model, request.hypothesis, choose_lags(request, lags, max_lags), cov)
    if d_input is None:
        return request.run(procedure, *pvalue)
    d_input = checks.finite("d_input", d_input)
    checks.common_shape(d=request.d.shape[:-1], d_input=d_input.shape)
    known = not is_traced(d_input, request.d)
    if known and np.any(too_low(d_input - request.d[..., 0], procedure.multiplicity)):
        raise ValueError(
            f"d_input must be at least the null minus {0.5 / procedure.multiplicity:g}, or the "
            "statistic is not normal. Raise it, or leave it out to have it estimated."
        )
    return request.run(procedure, *pvalue, d_input)


@memory_test
def efficient_wald_test(
    y: Any,
    model: Any,
    d: Any,
    d_input: Any = None,
    *,
    lags: int | str | None = None,
    max_lags: int | None = None,
    cov: str = "ols",
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    r"""The efficient Wald test of Lobato and Velasco (2007), for any null and any one factor.

    With $\delta$ the input minus the null, the residual $x_t$ at the null is regressed on
    $(1 - p(L)^\delta) x_t / \delta$, and `z` is the t ratio. With lags, the regressor is first
    filtered by an autoregression fitted to $p(L)^\delta x_t$. The paper's test is
    `alternative="less"`. Arguments that are not listed are those of `regression_test`.

    Args:
        d_input: A guess at the true d, at least the null minus 1/2. By default it is the null
            plus the local Whittle estimate for $x_t$ with $m = \lfloor n^{0.55} \rfloor$, kept
            between -0.499 and 1. An array broadcasts with the leading axes of `y` and `d`.
    """
    request = Request(y, model, d, alternative, rigid, exog)
    return _run(EfficientWald, request, d_input, lags, max_lags, cov, pvalue, reps, seed)


@memory_test
def fdf_test(
    y: Any,
    model: Any,
    d: Any,
    d_input: Any = None,
    *,
    lags: int | str | None = None,
    max_lags: int | None = None,
    cov: str = "ols",
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    r"""The fractional Dickey-Fuller test of Dolado, Gonzalo and Mayoral, for the filter `1-L`.

    `z` is the t ratio of $\Delta^{d_\text{input}} y_{t-1}$ in the regression of $\Delta^d y_t$ on
    it and on lags. With lags and an input above the null its sign is reversed, so that a positive
    `z` always points above the null. The arguments are those of `efficient_wald_test`.
    """
    request = Request(y, model, d, alternative, rigid, exog)
    if request.model.filter != Filter("1-L"):
        raise ValueError(
            "fdf_test is for the one factor '1-L'. Use efficient_wald_test for another factor, "
            "and regression_test for several."
        )
    return _run(DickeyFuller, request, d_input, lags, max_lags, cov, pvalue, reps, seed)
