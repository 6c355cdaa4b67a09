"""Broadcasting a kernel written for one series over many."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime.blocks import block_size, check_storable, progress, run_blocks
from jaxfrac.runtime.compiling import call, fresh
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Bound, record, static

# Calls on at most this many observations are over before optimised code could repay its wait.
SMALL = 2**11


class Batched(NamedTuple):
    """A pytree, and the leading axes that all its leaves share."""

    value: Any
    shape: tuple[int, ...] = ()


def rows(array: Any) -> Batched:
    """A batch of vectors."""
    return Batched(array, array.shape[:-1])


def _vectorised(kernel: Callable[..., Any], axes: tuple[int | None, ...], *arguments: Any) -> Any:
    return jax.vmap(kernel, axes)(*arguments)


@record
class _Packed:
    """A small result in one array, because each transfer to the host has a fixed cost."""

    values: jax.Array
    structure: Any = static()
    layout: tuple[tuple[tuple[int, ...], Any], ...] = static()

    def unpack(self, shape: tuple[int, ...]) -> Any:
        values, leaves, start = np.asarray(self.values), [], 0
        for own, dtype in self.layout:
            stop = start + math.prod(own)
            leaves.append(values[start:stop].astype(dtype).reshape(shape + own)[()])
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _packing(kernel: Callable[..., Any], *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, result := kernel(*arguments)))
    if sum(leaf.size for leaf in leaves) > SMALL or any(map(jnp.iscomplexobj, leaves)):
        return result
    values = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return _Packed(values, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def _reshape(tree: Any, axes: int, shape: tuple[int, ...]) -> Any:
    if axes == len(shape) == 0:
        return tree
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[axes:]), tree)


def map_batch(kernel: Callable[..., Any], *arguments: Batched, cost: int) -> Any:
    """Apply a hashable kernel across the broadcast leading axes of its arguments.

    An argument that does not vary stays outside the vmap, so work that depends only on it is done
    once. Concrete batches run in blocks; `cost` is one element's size in observations.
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
        return _reshape(call(kernel, *flat), 0, shape)
    if total == 1:
        result = call(Bound(_packing, kernel), *flat, quick=quick)
        if isinstance(result, _Packed):
            return result.unpack(shape)
        return jax.tree.map(lambda x: np.array(x).reshape(shape + x.shape)[()], result)
    kernel = Bound(_vectorised, kernel, axes)
    positions = [
        np.broadcast_to(np.arange(count).reshape(argument.shape), shape).flat
        for argument, count in zip(arguments, counts, strict=True)
    ]

    def take(chosen: Any) -> list[Any]:
        return [
            value if axis is None else jax.tree.map(lambda x, at=at[chosen]: x[at], value)
            for value, axis, at in zip(flat, axes, positions, strict=True)
        ]

    if traced:
        flat = jax.tree.map(jnp.asarray, fresh(flat))
        return _reshape(call(kernel, *take(slice(None))), 1, shape)
    block = block_size(cost, total)

    def task(start: int, device: Any) -> Any:
        inputs = take(np.minimum(np.arange(start, start + block), total - 1))
        return call(kernel, *inputs, quick=quick, device=device)

    return _reshape(collect(task, total, block, "items"), 1, shape)


def collect(task: Callable[[int, Any], Any], total: int, block: int, unit: str) -> Any:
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
    return jax.tree.unflatten(structure, stored)
