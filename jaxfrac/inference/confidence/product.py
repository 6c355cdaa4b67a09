"""A built-in test on a product grid, sharing the filtering between nodes.

A factor's weights are smooth in d, so about sixteen basis filters span a whole axis to rounding
error. The series is filtered only by the basis filters of the last two axes, and each node is a
combination of the results. So is its DFT, whatever the length.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfrac.inference.shared.driver import Kernel, TestPlan
from jaxfrac.model.filters.filter import factors_of
from jaxfrac.model.filters.pieces import Pieces, pieces_of
from jaxfrac.model.filters.weights import filtered, weights
from jaxfrac.model.prepare import Data
from jaxfrac.model.sample import unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, Tree
from jaxfrac.runtime.batching import collect
from jaxfrac.runtime.blocks import block_size, even_share
from jaxfrac.runtime.compiling import Compiled, as_views
from jaxfrac.runtime.fourier import convolve, spectra
from jaxfrac.runtime.pytrees import Bound

# What the basis may leave out of a filter of unit length.
_TOLERANCE = 1e-14
# The filtered series of all pairs of basis filters are held at once, up to this many values.
_MOST_HELD, _USUAL_RANK = 2**25, 20
_BLOCKS_PER_CALL = 64


def nodes(axes: Sequence[np.ndarray], flat: ArrayLike) -> np.ndarray:
    """The points of a product grid with these flat indices."""
    index = np.unravel_index(np.asarray(flat), tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)


def suits(series: Data, axes: Sequence[np.ndarray]) -> bool:
    """Whether `by_factor` can take this grid."""
    held = math.prod(min(len(axis), _USUAL_RANK) for axis in axes[-2:]) * (1 + series.regressors)
    plain = not (series.equation.gaps or series.equation.roots)
    return plain and len(axes) > 1 and max(held, *map(len, axes)) * series.size <= _MOST_HELD


def _in_rows(count: int, most: int) -> np.ndarray:
    """0, ..., count - 1 in equal rows of at most `most`, starting again to fill the last."""
    width = even_share(count, most)
    return np.resize(np.arange(count), (-(-count // width), width))


class _Axis(NamedTuple):
    """The filter at each of `values` is its row of `mixing` times `basis`."""

    values: Array
    mixing: Array
    basis: Array

    @staticmethod
    def of(values: np.ndarray, filters: np.ndarray) -> "_Axis":
        lengths = np.linalg.norm(filters, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(np.nan_to_num(filters / lengths), full_matrices=False)
        # A rounded rank lets similar grids share a compilation.
        basis = directions[: -(-(sizes > _TOLERANCE).sum() // 2) * 2]
        return _Axis(values, filters @ basis.T, basis)

    def in_blocks(self, most: int) -> "_Axis":
        """With two axes for the values."""
        index = _in_rows(len(self.values), most)
        return _Axis(self.values[index], self.mixing[index], self.basis)


def _filters(n: int, factor: Pieces, values: jax.Array) -> jax.Array:
    return jax.vmap(lambda value: weights(factor, n, value[None]))(values)


def _dft_of_cumsum(dft: jax.Array, window: Window) -> jax.Array:
    """For a series that starts at one. Differencing gives every ordinate but the zeroth, and the
    first value gives that."""
    inverse = 1 / jnp.where(window.counts > 0, 1 - jnp.exp(-1j * window.frequencies), 1)
    rest = (dft - dft[0]) * inverse
    return jnp.where(window.counts > 0, rest, window.n - rest.real @ window.counts)


def _plane(
    kernel: Kernel,
    trend: bool,
    leading: Pieces | None,
    second: _Axis,
    last: _Axis,
    series: Tree,
    rest: Tree,
    outer: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The nodes of two axes, at the values `outer` of the `leading` factors."""
    raw = unfiltered(*series)
    # The basis keeps two digits fewer than an FFT does.
    raw = replace(raw, energy=raw.energy * 1e4)
    # Filters commute, so the filtered trend is the running sum of the filtered constant.
    columns = jnp.vstack([raw.y, raw.z[:1], raw.z[1 + trend :]])
    columns = columns if leading is None else filtered(leading, columns, outer)
    partial = spectra(convolve(columns, second.basis[:, None])[:, None])
    core, dfts = partial.convolve(spectra(jnp.asarray(last.basis[:, None])))
    dfts = jnp.fft.rfft(core) if dfts is None else dfts
    # The compiler drops the form that the test does not use.
    forms = (
        core,
        *(part[:, :, i] for i in range(min(len(columns), 3)) for part in (dfts.real, dfts.imag)),
    )

    def node(d: jax.Array, done: jax.Array, *parts: jax.Array) -> tuple[Array, Array]:
        z = jnp.vstack([done[1], done[1].cumsum(), done[2:]]) if trend else done[1:]
        dfts = list(map(jax.lax.complex, parts[::2], parts[1::2]))
        dfts[2:2] = [_dft_of_cumsum(dfts[1], raw.window)] if trend else []
        fields = kernel.on_sample(replace(raw, y=done[0], z=z, d=d).with_dfts(dfts), *rest)
        return fields["statistic"], fields["pvalue"]

    def block(rows: Tree, columns: Tree) -> tuple[Array, Array]:
        """Some rows' values and forms, and some columns' values and mixing."""
        d = jnp.stack(jnp.broadcast_arrays(*outer, rows[0], columns[0][:, None]), -1)
        each = d, *(jnp.tensordot(columns[1], form, 1) for form in rows[1])
        return jax.vmap(node)(*(part.reshape(-1, *part.shape[2:]) for part in each))

    by_row = second.values, [jnp.tensordot(second.mixing, form, 1).swapaxes(1, 2) for form in forms]
    found = jax.lax.map(lambda rows: jax.lax.map(functools.partial(block, rows), last[:2]), by_row)
    statistics, pvalues = (
        part.reshape(len(part), last.values.size, -1).swapaxes(1, 2) for part in found
    )
    return statistics, pvalues


def _planes(kernel: Kernel, trend: bool, outer: jax.Array, *shared: Tree) -> Tree:
    found = jax.lax.map(functools.partial(_plane, kernel, trend, *shared), outer)
    return jax.tree.map(lambda part: part[None], found)


def by_factor(
    plan: TestPlan, series: Data, axes: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values, in the shape of the grid."""
    factors, n, shape = factors_of(plan.model.filter), series.size, tuple(map(len, axes))
    filters = Compiled(Bound(_filters, n), quick=True)
    second, last = (
        _Axis.of(axes[i], np.asarray(filters(pieces_of((factors[i],)), axes[i]))) for i in (-2, -1)
    )
    footprint = series.footprint(plan.procedure.searches)
    draws = plan.kernel.method.cost(n, footprint)
    at_once = block_size(n * draws, shape[-2] * shape[-1], footprint * draws)
    last = last.in_blocks(at_once)
    second = second.in_blocks(max(2 * at_once // last.values.shape[1], 1))
    # A slow test takes one block in a call, so that progress shows and Ctrl-C works.
    slow = plan.procedure.searches or not plan.kernel.method.is_asymptotic
    per_call, count = (
        max(1, (1 if slow else _BLOCKS_PER_CALL) // len(last.values)),
        math.prod(shape[:-2]),
    )
    rows = _in_rows(len(second.values), per_call)
    planes = _in_rows(count, max(1, per_call // len(second.values)))
    compiled = Compiled(Bound(_planes, plan.kernel, plan.model.trend == "ct"))
    leading = pieces_of(factors[:-2]) if factors[:-2] else None
    shared = last, series.values, (plan.seed, *plan.inputs)
    placed = functools.cache(lambda device: jax.device_put(as_views(shared), device))

    def task(start: int, size: int, device: jax.Device | None) -> Tree:
        chosen, part = planes[start // len(rows)], rows[start % len(rows)]
        outer = nodes(axes[:-2], chosen) if leading else np.zeros((1, 0))
        some = _Axis(second.values[part], second.mixing[part], second.basis)
        return compiled(outer, leading, some, *placed(device), device=device)

    # A call takes several planes or a part of one, so either way the results are in order.
    statistics, pvalues = (
        found.reshape(planes.size, -1, last.values.size)[:count, : shape[-2], : shape[-1]]
        for found in collect(task, len(planes) * len(rows), 1, "blocks of nulls")
    )
    return statistics.reshape(shape), pvalues.reshape(shape)
