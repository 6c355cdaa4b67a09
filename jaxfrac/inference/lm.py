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
from jaxfrac.likelihood.conditional import limiting_information, of_residuals
from jaxfrac.likelihood.score import OBSERVED, score_statistic
from jaxfrac.model.sample import Sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class LagrangeMultiplier(Procedure):
    information: str

    @property
    def title(self) -> str:
        kind = {"opg": "outer-product", "hessian": "Hessian"}.get(self.information, "expected")
        return f"LM test ({kind} information)"

    @property
    def robust(self) -> bool:
        return self.information == "opg"

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        likelihood, basis, window = (
            of_residuals(self.model, sample, x),
            self.hypothesis.basis,
            sample.window,
        )
        tau, converged = estimate_noise(likelihood)
        sigma2 = jnp.exp(2 * likelihood.loss(Point(None, (), tau)))

        def terms(theta: jax.Array) -> jax.Array:
            noise, moves = jnp.split(theta, [len(tau)])
            return likelihood.terms(Point(moves @ basis, (), noise), sigma2=sigma2)

        information: Any = self.information
        if information == "expected":
            lags = window.clip(jnp.ones_like(x))
            information = window.n * limiting_information(self.model, tau, basis, lags)
        theta = jnp.concatenate([tau, jnp.zeros(len(basis))])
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
    """
    checks.choice("information", information, (*OBSERVED, "expected"))
    request = Request(y, model, d, alternative, rigid, exog)
    procedure = LagrangeMultiplier(request.model, request.hypothesis, information)
    return request.run(procedure, pvalue, reps, seed)
