"""Fitting candidates to one series. Each is padded to the fullest model of the menu, with room for
cycles or without, so that they share their compiled code."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxfrac.data.exog import Aligned
from jaxfrac.data.series import Series
from jaxfrac.estimation.estimator import Estimates
from jaxfrac.estimation.space import Limits
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.filter import first_lag, memory_loadings, pieces, unknown_cycles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.arma import ARMA, inverse_roots, padded_to
from jaxfrac.model.noise.dynamics import dynamics_of
from jaxfrac.model.prepare import prepare
from jaxfrac.runtime.batching import SMALL, Batched, map_batch
from jaxfrac.runtime.blocks import round_up
from jaxfrac.runtime.status import Status
from jaxfrac.selection.kernels import Summit, report, summit
from jaxfrac.selection.menu import Candidate, Menu
from jaxfrac.selection.nesting import Nesting, placing


class Layout(NamedTuple):
    """A candidate as the shared kernel takes it, and the way back to its own parameters."""

    equation: Equation
    rows: int
    own: Nesting


@functools.lru_cache(4096)
def _layout(menu: Menu, candidate: Candidate, exog: int, cycles: bool) -> Layout:
    """The regressors are the fixed terms, `exog`, padding, and last the moving waves."""
    model, fullest = menu.model(candidate), menu.fullest(cycles)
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


@functools.lru_cache(4096)
def _limits(menu: Menu, candidate: Candidate, exog: int) -> Limits:
    """The menu's range for the memory at each frequency. Rows of zeros keep their number the same
    for every candidate."""
    to_padded = _layout(menu, candidate, exog, candidate.cycles > 0).own.memory
    loadings = np.unique(memory_loadings(menu.model(candidate).filter), axis=0) @ to_padded.T
    spare = max(round_up(len(loadings)), 2 * len(to_padded)) - len(loadings)
    return Limits(np.pad(loadings, [(0, spare), (0, 0)]), *map(np.array, menu.memory_range))


def fewest_observations(model: Model, exog: int) -> int:
    """How many a model needs to be worth trying."""
    size = _parameters(model, exog)
    return max(size * 3 // 2 + 2, size + first_lag(model.filter) + 2)


def _parameters(model: Model, exog: int) -> int:
    dynamics = len(model.filter) + len(unknown_cycles(model.filter)) + model.noise.size
    return dynamics + len(regressors_of(model)) + exog + 1


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's fit, in its own parameters. The likelihood is that of the data in its own
    units, and `parameters` counts the variance too."""

    candidate: Candidate
    model: Model
    summit: Summit
    parameters: int

    @property
    def point(self) -> Point:
        return self.summit.point

    @functools.cached_property
    def has_failed(self) -> bool:
        return int(self.summit.status) not in (Status.OK, Status.NOT_CONVERGED)

    @functools.cached_property
    def roots(self) -> np.ndarray:
        """The inverse roots of the noise, if it is ARMA."""
        noise, tau = self.model.noise, np.asarray(self.point.tau)
        return inverse_roots(noise, tau) if isinstance(noise, ARMA) else np.zeros(0)


def _longest_first(point: Point) -> Point:
    """With the cycles, which are the last factors, in the order of their frequencies."""
    order, known = np.argsort(point.frequencies), len(point.memory) - len(point.frequencies)
    memory = point.memory[np.r_[:known, known + order]]
    return Point(memory, np.asarray(point.frequencies)[order], point.tau)


class Fitter:
    """Fits candidates to one series, which has no padding and may have gaps. It is `alone` if it
    is not part of a batch."""

    def __init__(self, menu: Menu, series: Series, exog: Aligned, alone: bool) -> None:
        self._alone = alone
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

    def needs(self, candidate: Candidate) -> int:
        """The fewest observations for which it is worth trying."""
        return fewest_observations(self.menu.model(candidate), len(self._exog))

    def _arguments(
        self, candidate: Candidate, point: Point, cycles: bool
    ) -> tuple[list[Batched], Nesting]:
        """Those of a kernel, which has room for `cycles` or not; and the way back."""
        exog, terms = len(self._exog), regressors_of(self.menu.model(candidate))
        equation, rows, own = _layout(self.menu, candidate, exog, cycles)
        fixed, z = len(terms) - 2 * terms.moving, np.zeros((rows, len(self._y)))
        z[:fixed], z[fixed : fixed + exog] = terms.rows(len(self._y))[:fixed], self._exog
        spare = np.ones(len(equation.filter.unknown) - candidate.cycles)
        arguments = (
            self._logs if candidate.logs else self._y,
            z,
            self._data.arguments.window.value,
            replace(equation, gaps=self._data.equation.gaps),
            Point(
                own.memory @ point.memory, np.r_[point.frequencies, spare], own.noise @ point.tau
            ),
        )
        return list(map(Batched, arguments)), own

    def _cost(self, cycles: bool) -> int:
        """Many calls repay the wait for optimised code, but few lone series get as far as
        cycles."""
        return self._data.cost + (0 if self._alone and cycles else SMALL)

    def __call__(self, candidate: Candidate, start: Point) -> Trial:
        """Climb from a point in the candidate's own parameters."""
        model = self.menu.model(candidate)
        arguments, own = self._arguments(candidate, start, candidate.cycles > 0)
        limits = _limits(self.menu, candidate, len(self._exog)) if self.menu.penalised else None
        found = map_batch(
            summit, *arguments, Batched(limits), cost=self._cost(candidate.cycles > 0)
        )
        point = own.point(found.point)
        found = found._replace(
            point=_longest_first(point) if self.menu.filter is None else point,
            loglik=found.loglik - (np.nansum(self._logs) if candidate.logs else 0),
            residuals=found.residuals[: self.length],
        )
        parameters = _parameters(model, len(self._exog)) - own.beta.shape[1] + int(found.rank)
        return Trial(candidate, model, found, parameters)

    def reports(self, trials: list[Trial]) -> list[Estimates]:
        """All that a fit says of each."""
        cycles, reports = any(trial.candidate.cycles for trial in trials), []
        for trial in trials:
            arguments, own = self._arguments(trial.candidate, trial.point, cycles)
            converged = Batched(np.bool_(trial.summit.status != Status.NOT_CONVERGED))
            found = own.estimates(map_batch(report, *arguments, converged, cost=self._cost(cycles)))
            reports.append(
                found._replace(
                    loglik=np.where(np.isnan(found.loglik), np.nan, trial.summit.loglik)[()]
                )
            )
        return reports
