"""What every likelihood supplies, so that the search, `fit` and the tests can take any."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxfrac.likelihood.martingale import martingale_terms
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.filter import Filter
from jaxfrac.model.model import Model
from jaxfrac.model.noise.dynamics import Autocovariances
from jaxfrac.model.sample import Sample
from jaxfrac.model.whitener import Whitener
from jaxfrac.runtime.arrays import Array, Scalar
from jaxfrac.runtime.fourier import convolve, lag
from jaxfrac.runtime.linalg import Regression
from jaxfrac.runtime.pytrees import record

#: From an optimiser's coordinates to the parameters.
PointAt = Callable[[jax.Array], Point]


class Linearised(NamedTuple):
    """Row t of `slopes * errors[:, None]` is the score of term t, and `slopes' slopes` estimates
    the information from first derivatives alone."""

    slopes: jax.Array
    errors: jax.Array


class Maximum(NamedTuple):
    """What a fit reports, in the units of the sample's `y`, of which there are `terms`."""

    loglik: jax.Array
    sigma2: jax.Array
    terms: Array


class Described(NamedTuple):
    """A sample at an estimate.

    Attributes:
        sample: The one that is modelled, with the regressors as they were given.
        point: The estimate, relative to that sample.
        white: That sample after the filter and the inverse of the noise, with its `regression`.
        estimate: The regression whose coefficients are reported.
        innovations: Those of the series, unless they take further work.
    """

    sample: Sample
    point: Point
    white: Sample
    regression: Regression
    estimate: Regression
    maximum: Maximum
    innovations: jax.Array | None


class Concentrated(NamedTuple):
    """The loss at a point, and the parameters that were concentrated out of it, in the units of the
    sample's `y`. The covariance of `beta` is `sigma2 * root @ root.T`."""

    loss: jax.Array
    beta: jax.Array
    root: jax.Array
    sigma2: jax.Array


def lagged_products(x: jax.Array) -> Autocovariances:
    """Ordinary, non-circular autocovariances about zero, up to scale."""
    return lambda lags: jnp.stack([lag(x, int(steps)) for steps in lags]) @ x


def lag_weights(equation: Equation, point_at: PointAt, x: jax.Array, n: int) -> jax.Array:
    """Row i has the weight of each past innovation in minus the derivative of e_t in x_i: the
    derivative of the logarithm of the whole filter."""
    slopes: jax.Array = jax.jacfwd(lambda x: equation.log_filter(point_at(x), n))(x)
    return -slopes.T


@record
class Likelihood:
    """A likelihood of one series, with the regression and the variance concentrated out.

    A subclass must write `loss_of`. The other methods suit a likelihood of the innovations that is
    close to the Gaussian one; one that is not overrides them.
    """

    sample: Sample
    whitener: Whitener | None

    #: Whether `of` needs a first estimate, which the conditional likelihood then gives.
    piloted: ClassVar[bool] = False
    #: Whether it integrates missing values out.
    takes_gaps: ClassVar[bool] = True

    @classmethod
    def equation_for(
        cls, equation: Equation, model: Model, n: int, prefilter: ArrayLike | None
    ) -> Equation:
        """The equation with whatever more this likelihood needs, for up to n observations."""
        if prefilter is not None and not cls.piloted:
            raise ValueError(
                "prefilter belongs to the Whittle and the exact likelihood; choose one with "
                "likelihood=."
            )
        return equation

    @classmethod
    def check_memory(cls, equation: Equation, d: Array, free: tuple[bool, ...], name: str) -> None:
        """Refuse a d at which the likelihood does not exist, whatever its `free` entries are."""

    @classmethod
    def noise_like(cls, sample: Sample, tau: Array, shocks: jax.Array) -> jax.Array:
        """A draw of what the sample's `y` is, if all its memory has been taken out."""
        return sample.equation.noise.colour(shocks, tau)

    @classmethod
    def of(cls, sample: Sample, pilot: Point | None = None) -> Self:
        """The likelihood, ready to be evaluated at many points."""
        return cls(sample, Whitener.of(sample))

    @classmethod
    def at_null(cls, sample: Sample) -> Self:
        """The likelihood, for points at or next to the memory that has been taken out."""
        return cls(sample, None)

    @classmethod
    def needs(cls, filter: Filter, parameters: int, n: int) -> int:
        """n if that many observations will do, and else a larger number that will."""
        return n

    @property
    def count(self) -> Array:
        """The number of observations that it is worth."""
        return self.sample.observed

    def whitened(self, point: Point) -> Sample:
        """The sample after the filter and the inverse of the noise."""
        if self.whitener is None or point.shift is None:
            return self.sample.whitened(point)
        return self.whitener(point)

    def regression(self, point: Point) -> Regression:
        """The innovations at the best regression coefficients."""
        if self.whitener is None or point.shift is None:
            return self.whitened(point).regression()
        return self.whitener.regression(point)

    def for_any_noise(self, point: Point) -> tuple[Self, Point]:
        """The likelihood and the point, ready for the point's white noise to be changed. An
        autoregression needs no FFT, so then the memory is taken out once and for all."""
        whitener, noise = self.whitener, self.sample.equation.noise
        if whitener is None or whitener.combed is not None or noise.ar_order is None:
            return self, point
        return replace(self, sample=whitener(point), whitener=None), point._replace(shift=None)

    def loss_of(self, regression: Regression) -> jax.Array:
        """Minus the log-likelihood over `count`, up to a constant, from the regression of the
        whitened sample. Its residuals are zero in any padding."""
        raise NotImplementedError

    def loss(self, point: Point) -> jax.Array:
        return self.loss_of(self.regression(point))

    def concentrated(self, point: Point) -> Concentrated:
        """The loss, with the best coefficients of `regression` and the best variance."""
        fitted = self.regression(point)
        return Concentrated(
            self.loss_of(fitted), fitted.beta, fitted.root, fitted.squares / self.count
        )

    @classmethod
    def coefficient_basis(cls, sample: Sample) -> jax.Array:
        """The matrix that turns the coefficients of `concentrated` into those of the sample's own
        regressors."""
        return jnp.eye(len(sample.z))

    def probe(self, point: Point) -> tuple[jax.Array, Autocovariances]:
        """The loss, and the autocovariances of what the point leaves unexplained."""
        regression = self.regression(point)
        return self.loss_of(regression), lagged_products(regression.residuals)

    def handicap(self, point: Point) -> Scalar:
        """How much higher than any other, in log-likelihood, a peak here must be to be the
        estimate of a fit without the penalty."""
        return 0.0

    def linearise(self, point_at: PointAt, x: jax.Array) -> Linearised:
        """The derivatives in x of the innovations, with the regression following along."""

        def innovations(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (self.regression(point_at(x)).residuals,) * 2

        jacobian, e = jax.jacfwd(innovations, has_aux=True)(x)
        sigma = jnp.sqrt(e @ e / self.count)
        return Linearised(-jacobian / sigma, e / sigma)

    def curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        """Roughly the Hessian of the loss in x, to scale a search by."""
        if point_at(x).shift is None or self.sample.equation.first_wave is not None:
            slopes = self.linearise(point_at, x).slopes
            return slopes.T @ slopes / self.count
        return self.expected_curvature(point_at, x)

    def expected_curvature(self, point_at: PointAt, x: jax.Array) -> jax.Array:
        """It needs no pass over the data, and so far less code; but it leaves out moving waves."""
        equation, n = self.sample.equation, self.sample.window.n
        weights = lag_weights(equation, point_at, x, len(self.sample.y))
        return weights * jnp.maximum(1 - jnp.arange(len(self.sample.y)) / n, 0) @ weights.T

    def describe(self, sample: Sample, point: Point) -> Described:
        """`sample` is the one that this likelihood was made from."""
        white = Whitener.of(sample)(point)
        fitted = white.regression()
        innovations = None if sample.equation.gaps else fitted.residuals
        return Described(
            sample, point, white, fitted, fitted, self.maximum(point, fitted), innovations
        )

    def maximum(self, point: Point, regression: Regression) -> Maximum:
        """The log-likelihood and the variance at an estimate, whose regression is given."""
        constant = (1 + math.log(2 * math.pi)) / 2
        loglik = -(self.loss_of(regression) + constant) * self.count
        return Maximum(loglik, regression.squares / self.count, self.count)

    def score_terms(self, white: Sample, regression: Regression, weights: jax.Array) -> Linearised:
        """Each observation's score for the parameters with these `lag_weights`, from the whitened
        sample and its regression."""
        if white.equation.gaps:
            return Linearised(*martingale_terms(white, regression, weights))
        e = regression.residuals * jax.lax.rsqrt(regression.squares / white.window.n)
        return Linearised(white.window.clip(convolve(e, weights)).T, e)

    def time_domain_information(self, slopes: jax.Array, z: jax.Array) -> list[Array]:
        """The diagonal blocks of the information that goes with `score_terms`: about their
        parameters, the coefficients of the whitened regressors z, and log sigma2."""
        columns = jnp.hstack([slopes, z])
        return [columns.T @ columns, self.sample.observed / 2]

    def information(self, point_at: PointAt, x: jax.Array, of_beta: jax.Array) -> jax.Array | None:
        """The information about x and then beta, given the latter, if it is not the time
        domain's."""
        return None
