"""Calling a test, built in or not, and reading what it returns."""

import functools
import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.model import Model
from jaxfrac.runtime.pytrees import record, static

# How many series' worth of memory a finite-sample p-value holds at once.
RESAMPLING_COST = 32


@dataclass(frozen=True)
class Deferred:
    """A series for which a built-in test checks the call and says what it would run."""

    series: Any


@record
class Verdict:
    """The part of a test's result that studies and confidence sets keep."""

    statistic: Any
    pvalue: Any
    z: Any
    title: str = static()
    alternative: str = static()


def _verdict(result: Any, name: str) -> Verdict:
    if hasattr(result, "statistic"):
        parts = result.statistic, getattr(result, "pvalue", None), getattr(result, "z", None)
    else:
        parts = (
            (*result, None)
            if isinstance(result, tuple) and len(result) == 2
            else (result, None, None)
        )
    numeric = jax.Array | np.ndarray | np.number | int | float
    if parts[0] is None or not all(
        p is None or (isinstance(p, numeric) and not np.ndim(p)) for p in parts
    ):
        raise ValueError(
            f"{name} must return one statistic, a (statistic, pvalue) pair, or an object with "
            "those fields. For anything else use replicate()."
        )
    statistic, pvalue, z = (None if part is None else jnp.asarray(part, float) for part in parts)
    alternative = "two-sided" if z is None else getattr(result, "alternative", "two-sided")
    return Verdict(statistic, pvalue, z, getattr(result, "_title", name), alternative)


@dataclass(frozen=True)
class TestCall:
    """A test with its model and options. `free` marks where d is None."""

    __test__ = False

    function: Callable[..., Any]
    model: Model
    free: tuple[bool, ...]
    options: tuple[tuple[str, Any], ...]

    @staticmethod
    def of(test: Any, model: Model, free: tuple[bool, ...], options: dict[str, Any]) -> "TestCall":
        if not callable(test):
            raise ValueError(f"test must be a function such as robinson_test, not {test!r:.60}.")
        if isinstance(test, functools.partial) and not test.args:
            test, options = test.func, test.keywords | options
        return TestCall(test, model, free, tuple(sorted(options.items())))

    @property
    def ours(self) -> bool:
        """Whether the function is one of this package's tests, so that `settle` works."""
        # A decorator copies the mark to its wrapper, but the mark still points at the original.
        return getattr(self.function, "takes_sample", None) is self.function

    @property
    def built_in(self) -> bool:
        """Whether the test takes a filtered `Sample`, and its compiled code may be kept."""
        return self.ours and all(isinstance(value, Hashable) for _, value in self.options)

    @property
    def cost(self) -> int:
        return (
            1 if dict(self.options).get("pvalue", "asymptotic") == "asymptotic" else RESAMPLING_COST
        )

    def _wants_seed(self) -> bool:
        options, parameters = dict(self.options), inspect.signature(self.function).parameters
        if options.get("pvalue") in ("simulated", "wild"):
            takes = any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in parameters.values())
        else:
            takes = "seed" in parameters and not hasattr(self.function, "takes_sample")
        return takes and "seed" not in options

    def _null(self, d: Any) -> Any:
        if not any(self.free):
            return d
        if np.ndim(d) > 1:
            return [self._null(row) for row in d]
        return [None if free else d[i] for i, free in enumerate(self.free)]

    def __call__(self, y: Any, d: Any, seed: Any = None, **more: Any) -> Verdict:
        """Test one series. `seed` goes to a test that draws random numbers."""
        if seed is not None and self._wants_seed():
            more["seed"] = jax.random.wrap_key_data(seed, impl="threefry2x32")
        result = self.function(y, self.model, self._null(d), **dict(self.options), **more)
        return _verdict(result, getattr(self.function, "__name__", "The test"))

    def is_restricted(self, y: Any, d: np.ndarray, **more: Any) -> bool | None:
        """Whether the test uses the restricted likelihood; None if a user's test does not say.
        For one of ours this also checks the call."""
        if self.ours:
            return bool(self.settle(y, d, **more).procedure.restricted)
        return dict(self.options).get("restricted")

    def settle(self, y: Any, d: np.ndarray, **more: Any) -> Any:
        """Let a built-in test check its arguments while their values can be seen."""
        return self.function(Deferred(y), self.model, self._null(d), **dict(self.options), **more)
