"""The exact Gaussian likelihood of a stationary series, or of one whose differences are."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxfrac.likelihood.base import Concentrated, Described, Likelihood, Linearised, PointAt
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.model import Model
from jaxfrac.model.noise.dynamics import Autocovariances
from jaxfrac.model.sample import Sample
from jaxfrac.model.stationary import Covariances, require_stationary, roots_of
from jaxfrac.runtime.arrays import Array, epsilon
from jaxfrac.runtime.linalg import Regression, regress
from jaxfrac.runtime.pytrees import record
from jaxfrac.runtime.toeplitz import Inverse, coloured, inverse_of

#: From here a barrier keeps a search off a memory of 1/2, where the restricted form stays finite.
BARRIER = 0.498
# A regressor that keeps less than this share of its size has been differenced away.
_VANISHED = 1e-10


def differenced(sample: Sample) -> Sample:
    """The sample at the whole differences of the prefilter, without the first values, which those
    use up. Any memory that had been taken out is put back first."""
    # No memory is taken out at an unknown frequency, so any value will do for it.
    roots, cycles = sample.equation.stationary, np.ones(len(sample.equation.filter.unknown))
    raw = sample.filtered(-sample.d, cycles)
    if roots.prefilter is None:
        return raw
    steps, size = raw.filtered(roots.prefilter, cycles), len(sample.y)
    n = sample.window.n - roots.lost
    window = replace(sample.window, n=n, mask=(jnp.arange(size) < n).astype(float))
    y, z = (window.clip(jnp.roll(x, -roots.lost, -1)) for x in (steps.y, steps.z))
    floor = max(_VANISHED, 100 * epsilon(z)) ** 2 * (raw.z**2).sum(1, keepdims=True)
    return replace(steps, y=y, z=z * ((z**2).sum(1, keepdims=True) > floor), window=window)


def covariances(equation: Equation, point: Point, size: int) -> Covariances:
    """Those of the differenced series, where the point has the whole memory. They are NaN where
    it is not stationary, or where they cannot be resolved."""
    roots = equation.stationary
    found = roots.autocovariances(equation.noise, point.memory, point.frequencies, point.tau, size)
    valid = found.resolved & (roots.memory(point.memory) < 0.5).all()
    return found._replace(values=found.values * jnp.where(valid, 1, jnp.nan))


def generalised(sample: Sample, inverse: Inverse) -> Regression:
    """Generalised least squares. Its residuals are those of `Inverse.split`."""
    return regress(inverse.split(sample.y[None])[0], inverse.split(sample.z), inverse.signs)


@record
class Exact(Likelihood):
    """The conditional likelihood of the differenced sample is close to this one and far cheaper, so
    it guides the search, and it gives the terms for the sandwich covariance."""

    guide: Likelihood

    guide_kind: ClassVar[type[Likelihood]] = Conditional

    @classmethod
    def equation_for(
        cls, equation: Equation, model: Model, n: int, prefilter: ArrayLike | None
    ) -> Equation:
        return replace(equation, roots=roots_of(model.filter, equation.noise, n, prefilter))

    @classmethod
    def check_memory(cls, equation: Equation, d: Array, free: tuple[bool, ...], name: str) -> None:
        # Free memory can go as low as it must to make room for the rest.
        require_stationary(equation.stationary, d - 1e3 * np.array(free), name)

    @classmethod
    def of(cls, sample: Sample, pilot: Point | None = None) -> Self:
        return cls(sample, None, cls.guide_kind.of(differenced(sample)))

    @classmethod
    def noise_like(cls, sample: Sample, tau: Array, shocks: jax.Array) -> jax.Array:
        roots, size = sample.equation.stationary, len(shocks)
        values = covariances(sample.equation, Point(sample.d, (), tau), size).values
        drawn = jnp.roll(coloured(values, shocks), roots.lost) * (jnp.arange(size) >= roots.lost)
        return sample.alone(drawn).filtered(roots.left(sample.d)).y

    @property
    def count(self) -> Array:
        return self.guide.count

    def _whole(self, point: Point) -> Point:
        return point._replace(shift=self.sample.d + (0 if point.shift is None else point.shift))

    def _left(self, point: Point) -> Point:
        """The point for the guide."""
        return point._replace(shift=self.sample.equation.stationary.left(self._whole(point).memory))

    def _inverse(self, point: Point) -> Inverse:
        found = covariances(self.sample.equation, self._whole(point), len(self.sample.y))
        return inverse_of(found.values, self.guide.sample.window.n)

    def _without_barrier(self, point: Point) -> Concentrated:
        assert self.guide.whitener is not None
        inverse = self._inverse(point)
        fitted = generalised(self.guide.whitener.tuned(point), inverse)
        loss = self.guide.loss_of(fitted) + inverse.log_determinant / (2 * self.count)
        return Concentrated(loss, fitted.beta, fitted.root, fitted.squares / self.count)

    def concentrated(self, point: Point) -> Concentrated:
        memory = self.sample.equation.stationary.memory(self._whole(point).memory)
        past = jnp.maximum(memory - BARRIER, 0) / (0.5 - BARRIER)
        found = self._without_barrier(point)
        return found._replace(loss=found.loss + (past**3 / (1 - past)).sum() / 100)

    def loss(self, point: Point) -> jax.Array:
        return self.concentrated(point).loss

    @classmethod
    def coefficient_basis(cls, sample: Sample) -> jax.Array:
        return cls.guide_kind.coefficient_basis(differenced(sample))

    def probe(self, point: Point) -> tuple[jax.Array, Autocovariances]:
        loss, autocovariances = self.guide.probe(self._left(point))
        memory = self.sample.equation.stationary.memory(self._whole(point).memory)
        return jnp.where((memory < BARRIER).all(), loss, jnp.inf), autocovariances

    def handicap(self, point: Point) -> jax.Array:
        """An autoregressive root near one can make up for a unit less of memory, at a peak where
        the process is not invertible. That reading must win a 1% test."""
        memory = self.sample.equation.stationary.memory(self._whole(point).memory)
        return jnp.where((memory <= -0.5).any(), 3.3, 0)

    def regression(self, point: Point) -> Regression:
        return self.guide.regression(self._left(point))

    def whitened(self, point: Point) -> Sample:
        return self.guide.whitened(self._left(point))

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        return self.guide.curvature(lambda x: self._left(point_at(x)), x)

    def describe(self, sample: Sample, point: Point) -> Described:
        held = replace(sample.equation, first_wave=None)
        steps = differenced(replace(sample.tuned(point.frequencies), equation=held))
        inverse, guided = self._inverse(point), self.guide.describe(steps, self._left(point))
        regression = generalised(steps, inverse)
        maximum = self.guide.maximum(point, regression)
        maximum = maximum._replace(loglik=maximum.loglik - inverse.log_determinant / 2)
        return guided._replace(estimate=regression, maximum=maximum, innovations=None)

    def score_terms(self, white: Sample, regression: Regression, weights: jax.Array) -> Linearised:
        return self.guide.score_terms(white, regression, weights)

    def time_domain_information(self, slopes: jax.Array, z: jax.Array) -> list[Array]:
        return self.guide.time_domain_information(slopes, z)

    def information(self, point_at: PointAt, x: jax.Array, of_beta: jax.Array) -> jax.Array:
        """The observed information. Differences of the gradient take far less code and memory than
        second derivatives would, and keep seven digits."""
        if not len(x):
            return of_beta
        step = epsilon(x) ** (1 / 3)
        moves = step * jnp.vstack([jnp.eye(len(x)), -jnp.eye(len(x))])
        slopes = jax.lax.map(jax.grad(lambda x: self._without_barrier(point_at(x)).loss), x + moves)
        hessian = (slopes[: len(x)] - slopes[len(x) :]) * (self.count / (2 * step))
        return jnp.asarray(block_diag((hessian + hessian.T) / 2, of_beta))


@record
class RestrictedExact(Exact):
    guide_kind = Restricted
