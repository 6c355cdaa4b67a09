"""How candidates are ranked: minus twice the log-likelihood, plus penalties."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxfrac.model.filters.filter import memory_at_poles
from jaxfrac.model.noise.arma import ARMA, inverse_roots
from jaxfrac.model.noise.dynamics import NEAR_EDGE
from jaxfrac.runtime.status import Status
from jaxfrac.selection.trials import Trial

# Past this modulus a root of the noise stands in for memory.
_NEAR_UNIT_ROOT = 0.9
# Such a reading must win a 1% test, and so must a fit that is in doubt.
_HANDICAP = 6.6
# Beside an autoregression, negative memory mostly makes room for it. This much costs one.
_NEGATIVE = 0.2


def _roots(trial: Trial) -> np.ndarray:
    noise = trial.model.noise
    return (
        inverse_roots(noise, np.asarray(trial.point.tau))
        if isinstance(noise, ARMA)
        else np.zeros(0)
    )


def has_failed(trial: Trial) -> bool:
    return trial.padded.status not in (Status.OK, Status.SINGULAR, Status.NOT_CONVERGED)


def is_near_unit_root(trial: Trial) -> bool:
    return bool((np.abs(_roots(trial)) > _NEAR_UNIT_ROOT).any())


def _penalty(trial: Trial, n: int) -> float:
    """Hannan and Quinn's, with the small-sample correction of AICc. A frequency is the best of
    many, so it costs log n; and twice that with a wave, which has a peak at every ordinate."""
    roots, candidate = _roots(trial), trial.candidate
    # A sharp complex pair of roots has picked a frequency, just as a cycle does.
    sharp = bool(roots[np.abs(roots) > NEAR_EDGE].imag.any())
    each, count = max(2 * math.log(math.log(n)), 2), trial.parameters
    ordinary = each * (count * n / (n - count - 1) - candidate.cycles)
    return ordinary + math.log(n) * (candidate.cycles * (1 + candidate.cycle_waves) + sharp)


def _doubts(trial: Trial) -> float:
    found, noise = trial.padded, trial.model.noise
    doubts = _HANDICAP * (is_near_unit_root(trial) + bool(found.status or found.on_boundary))
    if not (isinstance(noise, ARMA) and noise.p):
        return doubts
    memory = memory_at_poles(trial.model.filter, np.asarray(trial.point.memory)[None])
    return doubts + float(((memory.clip(max=0) / _NEGATIVE) ** 2).sum())


def _restriction(trial: Trial) -> float:
    """What restricting adds to minus twice the log-likelihood, up to a constant that depends on the
    regressors. It is minus the log determinant of their coefficients' covariance."""
    count = len(trial.padded.beta)
    covariance = np.asarray(trial.padded.covariance)[0, -count - 1 : -1, -count - 1 : -1]
    used = np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0)
    return -float(np.linalg.slogdet(covariance[np.ix_(used, used)])[1])


@dataclass
class Judge:
    """Gives the trials of one series of n observations their criterion.

    The ordinary likelihood favours too little memory once there are regressors, and the restricted
    one cannot compare different regressors. So a step that changes the regressors or the scale is
    judged by the first, and any other by the second.
    """

    n: int
    _constants: dict[Hashable, float] = field(default_factory=dict)

    def __call__(self, trial: Trial, parent: Trial | None) -> Trial:
        if has_failed(trial):
            return trial
        at, restriction = trial.candidate, _restriction(trial)
        terms = at.logs, at.trend, at.dummies, at.harmonics, at.cycles * at.cycle_waves
        inherited = parent.adjustment if parent else 0.0
        adjustment = restriction + self._constants.setdefault(terms, inherited - restriction)
        criterion = adjustment - 2 * float(trial.padded.loglik) + _penalty(trial, self.n)
        return replace(trial, criterion=criterion + _doubts(trial), adjustment=adjustment)
