"""Following a profile likelihood from a peak to where it crosses a threshold.

Each step moves the quantity a little and lets optax re-maximise the likelihood, with a spring that
holds the quantity near its new value. That gives a point of the profile and its slope, from which
Newton's method takes the next step. Steps are short and are checked for a trough between their
ends, so that a search stays in the piece where it began.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.intervals.quantities import Quantities
from jaxfrac.estimation.intervals.region import Landscape, Reading, Region
from jaxfrac.estimation.optimise import RIDGE, Climbing, descend_with_details
from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.exact import BARRIER
from jaxfrac.model.describe import BOUNDARY
from jaxfrac.model.equation import Equation
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, choose, pick
from jaxfrac.runtime.linalg import inverse_root

# The spring is this many times as stiff as the profile is expected to be.
_SPRING = 10.0
# In standard errors. A last Newton step then leaves an error of about the square of this.
_TOLERANCE = 0.03
# The most that one step moves the memory or the noise.
_LONGEST_MOVE = 0.3
# A step that gains less than this share of the distance so far has met a bound of the quantity.
_NO_PROGRESS = 1e-4
_MOST_STEPS = 60
_CLIMBING = Climbing(max_steps=25)


class _Probe(NamedTuple):
    """The loss and the quantity at the coordinates v, and their gradients."""

    v: jax.Array
    loss: jax.Array
    value: jax.Array
    loss_gradient: jax.Array
    value_gradient: jax.Array


class _Station(NamedTuple):
    """A probe, seen as a point of the profile. Distances along the profile are in `unit`s of the
    quantity, in which the loss is expected to have a curvature of one.

    Attributes:
        curvature: Roughly the Hessian of the loss.
        direction: The move of v that gains one unit.
        loss: The profile's, which is the probe's less what the other parameters could still gain.
        slope: The profile's.
        unsettled: The length of the gradient in the other parameters.
    """

    probe: _Probe
    curvature: jax.Array
    direction: jax.Array
    unit: jax.Array
    loss: jax.Array
    slope: jax.Array
    unsettled: jax.Array

    @staticmethod
    def at(probe: _Probe, curvature: jax.Array) -> "_Station":
        root = inverse_root(curvature + RIDGE * jnp.eye(len(curvature)))
        normal, gradient = probe.value_gradient @ root, probe.loss_gradient @ root
        # Squares could overflow in the data's own units.
        largest = jnp.abs(normal).max()
        unit = largest * jnp.linalg.norm(normal * _inverse(largest))
        normal *= _inverse(unit)
        slope = gradient @ normal
        unsettled = jnp.linalg.norm(gradient - slope * normal)
        loss = probe.loss - unsettled**2 / 2
        return _Station(probe, curvature, root @ normal, unit, loss, slope, unsettled)


class _Walk(NamedTuple):
    """The state of a search.

    Attributes:
        bend: The profile's curvature, from the last two stations.
        radius: The longest step to try next.
        first: The quantity's value at the start.
        end: The furthest value that is known to be in the region.
        reached: Whether that is on the threshold.
        blocked: How many steps in a row have met where the likelihood cannot be computed.
    """

    here: _Station
    bend: jax.Array
    radius: jax.Array
    first: jax.Array
    end: jax.Array
    reached: jax.Array
    blocked: jax.Array
    done: jax.Array
    steps: jax.Array


def _inverse(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, 1 / x, 0)


def _newton_step(here: _Station, bend: jax.Array, ceiling: jax.Array) -> jax.Array:
    """The distance to where a parabola through this station rises to the ceiling."""
    rise = jnp.sqrt(jnp.maximum(here.slope**2 + 2 * bend * (ceiling - here.loss), 0))
    return (rise - here.slope) / bend


def _highest_between(a: _Station, b: _Station) -> jax.Array:
    """The highest loss between two stations, from the cubic that has their losses and slopes."""
    gain, s = b.probe.value - a.probe.value, np.linspace(0, 1, 17)
    start, finish = (each.slope * gain * _inverse(each.unit) for each in (a, b))
    cubic = a.loss + (b.loss - a.loss) * s**2 * (3 - 2 * s)
    return jnp.max(cubic + s * (1 - s) * (start * (1 - s) - finish * s))


def _next_station(
    region: Region,
    quantity: Callable[[jax.Array], jax.Array],
    walk: _Walk,
    step: jax.Array,
) -> _Station:
    """Move the quantity by a step, and the other parameters to their best. The first step of a walk
    only evaluates its start."""
    here, size = walk.here, region.space.size
    per_unit = _inverse(here.unit)
    # The loss pulls against the spring, so the spring is set to end up at the step.
    aim = step + (here.slope + walk.bend * step) / _SPRING

    def both(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, parameters = region.loss_and_parameters(v)
        return (jnp.stack([loss, quantity(parameters)]),) * 2

    def with_spring(v: jax.Array) -> tuple[jax.Array, jax.Array, _Probe]:
        gradients, values = jax.jacrev(both, has_aux=True)(v)
        probe = _Probe(v, *values, *gradients)
        stretch = (probe.value - here.probe.value) * per_unit - aim
        gradient = probe.loss_gradient + _SPRING * stretch * per_unit * probe.value_gradient
        return probe.loss + _SPRING * stretch**2 / 2, gradient, probe

    start = here.probe.v + step * here.direction
    normal = here.probe.value_gradient * per_unit
    probe = descend_with_details(
        with_spring,
        start.at[:size].set(region.space.off_bounds(start[:size])),
        here.curvature + _SPRING * jnp.outer(normal, normal),
        _CLIMBING,
        here.probe._replace(loss=here.probe.loss + jnp.nan),
        tolerance=jnp.where(walk.steps == 0, jnp.inf, _TOLERANCE * region.count**-0.5),
    )[1]
    return _Station.at(probe, region.curvature(probe.v, probe.loss_gradient))


def _advance(
    region: Region, quantity: Callable[[jax.Array], jax.Array], ceiling: jax.Array, walk: _Walk
) -> _Walk:
    here, is_first, stderr = walk.here, walk.steps == 0, region.count**-0.5
    move = jnp.abs(here.direction[: region.space.size]).max(initial=0)
    longest = jnp.minimum(walk.radius, _LONGEST_MOVE / move)
    step = jnp.clip(_newton_step(here, walk.bend, ceiling), -longest, longest)
    step = jnp.where(is_first, 0, step)
    there = _next_station(region, quantity, walk, step)

    was_inside, inside = here.loss <= ceiling, there.loss <= ceiling
    finite = jnp.isfinite(there.loss + there.unit + there.probe.value)
    jumped = was_inside & (there.slope < 0) & (_highest_between(here, there) > ceiling)
    overshot = there.loss - ceiling > jnp.where(was_inside, 4 * stderr**2, here.loss - ceiling)
    accepted = finite & (is_first | ~(jumped | overshot))

    gain = there.probe.value - here.probe.value
    slope_before = here.slope * there.unit * _inverse(here.unit)
    bend = jnp.nan_to_num((there.slope - slope_before) * there.unit / gain, nan=1)
    bend = jnp.where(is_first, 1, jnp.clip(bend, 0.05, 50))
    last_step = _newton_step(there, bend, ceiling)
    settled = accepted & (there.unsettled < 3 * _TOLERANCE * stderr)
    reached = settled & (there.slope > 0) & (jnp.abs(last_step) < _TOLERANCE * stderr)
    reached &= jnp.abs(there.loss - ceiling) < 3 * _TOLERANCE * stderr**2

    first = jnp.where(is_first, there.probe.value, walk.first)
    end = jnp.where(accepted & (there.probe.loss <= ceiling), there.probe.value, -jnp.inf)
    end = jnp.where(is_first, first, jnp.maximum(walk.end, end))
    growth = jnp.where(accepted, jnp.where(inside == was_inside, 2, 0.8), 1 / 3)
    radius = jnp.where(is_first, jnp.inf, growth * jnp.abs(step))
    stuck = settled & inside & (step > 0) & (gain <= _NO_PROGRESS * (end - first))
    stuck |= (radius < 1e-4 * stderr) | (accepted & (there.unit == 0)) | (is_first & ~finite)
    # The exact likelihood ends where its spectrum is too sharp, and a climb cannot settle there.
    at_wall = accepted & ~settled & (region.likelihood.sample.equation.roots is not None)
    blocked = jnp.where(~finite | at_wall, walk.blocked + 1, 0)
    stuck |= (at_wall & (blocked > 1)) | (~finite & (radius < _TOLERANCE * stderr))
    return _Walk(
        choose(accepted, there, here),
        jnp.where(accepted, bend, walk.bend),
        radius,
        first,
        jnp.where(reached, there.probe.value + last_step * there.unit, end),
        reached,
        blocked,
        reached | stuck,
        walk.steps + 1,
    )


def _starting_at(v: jax.Array) -> _Walk:
    zero, no = jnp.zeros_like(v[0]), jnp.array(False)
    probe = _Probe(v, zero, zero, 0 * v, 0 * v)
    nowhere = _Station(probe, jnp.eye(len(v)), 0 * v, zero, zero, zero, zero)
    return _Walk(nowhere, zero + 1, zero, zero, zero, no, jnp.int32(0), no, jnp.int32(0))


def _outcome(region: Region, walk: _Walk, ceiling: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The greatest value that a walk found, which is infinite if it found no end; and whether the
    range of a parameter, and not the likelihood, set that limit."""
    point, equation = region.point(walk.here.probe.v), region.likelihood.sample.equation
    on_bound = (jnp.abs(region.space.noise.position(point.tau)) > BOUNDARY).any()
    endless = ~walk.done & (walk.here.loss < ceiling - 0.1 / region.count)
    at_edge = ~walk.reached & (on_bound | (walk.blocked > 0) | endless)
    if equation.roots is not None:
        at_edge |= (equation.roots.memory(point.memory) > BARRIER).any()
    # A quantity that nothing moves has no edge to meet.
    return jnp.where(endless, jnp.inf, walk.end), at_edge & (walk.here.unit > 0)


class _Queue(NamedTuple):
    """The walks of one series, which share a loop so that no series of a batch waits for another's
    walk to end. `turn` counts those that are over."""

    turn: jax.Array
    walk: _Walk
    ends: jax.Array
    at_edge: jax.Array


class Ranges(NamedTuple):
    """Each quantity's range from each place, as (places, quantities, 2), and which ends are only
    the edge of a parameter's range; and the quantities at the estimates."""

    ends: Array
    at_edge: Array
    estimate: Array


@dataclass(frozen=True)
class RangeFinder:
    """The kernel that finds `Ranges`."""

    likelihood: type[Likelihood]
    quantities: Quantities

    def __call__(
        self,
        y: jax.Array,
        z: jax.Array,
        window: Window,
        equation: Equation,
        space: Space,
        reading: Reading,
        landscape: Landscape | None,
        parameters: jax.Array,
        given: jax.Array,
        depths: jax.Array,
    ) -> Ranges:
        """
        Args:
            landscape: None if the likelihood has one peak, which is the estimate.
            parameters: The estimates, in one vector.
            given: What `quantities` needs.
            depths: For each quantity, how far the region reaches below a height of zero. Those
                with a negative depth are skipped.
        """
        region = Region.of(self.likelihood, y, z, window, equation, space, reading)
        if landscape is None:
            places, heights = pick(reading.estimate, None), jnp.zeros(1)
            reference = region.loss_and_parameters(region.coordinates(reading.estimate))[0]
        else:
            places, heights = landscape.places, jnp.asarray(landscape.heights)
            reference = jnp.asarray(landscape.reference)
        starts = jax.vmap(region.coordinates)(places)
        # The region always holds the estimate.
        floors = jnp.minimum(-depths, heights[0] - 1e-6)
        shape = len(heights), len(depths), 2
        wanted = jnp.broadcast_to(((heights[:, None] >= floors) & (depths >= 0))[..., None], shape)

        def values(parameters: jax.Array) -> jax.Array:
            return self.quantities(equation, parameters, reading.estimate.frequencies, given)

        order = jnp.flatnonzero(wanted, size=wanted.size + 1)
        place_of, number_of, side_of = jnp.unravel_index(order, shape)

        def step(queue: _Queue) -> _Queue:
            at = place_of[queue.turn], number_of[queue.turn], side_of[queue.turn]
            sign, ceiling = 2 * at[2] - 1, reference - floors[at[1]] / region.count
            walk = _advance(region, lambda p: sign * values(p)[at[1]], ceiling, queue.walk)
            end, at_edge = _outcome(region, walk, ceiling)
            over = walk.done | (walk.steps >= _MOST_STEPS)
            return _Queue(
                queue.turn + over,
                choose(over, _starting_at(starts[place_of[queue.turn + 1]]), walk),
                queue.ends.at[at].set(sign * end),
                queue.at_edge.at[at].set(at_edge),
            )

        nothing = jnp.full(shape, jnp.nan), jnp.zeros(shape, bool)
        first = _Queue(jnp.int32(0), _starting_at(starts[0]), *nothing)
        last = jax.lax.while_loop(lambda queue: queue.turn < wanted.sum(), step, first)
        return Ranges(last.ends, last.at_edge, values(parameters))
