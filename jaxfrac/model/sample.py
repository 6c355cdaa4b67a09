"""Data on its way into a kernel: checked, padded, scaled and filtered at a null."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters import Filter
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.weights import weights
from jaxfrac.model.window import Window, window
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, rows
from jaxfrac.runtime.blocks import round_up
from jaxfrac.runtime.compiling import fresh
from jaxfrac.runtime.fourier import convolve, each_row
from jaxfrac.runtime.linalg import Regression, regress, regress_spectra
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import record
from jaxfrac.runtime.series import Labels, as_regressors, as_series, require_variation

# Up to this many observations in a call, a compilation costs more than the padding does.
_PAD_UP_TO = 2**15
_SHORTEST = 128
_FEW_REGRESSORS = 2


@record
class Sample:
    """One series and its regressors after filtering at memory `d`.

    Attributes:
        y: The filtered series, in units of `scale`.
        z: The filtered regressors, a row each.
        d: The memory that has been taken out.
        window: The sample size and its frequencies.
        scale: What the series was divided by, so that fourth powers cannot overflow.
        energy: The sum of squares that rounding errors in `y` are relative to.
        dfts: The DFTs of `y` and `z`, where they came more cheaply than `y` and `z` themselves.
    """

    y: Any
    z: Any
    d: Any
    window: Window
    scale: Any = 1.0
    energy: Any = 0.0
    dfts: Any = None

    def filtered(self, model: Model, shift: jax.Array, frequencies: Any = ()) -> "Sample":
        """This sample with `shift` more memory taken out."""
        frequencies = jnp.asarray(frequencies, float)
        taps = weights(model.filter._factors, len(self.y), jnp.asarray(shift), frequencies)
        z = each_row(lambda row: convolve(row, taps), self.z, len(taps)) if len(self.z) else self.z
        clip = self.window.clip
        return replace(self, y=clip(convolve(self.y, taps)), z=clip(z), d=self.d + shift, dfts=None)

    def tuned(self, model: Model, frequencies: Any) -> "Sample":
        """This sample, not yet filtered, with its moving waves at `frequencies`."""
        regressors = regressors_of(model)
        if not (regressors.moving and len(self.z)):
            return self
        return replace(self, z=self.window.clip(regressors.moved(self.z, frequencies)))

    def regression(self) -> Regression:
        """Least squares of the filtered series on the filtered regressors."""
        return regress(self.y, self.z)

    def periodogram(self, residuals: jax.Array) -> tuple[jax.Array, Any]:
        """The periodogram of `regression().residuals`, and the sum of squares of the fit."""
        if self.dfts is None:
            return self.window.periodogram(residuals), 0.0
        weights = jnp.maximum(self.window.counts, 1) / self.window.n
        dft, size = regress_spectra(self.dfts[0], self.dfts[1:], weights)
        return (dft.real**2 + dft.imag**2) * (1 / (2 * math.pi * self.window.n)), size

    def with_dfts(self, dfts: Sequence[jax.Array]) -> "Sample":
        """Offer the DFTs of `y` and of each row of `z`. With many rows they would not help."""
        return replace(self, dfts=tuple(dfts)) if len(self.z) <= _FEW_REGRESSORS else self

    def is_rounding_error(self, sum_of_squares: jax.Array, size: Any) -> jax.Array:
        """Whether a sum of squares is just the rounding left by a computation of that `size`."""
        return sum_of_squares <= (100 * jnp.finfo(self.y.dtype).eps) ** 2 * (self.energy + size)

    def is_fitted_by(self, regression: Regression) -> jax.Array:
        """Whether the residuals are nothing but rounding error."""
        return self.is_rounding_error((regression.residuals**2).sum(), regression.size)


def unfiltered(model: Model, y: jax.Array, exog: jax.Array, window: Window) -> Sample:
    """The sample at d = 0."""
    largest = jax.lax.stop_gradient(jnp.abs(y).max())
    scale = jnp.where(largest > 0, largest, 1)
    constant = (window.clip(y - y[0]) == 0).all()
    y = y / scale
    energy = jnp.where(constant, jnp.inf, jax.lax.stop_gradient(y @ y))
    z = window.clip(regressors_of(model).beside(exog))
    return Sample(y, z, jnp.zeros(len(model.filter)), window, scale, energy)


@dataclass(frozen=True)
class Data:
    """Checked input. `arguments` are those of `unfiltered`, ready for `map_batch`."""

    arguments: tuple[Batched, Batched, Batched]
    labels: Labels
    exog_names: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape of the series."""
        return self.arguments[0].shape

    def regressors(self, model: Model) -> int:
        """How many there are, the model's and the user's together."""
        return len(regressors_of(model)) + len(self.exog_names)

    @property
    def size(self) -> int:
        """The length of the arrays, padding included."""
        return int(self.arguments[0].value.shape[-1])


@functools.lru_cache(16)
def _placed(filter: Filter, n: int, size: int) -> Window:
    """A short window on the device: sending it with every call would cost more than the test."""
    with scope():
        return jax.device_put(fresh(window(filter, n, size)))


def prepare(y: Any, model: Model, exog: Any, pad: bool = True, **batches: Batched) -> Data:
    """Check `y` and `exog`, and that they broadcast with the named batches."""
    values, labels = as_series(y)
    if values.shape[-1] > 1:
        require_variation(values)
    regressors, names = as_regressors(exog, labels)
    shapes = {name: batch.shape for name, batch in batches.items()}
    shape = checks.common_shape(y=values.shape[:-1], **shapes)
    n, size = values.shape[-1], None
    concrete = not is_traced(values, regressors, [batch.value for batch in batches.values()])
    if labels.ragged or (pad and concrete and n * math.prod(shape) <= _PAD_UP_TO):
        size = max(round_up(n), _SHORTEST)
        size = size * 3 // 4 if 512 < n <= size * 3 // 4 else size
        values, regressors = (
            np.concatenate([x, np.zeros((*x.shape[:-1], size - n))], -1)
            for x in (values, regressors)
        )
    if labels.ragged:
        each = [window(model.filter, int(count), size) for count in labels.count.flat]
        lead = labels.count.shape
        stacked = jax.tree.map(lambda *xs: np.stack(xs).reshape(lead + np.shape(xs[0])), *each)
        windows = Batched(stacked, lead)
    elif size and concrete and jax.dtypes.canonicalize_dtype(float) == np.float64:
        windows = Batched(_placed(model.filter, n, size))
    else:
        windows = Batched(window(model.filter, n, size))
    arguments = rows(values), Batched(regressors, regressors.shape[:-2]), windows
    return Data(arguments, labels, names)
