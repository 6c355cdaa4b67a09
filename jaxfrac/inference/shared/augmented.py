"""What the regression-based tests of memory share: lags stand in for a model of the noise."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxfrac.data import checks
from jaxfrac.inference.shared.driver import Request
from jaxfrac.inference.shared.lags import Covariance, LagRegression, Lags, LagsLike
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.likelihood.conditional import lagged_products
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.case import Case
from jaxfrac.model.filters.filter import first_lag
from jaxfrac.model.model import Model
from jaxfrac.model.noise.arma import ARMA
from jaxfrac.model.noise.autoregression import yule_walker
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.noise.noise import Noise
from jaxfrac.runtime.arrays import Array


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
        """Yule-Walker's autoregression is always stationary, so a bootstrap can draw from it."""
        tau = yule_walker(lagged_products(x)(np.arange(self.lags.most + 1)))
        return Outcome(statistic, tau, details)


def choose_lags(request: Request, lags: LagsLike | None, max_lags: int | None) -> Lags:
    """By default the model's autoregressive order, or Schwert's rule if it has no finite one."""
    if lags is None:
        order = dynamics_of(request.model.noise).ar_order
        lags = "schwert" if order is None else order
    return Lags.of(lags, max_lags, request.data.labels.count)
