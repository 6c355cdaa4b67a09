"""Scanning a likelihood for places to climb from.

With white noise the likelihood is close to concave in d. Autoregressive noise can trade a root
near the unit circle for one unit of memory, which makes a second peak; and an unknown frequency
has a peak at almost every periodogram ordinate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.model.equation import Point
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.model.sample import SCANNED_AT_ONCE
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import inverse_root

_LONG_RUN = np.arange(-0.75, 2.3, 0.125)
_OTHERS = np.arange(-0.5, 1.6, 0.25)
_CYCLE_MEMORY = (-0.3, 0.2, 0.5, 1.0)
# The observations that a scan over one frequency may filter, and the fewest frequencies it tries.
_FREQUENCY_WORK, _FEWEST_FREQUENCIES = 2**21, 64
_CYCLE_STARTS = 6
# A peak this far below the best, in log-likelihood, is not worth climbing.
_HOPELESS = 10.0


class Starts(NamedTuple):
    """Coordinates, a row each, and their losses. A loss is infinite where there is no start."""

    x: jax.Array
    loss: jax.Array


def _lattice(space: Space, filter: Pieces) -> np.ndarray:
    """Values of d: the long-run memory along the first axis, all other memory along the second."""
    moving = filter.unknown if space.cycles else ()
    known = [not set(group) <= set(moving) for group in space.directions]
    at_zero = [filter.at_zero[group[0]] for group in space.directions]
    lattice = np.zeros((1, 1, filter.factors))
    if any(known):
        leader = int(np.argmax(np.add(known, at_zero, dtype=int)))
        others = (np.array(known) & (np.arange(len(known)) != leader)) @ space.basis
        fine = space.noise.size > 0
        lattice = lattice + _LONG_RUN[:: 1 if fine else 4, None, None] * space.basis[leader]
        lattice = lattice + _OTHERS[:: 1 if fine else 2, None] * others if others.any() else lattice
    return lattice


def _rough_fit(space: Space, likelihood: Likelihood, point: Point) -> Starts:
    """Guess the noise from what the point's memory leaves, and find the loss with that noise."""
    white = point._replace(tau=jnp.zeros(space.noise.size))
    if not space.noise.size:
        return Starts(space.coordinates(white), likelihood.loss(white))

    ready, left = likelihood.for_any_noise(white)

    # The two passes share a loop, so that the likelihood is compiled once and not twice.
    def one_pass(tau: jax.Array, _: None) -> tuple[jax.Array, Starts]:
        here = left._replace(tau=tau)
        loss, autocovariances = ready.probe(here)
        x = space.guess(point, autocovariances)
        return jnp.asarray(space.point(x).tau), Starts(x, loss)

    passes = jax.lax.scan(one_pass, jnp.asarray(white.tau), length=2)[1]
    return Starts(passes.x[0], space.objective(passes.x[0], passes.loss[1], likelihood.count))


def _scan(space: Space, likelihood: Likelihood, shifts: jax.Array, cycles: jax.Array) -> Starts:
    """The coordinates and the loss at each point of a two-dimensional layout."""
    shape = jnp.broadcast_shapes(shifts.shape[:-1], cycles.shape[:-1])
    count, cost = math.prod(shape), len(likelihood.sample.y) * (1 + len(likelihood.sample.z))
    width = max(
        w for w in range(1, count + 1) if count % w == 0 and (w == 1 or w * cost <= SCANNED_AT_ONCE)
    )
    blocks = [
        jnp.broadcast_to(a, (*shape, a.shape[-1])).reshape(count // width, width, a.shape[-1])
        for a in (shifts, cycles)
    ]

    def fit(shift: jax.Array, frequencies: jax.Array) -> Starts:
        return _rough_fit(space, likelihood, Point(shift, frequencies, space.origin.tau))

    x, loss = jax.lax.map(lambda block: jax.vmap(fit)(*block), blocks)
    return Starts(
        x.reshape(count, space.size), jnp.where(jnp.isnan(loss), jnp.inf, loss).reshape(shape)
    )


def _regions(shape: tuple[int, ...]) -> np.ndarray:
    """Masks that cut a layout into up to eight parts."""
    index = np.arange(math.prod(shape))
    bands = np.array_split(index.reshape(shape), 4)
    parts = [part for band in bands for part in np.array_split(band, min(2, shape[1]), 1)]
    return np.array([np.isin(index, part) for part in parts])


def _best(scan: Starts, peaks: int, regional: jax.Array | None = None) -> Starts:
    """The lowest few local minima of a scan. If `regional` is true, also the best point in each
    of its regions: with several factors or a moving average, not every peak shows in a scan."""
    loss = scan.loss.ravel()
    nearby = jax.lax.reduce_window(scan.loss, jnp.inf, jax.lax.min, (3, 3), (1, 1), "SAME").ravel()
    best, where = jax.lax.top_k(jnp.where(loss <= nearby, -loss, -jnp.inf), min(peaks, len(loss)))
    if regional is None:
        return Starts(scan.x[where], -best)
    within = jnp.where(_regions(scan.loss.shape) & regional, loss, jnp.inf)
    where = jnp.concatenate([where, within.argmin(1)])
    return Starts(scan.x[where], jnp.concatenate([-best, within.min(1)]))


def _cycle_scores(spectrum: jax.Array, n: int) -> jax.Array:
    """How much of a cycle's log spectrum there is in this one, at each of its inner frequencies, in
    units of one standard deviation."""
    size, inverse = 2 * len(spectrum) - 2, (jnp.arange(n) > 0) / jnp.arange(n, dtype=float).clip(1)
    sums = jnp.fft.rfft(jnp.fft.irfft(spectrum)[:n] * inverse, size).real
    g = jnp.linspace(0, math.pi, len(spectrum))
    return (sums * jax.lax.rsqrt(math.pi**2 / 3 - math.pi * g + g**2))[1:-1]


def _frequencies(residuals: jax.Array) -> jax.Array:
    """Four candidates for each Fourier step. In a long series only those where the periodogram is
    highest, and where it is most like a cycle's peak or dip: overall, and in a few bands."""
    n = len(residuals)
    steps, eighth = 2 * n, max(_FREQUENCY_WORK // n, _FEWEST_FREQUENCIES) // 8
    if steps <= 8 * eighth:
        return jnp.arange(1, steps) * (math.pi / steps)
    power = jnp.abs(jnp.fft.rfft(residuals, 2 * steps)) ** 2
    # A dip is too shallow to see in the periodogram itself.
    peaks, dips = (
        _cycle_scores(power, n),
        -_cycle_scores(jnp.log(power + 1e-3 * jnp.median(power)), n),
    )
    bands = jnp.pad(peaks, (0, -len(peaks) % eighth), "edge").reshape(eighth, -1)
    certain = [
        jax.lax.top_k(power[1:-1], 2 * eighth)[1],
        jax.lax.top_k(dips, 3 * eighth)[1],
        jnp.arange(eighth) * bands.shape[1] + bands.argmax(1),
    ]
    chosen = jax.lax.top_k(peaks.at[jnp.concatenate(certain)].set(jnp.inf), 8 * eighth)[1]
    return (jnp.sort(chosen) + 1) * (math.pi / steps)


def _over_memory(space: Space, likelihood: Likelihood, lattice: np.ndarray, best: Point) -> Starts:
    sample, noise = likelihood.sample, space.noise
    scanned = space.basis.sum(0) > 0
    scanned[list(sample.equation.filter.unknown if space.cycles else ())] = False
    shifts = jnp.where(scanned, lattice - sample.d, best.memory)
    scan = _scan(space, likelihood, shifts, jnp.asarray(best.frequencies, float))
    several = lattice.shape[1] > 1
    if not noise.size or len(lattice) == 1 or (noise.is_autoregression and not several):
        return _best(scan, 2 if noise.size else 1)
    return _best(scan, 2, several | ~jnp.asarray(noise.is_plain()))


def _over_frequency(space: Space, likelihood: Likelihood, number: int, best: Point) -> Starts:
    factor = likelihood.sample.equation.filter.unknown[number]
    shift, cycles = jnp.asarray(best.memory), jnp.asarray(best.frequencies)
    # At frequency zero the cycle's wave, if it has one, takes nothing from its peak.
    without = Point(shift.at[factor].set(0), cycles.at[number].set(0), best.tau)
    grid = _frequencies(likelihood.regression(without).residuals)
    memory = np.array(_CYCLE_MEMORY)[:, None] if space.basis[:, factor].any() else shift[None]
    shifts = jnp.where(np.arange(len(shift)) == factor, memory, shift)
    frequencies = jnp.where(np.arange(len(cycles)) == number, grid[:, None, None], cycles)
    return _best(_scan(space, likelihood, shifts, frequencies), _CYCLE_STARTS)


def trading_memory(
    space: Space, likelihood: Likelihood, x: jax.Array, noises: jax.Array, kept: Array, gains: Array
) -> tuple[jax.Array, jax.Array]:
    """Starts like x with each row of unconstrained `noises`, and with the memory that brings the
    log spectrum nearest to the one at x; and which come near enough to be worth trying.

    The spectra are compared at the `kept` Fourier frequencies, where the filter has these `gains`.
    """
    window, noise, part = likelihood.sample.window, space.noise, space.noise_part
    weights = jnp.sqrt(kept)
    spectra = jax.vmap(lambda free: noise.log_spectrum(window.frequencies, noise.constrain(free)))(
        jnp.vstack([x[part], noises])
    )
    basis = space.basis if space.projector is None else space.projector @ space.basis
    slopes = jnp.vstack([2 * basis @ gains, jnp.ones_like(weights)]) * weights
    changes, root = (spectra[1:] - spectra[0]) * weights, inverse_root(slopes @ slopes.T)
    moves = changes @ slopes.T @ root @ root.T
    # This much of the loss is expected from what the memory cannot make up for.
    cost = ((changes - moves @ slopes) ** 2).sum(1) / (4 * window.n)
    rest = jnp.broadcast_to(x[part.stop :], (len(noises), len(x) - part.stop))
    return jnp.hstack([x[: part.start] + moves[:, :-1], noises, rest]), cost < margin(likelihood)


def traded_starts(
    space: Space, likelihood: Likelihood, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Starts at which autoregressive roots take the place of one factor's memory, or two's; and
    which are worth trying. The lattice moves the factors together, so it does not see these."""
    window, filter = likelihood.sample.window, likelihood.sample.equation.filter
    angles = filter.angles(space.point(x).frequencies) / filter.stride
    noises, worthwhile = space.noise.near_roots(angles)
    if len(space.directions) < 2 or space.held or not len(noises):
        return jnp.zeros((0, len(x))), jnp.zeros(0, bool)
    starts, near = trading_memory(space, likelihood, x, noises, window.kept, window.gains)
    return starts, worthwhile & near


def margin(likelihood: Likelihood) -> Array:
    """How far a rough loss may lie above the best, and still be worth a climb. It is rough by an
    amount per observation, which matters in long samples."""
    return _HOPELESS / likelihood.count + 0.05


def find_starts(space: Space, likelihood: Likelihood) -> Starts:
    """Places to climb from, the most promising first."""
    filter = likelihood.sample.equation.filter
    lattice, cycles = _lattice(space, filter), len(filter.unknown) * space.cycles
    starts = _over_memory(space, likelihood, lattice, space.origin)
    for visit in range(2 if cycles > 1 or (cycles and lattice.size > filter.factors) else 1):
        if visit:
            starts = _over_memory(space, likelihood, lattice, space.point(starts.x[0]))
        for number in range(cycles):
            starts = _over_frequency(space, likelihood, number, space.point(starts.x[0]))
    return starts
