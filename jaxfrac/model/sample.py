"""One series inside a kernel: scaled, and filtered with its regressors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.filters.weights import Frequencies, weights
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, Scalar, epsilon
from jaxfrac.runtime.fourier import convolve, each_row
from jaxfrac.runtime.linalg import Regression, orthonormal, regress, regress_spectra
from jaxfrac.runtime.pytrees import record

_FEW_REGRESSORS = 2
#: A search filters a sample at as many points side by side as make up this many values.
SCANNED_AT_ONCE = 2**15


@record
class Sample:
    """One series and its regressors after filtering at memory `d`.

    Attributes:
        y: The filtered series, in units of `scale`.
        z: The filtered regressors, a row each. Rows of zeros may pad them. The first
            `equation.gaps` are impulses, one at each missing value, so that what was put there
            does not matter.
        d: The memory that has been taken out.
        window: The sample size and its frequencies.
        equation: The model.
        scale: What the series was divided by, so that fourth powers cannot overflow.
        energy: The sum of squares that rounding errors in `y` are relative to.
        dfts: The DFTs of `y` and `z`, where they came more cheaply than `y` and `z` themselves.
    """

    y: jax.Array
    z: jax.Array
    d: jax.Array
    window: Window
    equation: Equation
    scale: Scalar = 1.0
    energy: Scalar = 0.0
    dfts: tuple[jax.Array, ...] | None = None

    def filtered(self, shift: Array, frequencies: Frequencies = ()) -> "Sample":
        """This sample with `shift` more memory taken out."""
        taps = weights(self.equation.filter, len(self.y), shift, frequencies)
        z = each_row(lambda row: convolve(row, taps), self.z, len(taps)) if len(self.z) else self.z
        clip = self.window.clip
        return replace(self, y=clip(convolve(self.y, taps)), z=clip(z), d=self.d + shift, dfts=None)

    def tuned(self, frequencies: Frequencies) -> "Sample":
        """This sample, not yet filtered, with its moving waves at `frequencies`."""
        if self.equation.first_wave is None:
            return self
        return replace(
            self, z=self.window.clip(self.equation.tuned(self.z, frequencies, self.equation.gaps))
        )

    def whitened(self, point: Point) -> "Sample":
        """This sample after the point's filter and the inverse of its noise."""
        sample = self
        if point.shift is not None:
            sample = self.tuned(point.frequencies).filtered(point.shift, point.frequencies)
        whiten, clip = self.equation.noise.whiten, self.window.clip
        return replace(
            sample, y=clip(whiten(sample.y, point.tau)), z=clip(whiten(sample.z, point.tau))
        )

    def alone(self, y: jax.Array) -> "Sample":
        """Another series in this one's place, with no regressors but the gaps' impulses."""
        return replace(self, y=y, z=self.z[: self.equation.gaps], dfts=None)

    @property
    def observed(self) -> Array:
        """The number of values that are not missing."""
        gaps = self.equation.gaps
        return self.window.n - self.z[:gaps].any(1).sum() if gaps else self.window.n

    def with_orthonormal_regressors(self) -> "Sample":
        """Made so over the values that were observed. The impulses stay as they are."""
        if not (gaps := self.equation.gaps):
            return replace(self, z=orthonormal(self.z))
        return replace(self, z=jnp.vstack([self.z[:gaps], orthonormal(self.z)[gaps:]]))

    def regression(self) -> Regression:
        """Least squares of the filtered series on the filtered regressors."""
        return regress(self.y, self.z)

    def periodogram(self, residuals: jax.Array) -> tuple[jax.Array, Scalar]:
        """The periodogram of `regression().residuals`, and the sum of squares of the fit."""
        if self.dfts is None:
            return self.window.periodogram(residuals), 0.0
        weights = jnp.maximum(self.window.counts, 1) / self.window.n
        dft, size = regress_spectra(self.dfts[0], self.dfts[1:], weights)
        return (dft.real**2 + dft.imag**2) * (1 / (2 * math.pi * self.window.n)), size

    def with_dfts(self, dfts: Sequence[jax.Array]) -> "Sample":
        """Offer the DFTs of `y` and of each row of `z`. With many rows they would not help."""
        return replace(self, dfts=tuple(dfts)) if len(self.z) <= _FEW_REGRESSORS else self

    def is_rounding_error(self, sum_of_squares: jax.Array, size: Scalar) -> jax.Array:
        """Whether a sum of squares is just the rounding left by a computation of that `size`."""
        tolerance = (100 * epsilon(self.y)) ** 2
        return sum_of_squares <= tolerance * (self.energy + size)

    def is_fitted_by(self, regression: Regression) -> jax.Array:
        """Whether the residuals are nothing but rounding error."""
        return self.is_rounding_error(regression.squares, regression.size)


def footprint(n: int, regressors: int, equation: Equation, searches: bool) -> int:
    """The values that a kernel holds for one sample, as `block_size` counts them. Each score has
    forms of its own, and a scan keeps few forms of each value."""
    scores = equation.filter.factors + equation.noise.size
    rows = (1 + regressors) * (4 + scores) // 4 + 2 * scores
    return n * rows + searches * SCANNED_AT_ONCE // 4


def gap_positions(y: jax.Array, count: int) -> jax.Array:
    """Where y is NaN, and then -1 up to `count` values."""
    return jnp.flatnonzero(jnp.isnan(y), size=count, fill_value=-1)


def unfiltered(y: jax.Array, z: jax.Array, window: Window, equation: Equation) -> Sample:
    """The sample at d = 0, from the `arguments` of checked data."""
    if equation.gaps:
        impulses = gap_positions(y, equation.gaps)[:, None] == jnp.arange(len(y))
        z = jnp.vstack([impulses.astype(z.dtype), jnp.where(jnp.isnan(y), 0, z)])
        y = jnp.where(jnp.isnan(y), y[0], y)
    largest = jax.lax.stop_gradient(jnp.abs(y).max())
    scale = jnp.where(largest > 0, largest, 1)
    constant = (window.clip(y - y[0]) == 0).all()
    y = y / scale
    energy = jnp.where(constant, jnp.inf, jax.lax.stop_gradient(y @ y))
    d = jnp.zeros(equation.filter.factors)
    return Sample(y, window.clip(z), d, window, equation, scale, energy)
