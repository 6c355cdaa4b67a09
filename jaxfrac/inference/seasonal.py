"""What the classical seasonal tests share: several statistics, and a simulated null for each."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.inference.lags import LagRegression, Lags
from jaxfrac.model.regressors import TRENDS, Regressors
from jaxfrac.runtime import checks, display
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.linalg import regress
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Bound, record, static
from jaxfrac.runtime.series import Labels, as_series, require_length, require_variation
from jaxfrac.runtime.status import (
    Status,
    describe_failures,
    first_failure,
    raise_if_failed,
    status_names,
)
from jaxfrac.simulation.randomness import NULL_TABLE, as_seed, key_for

MAX_SEASONS = 400


@dataclass(frozen=True)
class SeasonalTest:
    """A test with its options settled. Names that start with "t" reject in the left tail."""

    seasons: int
    trend: str

    @property
    def facts(self) -> dict[str, str]:
        """The title, and the hypotheses in words."""
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def needs(self) -> int:
        raise NotImplementedError

    def under_null(self, shocks: jax.Array) -> jax.Array:
        return shocks

    def run(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The statistics, the lags and a status, for a series of order one."""
        raise NotImplementedError

    def detrended(self, y: jax.Array, dummies: bool) -> tuple[jax.Array, jax.Array, jax.Array]:
        """y less its deterministic terms, those terms, and whether nothing is left."""
        terms = Regressors(self.trend, self.seasons if dummies else None).rows(len(y))
        rest = regress(y, terms).residuals
        empty = (rest @ rest <= (100 * jnp.finfo(y.dtype).eps) ** 2 * (y @ y)) | (jnp.ptp(y) == 0)
        return rest, terms, first_failure((empty, Status.DEGENERATE))


@dataclass(frozen=True)
class UnitRootTest(SeasonalTest):
    """A regression for the seasonal difference, whose null is a seasonal random walk."""

    dummies: bool
    lags: Lags

    @property
    def terms(self) -> Regressors:
        return Regressors(self.trend, self.seasons if self.dummies else None)

    @property
    def needs(self) -> int:
        return 2 * self.seasons + 2 * self.lags.most + len(self.terms) + 3

    def under_null(self, shocks: jax.Array) -> jax.Array:
        years = jnp.pad(shocks, (0, -len(shocks) % self.seasons)).reshape(-1, self.seasons)
        return years.cumsum(0).ravel()[: len(shocks)]

    def regression(self, y: jax.Array) -> tuple[jax.Array, LagRegression, jax.Array]:
        """The series, the regression for its seasonal difference, and a status."""
        # The terms stay in the regression. Taking them out first changes no statistic, and keeps
        # a large level from swamping the cross-products.
        y, terms, status = self.detrended(y, self.dummies)
        difference = y[self.seasons :] - y[: -self.seasons]
        return y, LagRegression(difference, self.lags, 0, controls=terms[:, self.seasons :]), status


def unit_root_options(
    y: Any, seasons: Any, trend: str, dummies: Any, lags: Any, max_lags: Any
) -> tuple[Any, ...]:
    """The fields of a `UnitRootTest`, checked."""
    checks.choice("trend", trend, TRENDS)
    seasons = checks.whole("seasons", seasons, 2, MAX_SEASONS)
    return (
        seasons,
        trend,
        checks.flag("dummies", dummies),
        Lags.of(lags, max_lags, as_series(y)[1].count),
    )


def by_group(
    function: Callable[..., jax.Array], groups: Sequence[Sequence[int]], *arrays: jax.Array
) -> jax.Array:
    """`function` of each group's part of the vectors and square matrices."""
    out = jnp.zeros(len(groups))
    for size in {len(group) for group in groups}:
        where = np.array([i for i, group in enumerate(groups) if len(group) == size])
        index = np.array([groups[i] for i in where])
        parts = [a[index] if a.ndim == 1 else a[index[:, :, None], index[:, None]] for a in arrays]
        out = out.at[where].set(jax.vmap(function)(*parts))
    return out


@record
class SeasonalResult(display.Report):
    """The statistics of a classical seasonal test, along the last axis.

    Attributes:
        statistics: In the order of `names`; NaN where the test failed.
        pvalues: From a simulation of the null at this sample size.
        critical_values: The simulated 5% points.
        lags: The lags of the regression, or the bandwidth of the Canova-Hansen test.
        nobs: The number of observations.
        status: 0 where the test was computed.
    """

    statistics: Any
    pvalues: Any
    critical_values: Any
    lags: Any
    nobs: Any
    status: Any
    _test: SeasonalTest = static()
    _labels: Labels = static()
    _series: tuple[int, ...] = static()
    _reps: int = static()

    @property
    def names(self) -> tuple[str, ...]:
        """What each statistic is."""
        return self._test.names

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and statistic."""
        shape, count = np.shape(self.status), len(self.names)
        table = {k: np.repeat(v, count) for k, v in self._labels.frame(shape, self._series).items()}
        table |= {
            "name": np.tile(self.names, np.size(self.status)),
            "statistic": np.ravel(self.statistics),
        }
        table |= {
            "pvalue": np.ravel(self.pvalues),
            "critical_value": np.ravel(self.critical_values),
        }
        table |= {
            "lags": np.repeat(self.lags, count),
            "status": np.repeat(status_names(self.status), count),
        }
        return pd.DataFrame(table)

    def summary(self) -> display.Summary:
        facts = {"Data": self._labels.span()} | self._test.facts
        title, table = facts.pop("Title"), self.to_frame()
        facts["p-values"] = (
            f"from {self._reps:,} Gaussian series under the null; critical values at 5%"
        )
        if np.ndim(self.status) == 0:
            facts["Lags"] = str(self.lags)
            table = table.set_index("name")[["statistic", "pvalue", "critical_value"]]
        return display.Summary(title, facts, [table], describe_failures(self.status))


def _signs(test: SeasonalTest) -> np.ndarray:
    return np.array([-1.0 if name.startswith("t") else 1.0 for name in test.names])


def _simulated(test: SeasonalTest, n: int, seed: jax.Array, number: jax.Array) -> jax.Array:
    return test.run(test.under_null(jax.random.normal(key_for(seed, NULL_TABLE, number), (n,))))[0]


@functools.lru_cache(16)
def _null_table(test: SeasonalTest, n: int, reps: int, seed: tuple[int, ...]) -> np.ndarray:
    """Each statistic's sorted null distribution, signed so that large values reject. It depends
    on no data, so it is found once even when the test is traced."""
    numbers = Batched(np.arange(reps, dtype=np.uint32), (reps,))
    with scope():
        values = map_batch(
            Bound(_simulated, test, n), Batched(np.array(seed, np.uint32)), numbers, cost=n
        )
    return np.sort(values * _signs(test), axis=0).T


def _observed(test: SeasonalTest, y: jax.Array, table: jax.Array) -> dict[str, jax.Array]:
    largest = jax.lax.stop_gradient(jnp.abs(y).max())
    statistics, lags, status = test.run(y / jnp.where(largest > 0, largest, 1))
    status = first_failure(status, (~jnp.isfinite(statistics).all(), Status.NOT_FINITE))
    reps = table.shape[1]
    beyond = reps - jax.vmap(jnp.searchsorted)(table, statistics * _signs(test))
    return {
        "statistics": jnp.where(status == 0, statistics, jnp.nan),
        "pvalues": jnp.where(status == 0, (1 + beyond.astype(float)) / (1 + reps), jnp.nan),
        "critical_values": table[:, reps - (reps + 1) // 20] * _signs(test),
        "lags": lags,
        "nobs": jnp.asarray(len(y)),
        "status": status,
    }


def run_seasonal(test: SeasonalTest, y: Any, reps: Any, seed: Any) -> SeasonalResult:
    """Test one series or many."""
    values, labels = as_series(y)
    if labels.ragged:
        raise ValueError("The series cover different spans; test them one at a time.")
    require_length(labels, test.needs, "this test", "fewer lags or deterministic terms")
    require_variation(values)
    if is_traced(seed):
        raise ValueError("seed must be a plain number: the null is simulated once for all series.")
    reps = checks.whole("reps", reps, 19, 10**7)
    table = _null_table(test, labels.count, reps, tuple(np.asarray(as_seed(seed)).tolist()))
    fields = map_batch(Bound(_observed, test), rows(values), Batched(table), cost=labels.count)
    raise_if_failed(fields["status"], one_series=values.ndim == 1)
    return SeasonalResult(
        **fields, _test=test, _labels=labels, _series=values.shape[:-1], _reps=reps
    )
