"""Broadcasting a kernel written for one series over many."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime.arrays import Array, Shape, Tree, pick
from jaxfrac.runtime.blocks import block_size, check_storable, progress, run_blocks
from jaxfrac.runtime.compiling import Compiled, as_views
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Bound, record, static

R = TypeVar("R")

# Calls on at most this many observations are over before optimised code could repay its wait.
SMALL = 2**11


class Batched(NamedTuple):
    """A pytree, and the leading axes that all its leaves share."""

    value: Tree
    shape: Shape = ()


def rows(array: Array) -> Batched:
    """A batch of vectors."""
    return Batched(array, array.shape[:-1])


def _vectorised(kernel: Callable[..., R], axes: tuple[int | None, ...], *arguments: object) -> R:
    return jax.vmap(kernel, axes)(*arguments)


@record
class _Packed:
    """A small result in one array, because each transfer to the host has a fixed cost."""

    values: jax.Array
    structure: jax.tree_util.PyTreeDef = static()
    layout: tuple[tuple[Shape, np.dtype], ...] = static()

    def unpack(self, shape: Shape) -> object:
        values, leaves, start = np.asarray(self.values), [], 0
        for own, dtype in self.layout:
            stop = start + math.prod(own)
            leaves.append(values[start:stop].astype(dtype).reshape(shape + own)[()])
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _packing(kernel: Callable[..., R], *arguments: object) -> R | _Packed:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, result := kernel(*arguments)))
    if sum(leaf.size for leaf in leaves) > SMALL or any(map(jnp.iscomplexobj, leaves)):
        return result
    values = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return _Packed(values, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def _reshape(tree: R, axes: int, shape: Shape) -> R:
    if axes == len(shape) == 0:
        return tree
    return cast(R, jax.tree.map(lambda x: x.reshape(shape + x.shape[axes:]), tree))


def map_batch(
    kernel: Callable[..., R], *arguments: Batched, cost: int, users_code: bool = False
) -> R:
    """Apply a hashable kernel across the broadcast leading axes of its arguments.

    An argument that does not vary stays outside the vmap, so work that depends only on it is done
    once. Concrete batches run in blocks; `cost` is one element's size in observations.
    `users_code` is as in `Compiled`.
    """
    shapes = {argument.shape for argument in arguments}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    total = math.prod(shape)
    if total == 0:
        raise ValueError(f"The batch has shape {shape}, so it is empty; pass at least one value.")
    counts = [math.prod(argument.shape) for argument in arguments]
    axes = tuple(0 if count > 1 else None for count in counts)
    flat = [
        _reshape(value, len(lead), (count,) if count > 1 else ())
        for (value, lead), count in zip(arguments, counts, strict=True)
    ]
    traced, quick = is_traced(flat), cost * total <= SMALL
    if total == 1 and traced:
        return _reshape(Compiled(kernel, users_code=users_code)(*flat), 0, shape)
    if total == 1:
        packing: Callable[..., R | _Packed] = Bound(_packing, kernel)
        result = Compiled(packing, quick=quick, users_code=users_code)(*flat)
        if isinstance(result, _Packed):
            return cast(R, result.unpack(shape))
        return cast(R, jax.tree.map(lambda x: np.array(x).reshape(shape + x.shape)[()], result))
    compiled: Compiled[R] = Compiled(
        Bound(_vectorised, kernel, axes), quick=quick, users_code=users_code
    )
    positions = [
        np.broadcast_to(np.arange(count).reshape(argument.shape), shape).flat
        for argument, count in zip(arguments, counts, strict=True)
    ]

    def take(chosen: slice | np.ndarray) -> list[object]:
        return [
            value if axis is None else pick(value, at[chosen])
            for value, axis, at in zip(flat, axes, positions, strict=True)
        ]

    if traced:
        flat = jax.tree.map(jnp.asarray, as_views(flat))
        return _reshape(compiled(*take(slice(None))), 1, shape)
    block = block_size(cost, total)

    def task(start: int, device: jax.Device | None) -> R:
        inputs = take(np.minimum(np.arange(start, start + block), total - 1))
        return compiled(*inputs, device=device)

    return _reshape(collect(task, total, block, "items"), 1, shape)


def collect(task: Callable[[int, jax.Device | None], R], total: int, block: int, unit: str) -> R:
    """Run `task(start, device)` for each block and join the first `total` rows of the results."""
    stored: list[np.ndarray] = []
    starts = range(0, total, block)
    with progress(total, unit) as advance:
        for start, result in zip(starts, run_blocks(task, starts), strict=True):
            leaves, structure = jax.tree.flatten(result)
            if not stored:
                size = total * sum(leaf.nbytes for leaf in leaves) / block
                check_storable(size, f"{total:,} results", "Split the batch into several calls.")
                stored = [np.empty((total, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            count = min(block, total - start)
            for whole, leaf in zip(stored, leaves, strict=True):
                whole[start : start + count] = leaf[:count]
            advance(count)
    return cast(R, jax.tree.unflatten(structure, stored))
