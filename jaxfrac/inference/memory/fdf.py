"""The fractional Dickey-Fuller test."""

from dataclasses import dataclass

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
class DickeyFuller(WithInput):
    @property
    def title(self) -> str:
        return f"Fractional Dickey-Fuller test ({self.errors})"

    def regressor(self, pieces: Pieces, regression: LagRegression, gap: jax.Array) -> jax.Array:
        plain = filtered(pieces, regression.x, gap[None])
        # Beside x[t-1] only (plain - x) / -gap matters, and that stays regular as gap passes zero.
        return lag(
            jnp.where(regression.order > 0, self.ratio_regressor(pieces, regression.x, gap), plain),
            1,
        )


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
