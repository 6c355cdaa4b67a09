"""A model: a filter, noise and regressors."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from jaxfrac.data import checks
from jaxfrac.model.filters.filter import Filter, poles, unknown_cycles
from jaxfrac.model.filters.notation import MAX_DEGREE
from jaxfrac.model.noise.arma import ARMA
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.noise.noise import Noise
from jaxfrac.model.regressors import Regressors, Trend, WavesLike, check_waves, periods_of
from jaxfrac.runtime.pytrees import added


@dataclass(frozen=True, init=False)
class Model:
    r"""The model $y_t = \beta' z_t + x_t$, $\prod_i p_i(L)^{d_i} x_t = u_t$, with $x_t = 0$ for
    $t \le 0$.

    Args:
        filter: A `Filter` or its text.
        noise: The short-memory model of $u_t$; white noise by default.
        trend: `"n"` for no term, `"c"` for a constant, `"ct"` for a constant and t = 1, ..., n.
        seasons: The number of seasons, for seasonal dummies. Season 1 is that of the first
            observation, and has no dummy when there is a constant.
        waves: Periods, in observations, at each of which to fit $\cos(2\pi t/p)$ and
            $\sin(2\pi t/p)$; period 2 has the cosine alone. `"poles"` puts a wave at each of the
            filter's cycles that the dummies do not cover, estimated ones too. `"estimated"`
            among the periods puts one at each estimated frequency alone.
    """

    filter: Filter
    noise: Noise
    trend: Trend
    seasons: int | None
    waves: tuple[float | str, ...] | str = added(())

    def __init__(
        self,
        filter: Filter | str,
        noise: Noise | None = None,
        trend: Trend = "c",
        seasons: int | None = None,
        *,
        waves: WavesLike = None,
    ) -> None:
        noise = ARMA() if noise is None else noise
        if not isinstance(noise, Noise) or not isinstance(noise, Hashable):
            raise ValueError(
                "noise must be ARMA(p, q), Bloomfield(q), or an instance of a hashable subclass of "
                f"Noise such as a frozen dataclass; got {noise!r:.60}."
            )
        checks.whole(
            "The noise's size, its number of parameters,",
            getattr(noise, "size", None),
            0,
            MAX_DEGREE,
        )
        if noise.bounds is not None:
            bounds = checks.finite("The noise's bounds", noise.bounds)
            if bounds.shape != (noise.size, 2) or (np.diff(bounds) <= 0).any():
                raise ValueError(
                    "The noise's bounds must be a (lower, upper) pair for each parameter."
                )
        if seasons is not None:
            seasons = checks.whole("seasons", seasons, 2, MAX_DEGREE)
        object.__setattr__(self, "filter", Filter(filter))
        object.__setattr__(self, "noise", noise)
        object.__setattr__(self, "trend", checks.option("trend", trend, Trend))
        object.__setattr__(self, "seasons", seasons)
        object.__setattr__(self, "waves", check_waves(waves))

    def __str__(self) -> str:
        names = self.filter.names
        powers = [f"({name})^d{i + 1 if len(names) > 1 else ''}" for i, name in enumerate(names)]
        memory = " ".join(powers if len(powers) < 8 else [*powers[:2], "...", powers[-1]])
        return ", ".join([memory, dynamics_of(self.noise).description, str(regressors_of(self))])


#: A filter or its text stands for a model with white noise and a constant.
ModelLike: TypeAlias = Model | Filter | str


@functools.lru_cache(256)
def regressors_of(model: Model) -> Regressors:
    """The model's deterministic terms."""
    plain = Regressors(model.trend, model.seasons)
    if not isinstance(model.waves, str):
        periods = tuple(each for each in model.waves if not isinstance(each, str))
        moving = len(unknown_cycles(model.filter)) * ("estimated" in model.waves)
        return replace(plain, periods=periods, moving=moving)
    cycles = poles(model.filter)
    cycles = cycles[(cycles > 0) & ~plain.covers(cycles)]
    return replace(plain, periods=periods_of(cycles), moving=len(unknown_cycles(model.filter)))


def as_model(model: ModelLike) -> Model:
    """A model, or a filter with white noise and a constant."""
    return model if isinstance(model, Model) else Model(model)
