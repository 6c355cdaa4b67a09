"""A test's statistic and p-value as functions of the null, for one series."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.inference.driver import Settled, from_sample, from_series
from jaxfrac.inference.procedure import Procedure
from jaxfrac.inference.pvalues import Method
from jaxfrac.model.sample import Data, prepare, unfiltered
from jaxfrac.model.weights import weights
from jaxfrac.runtime.batching import collect
from jaxfrac.runtime.blocks import block_size
from jaxfrac.runtime.compiling import fresh, kept, once
from jaxfrac.runtime.fourier import invert, transform
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.simulation.callers import TestCall

Pair = tuple[Any, Any]
Basis = tuple[tuple[float, ...], ...]

_ROWS_PER_CALL = 16


def _built_in(procedure: Procedure, method: Method, basis: Basis, x: jax.Array, data: Any) -> Pair:
    series, rest = data
    fields = from_series(procedure, method, *series, x @ np.array(basis), *rest)
    return fields["statistic"], fields["pvalue"]


def _own(caller: TestCall, basis: Basis, x: Any, data: Any) -> Pair:
    y, exog = data
    verdict = caller(y, x @ np.array(basis), **({"exog": exog.T} if len(exog) else {}))
    if verdict.pvalue is None:
        raise ValueError(
            "A confidence set needs p-values; return (statistic, pvalue) from the test."
        )
    return verdict.statistic, verdict.pvalue


def _each(kernel: Callable[..., Pair], points: jax.Array, data: Any) -> Pair:
    return jax.vmap(kernel, (0, None))(points, data)


def _product_rows(
    procedure: Procedure, method: Method, outer: jax.Array, last: Any, data: Any
) -> Pair:
    """Filter once by all factors but the last, then finish for each value of the last."""
    (series, rest), model = data, procedure.model
    raw, n = unfiltered(model, *series), len(series[0])

    def row(d: jax.Array) -> Pair:
        partial = raw.filtered(model, jnp.append(d, 0))
        y, z = transform(partial.y), transform(partial.z)

        def cell(value: jax.Array, taps: jax.Array) -> Pair:
            done = replace(
                partial, y=invert(y * taps, n), z=invert(z * taps, n), d=jnp.append(d, value)
            )
            fields = from_sample(procedure, method, done, *rest)
            return fields["statistic"], fields["pvalue"]

        return jax.lax.map(lambda chunk: jax.vmap(cell)(*chunk), last)

    return jax.lax.map(row, outer)


def _last_factor(factors: Any, n: int, values: jax.Array) -> Pair:
    one = lambda value: transform(weights(factors[-1:], n, value[None], jnp.zeros(0)))  # noqa: E731
    return values, jax.vmap(jax.vmap(one))(values)


class Surface:
    """The null is `x @ basis`. A test that failed has a NaN statistic, and is not accepted."""

    def __init__(
        self, y: Any, exog: Any, caller: TestCall, basis: np.ndarray, level: float, near: np.ndarray
    ) -> None:
        self.caller, self.level, self._input = caller, level, (y, exog)
        self.settled: Settled | None = None
        self.kernel: Callable[..., Pair]
        hashable = tuple(map(tuple, basis.tolist()))
        series = prepare(y, caller.model, exog, pad=caller.built_in)
        self.data: Any = self._arguments(series)
        if caller.built_in:
            self.settled = procedure, method, *_ = caller.settle(y, near @ basis, exog=exog)
            if any(np.ndim(value) for value in self.settled.inputs):
                raise ValueError(
                    "d_input must be one number here; leave it out to have it estimated."
                )
            self.data = self.data, (self.settled.seed, *self.settled.inputs)
            self.kernel = Bound(_built_in, procedure, method, hashable)
            self.plain_kernel = Bound(_built_in, procedure, Method("asymptotic"), hashable)
            self.title = procedure.title + f", {method} p-values" * (method.name != "asymptotic")
        else:
            self.data = self.data[:2]
            self.kernel = self.plain_kernel = Bound(_own, caller, hashable)
            self.title = getattr(caller.function, "__name__", "the user's test")
        self.compile = functools.cache(kept if caller.built_in else once)
        self.size, self.whole = series.size, bool(np.array_equal(basis, np.eye(basis.shape[1])))
        self.traceable = caller.built_in or self._traces(near)

    @staticmethod
    def _arguments(series: Data) -> tuple[Any, ...]:
        return tuple(argument.value for argument in series.arguments)

    def _traces(self, x: np.ndarray) -> bool:
        try:
            jax.eval_shape(lambda x, data: self.kernel(x, data), x, fresh(self.data))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return False
        return True

    def _run(
        self, points_at: Callable[[np.ndarray], np.ndarray], total: int, plain: bool = False
    ) -> Pair:
        if not self.traceable:
            pairs = [self.kernel(x, self.data) for x in points_at(np.arange(total))]
            return tuple(np.array(pairs).T)
        # One block size for every request, so that the whole search is one compilation.
        block = block_size(self.size * (1 if plain else self.caller.cost), 2**14)
        compiled = self.compile(Bound(_each, self.plain_kernel if plain else self.kernel))

        def task(start: int, device: Any) -> Pair:
            points = points_at(np.minimum(np.arange(start, start + block), total - 1))
            return compiled(
                points if device is None else jax.device_put(points, device), fresh(self.data)
            )

        return collect(task, total, block, "nulls")

    def __call__(self, points: np.ndarray, plain: bool = False) -> Pair:
        """The statistics and p-values at points along the last axis. With `plain` only the
        statistics are wanted, so no bootstrap is run."""
        flat = points.reshape(-1, points.shape[-1])
        statistics, pvalues = self._run(flat.__getitem__, len(flat), plain)
        return statistics.reshape(points.shape[:-1]), pvalues.reshape(points.shape[:-1])

    def advice(self, n: int) -> list[str]:
        """A note if the test's asymptotic p-values are known to mislead."""
        if self.settled is None or self.settled.method.name != "asymptotic":
            return []
        return self.settled.procedure.advice(n, len(self.caller.model._terms))

    def accepts(self, pvalues: Any) -> Any:
        """Which p-values put their null in the set."""
        return pvalues > (1 - self.level) + 1e-12

    def on_grid(self, axes: Sequence[np.ndarray], factorwise: bool = False) -> Pair:
        """The same on a product grid; `factorwise` is faster, but compiles for each shape."""
        shape = tuple(map(len, axes))
        if factorwise and self.settled and self.whole and len(axes) > 1:
            flat = self._by_factor(self.settled, axes)
        else:
            flat = self._run(functools.partial(nodes, axes), math.prod(shape))
        return flat[0].reshape(shape), flat[1].reshape(shape)

    def _by_factor(self, settled: Settled, axes: Sequence[np.ndarray]) -> Pair:
        series = prepare(self._input[0], self.caller.model, self._input[1], pad=False)
        length, total = len(axes[-1]), math.prod(map(len, axes[:-1]))
        chunks = -(-length // block_size(series.size * self.caller.cost, length))
        values = np.resize(axes[-1], (chunks, -(-length // chunks)))
        last = kept(Bound(_last_factor, self.caller.model.filter._factors, series.size))(values)
        compiled = kept(Bound(_product_rows, settled.procedure, settled.method))
        shared = fresh((last, (self._arguments(series), self.data[1])))
        placed = functools.cache(lambda device: jax.device_put(shared, device))
        rows = max(1, _ROWS_PER_CALL // (chunks * self.caller.cost))

        def task(start: int, device: Any) -> Pair:
            outer = nodes(axes[:-1], np.minimum(np.arange(start, start + rows), total - 1))
            return compiled(outer, *placed(device))

        statistics, pvalues = (
            a.reshape(total, -1)[:, :length] for a in collect(task, total, rows, "rows of nulls")
        )
        return statistics, pvalues


def nodes(axes: Sequence[np.ndarray], flat: Any) -> np.ndarray:
    """The points of a product grid with these flat indices."""
    index = np.unravel_index(flat, tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)
