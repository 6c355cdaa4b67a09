"""The restricted likelihood: that of the part of the series which the regressors cannot reach.

Estimating a trend or dummies takes power from the very frequencies that carry the memory, so the
conditional likelihood finds too little of it. One more term, minus half the log determinant of the
filtered regressors' Gram matrix, allows for that.
"""

import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.likelihood.base import Likelihood, Linearised, Maximum
from jaxfrac.model.equation import Point
from jaxfrac.model.model import Model
from jaxfrac.model.sample import Sample
from jaxfrac.model.whitener import Whitener
from jaxfrac.runtime.arrays import Array, epsilon
from jaxfrac.runtime.fourier import convolve, convolve_both_ways, each_row
from jaxfrac.runtime.linalg import Regression, half_log_determinant, orthonormal
from jaxfrac.runtime.pytrees import record

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9


def choose_restricted(
    restricted: bool | None, model: Model, regressors: int, obstacle: str = ""
) -> bool:
    """Whether to restrict. None means yes if any of the `regressors` is not the constant.

    Args:
        obstacle: The option, if any, that rules it out.
    """
    if restricted is None:
        return not obstacle and regressors > (model.trend != "n")
    if checks.flag("restricted", restricted) and obstacle:
        raise ValueError(f"restricted=True does not apply with {obstacle}; leave out one of them.")
    return bool(restricted)


@record
class Restricted(Likelihood):
    """The regressors are made orthonormal before they are filtered. That settles once which of
    them are collinear, and frees the likelihood of their units, so that its values can be compared
    as a wave moves. The coefficients of `regression` belong to that basis.

    Attributes:
        rank: The number of regressors that are not collinear.
    """

    rank: jax.Array

    @classmethod
    def of(cls, sample: Sample, pilot: Point | None = None) -> Self:
        whitener = Whitener.of(sample, make_orthonormal=True)
        if sample.equation.first_wave is None:
            return cls(whitener.sample, whitener, whitener.sample.z.any(1).sum())
        moving = 2 * len(sample.equation.filter.unknown)
        return cls(sample, whitener, orthonormal(sample.z).any(1).sum() + moving)

    @classmethod
    def at_null(cls, sample: Sample) -> Self:
        z = orthonormal(sample.z)
        return cls(replace(sample, z=z), None, z.any(1).sum())

    @property
    def count(self) -> Array:
        return self.sample.window.n - self.rank

    def loss_of(self, regression: Regression) -> jax.Array:
        e, _, root, _ = regression
        return jnp.log(e @ e / self.count) / 2 + half_log_determinant(root) / self.count

    def determinant_term(self, point: Point) -> jax.Array:
        """What restricting adds to the log-likelihood. It does not depend on the series."""
        return -half_log_determinant(self.regression(point).root)

    def maximum(self, point: Point, regression: Regression) -> Maximum:
        """The log-likelihood is the ordinary one, so that other regressors can be compared."""
        squares, n = regression.residuals @ regression.residuals, self.sample.window.n
        return Maximum(-(jnp.log(2 * math.pi * squares / n) + 1) * n / 2, squares / self.count, n)

    def score_terms(self, white: Sample, regression: Regression, weights: jax.Array) -> Linearised:
        """The score as a sum of martingale differences. The plain terms of the residuals would
        overstate its variance."""
        e, _, root, _ = regression
        e, basis = e * jax.lax.rsqrt(e @ e / self.count), root.T @ white.z
        slopes = each_row(
            lambda taps: white.window.clip(_past_part(taps, basis, e, self.count)),
            weights,
            cost=basis.size,
        )
        left = 1 - (basis**2).sum(0)
        inside = left > max(_FITTED_EXACTLY, 100 * epsilon(e))
        return Linearised(
            slopes.T, jnp.where(inside, e * jax.lax.rsqrt(jnp.where(inside, left, 1)), 0)
        )

    def time_domain_information(self, slopes: jax.Array, z: jax.Array) -> list[Array]:
        return [slopes.T @ slopes, z.T @ z, self.count / 2]


def restricted_terms(
    sample: Sample, point: Point, beta: Array | None, sigma2: Array | None
) -> jax.Array:
    """Each observation's log-likelihood. What restricting adds belongs to no one of them, so they
    share it by their leverage."""
    sample = sample.tuned(point.frequencies)
    y, z = sample.y if beta is None else sample.y - beta @ sample.z, orthonormal(sample.z)
    fixed = replace(sample.equation, first_wave=None)
    white = replace(sample, y=y, z=z, equation=fixed).whitened(point)
    fitted, rank = white.regression(), z.any(1).sum()
    e = fitted.residuals if beta is None else white.y
    sigma2 = e @ e / (sample.window.n - rank) if sigma2 is None else sigma2
    leverage = ((fitted.root.T @ white.z) ** 2).sum(0)
    added = leverage * half_log_determinant(fitted.root) / jnp.maximum(rank, 1)
    own = (1 - leverage) * jnp.log(2 * jnp.pi * sigma2) + e**2 / sigma2
    return sample.window.clip(-own / 2 - added)


def _past_part(taps: jax.Array, basis: jax.Array, e: jax.Array, count: Array) -> jax.Array:
    """L e, where the score is the quadratic form e' S e and L is the strictly lower part of 2 S.

    With A the Toeplitz matrix of `taps`, Q' = `basis` and M = I - Q Q', 2 S is M (A + A') M less
    the multiple of M that leaves it no trace. Off the diagonal that is A + A' - Q F' - F Q', so
    running sums serve where an n-by-n matrix would be needed.
    """
    spread = convolve_both_ways(basis, taps)
    core = basis @ spread.T
    core -= jnp.trace(core) / count * jnp.eye(len(core))
    partner = spread - core @ basis / 2

    def before(rows: jax.Array) -> jax.Array:
        return jnp.cumsum(rows * e, -1) - rows * e

    return convolve(e, taps) - (basis * before(partner) + partner * before(basis)).sum(0)
