"""The time-domain score test."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.estimation.space import estimate_noise
from jaxfrac.inference.driver import Request, memory_test
from jaxfrac.inference.procedure import Outcome, Procedure
from jaxfrac.inference.result import TestResult
from jaxfrac.likelihood.base import Point
from jaxfrac.likelihood.conditional import lag_weights, limiting_information, of_residuals
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.likelihood.score import OBSERVED, quadratic_form, score_statistic
from jaxfrac.model.sample import Sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class LagrangeMultiplier(Procedure):
    information: str

    @property
    def title(self) -> str:
        kind = {"opg": "outer-product", "hessian": "Hessian"}.get(self.information, "expected")
        return f"LM test ({kind} information{', restricted likelihood' * self.restricted})"

    @property
    def robust(self) -> bool:
        return self.information == "opg"

    @property
    def remedy_for_bias(self) -> str:
        return "restricted=True" if self.robust else "pvalue='simulated', or information='opg'"

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        likelihood = (
            self.likelihood(sample) if self.restricted else of_residuals(self.model, sample, x)
        )
        tau, converged = estimate_noise(likelihood)
        basis, null = self.hypothesis.basis, Point(None, (), tau)
        theta = jnp.concatenate([tau, jnp.zeros(len(basis))])

        def point_at(theta: jax.Array) -> Point:
            return Point(theta[len(tau) :] @ basis, (), theta[: len(tau)])

        # The coefficients and the variance are at their best, so holding them changes no score.
        e, beta, _, _ = likelihood.regression(null)
        held = of_residuals(self.model, sample, likelihood.sample.y - beta @ likelihood.sample.z)

        def terms(theta: jax.Array) -> jax.Array:
            return held.terms(point_at(theta), sigma2=e @ e / likelihood.count)

        information: Any = self.information
        if isinstance(likelihood, Restricted):
            score = jax.grad(lambda t: terms(t).sum() + likelihood.determinant_term(point_at(t)))
            slopes, errors = likelihood.score_terms(
                null, lag_weights(self.model, point_at, theta, len(x))
            )
            variance = slopes.T * errors**2 @ slopes
            statistic = quadratic_form(score(theta), variance, self.hypothesis.df)
        else:
            if information == "expected":
                lags = sample.window.clip(jnp.ones_like(x))
                information = sample.window.n * limiting_information(self.model, tau, basis, lags)
            tested = range(len(theta) - self.hypothesis.df, len(theta))
            statistic = score_statistic(terms, theta, tested, information)
        status = first_failure((~converged, Status.NOT_CONVERGED), statistic.status)
        return Outcome(statistic._replace(status=status), tau)


@memory_test
def lm_test(
    y: Any,
    model: Any,
    d: Any,
    *,
    information: str = "opg",
    restricted: bool | None = None,
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    """The score test of the conditional likelihood (Hassler, Rodrigues and Rubia).

    The noise is estimated under the null and partialled out. Arguments that are not listed are
    those of `robinson_test`.

    Args:
        information: `"opg"`, the outer product of the scores, is robust to heteroskedasticity.
            `"expected"` is n times the limiting information; for `1-L` and white noise, `z` is
            then the Robinson-Tanaka statistic. `"hessian"` fails where the likelihood is not
            concave.
        restricted: Use the restricted likelihood, which allows for the regressors having been
            estimated. By default it is used if there is any regressor besides a constant. It
            needs `information="opg"`.
    """
    checks.choice("information", information, (*OBSERVED, "expected"))
    request = Request(y, model, d, alternative, rigid, exog)
    obstacle = f"information={information!r}" * (information != "opg")
    restricted = request.restricts(restricted, obstacle)
    procedure = LagrangeMultiplier(
        request.model, request.hypothesis, information, restricted=restricted
    )
    return request.run(procedure, pvalue, reps, seed)
