"""The likelihood of all of a fit's parameters, and its peaks.

An interval is the range of a quantity over the region where the log-likelihood, without the penalty
on persistent noise, is high enough. That region can have a piece around each peak.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxfrac.estimation.optimise import Climbing, Solution, descend
from jaxfrac.estimation.scan import trading_memory
from jaxfrac.estimation.space import Space, loss_at
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.whittle import Whittle
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.sample import unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, pick
from jaxfrac.runtime.linalg import inverse_root

#: The most places that a region is explored from: the estimate, and the highest other peaks.
PLACES = 4
# Two peaks that differ by less than this in every parameter belong to one piece.
_DISTINCT = 0.1
_CLIMBING = Climbing(max_steps=60, digits=0.27)


class Reading(NamedTuple):
    """One model's estimates for one series.

    Attributes:
        rival: Another peak that the fit came across.
        prefilter: That of the Whittle likelihood.
        tilt: As in `Space`.
        regressors: One for each that the model uses, and zero for the rest; None if it uses all.
    """

    estimate: Point
    rival: Point
    prefilter: Array | None = None
    tilt: Array | None = None
    regressors: Array | None = None


@dataclass(frozen=True)
class Region:
    """A likelihood in coordinates v: those of `space`, then the errors of the coefficients and the
    logarithm of the variance's error. Both errors are measured from the best values at that point
    of `space`, so they are zero along any profile that does not ask about them. Unknown frequencies
    stay at their estimates.

    Attributes:
        to_coefficients: From the likelihood's coefficients to the model's, in the data's units.
    """

    space: Space
    likelihood: Likelihood
    to_coefficients: jax.Array

    @staticmethod
    def of(
        kind: type[Likelihood],
        y: jax.Array,
        z: jax.Array,
        window: Window,
        equation: Equation,
        space: Space,
        reading: Reading,
    ) -> "Region":
        estimate, gaps = reading.estimate, equation.gaps
        z = equation.tuned(z, estimate.frequencies)
        z = z if reading.regressors is None else z * reading.regressors[:, None]
        sample = unfiltered(y, z, window, replace(equation, first_wave=None))
        return Region(
            replace(space, origin=estimate, tilt=reading.tilt),
            kind.of(sample, estimate._replace(shift=reading.prefilter)),
            kind.coefficient_basis(sample)[gaps:, gaps:] * sample.scale,
        )

    @property
    def count(self) -> Array:
        return self.likelihood.count

    def coordinates(self, point: Point) -> jax.Array:
        """Those of the point, with the best coefficients and variance."""
        return jnp.pad(self.space.exact_coordinates(point), (0, len(self.to_coefficients) + 1))

    def point(self, v: jax.Array) -> Point:
        return self.space.point(v[: self.space.size])

    def loss_and_parameters(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Minus the log-likelihood over `count`; and d, the noise, beta and sigma2 in a vector."""
        sample, point = self.likelihood.sample, self.point(v)
        x, errors, log_ratio = v[: self.space.size], v[self.space.size : -1], v[-1]
        best, gaps = self.likelihood.concentrated(point), sample.equation.gaps
        excess = (log_ratio + (1 + errors @ errors) * jnp.exp(-log_ratio) - 1) / 2
        spread = best.root[gaps:, gaps:] * jnp.sqrt(best.sigma2 * self.count)
        beta = self.to_coefficients @ (best.beta[gaps:] + spread @ errors)
        sigma2 = best.sigma2 * jnp.exp(log_ratio) * sample.scale**2
        parameters = jnp.concatenate([point.memory, point.tau, beta, sigma2[None]])
        return self.space.objective(x, best.loss, self.count) + excess, parameters

    def curvature(self, v: jax.Array, gradient: jax.Array) -> jax.Array:
        """Roughly the Hessian of the loss, which has this gradient."""
        blocks = [jnp.eye(len(self.to_coefficients)), jnp.full((1, 1), 0.5)]
        if self.space.size:
            x, slope = v[: self.space.size], gradient[: self.space.size]
            bounds = jnp.diag(self.space.curvature_of_bounds(x, slope))
            blocks.insert(0, self.likelihood.curvature(self.space.point, x) + bounds)
        return jnp.asarray(block_diag(*blocks))


class Landscape(NamedTuple):
    """What is known of a likelihood around a fit. Heights are log-likelihoods, less that of the
    best noise at the estimated memory.

    Attributes:
        places: The estimate, then the highest other peaks, along a first axis.
        heights: Theirs; minus infinity where there is no further peak.
        covariances: Of d and the noise at each place, from the expected information.
        highest: The highest peak, which is where a fit without the penalty would end.
        gain: How much higher that is than the estimate.
        reference: The loss that has a height of zero.
    """

    places: Point
    heights: Array
    covariances: Array
    highest: Point
    gain: Array
    reference: Array


def _starts(region: Region, reading: Reading) -> tuple[jax.Array, jax.Array]:
    """The estimate twice, its rival, and each way in which the noise could trade with the memory;
    and which of them are worth a climb."""
    space, likelihood = region.space, region.likelihood
    estimate, filter = reading.estimate, likelihood.sample.equation.filter
    x, rival = space.coordinates(estimate), space.coordinates(reading.rival)
    rows, flags = (
        [jnp.stack([x, x, rival])],
        [jnp.array([True, True, jnp.abs(rival - x).max() > _DISTINCT])],
    )
    if not space.held:
        angles = filter.angles(estimate.frequencies) / filter.stride
        noises, worthwhile = space.noise.other_readings(x[space.noise_part], angles)
        spectral = Whittle.of_periodogram(likelihood.sample, x, estimate.frequencies)
        traded, near = trading_memory(
            space, likelihood, x, noises, spectral.weights, spectral.gains
        )
        cancelling, possible = space.with_other_noise(x)
        rows, flags = [*rows, traded, cancelling], [*flags, worthwhile & near, possible]
    return jnp.concatenate(rows), jnp.concatenate(flags)


def _climbs(region: Region, starts: jax.Array, worthwhile: jax.Array) -> tuple[Point, jax.Array]:
    """Where each climb ends, and its loss. The first holds the memory at its estimate."""
    likelihood = region.likelihood

    def one(start: jax.Array, active: jax.Array, held: jax.Array) -> tuple[Point, jax.Array]:
        assert region.space.projector is not None
        space = replace(region.space, projector=jnp.where(held, 0, region.space.projector))

        def climb() -> Solution:
            return descend(
                lambda x: jax.value_and_grad(loss_at)(x, (space, likelihood)),
                start,
                likelihood.curvature(space.point, start),
                _CLIMBING,
                active,
            )

        found = jax.lax.cond(active, climb, lambda: Solution(start, start[0] + jnp.inf, active))
        return space.point(found.x), jnp.where(jnp.isnan(found.value), jnp.inf, found.value)

    points, losses = jax.lax.map(
        lambda job: one(*job), (starts, worthwhile, np.arange(len(starts)) == 0)
    )
    return points, losses


def _distinct(estimate: Point, peaks: Point, losses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The numbers and the losses of the highest peaks that differ from the estimate and from each
    other."""
    values = jnp.hstack([peaks.memory, peaks.tau])

    def beyond(place: jax.Array, losses: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(values - place).max(1) > _DISTINCT, losses, jnp.inf)

    def take(left: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        return beyond(values[left.argmin()], left), (left.argmin(), left.min())

    left = beyond(jnp.concatenate([estimate.memory, estimate.tau]), losses)
    return jax.lax.scan(take, left, length=PLACES - 1)[1]


def _covariance(region: Region, point: Point) -> jax.Array:
    def point_at(x: jax.Array) -> Point:
        return region.space.point(x, natural=True)

    x = region.space.coordinates(point, natural=True)
    root = inverse_root(region.likelihood.curvature(point_at, x) * region.count)
    moves: jax.Array = jax.jacfwd(lambda x: jnp.append(point_at(x).memory, point_at(x).tau))(x)
    return moves @ root @ (moves @ root).T


@dataclass(frozen=True)
class Survey:
    """The kernel that finds a `Landscape`, for a fit that estimated some of its noise."""

    likelihood: type[Likelihood]

    def __call__(
        self,
        y: jax.Array,
        z: jax.Array,
        window: Window,
        equation: Equation,
        space: Space,
        reading: Reading,
        is_chosen: jax.Array,
    ) -> Landscape:
        """Other peaks are looked for only if this reading `is_chosen`."""
        region, estimate = (
            Region.of(self.likelihood, y, z, window, equation, space, reading),
            reading.estimate,
        )
        starts, worthwhile = _starts(region, reading)
        peaks, losses = _climbs(
            region, starts, worthwhile & (is_chosen | (np.arange(len(starts)) == 0))
        )
        x = region.space.exact_coordinates(estimate)
        own = loss_at(x, (region.space, region.likelihood))
        reference, free = jnp.minimum(own, losses[0]), losses.at[0].set(jnp.inf)
        numbers, others = _distinct(estimate, peaks, free)
        places = jax.tree.map(
            lambda first, rest: jnp.vstack([first[None], rest[numbers]]), estimate, peaks
        )
        return Landscape(
            places,
            (reference - jnp.append(own, others)) * region.count,
            jax.lax.map(lambda point: _covariance(region, point), places),
            pick(peaks, free.argmin()),
            (own - free.min()) * region.count,
            reference,
        )
