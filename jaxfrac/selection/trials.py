"""Fitting candidates to one series. All of them share two compiled programs, one with room for
cycles and one without, because each is padded to the fullest model of the menu."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxfrac.data.exog import Aligned
from jaxfrac.data.series import Series
from jaxfrac.estimation.estimator import Estimates, Estimator
from jaxfrac.estimation.optimise import Climbing
from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Described
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.filter import first_lag, pieces, unknown_cycles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.arma import ARMA, padded_to
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.prepare import prepare
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.batching import SMALL, Batched, map_batch
from jaxfrac.runtime.pytrees import record
from jaxfrac.selection.menu import Candidate, Menu
from jaxfrac.selection.nesting import Nesting, placing


@record
class _Smoothing(Restricted):
    """With gaps the one-step errors take further work, and the regression's residuals will do."""

    def describe(self, sample: Sample, point: Point) -> Described:
        described = Restricted.describe(self, sample, point)
        return described._replace(innovations=described.regression.residuals)


_ESTIMATOR = Estimator(_Smoothing, Climbing())


class Layout(NamedTuple):
    """A candidate as the shared kernel takes it, and the way back to its own parameters."""

    equation: Equation
    rows: int
    own: Nesting


@functools.lru_cache(4096)
def _layout(menu: Menu, candidate: Candidate, exog: int) -> Layout:
    """The regressors are the fixed terms, `exog`, padding, and last the moving waves."""
    model, fullest = menu.model(candidate), menu.fullest(candidate.cycles > 0)
    large, k = menu.model(fullest), len(model.filter)
    filter, places = pieces(model.filter), np.arange(k)
    if menu.filter is None:
        places[k - candidate.cycles :] += len(large.filter) - fullest.cycles - k + candidate.cycles
        filter = filter.padded(places, len(large.filter), fullest.cycles)
    noise = dynamics_of(model.noise)
    if isinstance(model.noise, ARMA) and isinstance(large.noise, ARMA) and menu.noise is None:
        noise = padded_to(model.noise, large.noise)
    # Dummies take the place of the first period's harmonics.
    widest = fullest._replace(harmonics=(0, *fullest.harmonics[1:])) if fullest.dummies else fullest
    rows, terms = len(regressors_of(menu.model(widest))) + exog, regressors_of(model)
    first, moving = rows - 2 * fullest.cycles, 2 * terms.moving
    fixed = len(terms) - moving
    kept = np.r_[:fixed, first : first + moving, fixed : fixed + exog]
    own = Nesting(
        placing(places, filter.factors).T,
        np.eye(fullest.cycles, candidate.cycles),
        placing(np.flatnonzero(noise.in_use), noise.size).T,
        placing(kept, rows).T,
    )
    equation = Equation(filter, noise)
    if fullest.cycles:
        in_use = (np.arange(fullest.cycles) < terms.moving).astype(float)
        equation = replace(equation, first_wave=np.array(first, np.int32), waves_in_use=in_use)
    return Layout(equation, rows, own)


def _longest_first(own: Nesting, frequencies: np.ndarray, fixed: int, waves: int) -> Nesting:
    """The way back, with the cycles in the order of their frequencies. Their `waves` come after
    the `fixed` terms."""
    order = np.argsort(frequencies @ own.frequencies)
    factors, terms = np.arange(own.memory.shape[1]), np.arange(own.beta.shape[1])
    factors[-len(order) :] = factors[-len(order) :][order]
    terms[fixed : fixed + 2 * waves] = (fixed + 2 * order[:waves, None] + np.arange(2)).ravel()
    return Nesting(own.memory[:, factors], own.frequencies[:, order], own.noise, own.beta[:, terms])


@dataclass(frozen=True)
class Trial:
    """A candidate's fit. The likelihood is that of the data in its own units.

    Attributes:
        padded: The estimates as the kernel gave them, which `own` takes to the model's parameters.
        parameters: How many there are, the variance included.
        criterion: Lower is better. It is infinite until it is judged, and if the fit failed.
        adjustment: The part of it that comes from restricting the likelihood.
    """

    candidate: Candidate
    model: Model
    padded: Estimates
    own: Nesting
    parameters: int
    criterion: float = math.inf
    adjustment: float = 0.0

    @property
    def point(self) -> Point:
        return self.own.point(self.padded.point)

    @property
    def estimates(self) -> Estimates:
        return self.own.estimates(self.padded)


class Fitter:
    """Fits candidates to one series, which has no padding and may have gaps."""

    def __init__(self, menu: Menu, series: Series, exog: Aligned) -> None:
        self.menu, self.n = menu, int(series.labels.observed)
        # As a batch of one, a constant series gets a status and not an error.
        batch = Series(np.asarray(series.raw)[None], replace(series.labels, shape=(1,)))
        self._data = prepare(batch, Model("1-L", trend="n"), exog, gaps=True)
        self._exog, self._y = self._data.arguments.z.value, self._data.arguments.y.value[0]
        self.length = series.labels.longest

    @functools.cached_property
    def _logs(self) -> np.ndarray:
        inside = np.arange(len(self._y)) < self.length
        return np.log(np.where(inside, self._y, 1))

    def _size(self, model: Model) -> int:
        dynamics = len(model.filter) + len(unknown_cycles(model.filter)) + model.noise.size
        return dynamics + len(regressors_of(model)) + len(self._exog) + 1

    def needs(self, candidate: Candidate) -> int:
        """The fewest observations for which it is worth trying."""
        model = self.menu.model(candidate)
        return max(self._size(model) * 3 // 2 + 2, self._size(model) + first_lag(model.filter) + 2)

    def __call__(self, candidate: Candidate, start: Point) -> Trial:
        """Climb from a point in the candidate's own parameters."""
        model, exog = self.menu.model(candidate), len(self._exog)
        (equation, rows, own), terms = _layout(self.menu, candidate, exog), regressors_of(model)
        fixed, z = len(terms) - 2 * terms.moving, np.zeros((rows, len(self._y)))
        z[:fixed], z[fixed : fixed + exog] = terms.rows(len(self._y))[:fixed], self._exog
        k, cycles = equation.filter.factors, len(equation.filter.unknown)
        origin = Point(np.zeros(k), np.ones(cycles), np.zeros(equation.noise.size))
        space = Space(equation.noise, origin, tuple((i,) for i in range(k)), (), cycles > 0)
        frequencies = np.r_[start.frequencies, np.ones(cycles - candidate.cycles)]
        arguments = (
            self._logs if candidate.logs else self._y,
            z,
            self._data.arguments.window.value,
            replace(equation, gaps=self._data.equation.gaps),
            space,
            Point(own.memory @ start.memory, frequencies, own.noise @ start.tau),
            None,
        )
        # There will be many fits, which repay the wait for optimised code.
        found = map_batch(_ESTIMATOR, *map(Batched, arguments), cost=SMALL + 1)
        if candidate.logs:
            found = found._replace(loglik=found.loglik - np.nansum(self._logs))
        if self.menu.filter is None and candidate.cycles > 1:
            own = _longest_first(own, np.asarray(found.point.frequencies), fixed, terms.moving)
        parameters = self._size(model) - own.beta.shape[1] + int(found.rank)
        return Trial(candidate, model, found, own, parameters)

    def innovations(self, trial: Trial) -> np.ndarray:
        """With gaps, their means given the whole series."""
        return np.asarray(trial.padded.innovations)[: self.length]
