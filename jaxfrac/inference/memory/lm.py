"""The time-domain score test."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.estimation.search.peaks import estimate_noise
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.procedure import Alternative, Outcome, Procedure, outcome_at
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.likelihood.base import Evaluation
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.derivatives import limiting_information
from jaxfrac.likelihood.joint import Joint, with_density
from jaxfrac.likelihood.martingale import scores_of
from jaxfrac.likelihood.score import Information, Statistic, quadratic_form, score_statistic
from jaxfrac.model.describe import Case
from jaxfrac.model.equation import Point
from jaxfrac.model.model import ModelLike, require_normal
from jaxfrac.model.sample import Sample

# With fewer observations for each tested parameter, the atlas finds sizes of under 3.5%.
_OBSERVATIONS_EACH = 20


@dataclass(frozen=True)
class LagrangeMultiplier(Procedure):
    information: Information

    is_score_test = True
    takes_density = True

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
        # The ordinary Gaussian test takes the least-squares residuals as its series.
        keeps_regressors = self.restricted or sample.equation.density is not None
        modelled = sample if keeps_regressors else sample.without_regressors(x)
        likelihood = with_density(Conditional.direct(modelled, self.restricted))
        (null, converged), hypothesis = estimate_noise(likelihood), self.hypothesis
        evaluation, weights = likelihood.evaluate(null), hypothesis.lag_weights(sample, null)
        if isinstance(likelihood, Joint):
            statistic = self._of_density(likelihood, null, evaluation, weights)
        elif self.information == "hessian":

            def terms(moves: jax.Array) -> jax.Array:
                shares = likelihood.terms(hypothesis.moved(null, moves))
                return shares.loglik(evaluation.gaussian.sigma2)

            tested = range(len(weights))[-hypothesis.df :]
            statistic = score_statistic(terms, jnp.zeros(len(weights)), tested, "hessian")
        else:
            scores = scores_of(evaluation.projection, sample.window, weights, self.restricted)
            information = scores.outer_product
            if self.information == "expected":
                lags = sample.window.clip(jnp.ones_like(x))
                each = limiting_information(sample.equation, null.tau, hypothesis.basis, lags)
                information = each * sample.window.n
            statistic = quadratic_form(scores.total, information, hypothesis.df)
        return outcome_at(likelihood, null, statistic, converged)

    def _of_density(
        self, likelihood: Joint, null: Point, evaluation: Evaluation, weights: jax.Array
    ) -> Statistic:
        """Return the statistic of another density. The dynamics' scores have mean zero whatever
        its parameters, its scale and the coefficients are, so those need not be partialled out."""
        k = len(weights)
        local = likelihood.linearised(null, evaluation, weights, None)
        information = local.outer_product()
        slope = jax.grad(lambda moves: likelihood.loss(self.hypothesis.moved(null, moves)))
        score = -likelihood.count * slope(jnp.zeros(k))
        return quadratic_form(score, information[:k, :k], self.hypothesis.df)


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

    The noise and any density are estimated under the null, and the noise is partialled out.
    Arguments that are not listed are those of `robinson_test`.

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
    if obstacle:
        require_normal(request.model, obstacle)
    restricted = request.restricts(restricted, obstacle)
    procedure = LagrangeMultiplier(request.hypothesis, information, restricted=restricted)
    return request.plan(procedure, pvalue, reps, seed)
