"""Unconstrained coordinates for a pytree of parameters that have bounds.

A parameter with two bounds is the sine of its coordinate, and one with a single bound is a square.
A maximum on a bound is then an ordinary turning point, where tanh or exp would leave an optimiser
crawling towards infinity.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

P = TypeVar("P")

# A search that must be able to leave a bound starts this far from it, in coordinates.
_MARGIN = math.acos(0.9999)


@dataclass(frozen=True)
class _Free:
    """How some parameters depend on their coordinates x. These have no bounds."""

    lower: np.ndarray
    upper: np.ndarray

    def parameters(self, x: jax.Array) -> jax.Array:
        return x

    def coordinates(self, values: jax.Array) -> jax.Array:
        return values

    def inside(self, x: jax.Array) -> jax.Array:
        return x

    def bend(self, x: jax.Array) -> jax.Array:
        """Return the second derivative of `parameters` over the first."""
        return jnp.zeros_like(x)

    def distance(self, x: jax.Array) -> jax.Array:
        """Return how far the parameters are from a bound, in half-widths if they have two."""
        return jnp.full_like(x, jnp.inf)


class _Between(_Free):
    def parameters(self, x: jax.Array) -> jax.Array:
        half_width, centre = (self.upper - self.lower) / 2, (self.upper + self.lower) / 2
        return jnp.asarray(jnp.sin(x) * half_width + centre)

    def coordinates(self, values: jax.Array) -> jax.Array:
        position = (2 * values - (self.upper + self.lower)) / (self.upper - self.lower)
        return jnp.arcsin(position.clip(-1, 1))

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.arcsin(jnp.sin(x).clip(-math.cos(_MARGIN), math.cos(_MARGIN)))

    def bend(self, x: jax.Array) -> jax.Array:
        return -jnp.tan(x)

    def distance(self, x: jax.Array) -> jax.Array:
        return 1 - jnp.abs(jnp.sin(x))


class _OneSided(_Free):
    @property
    def _bound_and_sign(self) -> tuple[np.ndarray, np.ndarray]:
        above = np.isfinite(self.lower)
        return np.where(above, self.lower, self.upper), np.where(above, 1.0, -1.0)

    def parameters(self, x: jax.Array) -> jax.Array:
        bound, sign = self._bound_and_sign
        return x**2 * sign + bound

    def coordinates(self, values: jax.Array) -> jax.Array:
        bound, sign = self._bound_and_sign
        return jnp.sqrt(((values - bound) * sign).clip(0))

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.abs(x).clip(_MARGIN)

    def bend(self, x: jax.Array) -> jax.Array:
        return 1 / x

    def distance(self, x: jax.Array) -> jax.Array:
        return x**2


@dataclass(frozen=True, eq=False)
class Bounds(Generic[P]):
    """The range of each parameter. The coordinates are one vector, in the order of the leaves.

    Attributes:
        lower: A pytree of NumPy arrays in the shapes of the parameters, with minus infinity where
            there is no bound.
        upper: The same, with infinity.

    Examples:
        >>> bounds = Bounds({"mean": -np.inf, "scale": 0.0}, {"mean": np.inf, "scale": np.inf})
        >>> {name: float(x) for name, x in bounds.parameters(jnp.array([-1.0, -3.0])).items()}
        {'mean': -1.0, 'scale': 9.0}
    """

    lower: P
    upper: P

    @staticmethod
    def none(like: P) -> "Bounds[P]":
        """Return the bounds of parameters that may take any value."""
        lower = jax.tree.map(lambda leaf: np.full(np.shape(leaf), -np.inf), like)
        return Bounds(lower, jax.tree.map(np.negative, lower))

    def _runs(self) -> Iterator[tuple[slice, _Free]]:
        """Yield each run of coordinates whose parameters have the same number of bounds."""
        lower, upper = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(side)], dtype=float)
            for side in (self.lower, self.upper)
        )
        counts = np.isfinite(lower).astype(int) + np.isfinite(upper)
        starts = np.flatnonzero(np.diff(counts, prepend=-1)).tolist()
        for run in map(slice, starts, [*starts[1:], len(counts)]):
            yield run, (_Free, _OneSided, _Between)[counts[run.start]](lower[run], upper[run])

    def _each(self, function: Callable[[_Free, jax.Array], jax.Array], x: jax.Array) -> jax.Array:
        return jnp.concatenate([function(kind, x[run]) for run, kind in self._runs()] or [x])

    def parameters(self, x: jax.Array) -> P:
        """Return the parameters at any coordinates."""
        values, leaves, start = self._each(lambda kind, x: kind.parameters(x), x), [], 0
        for leaf in jax.tree.leaves(self.lower):
            leaves.append(values[start : (start := start + np.size(leaf))].reshape(np.shape(leaf)))
        return cast(P, jax.tree.unflatten(jax.tree.structure(self.lower), leaves))

    def coordinates(self, parameters: P) -> jax.Array:
        """Return the coordinates of some parameters, or of the nearest ones within the bounds."""
        values = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(parameters)])
        return self._each(lambda kind, values: kind.coordinates(values), values.astype(float))

    def inside(self, x: jax.Array) -> jax.Array:
        """Move x just inside the bounds. On a bound the gradient is zero whichever way the loss
        slopes, so a search could not leave it."""
        return self._each(lambda kind, x: kind.inside(x), x)

    def curvature(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """Return what the bounds add to the Hessian in x of a loss that has this gradient. Where
        the loss presses on a bound, that is all the curvature there is."""
        bend = self._each(lambda kind, x: kind.bend(x), x)
        return jnp.diag(jnp.nan_to_num(bend * gradient).clip(0))

    def is_on_bound(self, x: jax.Array) -> jax.Array:
        """Return whether any parameter is within a thousandth of a bound."""
        return (self._each(lambda kind, x: kind.distance(x), x) < 1e-3).any()
