"""The conditional likelihood, which takes the series as zero before the sample."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.base import (
    Gaussian,
    Likelihood,
    PointAt,
    with_orthonormal_regressors,
)
from jaxfrac.likelihood.merged import MergedFilter
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.noise.dynamics import Autocovariances
from jaxfrac.model.sample import Sample
from jaxfrac.numerics.fourier import lag
from jaxfrac.runtime.arrays import Scalar
from jaxfrac.runtime.pytrees import record


def lagged_products(x: jax.Array) -> Autocovariances:
    """Return the ordinary, non-circular autocovariances of x about zero, up to scale."""
    return lambda lags: jnp.stack([lag(x, int(steps)) for steps in lags]) @ x


def lag_weights(equation: Equation, point_at: PointAt, x: jax.Array, n: int) -> jax.Array:
    """Return the weight of each past innovation in minus the derivative of an innovation, with a
    row for each parameter in x. They are the derivatives of the logarithm of the whole filter."""
    slopes: jax.Array = jax.jacfwd(lambda x: equation.log_filter(point_at(x), n))(x)
    return -slopes.T


@record
class Conditional(Likelihood):
    """Whitening applies the filter and then the inverse of the noise. Both start from zeros, so the
    log determinant is zero.

    Attributes:
        merged: The fast path for a search, or None to apply the filters one after another.
    """

    merged: MergedFilter | None

    @classmethod
    def direct(cls, sample: Sample, restricted: bool, pilot: Point | None = None) -> Self:
        sample, rank = with_orthonormal_regressors(sample) if restricted else (sample, 0)
        return cls(sample, sample.observed, sample.observed - rank, restricted, None)

    @classmethod
    def of(cls, sample: Sample, restricted: bool, pilot: Point | None = None) -> Self:
        direct = cls.direct(sample, restricted)
        return replace(direct, merged=MergedFilter.of(direct.sample))

    def whiten(self, point: Point) -> tuple[Sample, Scalar]:
        sample = self.sample.with_waves_at(point.frequencies)
        if self.restricted and self.sample.design.waves is not None:
            sample = with_orthonormal_regressors(sample)[0]
        if self.merged is None or point.shift is None:
            return sample.whitened(point), 0.0
        return self.merged.whiten(sample, point), 0.0

    def terms(self, point: Point) -> Gaussian:
        """Return each observation's share of the density, for a series without gaps. What the
        restricted likelihood adds belongs to no one of them, so they share it by their leverage."""
        projection, gaussian = self.evaluate(point)
        squares, inside = (
            projection.residuals**2,
            self.sample.window.clip(jnp.ones_like(self.sample.y)),
        )
        if not self.restricted:
            return Gaussian(squares, inside, 0.0)
        leverage = (projection.basis() ** 2).sum(0)
        each = gaussian.log_determinant / jnp.maximum(projection.rank, 1)
        return Gaussian(squares, inside - leverage, each * leverage)

    def in_time_domain(self, point: Point) -> tuple[Self, Point]:
        return self, point

    def rough_loss(self, point: Point) -> tuple[jax.Array, Autocovariances]:
        projection, gaussian = self.evaluate(point)
        return gaussian.loss, lagged_products(projection.residuals)

    def for_any_noise(self, point: Point) -> tuple[Self, Point]:
        # An autoregression needs no FFT, so the memory is then taken out once and for all.
        if self.merged is None or self.sample.equation.noise.ar_order is None:
            return self, point
        return replace(self, sample=self.whiten(point)[0], merged=None), point._replace(shift=None)

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        if point_at(x).shift is None or self.sample.design.waves is not None:
            return self.gauss_newton_curvature(point_at, x)
        return self.expected_curvature(point_at, x)

    def gauss_newton_curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        """Return the curvature from the first derivatives of the residuals."""

        def residuals(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            projection = self.evaluate(point_at(x)).projection
            return projection.residuals, projection.squares

        jacobian, squares = jax.jacfwd(residuals, has_aux=True)(x)
        return jnp.asarray(jacobian.T @ jacobian / squares)

    def expected_curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        """Return the curvature that Gaussian shocks imply. It needs no pass over the data, and so
        far less code, but it leaves out moving waves."""
        length, n = len(self.sample.y), self.sample.window.n
        weights = lag_weights(self.sample.equation, point_at, x, length)
        return weights * jnp.maximum(1 - jnp.arange(length) / n, 0) @ weights.T
