"""The time-domain score test."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.estimation.search.peaks import estimate_noise
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.procedure import Alternative, Outcome, Procedure
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.likelihood.conditional import Conditional, lag_weights
from jaxfrac.likelihood.derivatives import limiting_information
from jaxfrac.likelihood.martingale import scores_of
from jaxfrac.likelihood.score import Information, quadratic_form, score_statistic
from jaxfrac.model.describe import Case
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
        restricted = ", restricted likelihood" if self.restricted else ""
        return f"LM test ({kind} information{restricted})"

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
        # The ordinary test takes the least-squares residuals as its series.
        modelled = sample if self.restricted else sample.without_regressors(x)
        likelihood = Conditional.direct(modelled, self.restricted)
        tau, converged = estimate_noise(likelihood)
        basis, df = self.hypothesis.basis, self.hypothesis.df
        theta = jnp.concatenate([tau, jnp.zeros(len(basis))])

        def point_at(theta: jax.Array) -> Point:
            return Point(theta[len(tau) :] @ basis, (), theta[: len(tau)])

        projection, gaussian = likelihood.evaluate(Point(None, (), tau))
        if self.information == "hessian":

            def terms(theta: jax.Array) -> jax.Array:
                return likelihood.terms(point_at(theta)).loglik(gaussian.sigma2)

            statistic = score_statistic(terms, theta, range(len(theta))[-df:], "hessian")
        else:
            weights = lag_weights(sample.equation, point_at, theta, len(x))
            scores = scores_of(projection, sample.window, weights, self.restricted)
            information = scores.outer_product
            if self.information == "expected":
                lags = sample.window.clip(jnp.ones_like(x))
                information = (
                    limiting_information(sample.equation, tau, basis, lags) * sample.window.n
                )
            statistic = quadratic_form(scores.total, information, df)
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
    """Run the score test of the conditional likelihood (Hassler, Rodrigues and Rubia).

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
    obstacle = "" if information == "opg" else f"information={information!r}"
    restricted = request.restricts(restricted, obstacle)
    procedure = LagrangeMultiplier(request.hypothesis, information, restricted=restricted)
    return request.plan(procedure, pvalue, reps, seed)
