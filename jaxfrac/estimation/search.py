"""Global search: scan for starting points, then climb from the best few.

With white noise the likelihood is close to concave in d. Autoregressive noise can trade a root
near the unit circle for one unit of memory, which makes a second peak; and an unknown frequency
has a peak at almost every periodogram ordinate.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.optimise import Solution
from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood, Point
from jaxfrac.likelihood.conditional import Conditional

_LONG_RUN = np.arange(-0.75, 2.3, 0.125)
_OTHERS = np.arange(-0.5, 1.6, 0.25)
_CYCLE_MEMORY = (-0.3, 0.2, 0.5, 1.0)
_MOST_FREQUENCIES = 2048
_CYCLE_STARTS = 6
# A peak of the scan this far below the best, in log-likelihood, is not worth climbing.
_HOPELESS = 10.0
_AT_ONCE = 2**15


def _lattice(space: Space) -> np.ndarray:
    """Values of d: the long-run memory along the first axis, all other memory along the second."""
    factors = space.model.filter._factors
    known = [
        not all(factors[i].unknown for i in group) or not space.cycles for group in space.directions
    ]
    at_zero = [0.0 in factors[group[0]].roots()[0] for group in space.directions]
    lattice = np.zeros((1, 1, len(factors)))
    if any(known):
        leader = int(np.argmax(np.add(known, at_zero, dtype=int)))
        others = (np.array(known) & (np.arange(len(known)) != leader)) @ space.basis
        fine = space.model.noise.size > 0
        lattice = lattice + _LONG_RUN[:: 1 if fine else 4, None, None] * space.basis[leader]
        lattice = lattice + _OTHERS[:: 1 if fine else 2, None] * others if others.any() else lattice
    return lattice


def _scan(
    space: Space, data: tuple[Likelihood, Point], points: Point, size: int
) -> tuple[jax.Array, jax.Array]:
    """The coordinates and the loss of each point of a two-dimensional layout."""

    def evaluate(point: Point) -> tuple[jax.Array, jax.Array]:
        x = space.guess(*data, point)
        return x, space.loss(x, data)

    shape = points.shift.shape[:2]
    count = math.prod(shape)
    flat = jax.tree.map(lambda a: a.reshape(count, a.shape[-1]), points)
    width = max(
        w for w in range(1, count + 1) if count % w == 0 and (w == 1 or w * size <= _AT_ONCE)
    )
    x, loss = jax.lax.map(evaluate, flat, batch_size=width)
    return x.reshape(*shape, space.size), jnp.where(jnp.isnan(loss), jnp.inf, loss).reshape(shape)


def _peaks(x: jax.Array, loss: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The best `count` local minima of a scan; the loss is infinite where there are fewer."""
    nearby = jax.lax.reduce_window(loss, jnp.inf, jax.lax.min, (3, 3), (1, 1), "SAME")
    best, where = jax.lax.top_k(
        jnp.where(loss <= nearby, -loss, -jnp.inf).ravel(), min(count, loss.size)
    )
    return x.reshape(loss.size, -1)[where], -best


def _regional(x: jax.Array, loss: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best point in each of a few regions of a scan. With several factors or a moving average
    the scan is too rough for every peak to show in it."""
    index = np.arange(loss.size).reshape(loss.shape)
    halves = min(2, loss.shape[1])
    regions = [
        r.ravel() for band in np.array_split(index, 4) for r in np.array_split(band, halves, 1)
    ]
    where = jnp.stack([jnp.asarray(r)[jnp.argmin(loss.ravel()[r])] for r in regions])
    return x.reshape(loss.size, -1)[where], loss.ravel()[where]


def _layout(point: Point, shape: tuple[int, ...]) -> Point:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*shape, a.shape[-1])), point)


def _frequencies(residuals: jax.Array) -> jax.Array:
    """Four candidates for each Fourier step. For a long series, a thinner grid and the places
    where the periodogram is highest."""
    steps = 2 * len(residuals)
    chosen = jnp.arange(1, steps)
    if steps > _MOST_FREQUENCIES:
        power = jnp.abs(jnp.fft.rfft(residuals, 2 * steps))[1:steps]
        power = power.at[:: 4 * steps // _MOST_FREQUENCIES].set(jnp.inf)
        chosen = jnp.sort(jax.lax.top_k(power, _MOST_FREQUENCIES)[1]) + 1
    return chosen * (math.pi / steps)


def _starts(
    space: Space, likelihood: Likelihood, origin: Point, taken_out: jax.Array, size: int
) -> tuple[jax.Array, jax.Array]:
    data, lattice = (likelihood, origin), _lattice(space)
    moving = space.basis.sum(0) > 0
    unknown = space.model.filter._unknown if space.cycles else ()
    rounds = 2 if unknown and (len(unknown) > 1 or lattice.size > len(moving)) else 1
    noise = space.model.noise
    simple = lattice.shape[1] == 1 and noise._is_autoregression
    best = origin
    for _ in range(rounds):
        scanned = moving & ~np.isin(np.arange(len(moving)), unknown)
        shift = jnp.where(scanned, lattice - taken_out, best.shift)
        points = _layout(best, lattice.shape[:2])._replace(shift=shift)
        scan = _scan(space, data, points, size)
        starts, losses = _peaks(*scan, 2 if noise.size else 1)
        if noise.size and not simple and lattice.shape[0] > 1:
            starts, losses = map(
                jnp.concatenate, zip((starts, losses), _regional(*scan), strict=True)
            )
        best = space.point(origin, starts[0])
        for number, factor in enumerate(unknown):
            assert isinstance(likelihood, Conditional)
            # At frequency zero the cycle's wave, if it has one, takes nothing from its peak.
            without = Point(
                best.shift.at[factor].set(0), best.frequencies.at[number].set(0), best.tau
            )
            grid = _frequencies(likelihood.regression(without).residuals)
            memory = jnp.array(_CYCLE_MEMORY) if moving[factor] else origin.shift[factor, None]
            points = _layout(best, (len(grid), len(memory)))
            points = points._replace(
                shift=points.shift.at[..., factor].set(memory),
                frequencies=points.frequencies.at[..., number].set(grid[:, None]),
            )
            starts, losses = _peaks(*_scan(space, data, points, size), _CYCLE_STARTS)
            best = space.point(origin, starts[0])
    return starts, losses


def search(
    space: Space,
    likelihood: Likelihood,
    origin: Point,
    taken_out: jax.Array,
    size: int,
    also: jax.Array | None = None,
    **options: Any,
) -> Solution:
    """The peaks that were reached, best first.

    Args:
        taken_out: The memory that the likelihood's sample has been filtered at.
        size: The length of the sample's arrays.
        also: One more start.
    """
    likelihood, origin, taken_out = jax.lax.stop_gradient((likelihood, origin, taken_out))
    starts, losses = _starts(space, likelihood, origin, taken_out, size)
    # The scan is rough by an amount per observation, which matters in long samples.
    worthwhile = (losses - losses[0] < _HOPELESS / likelihood.count + 0.05).at[0].set(True)
    more = jnp.vstack([space.with_other_noise(starts[0]), *([] if also is None else [also])])
    starts, worthwhile = (
        jnp.vstack([starts, more]),
        jnp.append(worthwhile, jnp.ones(len(more), bool)),
    )
    peaks = jax.lax.map(
        lambda start: space.climb(likelihood, origin, start[0], active=start[1], **options),
        (starts, worthwhile),
    )
    order = jnp.argsort(peaks.value)
    return jax.tree.map(lambda field: field[order], peaks)
