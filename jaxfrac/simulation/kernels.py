"""The two compiled stages of a block of replications: drawing shocks, and using them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxfrac.model.params import Params
from jaxfrac.numerics.fourier import Spectra, invert, spectra, transform
from jaxfrac.runtime.pytrees import Tree
from jaxfrac.simulation.process import Shocks, Source
from jaxfrac.simulation.randomness import SHOCKS, TEST_SEEDS, key_for
from jaxfrac.simulation.stationary import Embedding, shocks_needed

Cell = TypeVar("Cell")
Shared = TypeVar("Shared")
R = TypeVar("R")
#: What is done in one replication of one cell: from the shocks, the cell, what all cells share,
#: and the replication's own seed, for any randomness that the job needs. It must be hashable.
Job = Callable[[Spectra, Cell, Shared, jax.Array], R]


class Recipe(NamedTuple):
    """What turns shocks into the series of one cell."""

    response: jax.Array | Embedding
    mean: jax.Array

    def series(self, shocks: Spectra, n: int, burn: int) -> jax.Array:
        if isinstance(self.response, Embedding):
            return self.response.series(invert(shocks.padded, shocks_needed(n)), n) + self.mean
        return invert(shocks.padded * self.response, n + burn)[burn:] + self.mean


def recipe(source: Source, params: Params, exact: Embedding | None) -> Recipe:
    """Return a cell's recipe, which is computed once and in float64."""
    response = exact or transform(source.sigma(params) * source.response(params))
    return Recipe(response, jnp.asarray(source.mean(params)))


def draw(
    shocks: Shocks, shape: tuple[int, int], dtype: str, seed: jax.Array, start: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Draw shocks and seeds for the replications from `start`, as (chunks, replications, ...).

    Shocks are always drawn in float64, so a float32 study is the same experiment, rounded. If
    they differ by cell their key comes in their place, for `with_own_shocks`.
    """

    def one(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        own_seed = jax.random.key_data(key_for(seed, TEST_SEEDS, number))
        if shocks.differ_by_cell:
            return jax.random.key_data(key_for(seed, SHOCKS, number)), own_seed
        return shocks(seed, number).astype(dtype), own_seed

    numbers = start + jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
    drawn, seeds = jax.lax.map(jax.vmap(one), numbers)
    return drawn, seeds


def with_own_shocks(
    job: Job[Cell, Shared, R], shocks: Shocks, key: Tree, cell: tuple[Cell, jax.Array], *rest: Tree
) -> R:
    """Do a job in a cell that comes with its density's parameters, on shocks drawn for those."""
    drawn = shocks.from_key(jax.random.wrap_key_data(key, impl="threefry2x32"), cell[1])
    return job(spectra(drawn), cell[0], *rest)


def apply_job(
    job: Job[Cell, Shared, R],
    count: int,
    together: int,
    shocks: jax.Array,
    seeds: jax.Array,
    cells: Cell,
    shared: Shared,
) -> R:
    """Return the job's outputs, as (cells, replications, ...). Only one chunk of so many cells
    `together` is alive at a time, so the work stays in cache and memory does not grow with either.
    A leaf of `cells` has a row for each of the `count`, or one for them all."""

    def cell(number: jax.Array) -> Cell:
        return cast(Cell, jax.tree.map(lambda x: x[number if len(x) > 1 else 0], cells))

    def chunk(drawn: tuple[jax.Array, jax.Array]) -> object:
        prepared: Tree = drawn[0] if drawn[0].dtype == jnp.uint32 else jax.vmap(spectra)(drawn[0])
        each = jax.vmap(job, (0, None, None, 0))
        return jax.lax.map(
            lambda number: each(prepared, cell(number), shared, drawn[1]),
            jnp.arange(count, dtype=jnp.uint32),
            batch_size=together if together > 1 else None,
        )

    def by_cell(x: jax.Array) -> jax.Array:
        return x.swapaxes(0, 1).reshape(x.shape[1], x.shape[0] * x.shape[2], *x.shape[3:])

    return cast(R, jax.tree.map(by_cell, jax.lax.map(chunk, (shocks, seeds))))
