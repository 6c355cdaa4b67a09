"""The fast path of `Sample.whitened`, for a search that whitens one sample at many points."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.weights import log_weights, weights
from jaxfrac.model.sample import Sample
from jaxfrac.numerics.fourier import Circle, each_row, invert, transform
from jaxfrac.runtime.pytrees import record


def _spectra(sample: Sample) -> jax.Array:
    return transform(jnp.concatenate([sample.y[None], sample.design.rows]))


@record
class MergedFilter:
    """The filter and the inverse of the noise, merged into one series by their values on a circle.

    A point then costs one convolution for each row, however many factors there are. That keeps 12
    digits where `Sample.whitened` keeps 15. The fields hold what does not depend on the point.

    Attributes:
        spectra: The transforms of the series and of its design's rows, unless any waves move.
        logarithms: The filter's `log_weights`, unless any frequency is unknown.
        powers: The noise's lags on the circle.
    """

    spectra: jax.Array | None
    logarithms: jax.Array | None
    powers: jax.Array

    @staticmethod
    def of(sample: Sample) -> "MergedFilter":
        filter, n = sample.equation.filter, len(sample.y)
        return MergedFilter(
            _spectra(sample) if sample.design.waves is None else None,
            None if filter.unknown else log_weights(filter, n),
            Circle(n).powers(sample.equation.noise.lags),
        )

    def taps(self, equation: Equation, point: Point, n: int) -> jax.Array:
        """Return the coefficients of the filter that turns the series into its shocks."""
        filter, noise = equation.filter, equation.noise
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

    def whiten(self, sample: Sample, point: Point) -> Sample:
        """Whiten the sample that this filter was made for, with any waves in their place."""
        n, spectra = len(sample.y), _spectra(sample) if self.spectra is None else self.spectra
        gain = transform(self.taps(sample.equation, point, n))
        rows = each_row(lambda row: invert(row * gain, n), spectra, n)
        return replace(sample.with_rows(rows[0], rows[1:]), d=sample.d + point.memory)
