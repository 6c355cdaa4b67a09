"""One series inside a kernel: scaled, and filtered together with its regressors."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.model.equation import Equation, Layout, Point
from jaxfrac.model.filters.weights import Frequencies, weights
from jaxfrac.model.regressors.design import Design, Projection
from jaxfrac.model.window import Window
from jaxfrac.numerics.fourier import convolve, each_row
from jaxfrac.runtime.pytrees import Array, Scalar, epsilon, record

#: A search filters a sample at as many points side by side as make up this many values.
SCANNED_AT_ONCE = 2**15


class RawSeries(NamedTuple):
    """One series as a kernel receives it. `y` has NaN in its gaps, and `z` has its regressors."""

    y: jax.Array
    z: jax.Array
    window: Window
    equation: Equation

    def mean(self, beta: Array | None, frequencies: Frequencies) -> jax.Array:
        """Return the regression's mean."""
        return jnp.asarray(beta) @ self.equation.layout.with_waves(self.z, frequencies)

    def less(self, mean: jax.Array) -> "RawSeries":
        """Return the series less a known mean, with no regressors."""
        equation = replace(self.equation, layout=Layout(gaps=self.equation.layout.gaps))
        return RawSeries(self.y - self.window.clip(mean), self.z[:0], self.window, equation)

    def held_at(self, frequencies: Frequencies, in_use: Array | None) -> "RawSeries":
        """Return the series with its waves in place, and with zeros for regressors not in use."""
        layout = self.equation.layout
        z = layout.with_waves(self.z, frequencies) * (1 if in_use is None else in_use[:, None])
        waveless = replace(self.equation, layout=replace(layout, waves=None))
        return self._replace(z=z, equation=waveless)


@record
class Sample:
    """One series and its design matrix, after filtering at memory `d`."""

    #: The filtered series, in units of `scale`. Any value may stand in a gap.
    y: jax.Array
    #: The filtered regressors.
    design: Design
    #: The memory that has been taken out.
    d: jax.Array
    #: The sample size and its Fourier frequencies.
    window: Window
    #: The model.
    equation: Equation
    #: What the series was divided by, so that fourth powers cannot overflow.
    scale: Scalar = 1.0
    #: The sum of squares that rounding errors in `y` are relative to.
    energy: Scalar = 0.0
    #: The DFTs of `y` and of each regressor, if they came more cheaply than `y` itself.
    dfts: tuple[jax.Array, ...] | None = None

    @property
    def observed(self) -> Array:
        """The number of values that are not missing."""
        return self.window.n - self.design.missing

    def with_rows(self, y: jax.Array, rows: jax.Array) -> "Sample":
        """Return this sample with another series, and other `rows` in its design."""
        design = replace(self.design, rows=self.window.clip(rows))
        return replace(self, y=self.window.clip(y), design=design, dfts=None)

    def _through(self, filter: Callable[[jax.Array], jax.Array]) -> "Sample":
        rows = self.design.rows
        return self.with_rows(filter(self.y), each_row(filter, rows, len(self.y)))

    def filtered(self, shift: Array, frequencies: Frequencies = ()) -> "Sample":
        """Return this sample with `shift` more memory taken out."""
        taps = weights(self.equation.filter, len(self.y), shift, frequencies)
        return replace(self._through(lambda x: convolve(x, taps)), d=self.d + shift)

    def whitened(self, point: Point) -> "Sample":
        """Return this sample after the point's filter and the inverse of its noise."""
        if point.shift is not None:
            sample = self.with_waves_at(point.frequencies).filtered(point.shift, point.frequencies)
            return sample.whitened(point._replace(shift=None))
        noise = self.equation.noise
        return self._through(lambda x: noise.whiten(x, point.tau)) if noise.size else self

    def with_waves_at(self, frequencies: Frequencies) -> "Sample":
        """Return this sample, which is not filtered yet, with its moving waves held at these
        frequencies."""
        if (waves := self.design.waves) is None:
            return self
        rows = self.window.clip(waves.placed_in(self.design.rows, frequencies))
        return replace(self, design=replace(self.design, rows=rows, waves=None))

    def without_regressors(self, y: jax.Array) -> "Sample":
        """Return a sample of another series, with the same gaps and no regressors."""
        return replace(self, y=y, design=self.design.without_regressors(), dfts=None)

    def project(self) -> Projection:
        """Regress the series on its design."""
        return self.design.project(self.y)

    def is_rounding_error(self, sum_of_squares: jax.Array, size: Scalar) -> jax.Array:
        """Return whether a sum of squares is just the rounding that a computation of this size
        leaves."""
        tolerance = (100 * epsilon(self.y)) ** 2
        return sum_of_squares <= tolerance * (self.energy + size)

    def is_perfectly_fitted(self, projection: Projection | None = None) -> jax.Array:
        """Return whether the residuals, by default those of `project`, are only rounding error."""
        fit = (projection or jax.lax.stop_gradient(self).project()).fit
        return self.is_rounding_error(fit.squares, fit.size)


def footprint(n: int, rows: int, equation: Equation, searches: bool) -> int:
    """Return how many values a kernel holds for one sample with so many rows in its design, as
    `block_size` counts them. Each score needs its own copies of the rows."""
    scores = equation.filter.factors + equation.noise.size
    copies = (1 + rows) * (4 + scores) // 4 + 2 * scores
    return n * copies + (SCANNED_AT_ONCE // 4 if searches else 0)


def unfiltered(raw: RawSeries) -> Sample:
    """Return the sample at d = 0."""
    y, z, window, equation = raw
    design = equation.layout.design(y, z, window)
    if design.gaps:
        y = jnp.where(jnp.isnan(y), y[0], y)
    largest = jax.lax.stop_gradient(jnp.abs(y).max())
    scale = jnp.where(largest > 0, largest, 1)
    is_constant = (window.clip(y - y[0]) == 0).all()
    y = y / scale
    energy = jnp.where(is_constant, jnp.inf, jax.lax.stop_gradient(y @ y))
    return Sample(y, design, jnp.zeros(equation.filter.factors), window, equation, scale, energy)
