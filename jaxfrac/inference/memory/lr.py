"""The likelihood-ratio test."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.estimation.search import FOR_TESTS, estimate_noise, search
from jaxfrac.estimation.space import Space
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.hypothesis import Alternative
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.likelihood.base import Likelihood, lag_weights
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.equation import Point
from jaxfrac.model.model import ModelLike
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.linalg import inverse_root
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class LikelihoodRatio(Procedure):
    @property
    def searches(self) -> bool:
        return True

    @property
    def remedy_for_bias(self) -> str:
        return "restricted=True"

    @property
    def title(self) -> str:
        return "Likelihood-ratio test" + " (restricted likelihood)" * self.restricted

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        hypothesis, likelihood = self.hypothesis, self.likelihood.of(sample)
        tau, converged = estimate_noise(likelihood)
        null = Point(jnp.zeros_like(sample.d), (), tau)
        space = Space(sample.equation.noise, null, hypothesis.tested + hypothesis.estimated)
        # Starting one climb at the null keeps the ratio from being negative.
        peaks = search(space, likelihood, FOR_TESTS, also=space.coordinates(null))
        gain = likelihood.loss(null._replace(shift=None)) - likelihood.loss(peaks.point)
        value = 2 * likelihood.count * jnp.maximum(gain, 0)
        moves = peaks.best.x[: hypothesis.df]
        if hypothesis.df == 1:
            z = jnp.sign(moves) * jnp.sqrt(value)
        else:
            slopes = self._slopes(space, likelihood, peaks.best.x)
            z = moves * jax.lax.rsqrt((inverse_root(slopes.T @ slopes) ** 2).sum(1))[: len(moves)]
        status = first_failure((~(converged & peaks.best.converged), Status.NOT_CONVERGED))
        return Outcome(Statistic(value, z, status), tau)

    def _slopes(self, space: Space, likelihood: Likelihood, x: jax.Array) -> jax.Array:
        """Their cross-products are the information at x."""
        if not self.restricted:
            return likelihood.linearise(space.point, x).slopes
        white = likelihood.whitened(space.point(x))
        weights = lag_weights(white.equation, space.point, x, len(white.y))
        return likelihood.score_terms(white, white.regression(), weights).slopes


@memory_test
def lr_test(
    y: SeriesLike,
    model: ModelLike,
    d: MemoryLike,
    *,
    restricted: bool | None = None,
    alternative: Alternative = "two-sided",
    rigid: bool = False,
    exog: ExogLike | None = None,
    pvalue: PValue = "asymptotic",
    reps: int | None = None,
    seed: SeedLike | None = None,
) -> TestPlan:
    """Twice the gain in conditional log-likelihood from freeing the memory.

    `restricted` is as in `lm_test`, and the other arguments as in `robinson_test`. With several
    tested parameters, `factor_z` holds each estimate's distance from its null in standard errors.
    """
    request = Request(y, model, d, alternative, rigid, exog)
    restricted = request.restricts(restricted)
    procedure = LikelihoodRatio(request.hypothesis, restricted=restricted)
    return request.plan(procedure, pvalue, reps, seed)
