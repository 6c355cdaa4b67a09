"""Whitening one sample at many points, as a search does."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxfrac.model.equation import Point
from jaxfrac.model.filters.weights import filtered, log_weights, weights
from jaxfrac.model.periodic import Combed, Periodic
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.fourier import Circle, each_row, invert, transform
from jaxfrac.runtime.linalg import Regression, inverse_root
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
        combed: A quicker way to the regression, if many regressors repeat.
    """

    sample: Sample
    spectra: jax.Array | None
    logarithms: jax.Array | None
    powers: jax.Array
    orthonormal: bool = static()
    combed: "_CombWhitener | None"

    @staticmethod
    def of(sample: Sample, make_orthonormal: bool = False) -> "Whitener":
        equation, n = sample.equation, len(sample.y)
        spectra, combed = None, None
        # The exact likelihood shifts its sample in time, which the comb knows nothing of.
        if equation.periodic is not None and equation.roots is None:
            combed = _CombWhitener.of(sample, equation.periodic, make_orthonormal)
        if equation.first_wave is None:
            sample = sample.with_orthonormal_regressors() if make_orthonormal else sample
            spectra = _spectra(sample)
        logarithms = None if equation.filter.unknown else log_weights(equation.filter, n)
        powers = Circle(n).powers(equation.noise.lags)
        return Whitener(sample, spectra, logarithms, powers, make_orthonormal, combed)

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

    def regression(self, point: Point) -> Regression:
        """That of the whitened sample."""
        return self(point).regression() if self.combed is None else self.combed.regression(point)


@record
class _CombWhitener:
    """Whitens a comb in place of the regressors that repeat.

    Attributes:
        few: Its regressors are the loose rows, then the comb.
        follows: Whether `mixing` is made orthonormal at each point, as waves move.
    """

    few: Whitener
    mixing: jax.Array
    follows: bool = static()

    @staticmethod
    def of(sample: Sample, periodic: Periodic, make_orthonormal: bool) -> "_CombWhitener":
        equation, first = sample.equation, sample.equation.first_wave
        # No memory has been taken out at an unknown frequency, so any value will do for it.
        cycles = jnp.ones(len(equation.filter.unknown))
        comb = filtered(equation.filter, periodic.comb(len(sample.y)), sample.d, cycles)
        z = jnp.vstack([sample.z[periodic.loose_rows(equation.gaps)], sample.window.clip(comb)])
        if first is not None:
            first = (jnp.array(periodic.others) < first).sum()
        few = replace(sample, z=z, equation=replace(equation, periodic=None, first_wave=first))
        mixing = periodic.mixing(equation.gaps)
        if make_orthonormal and first is None:
            mixing = _orthonormal_mixing(few, mixing)
        return _CombWhitener(Whitener.of(few), mixing, make_orthonormal and first is not None)

    def regression(self, point: Point) -> Regression:
        white, mixing = self.few(point), self.mixing
        if self.follows:
            mixing = _orthonormal_mixing(self.few.tuned(point), mixing)
        return Combed(white.z[:-1], white.z[-1], mixing, white.window).regression(white.y)


def _orthonormal_mixing(few: Sample, mixing: jax.Array) -> jax.Array:
    """As `Sample.with_orthonormal_regressors`, so that both ways give one likelihood."""
    root = inverse_root(Combed(few.z[:-1], few.z[-1], mixing, few.window).gram())
    return jnp.vstack([mixing[: few.equation.gaps], root.T[few.equation.gaps :] @ mixing])


def _spectra(sample: Sample) -> jax.Array:
    return transform(jnp.concatenate([sample.y[None], sample.z]))
