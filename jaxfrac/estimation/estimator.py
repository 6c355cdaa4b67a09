"""The kernel of a fit: find the maximum, then say what is known there."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.covariance import uncertainty
from jaxfrac.estimation.optimise import Climbing, Solution
from jaxfrac.estimation.penalty import bias_adjustment
from jaxfrac.estimation.search import Peaks, climb, search, second_peak
from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.describe import BOUNDARY, PRESSING
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.sample import Sample, unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import diagonal
from jaxfrac.runtime.status import Status, first_failure


class Estimates(NamedTuple):
    """In the data's units, and with any padding of the noise and the regressors still in.

    Attributes:
        covariance: From the information, then the sandwich; over d, the noise, beta and sigma2.
        stderr: Likewise.
        rival: The second peak, which lies `gap` below the first.
        pilot: The memory that a piloted likelihood started from.
        tilt: What was added to the score of each memory, if anything was.
        rank: The number of regressors that are not collinear.
    """

    point: Point
    beta: Array
    sigma2: Array
    covariance: Array
    stderr: Array
    loglik: Array
    innovations: Array | None
    rival: Point
    gap: Array
    pilot: Array | None
    tilt: Array | None
    converged: Array
    on_boundary: Array
    status: Array
    nobs: Array
    rank: Array


class _Found(NamedTuple):
    space: Space
    likelihood: Likelihood
    peaks: Peaks
    converged: jax.Array
    pilot: Array | None = None
    #: The estimate, if offsetting its bias has moved it from the best peak.
    adjusted: Point | None = None


@dataclass(frozen=True)
class Estimator:
    """A fit with its options settled."""

    likelihood: type[Likelihood]
    climbing: Climbing
    #: Whether to return the innovations, which take as much memory as the data.
    with_innovations: bool = True
    #: Whether to offset the bias of the memory.
    adjusts_bias: bool = False

    def __call__(
        self,
        y: jax.Array,
        z: jax.Array,
        window: Window,
        equation: Equation,
        space: Space,
        start: Point | None,
        prefilter: Array | None,
    ) -> Estimates:
        sample = unfiltered(y, z, window, equation)
        if self.likelihood.piloted:
            found = self._after_pilot(sample, space, start, prefilter)
        else:
            found = self._maximise(space, self.likelihood.of(sample), start)
        if self.adjusts_bias:
            found = self._with_bias_adjusted(found)
        estimates = _report(sample, found)
        return estimates if self.with_innovations else estimates._replace(innovations=None)

    def _maximise(self, space: Space, likelihood: Likelihood, start: Point | None) -> _Found:
        """From `start`, or else by a global search."""
        if start is None and space.size:
            peaks = search(space, likelihood, self.climbing)
        else:
            x = space.coordinates(start or space.origin)
            peaks = climb(space, likelihood, x[None], self.climbing)
        return _Found(space, likelihood, peaks, peaks.best.converged)

    def _with_bias_adjusted(self, found: _Found) -> _Found:
        """Climb again from the best peak, with the score adjusted as it is there."""
        space, likelihood, peaks = found.space, found.likelihood, found.peaks
        unknown = list(likelihood.sample.equation.filter.unknown)
        known = space.basis[~space.basis[:, unknown].any(1)]
        space = replace(space, tilt=bias_adjustment(likelihood, peaks.point, known))
        again = climb(space, likelihood, peaks.best.x[None], self.climbing)
        converged = found.converged & again.best.converged
        return found._replace(space=space, adjusted=again.point, converged=converged)

    def _after_pilot(
        self, sample: Sample, space: Space, start: Point | None, prefilter: Array | None
    ) -> _Found:
        """The conditional estimate gives the frequencies, and the memory if that is not given."""
        pilot, converged = space.origin, jnp.array(True)
        if prefilter is None or space.cycles:
            # Estimating a mean raises the peak at which the noise stands in for memory.
            kind = Restricted if space.penalised and space.noise.size else Conditional
            first = self._maximise(space, kind.of(sample), start)
            pilot, converged = first.peaks.point, first.converged
        if prefilter is None:
            start = pilot
        else:
            pilot = pilot._replace(shift=prefilter)
        likelihood = self.likelihood.of(sample, pilot)
        found = self._maximise(space.with_frequencies_of(pilot), likelihood, start)
        return found._replace(converged=found.converged & converged, pilot=pilot.shift)


def report_at(
    sample: Sample, space: Space, likelihood: Likelihood, point: Point, converged: jax.Array
) -> Estimates:
    """What is known at a maximum that was found elsewhere."""
    only = Solution(space.coordinates(point), jnp.zeros(()), converged)
    peaks = Peaks(point, only, Solution(*(field[None] for field in only)))
    return _report(sample, _Found(space, likelihood, peaks, converged))


def _report(sample: Sample, found: _Found) -> Estimates:
    space, likelihood, peaks, converged, pilot, adjusted = found
    point, scale = adjusted or peaks.point, sample.scale
    described = likelihood.describe(sample, point)
    (loglik, sigma2, terms), gaps = described.maximum, sample.equation.gaps
    errors, innovations = uncertainty(space, likelihood, point, described), described.innovations
    degenerate = described.sample.is_fitted_by(described.sample.regression())
    rival, gap = second_peak(space, peaks, jnp.asarray(likelihood.count))
    on_boundary = (jnp.abs(space.noise.position(point.tau)) > BOUNDARY).any()
    if sample.equation.roots is not None:
        on_boundary |= (sample.equation.roots.memory(point.memory) > PRESSING).any()
    blank = jnp.where(degenerate, jnp.nan, 1.0)
    point, rival = jax.tree.map(lambda value: value * blank, (point, rival))
    return Estimates(
        point=point,
        beta=described.estimate.beta[gaps:] * scale * blank,
        sigma2=sigma2 * scale**2 * blank,
        covariance=errors.covariance * blank,
        stderr=errors.stderr * blank,
        loglik=(loglik - terms * jnp.log(scale)) * blank,
        innovations=None if innovations is None else innovations * scale * blank,
        rival=rival,
        gap=gap * blank,
        pilot=pilot,
        tilt=space.tilt,
        converged=converged & ~degenerate,
        on_boundary=on_boundary,
        status=first_failure(
            (degenerate, Status.DEGENERATE),
            (~jnp.isfinite(loglik), Status.NOT_FINITE),
            (~converged, Status.NOT_CONVERGED),
            (errors.singular, Status.SINGULAR),
        ),
        nobs=jnp.asarray(described.sample.observed).astype(int),
        rank=(diagonal(described.estimate.root)[gaps:] > 0).sum(),
    )
