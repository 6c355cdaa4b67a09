"""The two compiled stages of a block of replications: drawing shocks, and using them."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfrac.model.model import Params
from jaxfrac.runtime.fourier import Spectra, invert, spectra, transform
from jaxfrac.simulation.process import Process, Shocks
from jaxfrac.simulation.randomness import TEST_SEEDS, key_for


class Job(Hashable, Protocol):
    """What is done in one replication of one cell."""

    def __call__(self, shocks: Spectra, cell: Any, shared: Any, seed: jax.Array) -> Any:
        """`seed` is this replication's own, for any randomness that the job needs."""


class Recipe(NamedTuple):
    """What turns shocks into the series of one cell."""

    response: jax.Array
    mean: Any

    def series(self, process: Process, shocks: Spectra) -> jax.Array:
        x = invert(shocks.padded * self.response, process.shocks.length)
        return x[process.burn :] + self.mean


def recipe(process: Process, params: Params, exog: jax.Array) -> Recipe:
    """Computed once for each cell, in float64."""
    response = transform(process.sigma(params) * process.response(params))
    return Recipe(response, jnp.asarray(process.mean(params, exog)))


def draw(
    shocks: Shocks, shape: tuple[int, int], dtype: str, seed: jax.Array, start: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Shocks and seeds for the replications from `start`, as (chunks, replications, ...).

    Shocks are always drawn in float64, so a float32 study is the same experiment, rounded.
    """

    def one(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        own_seed = jax.random.key_data(key_for(seed, TEST_SEEDS, number))
        return shocks(seed, number).astype(dtype), own_seed

    numbers = start + jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
    return jax.lax.map(jax.vmap(one), numbers)


def apply_job(job: Job, shocks: jax.Array, seeds: jax.Array, cells: Any, shared: Any) -> Any:
    """The job's outputs, as (cells, replications, ...). Only one chunk of one cell is alive at a
    time, so the work stays in cache and memory does not grow with either."""

    def chunk(drawn: tuple[jax.Array, jax.Array]) -> Any:
        prepared = jax.vmap(spectra)(drawn[0])
        each = jax.vmap(job, (0, None, None, 0))
        return jax.lax.map(lambda cell: each(prepared, cell, shared, drawn[1]), cells)

    def by_cell(x: jax.Array) -> jax.Array:
        return x.swapaxes(0, 1).reshape(x.shape[1], x.shape[0] * x.shape[2], *x.shape[3:])

    return jax.tree.map(by_cell, jax.lax.map(chunk, (shocks, seeds)))
