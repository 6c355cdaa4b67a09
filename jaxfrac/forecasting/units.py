"""To logarithms and back, for those series of a batch that are modelled in them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxfrac.data.series import Series
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Array


def in_data_units(values: Array, logs: Array | None) -> Array:
    """Values with time last. `logs` marks the series that are logarithms; None if none is."""
    if logs is None:
        return values
    xp, marked = jnp if is_traced(values, logs) else np, logs[..., None]
    with np.errstate(over="ignore"):
        restored: Array = xp.where(marked, xp.exp(values * marked), values)
    return restored


def in_model_units(series: Series, logs: Array | None) -> Series:
    """The series, with the logarithms of those that are marked."""
    if logs is None:
        return series
    labels, marked = series.labels, logs[..., None]
    xp = jnp if is_traced(series.raw, logs) else np
    raw = xp.asarray(series.raw)
    if xp is np and (wrong := marked & (raw <= 0)).any():
        *which, time = np.argwhere(wrong)[0].tolist()
        place = labels.at(time)
        if labels.shape == wrong.shape[:-1] != ():
            place += f" of {labels.series_at(tuple(which))}"
        raise ValueError(
            f"Logarithms need positive values, but y is not positive at {place}. Use "
            "transform=None."
        )
    raw = xp.where(marked, xp.log(xp.where(marked, raw, 1)), raw)
    if raw.shape[:-1] != labels.shape:
        # One series has met a batch of fits, and each takes it in its own units.
        missing = (
            None if labels.missing is None else np.broadcast_to(labels.missing, raw.shape[:-1])
        )
        labels = replace(labels, shape=raw.shape[:-1], missing=missing)
    return Series(raw, labels)
