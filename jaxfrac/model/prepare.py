"""Data on its way into a kernel: checked, and padded so that many calls share a compilation."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.labels import Labels
from jaxfrac.data.series import as_regressors, as_series, require_variation
from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.model.equation import equation_of
from jaxfrac.model.filters.filter import Filter
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.window import Window, window
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.batching import SMALL, Batched, rows
from jaxfrac.runtime.blocks import check_storable, round_up
from jaxfrac.runtime.compiling import as_views
from jaxfrac.runtime.precision import is_traced, scope

# Up to this many observations in a call, a compilation costs more than the padding does.
_PAD_UP_TO = 2**15
_SHORTEST = 128
# A constant and a trend; those with quarterly dummies; those with monthly ones.
_REGRESSOR_COUNTS = (0, 2, 6, 14, 30)


class Arguments(NamedTuple):
    """Those of `unfiltered`, ready for `map_batch`."""

    y: Batched
    z: Batched
    window: Batched
    equation: Batched


@dataclass(frozen=True)
class Data:
    """Checked input.

    Attributes:
        regressors: How many there are, the model's and the user's together.
        small: Whether the call is so small that compiling is nearly all of its time.
    """

    arguments: Arguments
    labels: Labels
    exog_names: tuple[str, ...]
    regressors: int
    small: bool

    @property
    def shape(self) -> Shape:
        """The batch shape of the series."""
        return self.arguments.y.shape

    @property
    def size(self) -> int:
        """The length of the arrays, padding included."""
        return int(self.arguments.y.value.shape[-1])

    @property
    def values(self) -> tuple[object, ...]:
        """The arguments of `unfiltered` themselves, for one series."""
        return tuple(argument.value for argument in self.arguments)

    def with_spare_regressors(self) -> "Data":
        """In a small call, the regressors padded with zeros to one of a few counts. Kernels leave
        those out as collinear, and the caller drops their coefficients."""
        count = next((count for count in _REGRESSOR_COUNTS if count >= self.regressors), None)
        if count is None or not self.small:
            return self
        z, shape = self.arguments.z
        spare = np.zeros((*shape, count - self.regressors, self.size))
        padded = Batched(np.concatenate([z, spare], -2), shape)
        return replace(self, arguments=self.arguments._replace(z=padded))


@functools.lru_cache(16)
def _placed(filter: Filter, n: int, size: int) -> Window:
    """A short window on the device: sending it with every call would cost more than the test."""
    with scope():
        placed: Window = jax.device_put(as_views(window(filter, n, size)))
    return placed


def _padded(x: Array, size: int) -> np.ndarray:
    return np.concatenate([x, np.zeros((*x.shape[:-1], size - x.shape[-1]))], -1)


def _windows(filter: Filter, labels: Labels, size: int | None, concrete: bool) -> Batched:
    if labels.ragged:
        counts = np.asarray(labels.count)
        each = [window(filter, int(count), size) for count in counts.flat]
        stacked = jax.tree.map(lambda *xs: np.stack(xs).reshape(counts.shape + xs[0].shape), *each)
        return Batched(stacked, counts.shape)
    if size and concrete and jax.dtypes.canonicalize_dtype(float) == np.float64:
        return Batched(_placed(filter, labels.longest, size))
    return Batched(window(filter, labels.longest, size))


def prepare(
    y: SeriesLike, model: Model, exog: ExogLike | None, pad: bool = True, **batches: Batched
) -> Data:
    """Check `y` and `exog`, and that they broadcast with the named batches."""
    values, labels = as_series(y)
    if values.shape[-1] > 1:
        require_variation(values)
    z, names = as_regressors(exog, labels)
    shapes = {name: batch.shape for name, batch in batches.items()}
    total = math.prod(checks.common_shape(y=values.shape[:-1], **shapes))
    n, size = values.shape[-1], None
    concrete = not is_traced(values, z, [batch.value for batch in batches.values()])
    if labels.ragged or (pad and concrete and n * total <= _PAD_UP_TO):
        size = max(round_up(n), _SHORTEST)
        size = size * 3 // 4 if 512 < n <= size * 3 // 4 else size
        values, z = _padded(values, size), _padded(z, size)
    terms = regressors_of(model)
    check_storable(8.0 * len(terms) * n, "the regressors", "Use fewer dummies or waves.")
    # Series of different lengths share the model's terms, which are zeroed in their padding.
    z = terms.beside(z, traced=not concrete)
    arguments = Arguments(
        rows(values),
        Batched(z, z.shape[:-2]),
        _windows(model.filter, labels, size, concrete),
        Batched(equation_of(model)),
    )
    small = pad and concrete and values.shape[-1] * total <= SMALL
    return Data(arguments, labels, names, z.shape[-2], small)
