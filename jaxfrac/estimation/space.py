"""The parameters that an optimiser may move, and maximising a likelihood over them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.optimise import Solution, as_minimiser, descend
from jaxfrac.likelihood.base import Likelihood, Point
from jaxfrac.model.model import Model

Directions = tuple[tuple[int, ...], ...]


def incidence(directions: Directions, factors: int) -> np.ndarray:
    """A row for each direction, with ones for the factors that move together along it."""
    matrix = np.zeros((len(directions), factors))
    for row, moving in zip(matrix, directions, strict=True):
        row[list(moving)] = 1
    return matrix


@dataclass(frozen=True)
class Space:
    """A vector x has the moves of the memory, then the noise, then the frequencies.

    Attributes:
        directions: The groups of factors whose memory is estimated, one parameter a group.
        held: The noise parameters that are not estimated.
        cycles: Whether the unknown frequencies are estimated.
    """

    model: Model
    directions: Directions = ()
    held: tuple[int, ...] = ()
    cycles: bool = False

    @property
    def basis(self) -> np.ndarray:
        return incidence(self.directions, len(self.model.filter))

    @property
    def free_noise(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.model.noise.size), self.held)

    @property
    def size(self) -> int:
        cycles = self.cycles * len(self.model.filter._unknown)
        return len(self.directions) + len(self.free_noise) + cycles

    def point(self, origin: Point, x: jax.Array, natural: bool = False) -> Point:
        """The parameters at x. Unless it is `natural`, any x gives valid noise."""
        ends = len(self.directions), len(self.directions) + len(self.free_noise)
        moves, tau, cycles = x[: ends[0]], x[ends[0] : ends[1]], x[ends[1] :]
        if self.held:
            # Partial autocorrelations cannot hold one coefficient still; `loss` guards the range.
            tau = origin.tau.at[self.free_noise].set(tau)
        elif not natural:
            tau = self.model.noise._constrain(tau)
        shift = origin.shift + moves @ self.basis if self.directions else origin.shift
        return Point(shift, cycles if self.cycles else origin.frequencies, tau)

    def coordinates(self, origin: Point, point: Point, natural: bool = False) -> jax.Array:
        """The inverse of `point`."""
        parts = []
        if self.directions:
            parts.append(self.basis @ (point.shift - origin.shift) / self.basis.sum(1))
        plain = self.held or natural
        parts.append(
            point.tau[self.free_noise] if plain else self.model.noise._unconstrain(point.tau)
        )
        return jnp.concatenate([*parts, point.frequencies] if self.cycles else parts)

    def loss(self, x: jax.Array, data: tuple[Likelihood, Point]) -> jax.Array:
        likelihood, origin = data
        point = self.point(origin, x)
        if not self.held:
            return likelihood.loss(point)
        valid = (jnp.abs(self.model.noise._position(point.tau)) <= 1).all()
        return jnp.where(valid, likelihood.loss(point), jnp.inf)

    def guess(self, likelihood: Likelihood, origin: Point, point: Point) -> jax.Array:
        """The x with this memory and these frequencies, and noise that roughly suits them."""
        tau = self.model.noise._guess(likelihood.autocovariances(point))
        if self.held:
            mixed = origin.tau.at[self.free_noise].set(tau[self.free_noise])
            valid = (jnp.abs(self.model.noise._position(mixed)) < 1).all()
            tau = jnp.where(valid, mixed, origin.tau)
        return self.coordinates(origin, point._replace(tau=tau))

    def climb(
        self, likelihood: Likelihood, origin: Point, start: jax.Array, **options: Any
    ) -> Solution:
        """The maximum that is reached from `start`. It carries no derivatives; see `attach`."""
        likelihood, origin, start = jax.lax.stop_gradient((likelihood, origin, start))
        if not self.size:
            value = self.loss(start, (likelihood, origin))
            return Solution(start, value, jnp.isfinite(value), jnp.int32(0))
        slopes = likelihood.linearise(lambda x: self.point(origin, x), start).slopes
        return descend(
            lambda x: jax.value_and_grad(self.loss)(x, (likelihood, origin)),
            start,
            slopes.T @ slopes / likelihood.count,
            **options,
        )

    def with_other_noise(self, x: jax.Array) -> jax.Array:
        """Starts like x, with the noise near its other likely peaks."""
        where = slice(len(self.directions), len(self.directions) + self.model.noise.size)
        others = [] if self.held else self.model.noise._other_starts(x[where])
        return jnp.array([x.at[where].set(other) for other in others]).reshape(len(others), len(x))

    def attach(self, likelihood: Likelihood, origin: Point, x: jax.Array) -> Point:
        """The parameters at a maximum, differentiable in the data."""
        return self.point(origin, as_minimiser(self.loss, x, (likelihood, origin)))


def estimate_noise(likelihood: Likelihood) -> tuple[jax.Array, jax.Array]:
    """The best noise parameters when no memory is left, and whether the search converged."""
    space, origin = Space(likelihood.model), Point(None, jnp.zeros(0), jnp.zeros(0))
    if not space.size:
        return origin.tau, jnp.array(True)
    first = space.guess(likelihood, origin, origin)
    # A statistic should be smooth in the null, so go well past statistical accuracy.
    peaks = jax.lax.map(
        lambda start: space.climb(likelihood, origin, start, digits=0.65),
        jnp.vstack([first, space.with_other_noise(first)]),
    )
    best = jnp.argsort(peaks.value)[0] if len(peaks.value) > 1 else 0
    return space.attach(likelihood, origin, peaks.x[best]).tau, peaks.converged[best]
