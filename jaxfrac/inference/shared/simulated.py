"""P-values from a simulated null distribution that depends on no data."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.simulation.randomness import NULL_TABLE, key_for

REPS = 9999


def _numbered(draw: Callable[..., jax.Array], seed: Array, number: Array, *given: Array) -> Array:
    return draw(key_for(seed, NULL_TABLE, number), *given)


@functools.lru_cache(64)
def sorted_draws(
    draw: Callable[..., jax.Array],
    cost: int,
    footprint: int = 0,
    reps: int = REPS,
    seed: tuple[int, ...] = (0, 0),
    given: tuple[float, ...] = (),
) -> np.ndarray:
    """`draw(key, *given)` many times, sorted along the last axis. It is computed at once, even
    while a caller is tracing."""
    numbers = Batched(np.arange(reps, dtype=np.uint32), (reps,))
    arguments = Batched(np.array(seed, np.uint32)), numbers, *(Batched(np.array(x)) for x in given)
    with scope():
        values = map_batch(Bound(_numbered, draw), *arguments, cost=cost, footprint=footprint)
    return np.sort(values, axis=0).T


def upper_tail(draws: Array, statistic: Array) -> Array:
    """The p-value of each statistic among sorted draws; NaN for NaN."""
    xp = jnp if is_traced(draws, statistic) else np
    beyond = len(draws) - xp.searchsorted(xp.array(draws), statistic)
    found: Array = xp.where(
        xp.isnan(statistic), np.nan, (1.0 + beyond.astype(float)) / (1 + len(draws))
    )
    return found[()]


def critical_value(draws: Array) -> Array:
    """The 5% point of sorted draws."""
    return draws[..., -((draws.shape[-1] + 1) // 20)]
