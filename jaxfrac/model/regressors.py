"""The deterministic regressors: a constant, a trend, seasonal dummies and waves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxfrac.data import checks
from jaxfrac.report.text import few, number
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.precision import is_traced

_POLYNOMIALS = {"n": (), "c": ("const",), "ct": ("const", "trend")}
Trend: TypeAlias = Literal["n", "c", "ct"]
#: Periods, among which "estimated" stands for the unknown ones; or "poles" for all the filter's.
WavesLike: TypeAlias = (
    Sequence[float | Literal["estimated"]] | np.ndarray | float | Literal["poles"] | None
)
Waves: TypeAlias = tuple[float | str, ...] | str
# Frequencies this close, in radians, are one frequency that has been rounded in two ways.
_SAME = 1e-9


@dataclass(frozen=True)
class Regressors:
    """A model's deterministic terms, in the order of their coefficients. Time runs from 1.

    Attributes:
        periods: Each has a cosine and a sine; at period 2 the sine is zero, and is left out.
        moving: How many further waves follow the frequencies that are estimated.
    """

    trend: str
    seasons: int | None = None
    periods: tuple[float, ...] = ()
    moving: int = 0

    def __post_init__(self) -> None:
        checks.option("trend", self.trend, Trend)

    def __len__(self) -> int:
        waves = 2 * (len(self.periods) + self.moving) - (2 in self.periods)
        return len(_POLYNOMIALS[self.trend]) + len(self._dummies) + waves

    def __str__(self) -> str:
        words = ["constant", "trend"][: len(_POLYNOMIALS[self.trend])]
        words += [f"dummies for {self.seasons} seasons"] * bool(self.seasons)
        if self.periods:
            periods = few([number(period) for period in self.periods])
            words.append(
                f"waves of periods {periods}" if self.periods[1:] else f"wave of period {periods}"
            )
        words += [f"wave at g{i + 1}" for i in range(self.moving)]
        return ", ".join(words) or "no deterministic terms"

    @property
    def _dummies(self) -> range:
        return range(self.trend != "n", self.seasons or 0)

    @property
    def names(self) -> tuple[str, ...]:
        """What the rows are called, with the seasons numbered from the first observation."""
        return self.named(None)

    def named(self, seasons: Sequence[str] | None) -> tuple[str, ...]:
        """What tables call the rows, given any names for the seasons."""
        dummies = [seasons[i] if seasons else f"season{i + 1}" for i in self._dummies]
        waves = [
            f"{kind}[{number(period)}]"
            for period in self.periods
            for kind in ("cos", "sin")[: 1 + (period != 2)]
        ]
        waves += [f"{kind}[g{i + 1}]" for i in range(self.moving) for kind in ("cos", "sin")]
        return (*_POLYNOMIALS[self.trend], *dummies, *waves)

    def rows(self, n: int, xp: ModuleType = np) -> Array:
        """A row for each term, zero for the moving waves. With `jax.numpy` for `xp` the rows are
        computed inside a traced function, and are not constants of it."""
        time = xp.arange(n)
        polynomial = xp.stack([xp.ones(n), time + 1.0])[: len(_POLYNOMIALS[self.trend])]
        dummies = time % (self.seasons or 1) == np.array(self._dummies, int)[:, None]
        rows = [polynomial, dummies.astype(float)]
        if self.periods:
            periods = np.array(self.periods)[:, None]
            wanted = np.hstack([periods > 0, periods != 2]).ravel()
            rows.append(sinusoids((time + 1) % periods * (2 * math.pi / periods), xp)[wanted])
        joined: Array = xp.concatenate([*rows, xp.zeros((2 * self.moving, n))])
        return joined

    @property
    def own_periods(self) -> np.ndarray:
        """After how many observations each row repeats; infinite if it does not."""
        polynomial = [1.0, math.inf][: len(_POLYNOMIALS[self.trend])]
        waves = [period for period in self.periods for _ in range(1 + (period != 2))]
        dummies = [self.seasons] * len(self._dummies)
        return np.array([*polynomial, *dummies, *waves, *[math.inf] * (2 * self.moving)])

    def beside(self, exog: Array, traced: bool = False) -> Array:
        """The terms, then the rows of `exog`, which may be a batch."""
        xp = jnp if traced or is_traced(exog) else np
        *batch, _, n = exog.shape
        terms = xp.broadcast_to(self.rows(n, xp), (*batch, len(self), n))
        joined: Array = xp.concatenate([terms, exog], -2)
        return joined

    @property
    def depend_on_time(self) -> bool:
        """Whether there is any term but a constant."""
        return len(self) > (self.trend != "n")

    def moved_on(self, beta: Array, frequencies: Array, periods: np.ndarray) -> Array:
        """The coefficients that give the same mean when time is counted from so many `periods`
        later. Leading axes are a batch, and any coefficients of `exog` stay as they are."""
        xp, shift = jnp if is_traced(beta, frequencies) else np, periods[..., None]
        beta = xp.broadcast_to(beta, np.broadcast_shapes(beta.shape, shift.shape))
        lead, count = len(_POLYNOMIALS[self.trend]), len(self._dummies)
        level, slope = beta[..., : min(lead, 1)], beta[..., 1:lead]
        level, dummies = (
            level + slope * shift if lead == 2 else level,
            beta[..., lead : lead + count],
        )
        if self.seasons:
            effects = xp.concatenate([0 * level, dummies], -1)
            order = xp.broadcast_to((np.arange(self.seasons) + shift) % self.seasons, effects.shape)
            dummies = xp.take_along_axis(effects, order, -1)
            if lead:
                level, dummies = level + dummies[..., :1], dummies[..., 1:] - dummies[..., :1]
        parts, place = [level, slope, dummies], lead + count
        angles = [2 * math.pi * (shift % period) / period for period in self.periods]
        angles += [frequencies[..., i : i + 1] * shift for i in range(self.moving)]
        for angle, period in zip(angles, (*self.periods, *[0] * self.moving), strict=True):
            cosine, sine = beta[..., place : place + 1], beta[..., place + 1 : place + 2]
            if period == 2:
                parts.append(cosine * xp.cos(angle))
            else:
                parts.append(cosine * xp.cos(angle) + sine * xp.sin(angle))
                parts.append(sine * xp.cos(angle) - cosine * xp.sin(angle))
            place += 1 + (period != 2)
        moved: Array = xp.concatenate([*parts, beta[..., place:]], -1)
        return moved

    def covers(self, frequencies: np.ndarray) -> np.ndarray:
        """At which of these frequencies the fixed terms can follow any sinusoid."""
        step = 2 * math.pi / (self.seasons or 1)
        seasonal = np.abs(frequencies - step * np.round(frequencies / step)) < _SAME
        waves = np.abs(frequencies[:, None] - 2 * math.pi / np.array(self.periods)) < _SAME
        return np.asarray((seasonal & (self.trend != "n" or bool(self.seasons))) | waves.any(1))


def sinusoids(phases: Array, xp: ModuleType = jnp) -> Array:
    """A cosine and then a sine for each row of phases."""
    pairs: Array = xp.stack([xp.cos(phases), xp.sin(phases)], 1)
    return pairs.reshape(-1, phases.shape[-1])


def periods_of(frequencies: Iterable[float]) -> tuple[float, ...]:
    """The periods of positive frequencies; those that are whole but for rounding are made so."""
    periods = (2 * math.pi / float(frequency) for frequency in frequencies)
    return tuple(float(round(p)) if abs(p - round(p)) < _SAME * p else p for p in periods)


def check_waves(waves: WavesLike) -> Waves:
    """The `waves` of a model: `"poles"`, or distinct periods and then any `"estimated"`."""
    if isinstance(waves, str):
        if waves != "poles":
            raise ValueError(
                f"waves={waves!r} is not valid; use 'poles', or periods, as [11, 5.5]."
            )
        return waves
    if is_traced(waves):
        raise ValueError(
            "waves must be plain numbers. To differentiate in a period, use cycle() with "
            "waves='poles'."
        )
    if isinstance(waves, list | tuple):
        known = [each for each in waves if not (isinstance(each, str) and each == "estimated")]
        if len(known) < len(waves):
            return (*check_waves(known), "estimated")
    periods = np.atleast_1d(checks.plain("waves", () if waves is None else waves))
    if periods.ndim > 1 or (periods < 2).any():
        raise ValueError(
            f"waves must be a list of periods, each at least 2 observations, not {waves!r:.60}. "
            "For a frequency g pass 2*pi/g."
        )
    if len(set(periods)) < len(periods):
        raise ValueError(f"waves={waves!r:.60} repeats a period; give each once.")
    return tuple(periods.tolist())
