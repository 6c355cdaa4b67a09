"""Canova and Hansen's tests of a stable seasonal pattern."""

import math
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.labels import Labels
from jaxfrac.data.series import as_series
from jaxfrac.data.types import SeedLike, SeriesLike
from jaxfrac.inference.shared.classical import (
    MAX_SEASONS,
    SeasonalTest,
    by_group,
    run_seasonal,
)
from jaxfrac.inference.shared.classical_result import SeasonalResult
from jaxfrac.model.filters.factors import write_frequency
from jaxfrac.model.regressors import Regressors
from jaxfrac.runtime.fourier import convolve
from jaxfrac.runtime.linalg import inverse_root, is_full_rank, regress
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.status import Status, first_failure


def _trace(sums: jax.Array, covariance: jax.Array) -> jax.Array:
    root = inverse_root(covariance)
    return (root * (sums @ root)).sum()


@dataclass(frozen=True)
class CanovaHansen(SeasonalTest):
    form: str
    lagged: bool
    bandwidth: int

    @property
    def facts(self) -> dict[str, str]:
        terms = ["seasonal means"] + ["trend"] * (self.trend == "ct") + ["y[t-1]"] * self.lagged
        return {
            "Title": f"Canova-Hansen test, {self.seasons} seasons",
            "Null": "a fixed seasonal pattern",
            "Alternative": "the part named drifts as a random walk",
            "Terms": ", ".join(terms),
        }

    @property
    def frequencies(self) -> list[float]:
        return [2 * math.pi * j / self.seasons for j in range(1, self.seasons // 2 + 1)]

    @property
    def names(self) -> tuple[str, ...]:
        seasons = [f"season{i + 1}" for i in range(self.seasons)]
        parts = seasons if self.form == "dummy" else map(write_frequency, self.frequencies)
        return (*(f"L[{part}]" for part in parts), "L[joint]")

    def named(self, labels: Labels) -> tuple[str, ...]:
        seasons = labels.season_names(self.seasons) if self.form == "dummy" else None
        return (*(f"L[{season}]" for season in seasons), "L[joint]") if seasons else self.names

    @property
    def needs(self) -> int:
        return max(3 * self.seasons + 3, self.bandwidth + 2)

    def run(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        s, n = self.seasons, len(y) - self.lagged
        e, terms, status = self.detrended(y, dummies=True)
        if self.lagged:
            e = regress(e[1:], jnp.vstack([terms[:, 1:], e[:-1]])).residuals
        if self.form == "dummy":
            pattern, width = Regressors("n", s).rows(len(y), jnp)[:, -n:], 1
        else:
            waves = [wave(g * np.arange(n)) for g in self.frequencies for wave in (np.cos, np.sin)]
            pattern, width = jnp.array(waves[: s - 1]), 2
        scores = e * pattern
        # Newey and West's long-run covariance, from one causal convolution.
        bartlett = jnp.maximum(1 - jnp.arange(n) / (self.bandwidth + 1), 0).at[0].set(0.5)
        half = scores @ convolve(scores, bartlett).T
        sums, covariance = scores.cumsum(1), half + half.T
        every = range(len(pattern))
        groups = [*(every[i : i + width] for i in every[::width]), every]
        statistics = by_group(_trace, groups, sums @ sums.T, covariance) / n
        singular = ~is_full_rank(inverse_root(covariance))
        return (
            statistics,
            jnp.asarray(self.bandwidth),
            first_failure(status, (singular, Status.SINGULAR)),
        )


@precise
def canova_hansen_test(
    y: SeriesLike,
    seasons: int,
    trend: Literal["c", "ct"] = "c",
    *,
    form: Literal["trigonometric", "dummy"] = "trigonometric",
    lagged: bool = False,
    lags: int | None = None,
    reps: int = 9999,
    seed: SeedLike = 0,
) -> SeasonalResult:
    r"""Tests of the null that the seasonal pattern is fixed, against seasonal unit roots.

    The series must have no unit root at frequency zero: difference it, or set `lagged`. The
    p-values come from Gaussian white noise of the same length.

    Args:
        y: One series or many, time last.
        seasons: The number of seasons, from 2 to 400.
        trend: `"c"` or `"ct"`; the seasonal means are always fitted.
        form: `"trigonometric"` gives a statistic for each seasonal frequency, ascending, and
            `"dummy"` one for each season, counted from the first observation. The last
            statistic is the joint one.
        lagged: Whether to include `y[t-1]` as a regressor.
        lags: The bandwidth of the Newey-West covariance; by default $s (n/100)^{1/4}$, rounded.
        reps: The size of the simulation.
        seed: Its seed.
    """
    seasons = checks.whole("seasons", seasons, 2, MAX_SEASONS)
    if lags is None:
        lags = round(seasons * (float(np.min(as_series(y).labels.count)) / 100) ** 0.25)
    test = CanovaHansen(
        seasons,
        checks.choice("trend", trend, ("c", "ct")),
        checks.choice("form", form, ("trigonometric", "dummy")),
        checks.flag("lagged", lagged),
        checks.whole("lags", lags),
    )
    return run_seasonal(test, y, reps, seed)
