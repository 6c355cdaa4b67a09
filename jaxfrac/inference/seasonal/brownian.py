"""Functionals of Brownian motion, which are the limits of the classical statistics.

A path is drawn at a few points. Between them each integral takes its conditional mean, so the
errors are of second order in the step: a few parts in ten thousand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

STEPS = 64
TIMES = np.linspace(0, 1, STEPS + 1)


def paths(key: jax.Array, count: int) -> jax.Array:
    """Return independent motions at `TIMES`, a row each."""
    steps = jax.random.normal(key, (count, STEPS)) * STEPS**-0.5
    return jnp.matmul(steps, np.tri(STEPS + 1, STEPS, -1).T)


def mean(path: jax.Array) -> jax.Array:
    """Return the integral of a path."""
    return (path[..., 1:] + path[..., :-1]).mean(-1) / 2


def _inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the integral of a product of broken lines."""
    left, right = 2 * b[..., :-1] + b[..., 1:], b[..., :-1] + 2 * b[..., 1:]
    return (a[..., :-1] * left + a[..., 1:] * right).mean(-1) / 6


def mean_square(path: jax.Array) -> jax.Array:
    """Return the integral of a path's square."""
    return _inner(path, path) + 1 / (6 * STEPS)


def seasonal_bridges(key: jax.Array, seasons: int, trend: bool) -> jax.Array:
    """Integrate the square of each season's running sums about its mean and any `trend`."""
    path = paths(key, seasons)
    bridges = path - TIMES * path[:, -1:]
    return mean_square(bridges - trend * 6 * TIMES * (1 - TIMES) * mean(bridges).mean())


class UnitRoot(NamedTuple):
    """The limits of the sums in the regression of a random walk's steps on its level."""

    product: jax.Array
    square: jax.Array

    @property
    def t(self) -> jax.Array:
        return self.product * jax.lax.rsqrt(self.square)


def unit_roots(path: jax.Array, terms: np.ndarray) -> UnitRoot:
    """Return each row's regression, with no `terms`, a constant (1), or a trend too (2)."""
    end, level = path[:, -1], mean(path) * (terms > 0)
    slope = _inner(path, jnp.asarray(TIMES - 0.5)) * (terms > 1)
    product = (end**2 - 1) / 2 - level * end - 12 * slope * (end / 2 - level)
    return UnitRoot(product, mean_square(path) - level**2 - 12 * slope**2)


def swept_area(key: jax.Array, a: jax.Array, b: jax.Array, centred: bool) -> jax.Array:
    """Return the integral of a db - b da, row by row. Inside the steps it has a variance that is of
    first order, so that part is drawn too."""
    area = (a[:, :-1] * b[:, 1:] - b[:, :-1] * a[:, 1:]).sum(1)
    variance = (1 + (jnp.diff(a) ** 2 + jnp.diff(b) ** 2).sum(1)) / (3 * STEPS)
    area += jnp.sqrt(variance) * jax.random.normal(key, area.shape)
    return area - centred * (mean(a) * b[:, -1] - mean(b) * a[:, -1])
