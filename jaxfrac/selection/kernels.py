"""The two kernels of a search: a climb for each candidate, and a report for the few that count."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.estimator import Estimates, report_at
from jaxfrac.estimation.optimise import Climbing
from jaxfrac.estimation.search import climb
from jaxfrac.estimation.space import Limits, whole_space
from jaxfrac.likelihood.base import PointAt
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.describe import BOUNDARY
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.sample import unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record
from jaxfrac.runtime.status import Status, first_failure

#: This is far past statistical accuracy, and saves a few steps in each of many climbs.
ROUGHLY = Climbing(digits=0.32)


@record
class _RoughlyScaled(Restricted):
    """Half the code of a climb with moving waves is their curvature. A guess at it, for a wave half
    the size of the noise, only costs a few more steps."""

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        waves, expected = self.sample.equation.waves_in_use, self.expected_curvature(point_at, x)
        if waves is None:
            return expected
        guess = jnp.pad(waves * self.sample.window.n**2 / 100, (len(x) - len(waves), 0))
        return expected + jnp.diag(guess)


class Summit(NamedTuple):
    """Where a climb ended.

    Attributes:
        loglik: The ordinary one.
        restricted: The restricted one, up to a constant that depends on the regressors.
        penalty: That on persistent noise and explosive memory, which neither of those includes.
        residuals: With gaps, those of the series as it is best filled in.
        rank: The number of regressors that are not collinear.
    """

    point: Point
    loglik: Array
    restricted: Array
    penalty: Array
    residuals: Array
    rank: Array
    on_boundary: Array
    status: Array


def summit(
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    start: Point,
    limits: Limits | None,
) -> Summit:
    """Without `limits` on the memory there is no penalty on the noise either."""
    sample = unfiltered(y, z, window, equation)
    space = replace(whole_space(equation, limits is not None), limits=limits)
    likelihood = _RoughlyScaled.of(sample)
    point, best, _ = climb(space, likelihood, space.coordinates(start)[None], ROUGHLY)
    regression = likelihood.regression(point)
    loglik, _, terms = likelihood.maximum(point, regression)
    penalty = jnp.asarray(space.penalty(best.x))
    return Summit(
        point,
        loglik - terms * jnp.log(sample.scale),
        penalty - best.value * likelihood.count,
        penalty,
        regression.residuals,
        sample.observed - likelihood.count,
        (jnp.abs(equation.noise.position(point.tau)) > BOUNDARY).any(),
        first_failure(
            (sample.is_fitted_by(regression), Status.DEGENERATE),
            (~jnp.isfinite(loglik), Status.NOT_FINITE),
            (~best.converged, Status.NOT_CONVERGED),
        ),
    )


def report(
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    point: Point,
    converged: jax.Array,
) -> Estimates:
    sample = unfiltered(y, z, window, equation)
    return report_at(sample, whole_space(equation), Restricted.of(sample), point, converged)
