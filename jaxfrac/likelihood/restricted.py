"""The restricted likelihood: that of the part of the series which the regressors cannot reach.

Estimating a trend or dummies takes power from the very frequencies that carry the memory, so the
conditional likelihood finds too little of it. One more term, minus half the log determinant of the
filtered regressors' Gram matrix, allows for that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.base import Linearised, Point
from jaxfrac.likelihood.conditional import Conditional, lag_weights
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.sample import Sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.fourier import convolve, convolve_both_ways, each_row
from jaxfrac.runtime.linalg import half_log_determinant, orthonormal
from jaxfrac.runtime.pytrees import record

# An observation with less than this share of its variance left in the residual is fitted exactly.
_FITTED_EXACTLY = 1e-9


def choose_restricted(restricted: Any, model: Model, regressors: int, obstacle: str = "") -> bool:
    """Whether to restrict. None means yes if any of the `regressors` is not the constant.

    Args:
        obstacle: The option, if any, that rules it out.
    """
    if restricted is None:
        return not obstacle and regressors > (model.trend != "n")
    if checks.flag("restricted", restricted) and obstacle:
        raise ValueError(f"restricted=True does not apply with {obstacle}; leave out one of them.")
    return bool(restricted)


def time_domain(sample: Sample, model: Model, restricted: bool) -> Conditional:
    """The conditional likelihood of a sample, or its restricted form."""
    if not restricted:
        return Conditional(sample, model)
    if not regressors_of(model).moving:
        sample = replace(sample, z=orthonormal(sample.z))
    return Restricted(sample, model)


@record
class Restricted(Conditional):
    """Made by `time_domain`.

    The regressors are made orthonormal before they are filtered. That settles once which of them
    are collinear, and frees the likelihood of their units, so that its values can be compared as a
    wave moves. The coefficients of `regression` belong to that basis.
    """

    @property
    def rank(self) -> Any:
        """The number of regressors that are not collinear."""
        z = self.sample.z
        moving = 2 * regressors_of(self.model).moving
        return moving + (orthonormal(z) if moving else z).any(1).sum()

    @property
    def count(self) -> Any:
        return self.sample.window.n - self.rank

    def unfiltered(self, point: Point) -> Sample:
        sample = super().unfiltered(point)
        return (
            replace(sample, z=orthonormal(sample.z)) if regressors_of(self.model).moving else sample
        )

    def determinant_term(self, point: Point) -> jax.Array:
        """What restricting adds to the log-likelihood. It does not depend on the series."""
        return -half_log_determinant(self.regression(point).root)

    def loss(self, point: Point) -> jax.Array:
        e, _, root, _ = self.regression(point)
        return jnp.log(e @ e / self.count) / 2 + half_log_determinant(root) / self.count

    def terms(self, point: Point, beta: Any = None, sigma2: Any = None) -> jax.Array:
        """What restricting adds belongs to no one observation, so they share it by leverage.
        `beta` is for the regressors as they were given, so it must be taken out of y first."""
        sample = self.whitened(point)
        fitted = sample.regression()
        e = fitted.residuals if beta is None else sample.y - beta @ sample.z
        sigma2 = e @ e / self.count if sigma2 is None else sigma2
        leverage = ((fitted.root.T @ sample.z) ** 2).sum(0)
        added = leverage * half_log_determinant(fitted.root) / jnp.maximum(self.rank, 1)
        own = (1 - leverage) * jnp.log(2 * jnp.pi * sigma2) + e**2 / sigma2
        return sample.window.clip(-own / 2 - added)

    def information_terms(self, point_at: Callable[[jax.Array], Point], x: jax.Array) -> Linearised:
        return self.score_terms(
            point_at(x), lag_weights(self.model, point_at, x, len(self.sample.y))
        )

    def score_terms(self, point: Point, weights: jax.Array) -> Linearised:
        """The score as a sum of martingale differences, for the parameters with these
        `lag_weights`. The plain terms of the residuals would overstate its variance."""
        sample = self.whitened(point)
        e, _, root, _ = sample.regression()
        e, basis = e * jax.lax.rsqrt(e @ e / self.count), root.T @ sample.z
        slopes = each_row(
            lambda taps: sample.window.clip(_past_part(taps, basis, e, self.count)),
            weights,
            cost=basis.size,
        )
        left = 1 - (basis**2).sum(0)
        inside = left > max(_FITTED_EXACTLY, 100 * jnp.finfo(e.dtype).eps)
        return Linearised(
            slopes.T, jnp.where(inside, e * jax.lax.rsqrt(jnp.where(inside, left, 1)), 0)
        )


def _past_part(taps: jax.Array, basis: jax.Array, e: jax.Array, count: Any) -> jax.Array:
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
