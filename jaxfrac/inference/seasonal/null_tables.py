"""The null distributions of the classical statistics: which way to find one, and finding it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from jaxfrac.data import checks
from jaxfrac.inference.seasonal.brownian import STEPS
from jaxfrac.inference.shared.distributions import sorted_draws
from jaxfrac.runtime.pytrees import Bound

# In the units of `work`: the longest that the usual simulation may take, and what a smaller one
# aims for. They are constants, so that a p-value does not depend on the machine.
_MOST_WORK, _REDUCED_WORK = 2e10, 4e9
_FEWER = (1999, 999, 499, 199)


class _Usual(int):
    """A default that can be told from the same number when a user gives it."""


USUAL_REPS: int = _Usual(9999)


class Simulable(Hashable, Protocol):
    """What `SeasonalTest` offers for finding its null."""

    @property
    def seasons(self) -> int: ...

    def work(self, n: int) -> float: ...

    def is_near_limit(self, n: int) -> bool: ...

    def under_null(self, shocks: jax.Array) -> jax.Array: ...

    def run(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]: ...

    def limit(self, key: jax.Array) -> jax.Array: ...


@dataclass(frozen=True)
class Null:
    """So many draws of the statistics, from series of length n; or if that is None, the limit."""

    reps: int
    n: int | None

    def __str__(self) -> str:
        if not self.reps:
            return "none, because reps=0"
        source = "Gaussian series under the null"
        if self.n is None:
            source = "draws of the limiting distribution"
        return f"from {self.reps:,} {source}"


def choose_null(test: Simulable, n: int, reps: int) -> Null:
    """Choose how to simulate the null. Any `reps` that the user gave are simulated at full length.
    So are the usual ones, unless that would be slow."""
    if reps is not USUAL_REPS:
        none = checks.whole("reps", reps, 0, 10**7) == 0
        return Null(0 if none else checks.whole("reps, unless it is 0,", reps, 19), n)
    if reps * test.work(n) <= _MOST_WORK:
        return Null(int(reps), n)
    if test.is_near_limit(n):
        return Null(int(reps), None)
    return Null(next((few for few in _FEWER if few * test.work(n) <= _REDUCED_WORK), _FEWER[-1]), n)


def _draw(test: Simulable, n: int | None, key: jax.Array) -> jax.Array:
    if n is None:
        return test.limit(key)
    return test.run(test.under_null(jax.random.normal(key, (n,))))[0]


def null_draws(test: Simulable, null: Null, seed: tuple[int, ...]) -> np.ndarray:
    """Return a sorted row for each statistic."""
    cost = max(null.n, test.seasons**2) if null.n else STEPS * test.seasons
    footprint = (null.n or 0) * test.seasons // 4
    return sorted_draws(Bound(_draw, test, null.n), cost, footprint, null.reps, seed)
