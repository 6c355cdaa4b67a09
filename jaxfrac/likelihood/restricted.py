"""The restricted likelihood: that of the part of the series which the regressors cannot reach.

Estimating a trend or dummies takes power from the very frequencies that carry the memory, so the
conditional likelihood finds too little of it. One more term, minus half the log determinant of the
filtered regressors' Gram matrix, allows for that.
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from jaxfrac.data import checks
from jaxfrac.likelihood.base import Likelihood, Linearised, Maximum
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.martingale import martingale_terms
from jaxfrac.model.equation import Point
from jaxfrac.model.sample import Sample
from jaxfrac.model.whitener import Whitener
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.linalg import Regression, half_log_determinant, inverse_root, orthonormal
from jaxfrac.runtime.pytrees import record


def choose_restricted(restricted: bool | None, by_default: bool, obstacle: str = "") -> bool:
    """Whether to restrict.

    Args:
        obstacle: The option, if any, that rules it out.
    """
    if restricted is None:
        return by_default and not obstacle
    if checks.flag("restricted", restricted) and obstacle:
        raise ValueError(f"restricted=True does not apply with {obstacle}; leave out one of them.")
    return bool(restricted)


@record
class Restricted(Likelihood):
    """The regressors are made orthonormal before they are filtered. That settles once which of
    them are collinear, and frees the likelihood of their units, so that its values can be compared
    as a wave moves. The coefficients of `regression` belong to that basis.

    Attributes:
        rank: The number of regressors that are not collinear, the gaps' impulses included.
    """

    rank: jax.Array

    @classmethod
    def of(cls, sample: Sample, pilot: Point | None = None) -> Self:
        whitener = Whitener.of(sample, make_orthonormal=True)
        if sample.equation.first_wave is None:
            return cls(whitener.sample, whitener, whitener.sample.z.any(1).sum())
        moving = sample.equation.moving_rows
        return cls(sample, whitener, orthonormal(sample.z).any(1).sum() + moving)

    @classmethod
    def at_null(cls, sample: Sample) -> Self:
        z = orthonormal(sample.z)
        return cls(replace(sample, z=z), None, z.any(1).sum())

    @classmethod
    def coefficient_basis(cls, sample: Sample) -> jax.Array:
        return inverse_root(sample.z @ sample.z.T)

    @property
    def count(self) -> Array:
        return self.sample.window.n - self.rank

    def loss_of(self, regression: Regression) -> jax.Array:
        spread = half_log_determinant(regression.root) / self.count
        return jnp.log(regression.squares / self.count) / 2 + spread

    def determinant_term(self, point: Point) -> jax.Array:
        """What restricting adds to the log-likelihood. It does not depend on the series."""
        return -half_log_determinant(self.regression(point).root)

    def maximum(self, point: Point, regression: Regression) -> Maximum:
        """The log-likelihood is the ordinary one, so that other regressors can be compared."""
        plain = Conditional.at_null(self.sample).maximum(point, regression)
        return plain._replace(sigma2=regression.squares / self.count)

    def score_terms(self, white: Sample, regression: Regression, weights: jax.Array) -> Linearised:
        return Linearised(*martingale_terms(white, regression, weights))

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
