"""Two ways to run the stages of a fit: as one program, or as several that the host calls in turn.

XLA compiles each use of a function anew. So one program holds a copy of the likelihood for the
climb, one for the report and one for the information, and it serves one choice of options. That
suits a batch, where compiling is soon repaid. For a lone series the wait is mostly compiling. So if
its likelihood is costly, it is compiled once with its gradient, and the host drives the optimiser.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxfrac.estimation.search.peaks import Climb, climb_each
from jaxfrac.estimation.search.scan import Starts
from jaxfrac.estimation.search.space import Space
from jaxfrac.likelihood.base import Evaluation, Likelihood
from jaxfrac.model.equation import Point
from jaxfrac.runtime.blocks import on_host
from jaxfrac.runtime.compiling import Compiled
from jaxfrac.runtime.pytrees import Array, Bound, pick
from jaxfrac.solvers.optimise import Descent, Options, Solution, State

R = TypeVar("R")


@dataclass(frozen=True)
class OneProgram:
    """Runs each stage as a plain call, inside a kernel that is compiled whole."""

    def run(self, stage: Callable[..., R], *arguments: object, reads_data: bool = True) -> R:
        """Run a hashable function. One that `reads_data` takes time in proportion to the length."""
        return stage(*arguments)

    def climb(
        self, space: Space, likelihood: Likelihood, starts: Starts, options: Options
    ) -> Climb:
        """Climb from each start that is worthwhile."""
        return climb_each(options, space, likelihood, starts)

    def evaluate(self, likelihood: Likelihood, point: Point) -> Evaluation:
        """Evaluate the likelihood at one point."""
        return likelihood.evaluate(point)

    def gradients(self, likelihood: Likelihood, points: Point) -> Point:
        """Return the gradient of the loss at each of some points."""
        found: Point = jax.lax.map(jax.grad(likelihood.loss), points)
        return found


def _with_gradient(likelihood: Likelihood, point: Point) -> tuple[jax.Array, Point, Evaluation]:
    def loss(point: Point) -> tuple[jax.Array, Evaluation]:
        evaluation = likelihood.evaluate(point)
        return evaluation.gaussian.loss + likelihood.barrier(point), evaluation

    (value, evaluation), gradient = jax.value_and_grad(loss, has_aux=True)(point)
    return value, gradient, evaluation


class _Progress(NamedTuple):
    """A climb that is waiting for the loss at the `trial` point, unless it has `finished`."""

    descent: Descent
    state: State
    trial: Point
    finished: jax.Array
    solution: Climb


def _progress(space: Space, descent: Descent, state: State) -> _Progress:
    trial, finished = space.point(descent.trial(state)), ~descent.is_unfinished(state)
    return _Progress(descent, state, trial, finished, descent.solution(state))


def _begin(options: Options, space: Space, likelihood: Likelihood, start: jax.Array) -> _Progress:
    descent = Descent.of(start, likelihood.curvature(space.point, start), options)
    return _progress(space, descent, descent.first_state())


def _advance(
    space: Space, count: Array, descent: Descent, state: State, loss: jax.Array, gradient: Point
) -> _Progress:
    """Take one step, given the loss at the trial point and its gradient in that point."""

    def objective(x: jax.Array) -> jax.Array:
        # This plane has the loss's value and gradient, so autodiff can finish the chain rule.
        free = space.bounds.parameters(x)
        pairs = zip(*map(jax.tree.leaves, (gradient, space.point_of(free))), strict=True)
        plane = loss + sum(slope @ (at - jax.lax.stop_gradient(at)) for slope, at in pairs)
        return space.objective(free, plane, count)

    state = descent.advance(state, lambda x: (*jax.value_and_grad(objective)(x), None))
    return _progress(space, descent, state)


def _stacked(trees: list[R]) -> R:
    stacked: R = jax.tree.map(lambda *leaves: np.stack(leaves), *on_host(trees))
    return stacked


@dataclass(frozen=True)
class SeparatePrograms(OneProgram):
    """Compiles each stage on its own, for one concrete series and the default optimiser."""

    #: Whether the stages that run once are too brief to repay optimised code.
    quick_stages: bool

    def run(self, stage: Callable[..., R], *arguments: object, reads_data: bool = True) -> R:
        return Compiled(stage, quick=self.quick_stages or not reads_data)(*arguments)

    def climb(
        self, space: Space, likelihood: Likelihood, starts: Starts, options: Options
    ) -> Climb:
        if not space.size:
            return self.run(Bound(climb_each, options), space, likelihood, starts)
        starts, climbs = on_host(starts), []
        for x, worthwhile in zip(*starts, strict=True):
            if worthwhile:
                climbs.append(self._climb_from(space, likelihood, x, options))
            else:
                climbs.append(Solution(x, np.array(np.inf), np.array(False)))  # type: ignore[arg-type]
        return _stacked(climbs)

    def _climb_from(
        self, space: Space, likelihood: Likelihood, x: Array, options: Options
    ) -> Climb:
        now = self.run(Bound(_begin, options), space, likelihood, x)
        gradient = Compiled(_with_gradient).for_one_shape()
        advance = Compiled(_advance, quick=True).for_one_shape()
        while not on_host(now.finished):
            loss, slopes, _ = gradient(likelihood, now.trial)
            now = advance(space, likelihood.count, now.descent, now.state, loss, slopes)
        return now.solution

    def evaluate(self, likelihood: Likelihood, point: Point) -> Evaluation:
        return Compiled(_with_gradient)(likelihood, point)[2]

    def gradients(self, likelihood: Likelihood, points: Point) -> Point:
        points = on_host(points)
        each = (pick(points, number) for number in range(len(points.tau)))
        return _stacked([Compiled(_with_gradient)(likelihood, point)[1] for point in each])
