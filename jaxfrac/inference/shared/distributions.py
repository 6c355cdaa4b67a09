"""P-values from null distributions that depend on no data, whether known or simulated."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Array, Bound
from jaxfrac.simulation.randomness import NULL_TABLE, key_for


def chi_square_tail(statistic: jax.Array, df: int) -> jax.Array:
    """Return P(chi-square > statistic). For whole df it is a finite sum, which compiles and runs
    several times faster than the incomplete gamma function."""
    half = jnp.maximum(statistic / 2, float(np.finfo(statistic.dtype).tiny))
    powers = np.arange(df // 2) + df % 2 / 2
    log_factorials = np.array([math.lgamma(power + 1) for power in powers])
    terms = jnp.exp(powers * jnp.log(half)[..., None] - half[..., None] - log_factorials)
    odd = jax.lax.erfc(jnp.sqrt(half)) if df % 2 else 0
    return jnp.minimum(odd + terms.sum(-1), 1)


def extremeness(statistic: jax.Array, z: jax.Array, alternative: str) -> jax.Array:
    """Return the quantity whose large values speak against the null."""
    return {"two-sided": statistic, "less": -z, "greater": z}[alternative]


def asymptotic_pvalue(statistic: jax.Array, z: jax.Array, df: int, alternative: str) -> jax.Array:
    """Return the p-value from the chi-square distribution, or from the normal for one side."""
    if alternative == "two-sided":
        return chi_square_tail(statistic, df)
    return jax.lax.erfc(extremeness(statistic, z, alternative) / math.sqrt(2)) / 2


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
    """Return `draw(key, *given)` many times, sorted along the last axis. It is computed at once,
    even while a caller is tracing."""
    numbers = Batched(np.arange(reps, dtype=np.uint32), (reps,))
    arguments = Batched(np.array(seed, np.uint32)), numbers, *(Batched(np.array(x)) for x in given)
    with scope():
        values = map_batch(Bound(_numbered, draw), *arguments, cost=cost, footprint=footprint)
    return np.sort(values, axis=0).T


def upper_tail(draws: Array, statistic: Array) -> Array:
    """Return the p-value of each statistic among sorted draws; NaN for NaN."""
    xp = jnp if is_traced(draws, statistic) else np
    beyond = len(draws) - xp.searchsorted(xp.array(draws), statistic)
    found: Array = xp.where(
        xp.isnan(statistic), np.nan, (1.0 + beyond.astype(float)) / (1 + len(draws))
    )
    return found[()]


def critical_value(draws: Array) -> Array:
    """Return the 5% point of sorted draws."""
    return draws[..., -((draws.shape[-1] + 1) // 20)]
