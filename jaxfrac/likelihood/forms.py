"""Each observation's or frequency's term of a likelihood, as a function of `Params`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import jax
import jax.numpy as jnp

from jaxfrac.likelihood.conditional import expected_information, gaussian_terms
from jaxfrac.likelihood.restricted import restricted_terms
from jaxfrac.likelihood.whittle import Whittle
from jaxfrac.model.equation import Point
from jaxfrac.model.params import Params
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.arrays import Array

#: From a vector of all the parameters to the same as `Params`.
Unravel = Callable[[jax.Array], Params]


def point_of(params: Params) -> Point:
    """The parameters of the filter and the noise."""
    return Point(params.d, params.frequencies, params.noise)


class Form(Protocol):
    """A likelihood's terms, and what their derivatives need."""

    def terms(self, params: Params) -> jax.Array: ...

    def completed(self, params: Params) -> Params:
        """The parameters that there are scores for, at their best values where they are None."""

    def expected(self, unravel: Unravel, x: jax.Array) -> jax.Array:
        """The expected information about the completed parameters."""


@dataclass(frozen=True)
class TimeDomain:
    sample: Sample
    restricted: bool

    def terms(self, params: Params) -> jax.Array:
        if self.restricted:
            return restricted_terms(self.sample, point_of(params), params.beta, params.sigma2)
        return gaussian_terms(self.sample.whitened(point_of(params)), params.beta, params.sigma2)

    def completed(self, params: Params) -> Params:
        white = self.sample.whitened(point_of(params))
        beta = white.regression().beta if params.beta is None else params.beta
        best = ((white.y - beta @ white.z) ** 2).mean()
        return replace(params, beta=beta, sigma2=best if params.sigma2 is None else params.sigma2)

    def expected(self, unravel: Unravel, x: jax.Array) -> jax.Array:
        params = unravel(x)
        assert params.sigma2 is not None
        return expected_information(self.sample, point_of(params), params.sigma2)


@dataclass(frozen=True)
class Spectral:
    sample: Sample
    prefilter: Array
    beta: Array | None

    def _parts(self, params: Params) -> tuple[Whittle, jax.Array, Array]:
        """The likelihood, the log of its density, and sigma2 / (2 pi)."""
        sample, cycles, point = self.sample, params.frequencies, point_of(params)
        rest = sample.tuned(cycles).filtered(self.prefilter, cycles)
        x = rest.regression().residuals if self.beta is None else rest.y - self.beta @ rest.z
        whittle = Whittle.of_periodogram(
            sample, sample.window.periodogram(x), cycles, self.prefilter
        )
        level = whittle.level(point) if params.sigma2 is None else params.sigma2 / (2 * math.pi)
        return whittle, jnp.log(level) + whittle.log_shape(point), level

    def terms(self, params: Params) -> jax.Array:
        whittle, log_density, _ = self._parts(params)
        return whittle.terms(log_density)[1:]

    def completed(self, params: Params) -> Params:
        return replace(params, beta=None, sigma2=2 * math.pi * self._parts(params)[2])

    def expected(self, unravel: Unravel, x: jax.Array) -> jax.Array:
        whittle = self._parts(unravel(x))[0]
        return whittle.expected_information(lambda x: self._parts(unravel(x))[1], x)
