"""Whitening one sample at many points, as a search does."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxfrac.model.equation import Point
from jaxfrac.model.filters.weights import log_weights, weights
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.fourier import Circle, each_row, invert, transform
from jaxfrac.runtime.pytrees import record, static


@record
class Whitener:
    """`Sample.whitened`, with all that does not depend on the point done once.

    The filter and the inverse of the noise are merged into one series on a `Circle`, so that a
    point costs one convolution for each row however many factors there are. That keeps 12 digits
    where `Sample.whitened` keeps 15.

    Attributes:
        spectra: The transforms of the series and of the regressors, a row each.
        logarithms: The filter's `log_weights`, unless they depend on the point.
        powers: The noise's lags on the circle.
        orthonormal: Whether the regressors are made orthonormal before they are filtered.
    """

    sample: Sample
    spectra: jax.Array | None
    logarithms: jax.Array | None
    powers: jax.Array
    orthonormal: bool = static()

    @staticmethod
    def of(sample: Sample, make_orthonormal: bool = False) -> "Whitener":
        equation, n = sample.equation, len(sample.y)
        spectra = None
        if equation.first_wave is None:
            sample = sample.with_orthonormal_regressors() if make_orthonormal else sample
            spectra = _spectra(sample)
        logarithms = None if equation.filter.unknown else log_weights(equation.filter, n)
        powers = Circle(n).powers(equation.noise.lags)
        return Whitener(sample, spectra, logarithms, powers, make_orthonormal)

    def tuned(self, point: Point) -> Sample:
        """The sample that the point's filter is applied to."""
        if self.spectra is not None:
            return self.sample
        sample = self.sample.tuned(point.frequencies)
        return sample.with_orthonormal_regressors() if self.orthonormal else sample

    def taps(self, point: Point) -> jax.Array:
        """The coefficients of the filter that turns the series into its shocks."""
        filter, noise, n = (
            self.sample.equation.filter,
            self.sample.equation.noise,
            len(self.sample.y),
        )
        if filter.count == filter.real == 1 and noise.is_autoregression and noise.size <= 2:
            # One binomial series and a shift or two cost less than the way round the circle.
            return noise.whiten(weights(filter, n, point.memory), point.tau)
        circle, logarithms = Circle(n), self.logarithms
        if logarithms is None:
            logarithms = log_weights(filter, n, point.frequencies)
        gain = jnp.exp(circle.values(point.memory @ logarithms))
        if noise.size:
            gain *= noise.whitening_gain(circle, self.powers, point.tau)
        return circle.coefficients(gain)

    def __call__(self, point: Point) -> Sample:
        sample, gain = self.tuned(point), transform(self.taps(point))
        spectra, n = _spectra(sample) if self.spectra is None else self.spectra, len(sample.y)
        rows = sample.window.clip(each_row(lambda row: invert(row * gain, n), spectra, n))
        return replace(sample, y=rows[0], z=rows[1:], d=sample.d + point.memory, dfts=None)


def _spectra(sample: Sample) -> jax.Array:
    return transform(jnp.concatenate([sample.y[None], sample.z]))
