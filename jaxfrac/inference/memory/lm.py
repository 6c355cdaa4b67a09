"""The time-domain score test."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.estimation.search import estimate_noise
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.hypothesis import Alternative
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.likelihood.base import lag_weights
from jaxfrac.likelihood.conditional import Conditional, gaussian_terms, limiting_information
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.likelihood.score import Information, quadratic_form, score_statistic
from jaxfrac.model.case import Case
from jaxfrac.model.equation import Point
from jaxfrac.model.model import ModelLike
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.status import Status, first_failure

# With fewer observations for each tested parameter, the atlas finds sizes of under 3.5%.
_OBSERVATIONS_EACH = 20


@dataclass(frozen=True)
class LagrangeMultiplier(Procedure):
    information: Information

    is_score_test = True

    @property
    def title(self) -> str:
        kind = {"opg": "outer-product", "hessian": "Hessian"}.get(self.information, "expected")
        return f"LM test ({kind} information{', restricted likelihood' * self.restricted})"

    @property
    def robust(self) -> bool:
        return self.information == "opg"

    @property
    def takes_gaps(self) -> bool:
        return self.information == "opg"

    @property
    def remedy_for_bias(self) -> str:
        return "restricted=True" if self.robust else "pvalue='simulated', or information='opg'"

    def size_notes(self, case: Case) -> list[str]:
        if not self.restricted or case.n >= _OBSERVATIONS_EACH * self.hypothesis.df:
            return super().size_notes(case)
        return [
            f"With under {_OBSERVATIONS_EACH} observations for each tested parameter this test "
            "rejects too seldom, most of all with heavy tails. Use pvalue='wild'."
        ]

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        # Unless it is restricted, only the gaps' impulses stay as regressors.
        kind = Restricted if self.restricted or sample.equation.gaps else Conditional
        likelihood = kind.at_null(sample if self.restricted else sample.alone(x))
        tau, converged = estimate_noise(likelihood)
        basis, df = self.hypothesis.basis, self.hypothesis.df
        theta = jnp.concatenate([tau, jnp.zeros(len(basis))])

        def point_at(theta: jax.Array) -> Point:
            return Point(theta[len(tau) :] @ basis, (), theta[: len(tau)])

        # The coefficients and the variance are at their best, so holding them changes no score.
        white = likelihood.whitened(Point(None, (), tau))
        regression, modelled = white.regression(), likelihood.sample
        held = replace(sample, y=modelled.y - regression.beta @ modelled.z, z=sample.z[:0])
        sigma2 = regression.squares / likelihood.count

        def terms(theta: jax.Array) -> jax.Array:
            return gaussian_terms(held.whitened(point_at(theta)), sigma2=sigma2)

        if isinstance(likelihood, Restricted):
            score = jax.grad(lambda t: terms(t).sum() + likelihood.determinant_term(point_at(t)))
            weights = lag_weights(sample.equation, point_at, theta, len(x))
            slopes, errors = likelihood.score_terms(white, regression, weights)
            statistic = quadratic_form(score(theta), slopes.T * errors**2 @ slopes, df)
        else:
            information: str | jax.Array = self.information
            if self.information == "expected":
                lags = sample.window.clip(jnp.ones_like(x))
                each = limiting_information(sample.equation, tau, basis, lags)
                information = each * sample.window.n
            statistic = score_statistic(terms, theta, range(len(theta))[-df:], information)
        status = first_failure((~converged, Status.NOT_CONVERGED), statistic.status)
        return Outcome(statistic._replace(status=status), tau)


@memory_test
def lm_test(
    y: SeriesLike,
    model: ModelLike,
    d: MemoryLike,
    *,
    information: Information = "opg",
    restricted: bool | None = None,
    alternative: Alternative = "two-sided",
    rigid: bool = False,
    exog: ExogLike | None = None,
    pvalue: PValue = "asymptotic",
    reps: int | None = None,
    seed: SeedLike | None = None,
) -> TestPlan:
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
            needs `information="opg"`, and so do gaps in `y`, which are integrated out.
    """
    checks.option("information", information, Information)
    request = Request(y, model, d, alternative, rigid, exog)
    obstacle = f"information={information!r}" * (information != "opg")
    restricted = request.restricts(restricted, obstacle)
    procedure = LagrangeMultiplier(request.hypothesis, information, restricted=restricted)
    return request.plan(procedure, pvalue, reps, seed)
