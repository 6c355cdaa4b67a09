"""What a series' past leaves in the sample, and which regressors would take it out.

The model starts from zeros. Where the memory is strong, whatever came before the sample lingers
as a level or a wave at that frequency, and without a regressor there it is taken for more memory.
"""

import math

import numpy as np

from jaxfrac.model.case import Case
from jaxfrac.model.filters.filter import memory_at_poles, poles, unknown_cycles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.regressors.terms import Regressors
from jaxfrac.report.text import few, number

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
