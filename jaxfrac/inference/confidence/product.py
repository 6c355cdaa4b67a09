"""A built-in test on a product grid, sharing the filtering between nodes.

The series is filtered once for each row, by all the factors but the last; a node then costs one
convolution for each column.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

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
from jaxfrac.runtime.blocks import block_size
from jaxfrac.runtime.compiling import Compiled, as_views
from jaxfrac.runtime.fourier import Spectra, spectra
from jaxfrac.runtime.pytrees import Bound

_ROWS_PER_CALL = 32


def nodes(axes: Sequence[np.ndarray], flat: ArrayLike) -> np.ndarray:
    """The points of a product grid with these flat indices."""
    index = np.unravel_index(np.asarray(flat), tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)


def _dft_of_cumsum(dft: jax.Array, window: Window) -> jax.Array:
    """For a series that starts at one. Differencing gives every ordinate but the zeroth, and the
    first value gives that."""
    inverse = 1 / jnp.where(window.counts > 0, 1 - jnp.exp(-1j * window.frequencies), 1)
    rest = (dft - dft[0]) * inverse
    return jnp.where(window.counts > 0, rest, window.n - rest.real @ window.counts)


def _rows(
    kernel: Kernel,
    trend: bool,
    outer: jax.Array,
    leading: Pieces,
    last: tuple[jax.Array, Spectra],
    series: Tree,
    rest: Tree,
) -> tuple[jax.Array, jax.Array]:
    raw = unfiltered(*series)
    n = len(raw.y)
    # Filters commute, so the filtered trend is the running sum of the filtered constant.
    columns = jnp.vstack([raw.y, raw.z[:1], raw.z[1 + trend :]])

    def cell(
        d: jax.Array, partial: Spectra, value: jax.Array, taps: Spectra
    ) -> tuple[Array, Array]:
        done, dfts = partial.convolve(taps, n)
        z = jnp.vstack([done[1], done[1].cumsum(), done[2:]]) if trend else done[1:]
        sample = replace(raw, y=done[0], z=z, d=jnp.append(d, value))
        if dfts is not None:
            summed = [_dft_of_cumsum(dfts[1], raw.window)] if trend else []
            sample = sample.with_dfts([*dfts[:2], *summed, *dfts[2:]])
        fields = kernel.on_sample(sample, *rest)
        return fields["statistic"], fields["pvalue"]

    def row(start: tuple[jax.Array, Spectra]) -> object:
        return jax.lax.map(lambda chunk: jax.vmap(cell, (None, None, 0, 0))(*start, *chunk), last)

    partials = jax.vmap(lambda d: spectra(filtered(leading, columns, d)))(outer)
    statistics, pvalues = jax.lax.map(row, (outer, partials))
    return statistics, pvalues


def _last_factor(n: int, factor: Pieces, values: jax.Array) -> tuple[jax.Array, Spectra]:
    def taps(value: jax.Array) -> Spectra:
        return spectra(weights(factor, n, value[None]))

    return values, jax.vmap(jax.vmap(taps))(values)


def by_factor(
    plan: TestPlan, series: Data, axes: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values, a row for each value of the leading axes."""
    method, factors = plan.kernel.method, factors_of(plan.model.filter)
    n, length, total = series.size, len(axes[-1]), math.prod(map(len, axes[:-1]))
    chunks = -(-length // block_size(n * method.cost, length))
    values = np.resize(axes[-1], (chunks, -(-length // chunks)))
    last = Compiled(Bound(_last_factor, n))(pieces_of(factors[-1:]), values)
    compiled = Compiled(Bound(_rows, plan.kernel, plan.model.trend == "ct"))
    shared = pieces_of(factors[:-1]), last, series.values, (plan.seed, *plan.inputs)
    placed = functools.cache(lambda device: jax.device_put(as_views(shared), device))
    rows = max(1, min(_ROWS_PER_CALL // (chunks * method.cost), block_size(n, total)))

    def task(start: int, device: jax.Device | None) -> tuple[jax.Array, jax.Array]:
        outer = nodes(axes[:-1], np.minimum(np.arange(start, start + rows), total - 1))
        return compiled(outer, *placed(device), device=device)

    statistics, pvalues = map(np.asarray, collect(task, total, rows, "rows of nulls"))
    return statistics.reshape(total, -1)[:, :length], pvalues.reshape(total, -1)[:, :length]
