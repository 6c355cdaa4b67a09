"""Estimates for one model, written as those for a larger one."""

import functools
from typing import NamedTuple

import numpy as np

from jaxfrac.estimation.estimator import Estimates
from jaxfrac.model.equation import Point
from jaxfrac.model.filters.filter import Filter, factors_of, memory_loadings, poles, unknown_cycles
from jaxfrac.model.filters.weights import log_gains
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.runtime.pytrees import Array


class Nesting(NamedTuple):
    """A matrix for each kind of parameter, which takes a row of old values to new ones."""

    memory: np.ndarray
    frequencies: np.ndarray
    noise: np.ndarray
    beta: np.ndarray

    def point(self, old: Point) -> Point:
        """Return the point in the larger model, where a new cycle has no memory or frequency."""
        cycles = np.where(self.frequencies.any(0), old.frequencies @ self.frequencies, np.nan)
        return Point(old.memory @ self.memory, cycles, old.tau @ self.noise)

    def estimates(self, old: Estimates) -> Estimates:
        """Return the estimates in the larger model, whose new parameters are zero with no error."""
        from scipy.linalg import block_diag

        matrix = block_diag(self.memory, self.noise, self.beta, 1)
        unknown = np.isinf(old.stderr) @ (matrix != 0)
        finite = np.nan_to_num(old.covariance, nan=np.nan, posinf=0)
        covariance = matrix.T @ finite @ matrix
        diagonal = np.arange(matrix.shape[1])
        covariance[:, diagonal, diagonal] += np.where(unknown, np.inf, 0)
        # Only memory is ever combined, and the other variances may have overflowed.
        stderr = np.where(unknown, np.inf, np.nan_to_num(old.stderr, nan=np.nan, posinf=0) @ matrix)
        k = self.memory.shape[1]
        stderr[:, :k] = np.sqrt(np.maximum(covariance[:, diagonal[:k], diagonal[:k]], 0))
        moved = old._replace(point=self.point(old.point), rival=self.point(old.rival))
        return moved._replace(beta=old.beta @ self.beta, covariance=covariance, stderr=stderr)


def selection_matrix(places: Array | list[int], size: int) -> np.ndarray:
    """Return the matrix that puts a row's values at these places in one of this size."""
    return np.eye(size).take(np.asarray(places, int), 0)


@functools.lru_cache(256)
def memory_map(old: Filter, new: Filter) -> np.ndarray:
    """Return the memory of the new factors that comes nearest to that of the old. It is exact if
    those are products of these. Cycles of unknown frequency are matched in their order."""
    if old == new:
        return np.eye(len(old))
    grid = np.pi * np.random.default_rng(0).random(512)
    ours, theirs = (log_gains(factors_of(filter), grid) for filter in (old, new))
    matrix = (ours @ np.linalg.pinv(theirs)).round(9)
    for row, column in zip(unknown_cycles(old), unknown_cycles(new), strict=False):
        matrix[row, column] = 1
    return np.asarray(matrix)


def _memory_back(large: Filter, small: Filter) -> np.ndarray:
    """Return the matrix from a row of the larger filter's memory to the nearest one of the smaller.
    It keeps the long-run memory exactly, and matches cycles of unknown frequency in their order."""
    nested, loadings = memory_map(small, large), memory_loadings(large).T.copy()
    loadings[:, np.flatnonzero(poles(large) == 0)] *= 1e6
    return np.asarray((loadings @ np.linalg.pinv(nested @ loadings)).round(8))


def back_from(large: Model, small: Model, exog: int) -> np.ndarray:
    """Return the matrix that takes a column of the larger model's d, noise, beta and sigma2 to the
    nearest one of the smaller. What that model lacks is dropped."""
    from scipy.linalg import block_diag

    way = nesting(small, large, exog)
    memory = _memory_back(large.filter, small.filter).T
    return np.asarray(block_diag(memory, way.noise, way.beta, 1))


def _terms(model: Model, exog: int) -> list[object]:
    return [*regressors_of(model).names, *range(exog)]


@functools.lru_cache(1024)
def nesting(small: Model, large: Model, exog: int) -> Nesting:
    """Return how one model lies in a larger one. `exog` counts the user's regressors."""
    terms, noise = _terms(large, exog), large.noise.names
    cycles = [len(unknown_cycles(model.filter)) for model in (small, large)]
    of_noise = selection_matrix([noise.index(name) for name in small.noise.names], len(noise))
    of_beta = selection_matrix([terms.index(name) for name in _terms(small, exog)], len(terms))
    memory = memory_map(small.filter, large.filter)
    return Nesting(memory, np.eye(cycles[0], cycles[1]), of_noise, of_beta)
