"""The likelihood-ratio test."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.estimation.search import search
from jaxfrac.estimation.space import Space, estimate_noise
from jaxfrac.inference.driver import Request, memory_test
from jaxfrac.inference.procedure import Outcome, Procedure
from jaxfrac.inference.result import TestResult
from jaxfrac.likelihood.base import Point
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.linalg import inverse_root
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class LikelihoodRatio(Procedure):
    @property
    def remedy_for_bias(self) -> str:
        return "restricted=True"

    @property
    def title(self) -> str:
        return "Likelihood-ratio test" + " (restricted likelihood)" * self.restricted

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        hypothesis, likelihood = self.hypothesis, self.likelihood(sample)
        tau, converged = estimate_noise(likelihood)
        null = Point(jnp.zeros_like(sample.d), jnp.zeros(0), tau)
        space = Space(self.model, hypothesis.tested + hypothesis.estimated)
        # Climbing from the null too means that the alternative never fits worse than it.
        start = jax.lax.stop_gradient(space.coordinates(null, null))
        peaks = search(space, likelihood, null, sample.d, len(x), also=start, digits=0.5)
        best = space.attach(likelihood, null, peaks.x[0])
        gain = likelihood.loss(null._replace(shift=None)) - likelihood.loss(best)
        value = jnp.maximum(2 * likelihood.count * gain, 0)
        moves = peaks.x[0, : hypothesis.df]
        if hypothesis.df == 1:
            z = jnp.sign(moves) * jnp.sqrt(value)
        else:
            slopes = likelihood.information_terms(lambda x: space.point(null, x), peaks.x[0]).slopes
            z = moves * jax.lax.rsqrt((inverse_root(slopes.T @ slopes) ** 2).sum(1))[: len(moves)]
        status = first_failure((~(converged & peaks.converged[0]), Status.NOT_CONVERGED))
        return Outcome(Statistic(value, z, status), tau)


@memory_test
def lr_test(
    y: Any,
    model: Any,
    d: Any,
    *,
    restricted: bool | None = None,
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    """Twice the gain in conditional log-likelihood from freeing the memory.

    `restricted` is as in `lm_test`, and the other arguments as in `robinson_test`. With several
    tested parameters, `factor_z` holds each estimate's distance from its null in standard errors.
    """
    request = Request(y, model, d, alternative, rigid, exog)
    restricted = request.restricts(restricted)
    procedure = LikelihoodRatio(request.model, request.hypothesis, restricted=restricted)
    return request.run(procedure, pvalue, reps, seed)
