"""A test's statistic and p-value as functions of the null, for one series."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfrac.inference.confidence.product import by_factor, nodes
from jaxfrac.inference.driver import Settled, from_series
from jaxfrac.inference.procedure import Procedure
from jaxfrac.inference.pvalues import Method
from jaxfrac.model.case import Case
from jaxfrac.model.sample import Data, prepare
from jaxfrac.runtime.batching import collect
from jaxfrac.runtime.blocks import block_size
from jaxfrac.runtime.compiling import fresh, kept, once
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.simulation.callers import TestCall

Pair = tuple[Any, Any]
Basis = tuple[tuple[float, ...], ...]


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
        self._compiled: dict[Any, Any] = {}
        self.size, self.whole = series.size, bool(np.array_equal(basis, np.eye(basis.shape[1])))
        self.traceable = caller.built_in or self._traces(near)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def compile(self, kernel: Callable[..., Any]) -> Any:
        """Compiled code, which for a user's test lasts only as long as this object."""
        if kernel not in self._compiled:
            self._compiled[kernel] = (kept if self.caller.built_in else once)(kernel)
        return self._compiled[kernel]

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

    def notes(self, case: Case) -> list[str]:
        """What is known against the test in this case."""
        if self.settled is None:
            return []
        return self.settled.procedure.notes(case, self.settled.method.name == "asymptotic")

    def accepts(self, pvalues: Any) -> Any:
        """Which p-values put their null in the set."""
        return pvalues > (1 - self.level) + 1e-12

    def on_grid(self, axes: Sequence[np.ndarray], factorwise: bool = False) -> Pair:
        """The same on a product grid; `factorwise` is faster, but compiles for each shape."""
        shape = tuple(map(len, axes))
        if factorwise and self.settled and self.whole and len(axes) > 1:
            series = prepare(self._input[0], self.caller.model, self._input[1], pad=False)
            flat = by_factor(self.settled, self._arguments(series), axes)
        else:
            flat = self._run(functools.partial(nodes, axes), math.prod(shape))
        return flat[0].reshape(shape), flat[1].reshape(shape)
