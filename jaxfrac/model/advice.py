"""What decides whether a method can be trusted on a sample, and what its model may lack."""

import math
from typing import NamedTuple

import numpy as np

from jaxfrac.model.filters.filter import memory_at_poles, poles, unknown_cycles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.regressors.terms import Regressors
from jaxfrac.report.text import few, number
from jaxfrac.runtime.pytrees import Array

# From this memory at frequency zero a constant is filtered down to its first few observations.
_CONSTANT_VANISHES = 0.9
_WITH_NOISE = 1.3


class Case(NamedTuple):
    """A model, the length of the shortest series, how many regressors it has with `exog`, and the
    memory: a null or an estimate, or a batch of them."""

    model: Model
    n: int
    regressors: int
    d: Array

    @property
    def regressor_bias(self) -> float:
        """How far estimating the regressors moves a score, roughly in its standard deviations.
        Each takes out one Fourier frequency at a pole, where the score's weight is about log n.
        Estimated noise leaves the score less variance, so the same shift counts for more."""
        filter = self.model.filter
        memory = memory_at_poles(filter, np.nan_to_num(self.d, nan=1).reshape(-1, len(filter)))
        long_run = memory[:, poles(filter) == 0].sum(1)
        harmless = self.model.trend != "n" and (long_run >= _CONSTANT_VANISHES).all()
        shift = (self.regressors - int(harmless)) * math.log(self.n) / math.sqrt(self.n)
        return shift * (_WITH_NOISE if self.model.noise.size else 1)


# From about this memory the past distorts a test; one unit higher it leaves a slope as well.
_LINGERS = 0.39


def _cyclical_remedy(model: Model) -> str:
    """Dummies if the filter's cycles are those of a season, and waves otherwise."""
    cycles = poles(model.filter)[poles(model.filter) > 0]
    if len(cycles) and not model.seasons and not unknown_cycles(model.filter):
        seasons = round(2 * math.pi / cycles[0])
        if len(cycles) == seasons // 2 and Regressors("c", seasons).covers(cycles).all():
            return f"seasons={seasons}"
    return "waves='poles'"


def past_notes(case: Case) -> list[str]:
    """A note if, at any `d` of a batch, a pole has strong memory and no regressor."""
    model = case.model
    filter, regressors = model.filter, regressors_of(model)
    has_exog = case.regressors > len(regressors)
    d = np.nan_to_num(np.reshape(case.d, (-1, len(filter))))
    frequencies, memory = poles(filter), memory_at_poles(filter, d).max(0, initial=0)
    exposed = (memory > _LINGERS) & ~regressors.covers(frequencies)
    periods = [number(2 * math.pi / g) for g in frequencies[exposed & (frequencies > 0)]]
    places = [f"at period{'s' * (len(periods) > 1)} {few(periods)}"] * bool(periods)
    if not regressors.moving and (d[:, list(unknown_cycles(filter))] > _LINGERS).any():
        places.append("at the estimated frequency")
    remedies = [_cyclical_remedy(model)] * bool(places)
    long_run = memory[frequencies == 0].sum()
    sloped = long_run > 1 + _LINGERS and model.trend != "ct"
    if sloped or exposed[frequencies == 0].any():
        places.insert(0, "in the long run")
        remedies.insert(0, "trend='ct'" if sloped else "trend='c'")
    if not places:
        return []
    return [
        f"The memory {' and '.join(places)} is strong enough for the series' past to linger as a "
        "fixed pattern, which is then taken for memory. Unless the series starts from rest"
        f"{' or exog has that pattern' * has_exog}, add {' and '.join(remedies)} to the model."
    ]
