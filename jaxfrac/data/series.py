"""From whatever the user passes as a series to checked values with time last."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfrac.data import checks, dates
from jaxfrac.data.labels import Labels
from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.precision import is_traced


def _where(labels: Labels, flagged: np.ndarray) -> str:
    *series, position = np.argwhere(flagged)[0].tolist()
    if not series:
        return labels.at(position)
    which = tuple(series) if len(series) > 1 else series[0]
    name = which if labels.names is None else labels.names[which]
    return f"{labels.at(position)} of series {name!r}"


def as_series(y: SeriesLike, name: str = "y") -> tuple[Array, Labels]:
    """The values, time last and missing ends trimmed, and their labels."""
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    names, title = None, getattr(y, "name", None) if isinstance(y, pd.Series) else None
    values = checks.real(name, y.to_numpy() if isinstance(y, pd.Series | pd.DataFrame) else y)
    if values.ndim == 2 and values.shape[1] == 1:
        values, title = values[:, 0], y.columns[0] if isinstance(y, pd.DataFrame) else None
    elif isinstance(y, pd.DataFrame):
        values, names = values.T, y.columns
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"{name} is empty or a single number; pass a series of observations.")
    length = values.shape[-1]
    # read_series leaves word of gaps that it was told to drop or fill.
    gaps = str(y.attrs.get("gaps", "")) if isinstance(y, pd.Series | pd.DataFrame) else ""
    labels = Labels(length, 0, length, index, names, title, gaps)
    if not is_traced(values) and not np.isfinite(values).all():
        labels = _find_spans(name, np.asarray(values), labels)
    if index is not None and not gaps.endswith("dropped"):
        whole = not labels.ragged and labels.count == length
        used = index if whole else index[labels.start : labels.stop]
        dates.check_regular(name, used)
    return labels.align(values), labels


def _find_spans(name: str, values: np.ndarray, labels: Labels) -> Labels:
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{name} has {infinite.sum():,} infinite value(s), the first at "
            f"{_where(labels, infinite)}. Replace them; the logarithm of zero is a common cause."
        )
    present = ~np.isnan(values)
    if not present.any(-1).all():
        raise ValueError(f"{name} has a series in which every value is missing; leave it out.")
    first, stop = present.argmax(-1), labels.length - present[..., ::-1].argmax(-1)
    time = np.arange(labels.length)
    if (gaps := ~present & (time >= first[..., None]) & (time < stop[..., None])).any():
        raise ValueError(
            f"{name} has gaps: {gaps.sum():,} missing value(s) inside the sample, the first at "
            f"{_where(labels, gaps)}. Fill them, as with {name}.interpolate(), or choose a span "
            "without gaps."
        )
    count = stop - first
    if np.ptp(first) == np.ptp(count) == 0:
        first, count = int(first.flat[0]), int(count.flat[0])
    return replace(labels, first=first, count=count)


def require_variation(values: Array) -> None:
    """Refuse a lone series that is constant."""
    if values.ndim == 1 and not is_traced(values) and np.ptp(values) == 0:
        raise ValueError("y is constant, so it has no memory to measure; check the column.")


def too_short(count: int, needed: int, purpose: str, remedy: str) -> ValueError:
    """The error for a series of `count` observations."""
    return ValueError(
        f"y has too few observations: {count:,}, where {purpose} needs at least {needed:,}. "
        f"Use a longer series (time is the last axis of an array), or {remedy}."
    )


def require_length(labels: Labels, needed: int, purpose: str, remedy: str) -> None:
    """Refuse a series of fewer than `needed` observations."""
    if (count := labels.shortest) < needed:
        raise too_short(count, needed, purpose, remedy)


def as_regressors(exog: ExogLike | None, labels: Labels) -> tuple[Array, tuple[str, ...]]:
    """`exog`, given a row per observation, as a row per regressor aligned with y; and the names."""
    if exog is None:
        return np.zeros((0, labels.longest)), ()
    values = checks.real("exog", exog)
    if values.ndim not in (1, 2) or len(values) != labels.length:
        raise ValueError(
            f"exog has shape {values.shape}, but needs a row for each of the {labels.length:,} "
            "observations and a column for each regressor."
        )
    values = values.reshape(labels.length, -1).T
    names = tuple(f"x{i + 1}" for i in range(len(values)))
    if isinstance(exog, pd.Series | pd.DataFrame):
        if labels.index is not None and not exog.index.equals(labels.index):
            raise ValueError("exog and y have different indexes; use exog.reindex(y.index).")
        given = exog.columns if isinstance(exog, pd.DataFrame) else [exog.name or "x1"]
        names = tuple(map(str, given))
    if labels.ragged and len(values):
        if is_traced(values):
            raise ValueError("A traced exog needs series that cover one span; trim y to one.")
        aligned: Array = np.stack([labels.align(row) for row in values], -2)
    else:
        aligned = labels.align(values) if len(values) else np.zeros((0, labels.longest))
    if not is_traced(aligned) and (bad := int((~np.isfinite(aligned)).sum())):
        raise ValueError(
            f"exog has {bad:,} missing or infinite value(s) where y is observed; fill them, or "
            "drop those rows from both."
        )
    return aligned, names
