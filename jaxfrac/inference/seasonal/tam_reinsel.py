"""Tam and Reinsel's test for a unit root in the seasonal moving average."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.data.series import skips_short_series
from jaxfrac.data.types import SeedLike, SeriesLike
from jaxfrac.inference.seasonal import brownian
from jaxfrac.inference.seasonal.classical import (
    MAX_SEASONS,
    SeasonalTest,
    run_seasonal,
    status_of_residuals,
)
from jaxfrac.inference.seasonal.null_tables import USUAL_REPS
from jaxfrac.inference.seasonal.result import SeasonalResult
from jaxfrac.runtime.precision import precise


@dataclass(frozen=True)
class TamReinsel(SeasonalTest):
    lags: int

    @property
    def facts(self) -> dict[str, str]:
        return {
            "Title": f"Tam-Reinsel test, {self.seasons} seasons",
            "Null": "a fixed seasonal pattern: a = 1 in (1 - L^s) y = (1 - a L^s) u",
            "Alternative": "a < 1: each season's mean drifts as a random walk",
            "Terms": "seasonal means" + (", trend" if self.trend == "ct" else ""),
            "Assumes": "short memory, which the lags take up; long memory rejects too",
        }

    @property
    def names(self) -> tuple[str, ...]:
        return ("L",)

    @property
    def needs(self) -> int:
        return 3 * self.seasons + 2 * self.lags + 2

    def work(self, n: int) -> float:
        return n * (45 + self.lags * (10 + self.lags / 10))

    def is_near_limit(self, n: int) -> bool:
        return n >= 100 * max(self.seasons, self.lags, 10)

    def limit(self, key: jax.Array) -> jax.Array:
        return brownian.seasonal_bridges(key, self.seasons, self.trend == "ct").mean(keepdims=True)

    def run(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        e, years = self.about_seasonal_means(y, self.lags), (len(y) - self.lags) / self.seasons
        statistic = (e.cumsum(0) ** 2).sum() / (years * (e**2).sum())
        return statistic[None], jnp.asarray(self.lags), status_of_residuals(y, e.ravel())


@precise
@skips_short_series
def tam_reinsel_test(
    y: SeriesLike,
    seasons: int,
    trend: Literal["c", "ct"] = "c",
    *,
    lags: int = 0,
    reps: int = USUAL_REPS,
    seed: SeedLike = 0,
) -> SeasonalResult:
    r"""Test $\alpha = 1$ in $(1 - L^s) y_t = (1 - \alpha L^s) u_t$, against $\alpha < 1$.

    The model is that of Tam and Reinsel (1997), as quoted in Gil-Alana and Robinson (2001). Its
    locally best invariant statistic is $w' \Omega^{-2} w / (N\, w' \Omega^{-1} w)$, with $w$ the
    seasonal differences, $\Omega$ their covariance under the null, and $N = n/s$ years. That equals
    $\sum_t S_t^2 / (N \sum_t e_t^2)$, with $e_t$ the residuals from the seasonal means and
    $S_t = e_t + e_{t-s} + \dots$. The p-value comes from Gaussian white noise of the same length.

    Args:
        y: One series or many, time last.
        seasons: The number of seasons, from 2 to 400.
        trend: `"c"` or `"ct"`; the seasonal means are always fitted.
        lags: Lags of `y` in the regression, for autoregressive $u_t$. They must be fewer than the
            seasons, or they could take up the drift itself.
        reps: The size of the simulation, as in `hegy_test`.
        seed: Its seed.

    Examples:
        >>> import jaxfrac as jf
        >>> y = jf.simulate("1-L^4", jf.Params(d=1), n=80)
        >>> print(jf.tam_reinsel_test(y, 4, reps=99).pvalue)
        0.01
    """
    seasons = checks.whole("seasons", seasons, 2, MAX_SEASONS)
    trend = checks.choice("trend", trend, ("c", "ct"))
    lags = checks.whole("lags", lags, 0, seasons - 1)
    return run_seasonal(TamReinsel(seasons, trend, lags), y, reps, seed)
