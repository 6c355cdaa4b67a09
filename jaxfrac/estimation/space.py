"""The parameters that an optimiser may move."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.penalty import persistence
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.noise.dynamics import INTERIOR, Autocovariances, Dynamics
from jaxfrac.runtime.arrays import Array, Scalar
from jaxfrac.runtime.pytrees import record, static

#: Groups of factors whose memory moves together, one parameter a group.
Directions = tuple[tuple[int, ...], ...]


def incidence(directions: Directions, factors: int) -> np.ndarray:
    """A row for each direction, with ones for the factors that move together along it."""
    matrix = np.zeros((len(directions), factors))
    for row, moving in zip(matrix, directions, strict=True):
        row[list(moving)] = 1
    return matrix


# Memory past its limits costs this much log-likelihood, times the square of the excess.
_WALL = 200.0


class Limits(NamedTuple):
    """The range that each row of `loadings` times d is kept in."""

    loadings: Array
    low: Array
    high: Array

    def excess(self, d: Array) -> Array:
        """How far outside it each lies, for a batch of d with the shape of the ends."""
        memory = d @ self.loadings.T
        return (memory - self.high[..., None]).clip(0) + (self.low[..., None] - memory).clip(0)


@record
class Space:
    """A vector x has the moves of the memory, then the noise, then the frequencies.

    Attributes:
        origin: Where the memory moves from, and the values of all that is not estimated.
        directions: The groups of factors whose memory is estimated.
        held: The noise parameters that are not estimated.
        cycles: Whether the unknown frequencies are estimated.
        penalised: Whether persistent noise is penalised.
        tilt: What is added to the score of each factor's memory, to offset its bias.
        projector: If given, the moves of the memory are projected by this matrix. It is data, so
            one compiled program serves models that tie their memories in different ways.
        limits: If given, memory outside them is penalised steeply.
    """

    noise: Dynamics
    origin: Point
    directions: Directions = static(default=())
    held: tuple[int, ...] = static(default=())
    cycles: bool = static(default=False)
    penalised: bool = static(default=False)
    tilt: Array | None = None
    projector: Array | None = None
    limits: Limits | None = None

    @property
    def basis(self) -> np.ndarray:
        return incidence(self.directions, len(self.origin.memory))

    @property
    def free_noise(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.noise.size), self.held)

    @property
    def noise_part(self) -> slice:
        """Where the noise is in x."""
        return slice(len(self.directions), len(self.directions) + len(self.free_noise))

    @property
    def size(self) -> int:
        return int(self.noise_part.stop) + self.cycles * len(self.origin.frequencies)

    @property
    def _is_plain(self) -> bool:
        """Whether each factor has a direction of its own, so that no basis is needed."""
        return self.directions == tuple((i,) for i in range(len(self.origin.memory)))

    def with_frequencies_of(self, point: Point) -> "Space":
        """This space with the frequencies held."""
        return replace(
            self, origin=self.origin._replace(frequencies=point.frequencies), cycles=False
        )

    def penalty(self, x: jax.Array) -> Scalar:
        """What is taken from the log-likelihood at x."""
        total: Scalar = 0.0 if self.tilt is None else -self.tilt @ self.point(x).memory
        if self.limits is not None:
            total += _WALL * (self.limits.excess(self.point(x).memory) ** 2).sum()
        if not (self.penalised and self.noise.size and self.noise.has_polynomials):
            return total
        if self.held:
            return total + persistence(self.noise.position(self.point(x).tau))
        return total + persistence(jnp.sin(x[self.noise_part]) * (INTERIOR * self.noise.in_use))

    def point(self, x: jax.Array, natural: bool = False) -> Point:
        """The parameters at x. Unless it is `natural`, any x gives valid noise."""
        (shift, frequencies, tau), part = self.origin, self.noise_part
        if self.held:
            # Partial autocorrelations cannot hold one coefficient still; `loss` guards the range.
            tau = jnp.asarray(tau).at[self.free_noise].set(x[part])
        elif self.noise.size:
            tau = x[part] * self.noise.in_use if natural else self.noise.constrain(x[part])
        if self.directions:
            moves = x[: part.start] if self.projector is None else x[: part.start] @ self.projector
            shift = self.origin.memory + (moves if self._is_plain else moves @ self.basis)
        return Point(shift, x[part.stop :] if self.cycles else frequencies, tau)

    def _joined(self, point: Point, noise: jax.Array) -> jax.Array:
        parts = [noise, jnp.asarray(point.frequencies)] if self.cycles else [noise]
        if self.directions:
            moves = jnp.asarray(point.memory - self.origin.memory)
            parts.insert(0, moves if self._is_plain else self.basis @ moves / self.basis.sum(1))
        return jnp.concatenate(parts)

    def coordinates(self, point: Point, natural: bool = False) -> jax.Array:
        """The inverse of `point`."""
        tau = jnp.asarray(point.tau)
        if self.held:
            return self._joined(point, tau[self.free_noise])
        return self._joined(point, tau if natural else self.noise.unconstrain(tau))

    @property
    def _noise_is_folded(self) -> bool:
        """Whether the noise's coordinates are angles, whose sines are its position."""
        return not self.held and (self.noise.has_polynomials or self.noise.noise.bounds is not None)

    def exact_coordinates(self, point: Point) -> jax.Array:
        """As `coordinates`, but a point near the edge of the noise's range stays where it is."""
        if not self._noise_is_folded:
            return self.coordinates(point)
        position = jnp.clip(self.noise.position(point.tau) / INTERIOR, -1, 1)
        return self._joined(point, jnp.arcsin(position))

    def off_bounds(self, x: jax.Array) -> jax.Array:
        """x, moved just inside the noise's range. On its edge the gradient is zero whichever way
        the likelihood slopes, so a search could not leave."""
        if not self._noise_is_folded:
            return x
        return x.at[self.noise_part].set(
            jnp.arcsin(jnp.sin(x[self.noise_part]).clip(-0.9999, 0.9999))
        )

    def curvature_of_bounds(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """What the noise's sine adds to the diagonal of the Hessian of a loss with this gradient.
        Where the loss presses on a bound, that is all the curvature there is."""
        if not self._noise_is_folded:
            return jnp.zeros_like(x)
        part = self.noise_part
        return jnp.zeros_like(x).at[part].set(jnp.maximum(-jnp.tan(x[part]) * gradient[part], 0))

    def guess(self, point: Point, autocovariances: Autocovariances) -> jax.Array:
        """The x with this point's memory and frequencies, and noise that roughly suits what they
        leave, which has these autocovariances."""
        free = self.noise.guess(autocovariances)
        if not self.held:
            return self._joined(point, free)
        given = jnp.asarray(self.origin.tau)
        mixed = given.at[self.free_noise].set(self.noise.constrain(free)[self.free_noise])
        valid = (jnp.abs(self.noise.position(mixed)) < 1).all()
        return self._joined(point, jnp.where(valid, mixed, given)[self.free_noise])

    def objective(self, x: jax.Array, loss: jax.Array, count: Array) -> jax.Array:
        """A likelihood's loss at x, plus the penalty shared over `count` observations. It is
        infinite where held parameters put the noise outside its range."""
        if self.penalised or self.tilt is not None or self.limits is not None:
            loss += self.penalty(x) / count
        if not self.held:
            return loss
        valid = (jnp.abs(self.noise.position(self.point(x).tau)) <= 1).all()
        return jnp.where(valid, loss, jnp.inf)

    def with_other_noise(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Starts like x, with the noise near its other likely peaks; and which are worth trying."""
        if self.held:
            return jnp.zeros((0, len(x))), jnp.zeros(0, bool)
        others, worthwhile = self.noise.other_starts(x[self.noise_part])
        spread = jnp.broadcast_to(x, (len(others), len(x)))
        part = self.noise_part
        return jnp.hstack([spread[:, : part.start], others, spread[:, part.stop :]]), worthwhile


def whole_space(equation: Equation, penalised: bool = False) -> Space:
    """Everything is estimated. What is padding has no gradient, and stays where it starts."""
    k, cycles = equation.filter.factors, len(equation.filter.unknown)
    origin = Point(jnp.zeros(k), jnp.ones(cycles), jnp.zeros(equation.noise.size))
    return Space(equation.noise, origin, tuple((i,) for i in range(k)), (), cycles > 0, penalised)


def loss_at(x: jax.Array, problem: tuple[Space, Likelihood]) -> jax.Array:
    """The likelihood's loss at x, with any penalty."""
    space, likelihood = problem
    return space.objective(x, likelihood.loss(space.point(x)), likelihood.count)
