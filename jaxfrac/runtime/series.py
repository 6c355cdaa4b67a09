"""From whatever the user passes as a series to checked values with time last."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfrac.runtime import checks, dates
from jaxfrac.runtime.precision import is_traced


@dataclass(frozen=True, eq=False)
class Labels:
    """Where the observations were in the input: each series has `count` of them from `first`."""

    length: int
    first: Any
    count: Any
    index: pd.Index | None = None
    names: pd.Index | None = None
    name: Any = None
    gaps: str = ""

    def _key(self) -> tuple[Any, ...]:
        spans = np.asarray([self.first, self.count]).tobytes()
        names = None if self.names is None else tuple(self.names)
        return self.length, spans, names, self.name, self.gaps, self.index is None

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Labels) and self._key() == other._key()
        return same and (self.index is None or self.index.equals(other.index))  # type: ignore[attr-defined]

    @property
    def ragged(self) -> bool:
        """Whether the series cover different spans."""
        return np.ndim(self.first) > 0

    def at(self, position: int) -> str:
        """A position in words."""
        return f"position {position}" if self.index is None else dates.show(self.index[position])

    def span(self) -> str:
        """The sample in words."""
        start, stop = int(np.min(self.first)), int(np.max(self.first + self.count))
        named = "" if self.name is None else f"{self.name}, "
        if self.ragged:
            return f"{np.min(self.count):,} to {np.max(self.count):,} observations, by series"
        if self.index is None and self.count == self.length:
            return f"{named}{self.count:,} observations"
        trimmed = self.length - self.count
        note = f"; {trimmed:,} missing at the ends left out" if trimmed else ""
        note += f"; {self.gaps}" * bool(self.gaps)
        return f"{named}{self.at(start)} to {self.at(stop - 1)} ({self.count:,} observations{note})"

    def align(self, values: Any) -> Any:
        """Cut each series' span out of full-length values and move it to the front."""
        if not self.ragged:
            return values[..., self.first : self.first + self.count]
        time = np.arange(np.max(self.count))
        inside = time < self.count[..., None]
        source = np.where(inside, self.first[..., None] + time, 0)
        values = np.broadcast_to(values, (*self.first.shape, self.length))
        return np.where(inside, np.take_along_axis(values, source, -1), 0.0)

    def restore(self, values: Any) -> Any:
        """Undo `align`, with NaN outside each span, and put the pandas labels back."""
        if is_traced(values) or (not self.ragged and self.count == self.length):
            full = values[..., : self.length]
        else:
            time = np.arange(self.length) - np.asarray(self.first)[..., None]
            inside = (time >= 0) & (time < np.asarray(self.count)[..., None])
            source = np.broadcast_to(np.where(inside, time, 0), (*values.shape[:-1], self.length))
            full = np.where(inside, np.take_along_axis(np.asarray(values), source, -1), np.nan)
        return self.wrap(full, self.index)

    def wrap(self, values: Any, index: pd.Index | None) -> Any:
        """Values with time last as a Series or DataFrame, if the input was one and they fit."""
        if self.index is None or is_traced(values):
            return values
        if values.ndim == 1:
            return pd.Series(values, index=index, name=self.name)
        if self.names is not None and values.shape[:-1] == self.names.shape:
            return pd.DataFrame(values.T, index=index, columns=self.names)
        return values

    def frame(self, shape: tuple[int, ...], series: tuple[int, ...]) -> dict[str, Any]:
        """Table columns that say which series each element of a batch came from."""
        columns: dict[str, Any] = {}
        if series or self.name is not None:
            number = np.broadcast_to(np.arange(int(np.prod(series))).reshape(series), shape).ravel()
            names = [self.name] if self.names is None else list(self.names)
            named = self.names is not None or not series
            columns["series"] = [names[i] for i in number] if named else number
        if self.ragged:
            for key, where in ("start", self.first), ("end", self.first + self.count - 1):
                at = np.broadcast_to(where, shape).ravel()
                columns[key] = at if self.index is None else self.index[at]
        return columns


def _where(labels: Labels, flagged: np.ndarray) -> str:
    *series, position = np.argwhere(flagged)[0].tolist()
    if not series:
        return labels.at(position)
    which = tuple(series) if len(series) > 1 else series[0]
    name = which if labels.names is None else labels.names[which]
    return f"{labels.at(position)} of series {name!r}"


def as_series(y: Any, name: str = "y") -> tuple[Any, Labels]:
    """The values, time last and missing ends trimmed, and their labels."""
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    names, title = None, getattr(y, "name", None) if isinstance(y, pd.Series) else None
    values = checks.real(name, y if index is None else y.to_numpy())
    if values.ndim == 2 and values.shape[1] == 1:
        values, title = values[:, 0], y.columns[0] if isinstance(y, pd.DataFrame) else None
    elif isinstance(y, pd.DataFrame):
        values, names = values.T, y.columns
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"{name} is empty or a single number; pass a series of observations.")
    length = values.shape[-1]
    # read_series leaves word of gaps that it was told to drop or fill.
    gaps = "" if index is None else str(y.attrs.get("gaps", ""))
    labels = Labels(length, 0, length, index, names, title, gaps)
    if not is_traced(values) and not np.isfinite(values).all():
        labels = _find_spans(name, values, labels)
    if index is not None and not gaps.endswith("dropped"):
        whole = not labels.ragged and labels.count == length
        used = index if whole else index[np.min(labels.first) : np.max(labels.first + labels.count)]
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


def require_variation(values: Any) -> None:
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
    if (count := int(np.min(labels.count))) < needed:
        raise too_short(count, needed, purpose, remedy)


def as_regressors(exog: Any, labels: Labels) -> tuple[Any, tuple[str, ...]]:
    """`exog`, given a row per observation, as a row per regressor aligned with y; and the names."""
    if exog is None:
        return np.zeros((0, np.max(labels.count) if labels.ragged else labels.count)), ()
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
        aligned = np.stack([labels.align(row) for row in values], -2)
    else:
        aligned = labels.align(values) if len(values) else np.zeros((0, np.max(labels.count)))
    if not is_traced(aligned) and (bad := int((~np.isfinite(aligned)).sum())):
        raise ValueError(
            f"exog has {bad:,} missing or infinite value(s) where y is observed; fill them, or "
            "drop those rows from both."
        )
    return aligned, names
