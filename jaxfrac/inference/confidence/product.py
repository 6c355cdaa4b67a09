"""A built-in test on a product grid, sharing the filtering between nodes.

The series is filtered once for each row, by all the factors but the last; a node then costs one
convolution for each column.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.inference.driver import Settled, from_sample
from jaxfrac.inference.procedure import Procedure
from jaxfrac.inference.pvalues import Method
from jaxfrac.model.sample import unfiltered
from jaxfrac.model.weights import Factors, filtered, weights
from jaxfrac.model.window import Window
from jaxfrac.runtime.batching import collect
from jaxfrac.runtime.blocks import block_size
from jaxfrac.runtime.compiling import fresh, kept
from jaxfrac.runtime.fourier import Spectra, spectra
from jaxfrac.runtime.pytrees import Bound

_ROWS_PER_CALL = 32


def nodes(axes: Sequence[np.ndarray], flat: Any) -> np.ndarray:
    """The points of a product grid with these flat indices."""
    index = np.unravel_index(flat, tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)


def _dft_of_cumsum(dft: jax.Array, window: Window) -> jax.Array:
    """For a series that starts at one. Differencing gives every ordinate but the zeroth, and the
    first value gives that."""
    inverse = 1 / jnp.where(window.counts > 0, 1 - jnp.exp(-1j * window.frequencies), 1)
    rest = (dft - dft[0]) * inverse
    return jnp.where(window.counts > 0, rest, window.n - rest.real @ window.counts)


def _rows(
    procedure: Procedure, method: Method, outer: jax.Array, last: Any, series: Any, rest: Any
) -> Any:
    model, n = procedure.model, len(series[0])
    raw = unfiltered(model, *series)
    # Filters commute, so the filtered trend is the running sum of the filtered constant.
    trend = model.trend == "ct"
    columns = jnp.vstack([raw.y, raw.z[:1], raw.z[1 + trend :]])

    def cell(d: jax.Array, partial: Spectra, value: jax.Array, taps: Spectra) -> tuple[Any, Any]:
        done, dfts = partial.convolve(taps, n)
        z = jnp.vstack([done[1], done[1].cumsum(), done[2:]]) if trend else done[1:]
        sample = replace(raw, y=done[0], z=z, d=jnp.append(d, value))
        if dfts is not None:
            summed = [_dft_of_cumsum(dfts[1], raw.window)] if trend else []
            sample = sample.with_dfts([*dfts[:2], *summed, *dfts[2:]])
        fields = from_sample(procedure, method, sample, *rest)
        return fields["statistic"], fields["pvalue"]

    def row(start: tuple[jax.Array, Spectra]) -> Any:
        return jax.lax.map(lambda chunk: jax.vmap(cell, (None, None, 0, 0))(*start, *chunk), last)

    partials = jax.vmap(lambda d: spectra(filtered(model.filter._factors[:-1], columns, d)))(outer)
    return jax.lax.map(row, (outer, partials))


def _last_factor(factors: Factors, n: int, values: jax.Array) -> tuple[jax.Array, Spectra]:
    def taps(value: jax.Array) -> Spectra:
        return spectra(weights(factors[-1:], n, value[None], jnp.zeros(0)))

    return values, jax.vmap(jax.vmap(taps))(values)


def by_factor(
    settled: Settled, series: tuple[Any, ...], axes: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values, a row for each value of the leading axes."""
    procedure, method, seed, inputs = settled
    n, length, total = len(series[0]), len(axes[-1]), math.prod(map(len, axes[:-1]))
    chunks = -(-length // block_size(n * method.cost, length))
    values = np.resize(axes[-1], (chunks, -(-length // chunks)))
    last = kept(Bound(_last_factor, procedure.model.filter._factors, n))(values)
    compiled = kept(Bound(_rows, procedure, method))
    placed = functools.cache(
        lambda device: jax.device_put(fresh((last, series, (seed, *inputs))), device)
    )
    rows = max(1, min(_ROWS_PER_CALL // (chunks * method.cost), block_size(n, total)))

    def task(start: int, device: Any) -> Any:
        outer = nodes(axes[:-1], np.minimum(np.arange(start, start + rows), total - 1))
        return compiled(outer, *placed(device))

    statistics, pvalues = collect(task, total, rows, "rows of nulls")
    return statistics.reshape(total, -1)[:, :length], pvalues.reshape(total, -1)[:, :length]
