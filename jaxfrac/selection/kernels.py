"""The two kernels of `auto`: a climb for each candidate, and a report for the few that count."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.estimator import Estimates, Maximum, report
from jaxfrac.estimation.search.peaks import climb
from jaxfrac.estimation.search.space import Limits, whole_space
from jaxfrac.likelihood.base import PointAt
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.model.equation import Point
from jaxfrac.model.sample import RawSeries, unfiltered
from jaxfrac.runtime.pytrees import Array, record
from jaxfrac.runtime.status import Status, first_failure
from jaxfrac.solvers.optimise import Options

#: This is far past statistical accuracy, and saves a few steps in each of many climbs.
ROUGHLY = Options(digits=0.32)


@record
class _RoughlyScaled(Conditional):
    """Half the code of a climb with moving waves is their curvature. A guess at it, for a wave half
    the size of the noise, only costs a few more steps."""

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        waves, expected = self.sample.design.waves, self.expected_curvature(point_at, x)
        if waves is None:
            return expected
        of_waves = waves.in_use * self.sample.window.n**2 / 100
        guess = jnp.pad(of_waves, (len(x) - len(waves.in_use), 0))
        return expected + jnp.diag(guess)


class QuickFit(NamedTuple):
    """Where a climb ended, with just what is needed to rank it."""

    point: Point
    #: The ordinary log-likelihood.
    loglik: Array
    #: The restricted one, up to a constant that depends on the regressors.
    restricted: Array
    #: That on persistent noise and explosive memory, which neither of those includes.
    penalty: Array
    #: With gaps, these are the residuals of the series as it is best filled in.
    residuals: Array
    #: The number of regressors that are not collinear.
    rank: Array
    on_boundary: Array
    status: Array


def quick_fit(raw: RawSeries, start: Point, limits: Limits | None) -> QuickFit:
    """Climb from a start. Without `limits` on the memory there is no penalty on the noise."""
    sample = unfiltered(raw)
    space = replace(whole_space(raw.equation, limits is not None), limits=limits)
    likelihood = _RoughlyScaled.of(sample, restricted=True)
    point, best = climb(space, likelihood, space.start_at(start), ROUGHLY)
    evaluation = likelihood.evaluate(point)
    loglik = likelihood.completed(point, evaluation).loglik
    penalty = jnp.asarray(space.penalty(space.bounds.parameters(best.x)))
    return QuickFit(
        point,
        loglik,
        penalty - best.value * likelihood.count,
        penalty,
        evaluation.projection.residuals,
        likelihood.observed - likelihood.count,
        raw.equation.noise.is_on_boundary(point.tau),
        first_failure(
            (sample.is_perfectly_fitted(evaluation.projection), Status.DEGENERATE),
            (~jnp.isfinite(loglik), Status.NOT_FINITE),
            (~best.converged, Status.NOT_CONVERGED),
        ),
    )


def full_report(raw: RawSeries, point: Point, converged: jax.Array) -> Estimates:
    """Return all that a fit says at a maximum which `quick_fit` has found."""
    sample = unfiltered(raw)
    likelihood = Conditional.of(sample, restricted=True)
    maximum = Maximum(point, (converged,), rival=point, rival_drop=jnp.array(jnp.inf))
    evaluation, degenerate = likelihood.evaluate(point), sample.is_perfectly_fitted()
    return report(whole_space(raw.equation), likelihood, maximum, evaluation, None, degenerate)
