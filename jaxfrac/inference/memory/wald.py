"""Wald tests with an input d: the efficient one, and the fractional Dickey-Fuller test."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.inference.shared.augmented import WithInput, plan_with_input
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.lags import Covariance, LagRegression, LagsLike
from jaxfrac.inference.shared.procedure import Alternative
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.model.filters.filter import Filter
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.model.filters.weights import filtered
from jaxfrac.model.model import ModelLike
from jaxfrac.numerics.fourier import lag


@dataclass(frozen=True)
class EfficientWald(WithInput):
    @property
    def title(self) -> str:
        return f"Efficient Wald test ({self.errors})"

    def regressor(self, pieces: Pieces, regression: LagRegression, gap: jax.Array) -> jax.Array:
        at_input = filtered(pieces, regression.x, gap[None])
        ratio = self.ratio_regressor(pieces, regression.x, gap)
        return replace(regression, x=at_input).prewhiten(ratio)


@memory_test
def efficient_wald_test(
    y: SeriesLike,
    model: ModelLike,
    d: MemoryLike,
    d_input: ArrayLike | None = None,
    *,
    lags: LagsLike | None = None,
    max_lags: int | None = None,
    cov: Covariance = "ols",
    alternative: Alternative = "two-sided",
    rigid: bool = False,
    exog: ExogLike | None = None,
    pvalue: PValue = "asymptotic",
    reps: int | None = None,
    seed: SeedLike | None = None,
) -> TestPlan:
    r"""Run the efficient Wald test of Lobato and Velasco (2007), for any null and any one factor.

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
    return plan_with_input(EfficientWald, request, d_input, lags, max_lags, cov, pvalue, reps, seed)


@dataclass(frozen=True)
class DickeyFuller(WithInput):
    @property
    def title(self) -> str:
        return f"Fractional Dickey-Fuller test ({self.errors})"

    def regressor(self, pieces: Pieces, regression: LagRegression, gap: jax.Array) -> jax.Array:
        plain = filtered(pieces, regression.x, gap[None])
        # Beside x[t-1] only (plain - x) / -gap matters, and that stays regular as gap passes zero.
        ratio = self.ratio_regressor(pieces, regression.x, gap)
        return lag(jnp.where(regression.order > 0, ratio, plain), 1)


@memory_test
def fdf_test(
    y: SeriesLike,
    model: ModelLike,
    d: MemoryLike,
    d_input: ArrayLike | None = None,
    *,
    lags: LagsLike | None = None,
    max_lags: int | None = None,
    cov: Covariance = "ols",
    alternative: Alternative = "two-sided",
    rigid: bool = False,
    exog: ExogLike | None = None,
    pvalue: PValue = "asymptotic",
    reps: int | None = None,
    seed: SeedLike | None = None,
) -> TestPlan:
    r"""Run the fractional Dickey-Fuller test of Dolado, Gonzalo and Mayoral, for the filter `1-L`.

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
    return plan_with_input(DickeyFuller, request, d_input, lags, max_lags, cov, pvalue, reps, seed)
