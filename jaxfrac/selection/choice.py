"""What is kept of one series' search, and the table of what was tried."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfrac.estimation.estimator import Estimates
from jaxfrac.model.filters.filter import memory_at_poles, poles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.runtime.status import REASONS, Status
from jaxfrac.selection.criterion import is_near_unit_root
from jaxfrac.selection.menu import Candidate, Menu
from jaxfrac.selection.stepwise import Search
from jaxfrac.selection.trials import Trial

#: The most candidates that a forecast averages.
BLENDED = 8
# Akaike's weights, at one, trust the criterion too far: its differences are noisy too.
_SOFTNESS = 2.0


class Member(NamedTuple):
    """A candidate that takes part in the forecasts."""

    candidate: Candidate
    model: Model
    estimates: Estimates
    weight: float


class Row(NamedTuple):
    """A line of the table."""

    candidate: Candidate
    d: float
    loglik: float
    parameters: int
    criterion: float
    remark: str


@dataclass(frozen=True)
class Outcome:
    """One series' search."""

    menu: Menu
    #: The winner comes first.
    members: list[Member]
    #: The best comes first.
    rows: list[Row]
    #: That of each peak of the periodogram that was looked at.
    pvalues: list[float]
    #: Whether the menu was cut down, because the first choice forecast absurdly.
    cautious: bool = False
    #: Whether the last choice still does.
    absurd: bool = False

    @property
    def winner(self) -> Member:
        return self.members[0]

    def table(self) -> pd.DataFrame:
        """Return the candidates. The column `d` is the whole memory at frequency zero."""
        models = [self.menu.model(row.candidate) for row in self.rows]
        weights = {member.candidate: member.weight for member in self.members}
        criteria = np.array([row.criterion for row in self.rows])
        with np.errstate(invalid="ignore"):
            behind = criteria - criteria[0]
        return pd.DataFrame(
            {
                "transform": ["log" if row.candidate.logs else "none" for row in self.rows],
                "filter": [str(model.filter) for model in models],
                "cycles": [row.candidate.cycles for row in self.rows],
                "noise": [dynamics_of(m.noise).description.removesuffix(" noise") for m in models],
                "regressors": [str(regressors_of(model)) for model in models],
                "d": [row.d for row in self.rows],
                "loglik": [row.loglik for row in self.rows],
                "parameters": [row.parameters for row in self.rows],
                "criterion": criteria,
                "behind": behind,
                "weight": [weights.get(row.candidate, 0.0) for row in self.rows],
                "remark": [row.remark for row in self.rows],
                "model": models,
            }
        )


def _long_run(trial: Trial) -> float:
    filter = trial.model.filter
    memory = memory_at_poles(filter, np.asarray(trial.point.memory)[None])[0]
    return float(memory[poles(filter) == 0].sum())


def _remark(trial: Trial) -> str:
    if trial.fit.status:
        return REASONS[Status(int(trial.fit.status))].split(";")[0]
    if trial.fit.on_boundary:
        return "the noise is on its boundary"
    return "the noise has a root near the unit circle" if is_near_unit_root(trial) else ""


def outcome(search: Search, trials: list[Trial]) -> Outcome:
    """Return the outcome of a search, from its trials with the best first."""
    best, criterion = trials[0], search.ranking.criterion
    others = [t for t in trials[1:] if not t.fit.status and t.candidate.logs == best.candidate.logs]
    blended = [best, *others][:BLENDED]
    reports = search.fitter.reports(blended)
    members = [Member(best.candidate, best.model, reports[0], 1.0)]
    for trial, found in zip(blended[1:], reports[1:], strict=True):
        weight = math.exp((criterion(best) - criterion(trial)) / (2 * _SOFTNESS))
        # A member must not lean on a coefficient that the data leave open, unless the winner does.
        as_sure = np.isinf(found.stderr).sum() <= np.isinf(reports[0].stderr).sum()
        if not found.status and np.isfinite(reports[0].loglik) and as_sure:
            members.append(Member(trial.candidate, trial.model, found, weight))
    total = sum(member.weight for member in members)
    members = [member._replace(weight=member.weight / total) for member in members]
    rows = [
        Row(t.candidate, _long_run(t), float(t.fit.loglik), t.parameters, criterion(t), _remark(t))
        for t in trials
    ]
    return Outcome(search.fitter.menu, members, rows, search.pvalues)


def without_innovations(found: Outcome) -> Outcome:
    """Drop the innovations, which in a batch would take as much memory as the data."""
    lean = [m._replace(estimates=m.estimates._replace(innovations=None)) for m in found.members]
    return replace(found, members=lean)


def on_menu(candidate: Candidate, menu: Menu) -> Candidate:
    """Return a short series' candidate, with nothing at the periods that it was not offered."""
    spare = (0,) * (len(menu.periods) - len(candidate.harmonics))
    harmonics, memories = candidate.harmonics + spare, candidate.memories + spare
    return candidate._replace(harmonics=harmonics, memories=memories)
