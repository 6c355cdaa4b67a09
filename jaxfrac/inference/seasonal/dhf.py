"""The seasonal unit-root test of Dickey, Hasza and Fuller."""

from dataclasses import dataclass

import jax

from jaxfrac.data.series import skips_short_series
from jaxfrac.data.types import SeedLike, SeriesLike
from jaxfrac.inference.seasonal.classical import UnitRootTest, run_seasonal, unit_root_options
from jaxfrac.inference.seasonal.null_tables import USUAL_REPS
from jaxfrac.inference.seasonal.result import SeasonalResult
from jaxfrac.inference.shared.lags import LagsLike
from jaxfrac.model.regressors.terms import Trend
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.status import first_failure


@dataclass(frozen=True)
class DickeyHaszaFuller(UnitRootTest):
    @property
    def facts(self) -> dict[str, str]:
        return {
            "Title": f"Dickey-Hasza-Fuller test, {self.seasons} seasons",
            "Null": f"all the unit roots of 1-L^{self.seasons}",
            "Alternative": "a stationary seasonal autoregression",
            "Terms": str(self.terms),
        }

    @property
    def names(self) -> tuple[str, ...]:
        return ("t",)

    def limit(self, key: jax.Array) -> jax.Array:
        product, square = self.limit_roots(key)[1]
        return product.sum(keepdims=True) * jax.lax.rsqrt(square.sum())

    def run(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        y, regression, status = self.regression(y)
        last_year = y[: -self.seasons]
        regression = regression.select(last_year[None])
        fitted = regression.fit(regression.prewhiten(last_year)[None])
        return fitted.t, regression.order, first_failure(status, fitted.status)


@precise
@skips_short_series
def dhf_test(
    y: SeriesLike,
    seasons: int,
    trend: Trend = "c",
    dummies: bool = True,
    lags: LagsLike = 0,
    *,
    max_lags: int | None = None,
    reps: int = USUAL_REPS,
    seed: SeedLike = 0,
) -> SeasonalResult:
    """Test for seasonal unit roots by the t ratio of `y[t-s]` in a regression for `y[t] - y[t-s]`.

    With lags, `y[t-s]` is first filtered by the autoregression fitted to the seasonal difference,
    which keeps the null distribution free of it. The arguments are those of `hegy_test`.
    """
    options = unit_root_options(y, seasons, trend, dummies, lags, max_lags)
    return run_seasonal(DickeyHaszaFuller(*options), y, reps, seed)
