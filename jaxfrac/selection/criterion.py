"""How candidates are ranked: minus twice the log-likelihood, plus penalties."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxfrac.model.filters.filter import memory_at_poles
from jaxfrac.model.noise.arma import ARMA
from jaxfrac.model.noise.dynamics import NEAR_EDGE
from jaxfrac.selection.trials import Trial

# Past this modulus a root of the noise stands in for memory.
_NEAR_UNIT_ROOT = 0.9
# Such a reading must win a 1% test, and so must a fit that is in doubt.
_HANDICAP = 6.6
# Beside an autoregression, negative memory mostly makes room for it. This much costs one.
_NEGATIVE = 0.2


def is_near_unit_root(trial: Trial) -> bool:
    return bool((np.abs(trial.roots) > _NEAR_UNIT_ROOT).any())


def _penalty(trial: Trial, n: int) -> float:
    """Hannan and Quinn's, with the small-sample correction of AICc. A frequency is the best of
    many, so it costs log n; and twice that with a wave, which has a peak at every ordinate."""
    roots, candidate = trial.roots, trial.candidate
    # A sharp complex pair of roots has picked a frequency, just as a cycle does.
    sharp = bool(roots[np.abs(roots) > NEAR_EDGE].imag.any())
    each, count = max(2 * math.log(math.log(n)), 2), trial.parameters
    ordinary = each * (count * n / (n - count - 1) - candidate.cycles)
    return ordinary + math.log(n) * (candidate.cycles * (1 + candidate.cycle_waves) + sharp)


def _doubts(trial: Trial) -> float:
    found, noise = trial.summit, trial.model.noise
    doubts = _HANDICAP * (is_near_unit_root(trial) + bool(found.status or found.on_boundary))
    if not (isinstance(noise, ARMA) and noise.p):
        return doubts
    memory = memory_at_poles(trial.model.filter, np.asarray(trial.point.memory)[None])
    return doubts + float(((memory.clip(max=0) / _NEGATIVE) ** 2).sum())


class _Scores(NamedTuple):
    """The criterion by each of the two likelihoods."""

    restricted: float
    ordinary: float


def _terms(trial: Trial) -> Hashable:
    at = trial.candidate
    return at.logs, at.trend, at.dummies, at.harmonics, at.cycles * at.cycle_waves


class Ranking:
    """The trials of one series of n observations.

    The ordinary likelihood favours too little memory once there are regressors, and the restricted
    one cannot compare different regressors. So trials with the same regressors and scale are ranked
    by the second, and the best of them meets the other groups on the first.
    """

    def __init__(self, n: int) -> None:
        self._n = n
        self._scores: dict[Trial, _Scores] = {}
        self._leaders: dict[Hashable, _Scores] = {}

    def enter(self, trial: Trial) -> Trial:
        if not trial.has_failed:
            cost, summit = _penalty(trial, self._n) + _doubts(trial), trial.summit
            scores = _Scores(cost - 2 * float(summit.restricted), cost - 2 * float(summit.loglik))
            self._scores[trial] = scores
            self._leaders[_terms(trial)] = min(scores, self._leaders.get(_terms(trial), scores))
        return trial

    def criterion(self, trial: Trial) -> float:
        """Lower is better. It can change as others enter, and is infinite if the fit failed."""
        if trial.has_failed:
            return math.inf
        leader = self._leaders[_terms(trial)]
        return leader.ordinary + (self._scores[trial].restricted - leader.restricted)

    def best(self, *trials: Trial) -> Trial:
        return min(trials, key=self.criterion)
