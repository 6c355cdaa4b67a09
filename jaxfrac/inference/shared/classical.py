"""What the classical seasonal tests share: several statistics, and a simulated null for each."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.labels import Labels
from jaxfrac.data.series import as_series, require_length, require_variation
from jaxfrac.data.types import SeedLike, SeriesLike
from jaxfrac.inference.shared.classical_result import SeasonalResult
from jaxfrac.inference.shared.lags import LagRegression, Lags, LagsLike
from jaxfrac.model.regressors import Regressors, Trend
from jaxfrac.runtime.arrays import Array, epsilon
from jaxfrac.runtime.batching import Batched, blank, map_batch, rows
from jaxfrac.runtime.linalg import regress
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.runtime.status import (
    Status,
    first_failure,
    raise_if_failed,
)
from jaxfrac.simulation.randomness import NULL_TABLE, as_seed, key_for

MAX_SEASONS = 400


@dataclass(frozen=True)
class SeasonalTest:
    """A test with its options settled. Names that start with "t" reject in the left tail."""

    seasons: int
    trend: Trend

    @property
    def facts(self) -> dict[str, str]:
        """The title, and the hypotheses in words."""
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def named(self, labels: Labels) -> tuple[str, ...]:
        """`names`, with any that the series' calendar improves on."""
        return self.names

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
        terms = jnp.asarray(
            Regressors(self.trend, self.seasons if dummies else None).rows(len(y), jnp)
        )
        rest = regress(y, terms).residuals
        empty = (rest @ rest <= (100 * epsilon(y)) ** 2 * (y @ y)) | (jnp.ptp(y) == 0)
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
    y: SeriesLike, seasons: int, trend: Trend, dummies: bool, lags: LagsLike, max_lags: int | None
) -> tuple[int, Trend, bool, Lags]:
    """The fields of a `UnitRootTest`, checked."""
    checks.option("trend", trend, Trend)
    seasons = checks.whole("seasons", seasons, 2, MAX_SEASONS)
    return (
        seasons,
        trend,
        checks.flag("dummies", dummies),
        Lags.of(lags, max_lags, as_series(y).labels.count),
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


def run_seasonal(test: SeasonalTest, y: SeriesLike, reps: int, seed: SeedLike) -> SeasonalResult:
    """Test one series or many. Each length needs its own simulation of the null."""
    series = as_series(y)
    labels = series.labels
    require_length(labels, test.needs, "this test", "fewer lags or deterministic terms")
    require_variation(series)
    if is_traced(seed):
        raise ValueError("seed must be a plain number: the null is simulated once for all series.")
    reps, key = checks.whole("reps", reps, 19, 10**7), tuple(np.asarray(as_seed(seed)).tolist())

    def of_length(n: int, batch: Batched) -> dict[str, Array]:
        table = Batched(_null_table(test, n, reps, key))
        return dict(map_batch(Bound(_observed, test), batch, table, cost=n))

    if not labels.ragged:
        fields = of_length(labels.longest, series.batch())
    else:
        values, counts = series.aligned(), np.asarray(labels.count)
        counts = counts if labels.empty is None else np.where(labels.empty, 0, counts)
        fields = {}
        for n in np.unique(counts[counts > 0]).tolist():
            for name, part in of_length(n, rows(values[counts == n, :n])).items():
                whole = blank(np.asarray(part), (*labels.shape, *part.shape[1:]))
                np.asarray(fields.setdefault(name, whole))[counts == n] = part
    raise_if_failed(fields["status"], one_series=not labels.shape)
    fields["status"] = labels.marked(fields["status"])
    facts = tuple(test.facts.items())
    return SeasonalResult(
        **fields, _names=test.named(labels), _facts=facts, _labels=labels, _reps=reps
    )
