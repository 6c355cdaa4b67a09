"""Intervals for estimated frequencies.

A frequency's likelihood is jagged, so no standard error describes it. But in a long sample it is a
parameter of location, and for those the tails of the integrated likelihood are tests of exact size.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.estimation.search.peaks import climb
from jaxfrac.estimation.search.space import Space
from jaxfrac.estimation.setting import FitSetting
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.joint import with_density
from jaxfrac.model.equation import Equation, Point, point_of
from jaxfrac.model.filters.filter import unknown_cycles
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.model.sample import RawSeries, unfiltered
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced
from jaxfrac.solvers.optimise import Options

_POINTS = 256
# The grid is even within this many radians over n of the estimate, and geometric beyond.
_FINEST = 0.01
_ROUGH_SEARCH = Options(max_steps=15, digits=0.2)


@dataclass(frozen=True)
class _Interval:
    """The kernel, for one cycle. The space holds the frequencies."""

    restricted: bool

    def __call__(
        self, raw: RawSeries, space: Space, estimate: Point, cycle: jax.Array, tails: jax.Array
    ) -> jax.Array:
        likelihood = with_density(Conditional.of(unfiltered(raw), self.restricted))
        frequencies, scale = jnp.asarray(estimate.frequencies), _FINEST / raw.window.n
        centre = frequencies[cycle]
        space = replace(space, origin=estimate, nuisance=likelihood.nuisance)
        ends = jnp.arcsinh(jnp.stack([-centre, math.pi - centre]) / scale)
        edges = centre + scale * jnp.sinh(jnp.linspace(ends[0], ends[1], _POINTS + 1))
        start = space.start_at(estimate)

        def height(frequency: jax.Array) -> jax.Array:
            point = estimate._replace(frequencies=frequencies.at[cycle].set(frequency))
            peak = climb(space.with_frequencies_of(point), likelihood, start, _ROUGH_SEARCH)
            return -peak.climb.value * likelihood.count

        heights = jax.lax.map(height, (edges[1:] + edges[:-1]) / 2)
        mass = jnp.nan_to_num(jnp.exp(heights - jnp.nanmax(heights))) * jnp.diff(edges)
        shares = jnp.cumsum(jnp.pad(mass, (1, 0)))
        lower, upper = jnp.interp(tails * shares[-1], shares, edges)
        return jnp.stack([jnp.minimum(lower, centre), centre, jnp.maximum(upper, centre)])


def _spaces(equation: Equation, stderr: Params) -> tuple[np.ndarray, list[Space]]:
    """Return the distinct sets of estimated parameters in a batch, and which each series has."""
    free = np.concatenate([stderr.d, stderr.noise], -1) != 0
    kinds, which = np.unique(free.reshape(-1, free.shape[-1]), axis=0, return_inverse=True)
    k, nowhere = stderr.d.shape[-1], Point(None, (), np.zeros(0))
    spaces = []
    for kind in kinds:
        directions = tuple((i,) for i in np.flatnonzero(kind[:k]).tolist())
        held = tuple(np.flatnonzero(~kind[k:]).tolist())
        spaces.append(Space(equation.noise, nowhere, directions, held))
    return which.reshape(free.shape[:-1]), spaces


def frequency_intervals(
    setting: FitSetting, data: Data, params: Params, stderr: Params, level: float
) -> pd.DataFrame:
    """Return a row for each series and unknown cycle. The likelihood is the conditional one,
    restricted if the fit was."""
    if not (cycles := len(unknown_cycles(setting.model.filter))):
        raise ValueError("This model has no estimated frequency; put cycle() in its filter.")
    if is_traced(params):
        raise ValueError("frequency_interval needs a finished fit; return the fit from jit first.")
    kernel = _Interval(setting.restricted)
    shape, tails = params.d.shape[:-1], np.array([1 - level, 1 + level]) / 2
    which, spaces = _spaces(data.equation, stderr)
    found = np.full((*shape, cycles, 3), np.nan)
    for cycle, (number, space) in ((c, s) for c in range(cycles) for s in enumerate(spaces)):
        wanted = (which == number) & np.isfinite(np.asarray(params.frequencies)[..., cycle])
        wanted &= np.asarray(params.d)[..., unknown_cycles(setting.model.filter)[cycle]] != 0
        cells = Batched(space), Batched(point_of(params), shape), Batched(np.int32(cycle))
        chosen = data.only(wanted)
        ends = map_batch(kernel, chosen, *cells, Batched(tails), cost=_POINTS * data.cost)
        found[..., cycle, :] = np.where(wanted[..., None], ends, found[..., cycle, :])
    lower, estimate, upper = found.reshape(-1, 3).T
    table = setting.labels.frame(shape, cycles) if shape else {}
    table |= {"frequency": estimate, "lower": lower, "upper": upper}
    with np.errstate(divide="ignore"):
        periods = 2 * math.pi / np.array([estimate, upper, lower])
    table |= dict(zip(("period", "shortest", "longest"), periods, strict=True))
    names = [f"g{i + 1}" for i in range(cycles)] * math.prod(shape)
    return pd.DataFrame(table, pd.Index(names, name="cycle"))
