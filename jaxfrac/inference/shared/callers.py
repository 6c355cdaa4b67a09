"""Calling a test, built in or not, for a study or a confidence set."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.inference.shared.driver import TestPlan, planner_of
from jaxfrac.inference.shared.pvalues import BOOTSTRAPS, DEFAULT_REPS, Method
from jaxfrac.inference.shared.result import TestResult, title_of
from jaxfrac.model.model import Model
from jaxfrac.runtime.pytrees import Array, record, static

#: `test(y, model, d, **options)`. It returns a statistic, a (statistic, pvalue) pair, or an object
#: with those fields.
TestFunction: TypeAlias = Callable[..., object]


@record
class Verdict:
    """The part of a test's result that studies and confidence sets keep."""

    statistic: Array
    pvalue: Array | None
    z: Array | None
    title: str = static()
    alternative: str = static()


def _verdict(result: object, name: str) -> Verdict:
    parts = [result, None, None]
    if hasattr(result, "statistic"):
        parts = [getattr(result, field, None) for field in ("statistic", "pvalue", "z")]
    elif isinstance(result, tuple) and len(result) == 2:
        parts = [*result, None]
    numeric = jax.Array, np.ndarray, np.number, int, float
    if parts[0] is None or not all(
        p is None or (isinstance(p, numeric) and not np.ndim(p)) for p in parts
    ):
        raise ValueError(
            f"{name} must return one statistic, a (statistic, pvalue) pair, or an object with "
            "those fields. For anything else use replicate()."
        )
    pvalue, z = (None if part is None else jnp.asarray(part, float) for part in parts[1:])
    alternative = "two-sided" if z is None else getattr(result, "alternative", "two-sided")
    title = title_of(result) if isinstance(result, TestResult) else name
    return Verdict(jnp.asarray(parts[0], float), pvalue, z, title, alternative)


@dataclass(frozen=True, eq=False)
class TestCall:
    """A test with its model and options. `free` marks where d is None."""

    __test__ = False

    function: TestFunction
    model: Model
    free: tuple[bool, ...]
    options: dict[str, object]

    @staticmethod
    def of(
        test: TestFunction, model: Model, free: tuple[bool, ...], options: dict[str, object]
    ) -> "TestCall":
        if not callable(test):
            raise ValueError(f"test must be a function such as robinson_test, not {test!r:.60}.")
        if isinstance(test, functools.partial) and not test.args:
            return TestCall(test.func, model, free, test.keywords | options)
        return TestCall(test, model, free, options)

    def cost(self, n: int, footprint: int) -> int:
        """Return roughly how many tests' worth of memory it holds at once."""
        reps = self.options.get("reps")
        reps = reps if isinstance(reps, int) and reps > 0 else DEFAULT_REPS
        return Method(str(self.options.get("pvalue", "asymptotic")), reps).cost(n, footprint)

    def plan(
        self, y: SeriesLike, d: Array, exog: ExogLike | None, **more: object
    ) -> TestPlan | None:
        """Return what a built-in test would run, or None for a user's test."""
        if (planner := planner_of(self.function)) is None:
            return None
        return planner(y, self.model, self._null(d), exog=exog, **self.options, **more)

    def restricted(self, plan: TestPlan | None) -> bool | None:
        """Return whether the test is restricted, or None if a user's test does not say."""
        given = self.options.get("restricted")
        return plan.procedure.restricted if plan else None if given is None else bool(given)

    def _wants_seed(self) -> bool:
        parameters = inspect.signature(self.function).parameters
        if self.options.get("pvalue") in BOOTSTRAPS:
            takes = any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in parameters.values())
        else:
            # A wrapper shows the signature of a built-in test, whose seed is for its bootstraps.
            wrapped = inspect.unwrap(self.function, stop=lambda f: planner_of(f) is not None)
            takes = "seed" in parameters and planner_of(wrapped) is None
        return takes and "seed" not in self.options

    def _null(self, d: Array) -> object:
        if not any(self.free):
            return d
        if np.ndim(d) > 1:
            return [self._null(row) for row in d]
        return [None if free else d[i] for i, free in enumerate(self.free)]

    def __call__(self, y: Array, d: Array, seed: Array | None = None, **more: object) -> Verdict:
        """Test one series. `seed` goes to a test that draws random numbers."""
        if seed is not None and self._wants_seed():
            more["seed"] = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
        result = self.function(y, self.model, self._null(d), **self.options, **more)
        return _verdict(result, getattr(self.function, "__name__", "The test"))
