"""Maximising a likelihood: climbing from each start, and choosing among the peaks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.optimise import Climbing, Solution, as_minimiser, descend
from jaxfrac.estimation.scan import find_starts, margin, traded_starts
from jaxfrac.estimation.space import Space, loss_at
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.model.equation import Point

#: A statistic should be smooth in the null, so its searches go well past statistical accuracy.
FOR_TESTS = Climbing(digits=0.6)


class Peaks(NamedTuple):
    """The best point, differentiable in the data; its climb; and every climb."""

    point: Point
    best: Solution
    climbs: Solution


def _folded(point: Point) -> Point:
    """Only the cosine of a frequency matters, so an optimiser may leave [0, pi]."""
    if not len(point.frequencies):
        return point
    folded = jnp.abs((jnp.asarray(point.frequencies) + math.pi) % (2 * math.pi) - math.pi)
    return point._replace(frequencies=jnp.clip(folded, 1e-9, math.pi - 1e-9))


def climb(
    space: Space,
    likelihood: Likelihood,
    starts: jax.Array,
    climbing: Climbing,
    worthwhile: jax.Array | None = None,
) -> Peaks:
    """Climb from each row of `starts` that is worthwhile, and choose the highest peak."""
    problem = fixed_space, fixed = jax.lax.stop_gradient((space, likelihood))

    def one(start: jax.Array, active: jax.Array) -> Solution:
        if not space.size:
            value = loss_at(start, problem)
            return Solution(start, value, jnp.isfinite(value))
        curvature = fixed.curvature(fixed_space.point, start)
        return descend(
            lambda x: jax.value_and_grad(loss_at)(x, problem), start, curvature, climbing, active
        )

    active = jnp.ones(len(starts), bool) if worthwhile is None else worthwhile
    climbs: Solution = jax.lax.map(lambda pair: one(*pair), (jax.lax.stop_gradient(starts), active))
    merit = jnp.where(jnp.isnan(climbs.value), jnp.inf, climbs.value)
    if climbing.for_estimate and not space.penalised:
        merit += jax.vmap(lambda x: fixed.handicap(fixed_space.point(x)))(climbs.x) / fixed.count
    highest = merit.argmin()
    best = Solution(*(field[highest if len(starts) > 1 else 0] for field in climbs))
    return Peaks(
        _folded(space.point(as_minimiser(loss_at, best.x, (space, likelihood)))), best, climbs
    )


def search(
    space: Space, likelihood: Likelihood, climbing: Climbing, also: jax.Array | None = None
) -> Peaks:
    """Scan, then climb from the best few places and from `also`."""
    fixed_space, fixed = jax.lax.stop_gradient((space, likelihood))
    starts, losses = find_starts(fixed_space, fixed)
    close = (losses - losses[0] < margin(fixed)) | (jnp.arange(len(losses)) == 0)
    others, promising = fixed_space.with_other_noise(starts[0])
    rows, flags = [starts, others], [close, promising]
    if climbing.for_estimate:
        traded, plausible = traded_starts(fixed_space, fixed, starts[0])
        rows, flags = [*rows, traded], [*flags, plausible]
    if also is not None:
        rows, flags = [*rows, also[None]], [*flags, jnp.ones(1, bool)]
    return climb(space, likelihood, jnp.concatenate(rows), climbing, jnp.concatenate(flags))


def second_peak(space: Space, peaks: Peaks, count: jax.Array) -> tuple[Point, jax.Array]:
    """The best peak that is distinct from the first, and how far below it is in log-likelihood;
    infinitely far if there is none. `count` is that of the likelihood. If the first has a root near
    the unit circle, one that has none comes before any other."""
    points = jax.vmap(lambda x: _folded(space.point(x)))(peaks.climbs.x)
    moves = [
        jnp.asarray(each) - jnp.asarray(first)
        for each, first in zip(points, peaks.point, strict=True)
    ]
    distance = jnp.abs(jnp.hstack([moves[0], moves[1] * count, moves[2]])).max(1)
    gaps = (peaks.climbs.value - peaks.best.value) * count
    gaps = jnp.where(peaks.climbs.converged & (distance > 0.05), gaps, jnp.inf)
    near = jax.vmap(space.noise.is_near_edge)(jnp.asarray(points.tau))
    plain = jnp.where(near, jnp.inf, gaps)
    second = jnp.where(
        (near & (peaks.climbs.value == peaks.best.value)).any() & jnp.isfinite(plain.min()),
        plain,
        gaps,
    ).argmin()
    return Point(*(jnp.asarray(field)[second] for field in points)), gaps[second]


def estimate_noise(likelihood: Likelihood) -> tuple[jax.Array, jax.Array]:
    """The best noise parameters when no memory is left, and whether the search converged."""
    noise = likelihood.sample.equation.noise
    white = Point(None, (), jnp.zeros(noise.size))
    if not noise.size:
        return jnp.zeros(0), jnp.array(True)
    space = Space(noise, white)
    first = space.guess(white, likelihood.probe(white)[1])
    starts = jnp.vstack([first, space.with_other_noise(first)[0]])
    peaks = climb(space, likelihood, starts, Climbing(digits=0.65))
    return jnp.asarray(peaks.point.tau), peaks.best.converged
