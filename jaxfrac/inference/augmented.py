"""What the regression-based tests of memory share: lags stand in for a model of the noise."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxfrac.inference.driver import Request
from jaxfrac.inference.lags import LagRegression, Lags
from jaxfrac.inference.procedure import Outcome, Procedure
from jaxfrac.likelihood.conditional import lagged_products
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.arma import ARMA
from jaxfrac.model.case import Case
from jaxfrac.model.noise import Noise
from jaxfrac.model.sample import Sample
from jaxfrac.runtime import checks


@dataclass(frozen=True)
class Augmented(Procedure):
    lags: Lags
    cov: str
    composite = False

    def __post_init__(self) -> None:
        checks.choice("cov", self.cov, ("white", "ols"))

    @property
    def noise(self) -> Noise:
        return ARMA(self.lags.most)

    @property
    def errors(self) -> str:
        return f"{'White' if self.cov == 'white' else 'OLS'} covariance"

    @property
    def robust(self) -> bool:
        return self.cov == "white"

    def size_notes(self, case: Case) -> list[str]:
        if self.robust and case.n < 50 * self.hypothesis.df:
            return [
                "With under 50 observations for each parameter White's covariance is too small, "
                "and this test rejects too often. Use pvalue='wild', or lm_test."
            ]
        return super().size_notes(case)

    def needs(self, n: int, regressors: int) -> int:
        columns = regressors + self.hypothesis.df + self.lags.most
        return self.model.filter._first_lag + self.lags.most + columns + 3

    def regression(self, sample: Sample, x: jax.Array) -> LagRegression:
        return LagRegression(x, self.lags, skip=1, mask=sample.window.mask)

    def outcome(self, statistic: Statistic, x: jax.Array, **details: jax.Array) -> Outcome:
        """Yule-Walker's autoregression is always stationary, so a bootstrap can draw from it."""
        return Outcome(statistic, self.noise._guess(lagged_products(x)), details)


def choose_lags(request: Request, lags: Any, max_lags: Any) -> Lags:
    """By default the model's autoregressive order, or Schwert's rule if it has no finite one."""
    noise = request.model.noise
    if lags is None:
        lags = "schwert"
        if isinstance(noise, ARMA) and all(part.sign < 0 for part in noise._parts):
            lags = sum(int(part.lags[-1]) for part in noise._parts)
    return Lags.of(lags, max_lags, request.lengths)
