"""Where a series' observations came from, so that results can be labelled."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfrac.data import dates
from jaxfrac.data.types import Labelled
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.precision import is_traced


@dataclass(frozen=True, eq=False)
class Labels:
    """Where the observations were in the input: each series has `count` of them from `first`."""

    length: int
    first: int | np.ndarray
    count: int | np.ndarray
    index: pd.Index | None = None
    names: pd.Index | None = None
    name: Hashable = None
    gaps: str = ""

    @property
    def key(self) -> Hashable:
        """All but the index, which is slow to hash."""
        spans = np.asarray([self.first, self.count]).tobytes()
        names = None if self.names is None else tuple(self.names)
        return self.length, spans, names, self.name, self.gaps, self.index is None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or self.key != other.key:
            return False
        return self.index is None or bool(self.index.equals(other.index))

    @property
    def start(self) -> int:
        """The position of the first observation of any series."""
        return int(np.min(self.first))

    @property
    def stop(self) -> int:
        """The position after the last observation of any series."""
        return int(np.max(self.first + self.count))

    @property
    def shortest(self) -> int:
        return int(np.min(self.count))

    @property
    def longest(self) -> int:
        return int(np.max(self.count))

    @property
    def ragged(self) -> bool:
        """Whether the series cover different spans."""
        return np.ndim(self.first) > 0

    def following(self, steps: int) -> pd.Index:
        """The labels of the periods after the last observation, or else their positions."""
        past = None if self.index is None else self.index[self.start : self.stop]
        return dates.continuation(past, self.stop, steps)

    def at(self, position: int) -> str:
        """A position in words."""
        return f"position {position}" if self.index is None else dates.show(self.index[position])

    def span(self) -> str:
        """The sample in words."""
        start, stop = self.start, self.stop
        named = "" if self.name is None else f"{self.name}, "
        if self.ragged:
            return f"{self.shortest:,} to {self.longest:,} observations, by series"
        if self.index is None and self.count == self.length:
            return f"{named}{self.count:,} observations"
        trimmed = self.length - self.count
        note = f"; {trimmed:,} missing at the ends left out" if trimmed else ""
        note += f"; {self.gaps}" * bool(self.gaps)
        return f"{named}{self.at(start)} to {self.at(stop - 1)} ({self.count:,} observations{note})"

    def align(self, values: Array) -> Array:
        """Cut each series' span out of full-length values and move it to the front."""
        if not self.ragged:
            return values[..., self.start : self.stop]
        time, first = np.arange(self.longest), np.asarray(self.first)
        inside = time < np.asarray(self.count)[..., None]
        source = np.where(inside, first[..., None] + time, 0)
        values = np.broadcast_to(values, (*first.shape, self.length))
        return np.where(inside, np.take_along_axis(values, source, -1), 0.0)

    def restore(self, values: Array) -> Labelled:
        """Undo `align`, with NaN outside each span, and put the pandas labels back."""
        if is_traced(values) or (not self.ragged and self.count == self.length):
            full = values[..., : self.length]
        else:
            time = np.arange(self.length) - np.asarray(self.first)[..., None]
            inside = (time >= 0) & (time < np.asarray(self.count)[..., None])
            source = np.broadcast_to(np.where(inside, time, 0), (*values.shape[:-1], self.length))
            full = np.where(inside, np.take_along_axis(np.asarray(values), source, -1), np.nan)
        return self.wrap(full, self.index)

    def wrap(self, values: Array, index: pd.Index | None) -> Labelled:
        """Values with time last as a Series or DataFrame, if the input was one and they fit."""
        if self.index is None or is_traced(values):
            return values
        if values.ndim == 1:
            return pd.Series(values, index=index, name=self.name)
        if self.names is not None and values.shape[:-1] == self.names.shape:
            return pd.DataFrame(values.T, index=index, columns=self.names)
        return values

    def frame(self, shape: Shape, series: Shape) -> dict[str, ArrayLike]:
        """Table columns that say which series each element of a batch came from."""
        columns: dict[str, ArrayLike] = {}
        if series or self.name is not None:
            number = np.broadcast_to(np.arange(int(np.prod(series))).reshape(series), shape).ravel()
            names = [self.name] if self.names is None else list(self.names)
            named = self.names is not None or not series
            columns["series"] = pd.Index(names, tupleize_cols=False)[number] if named else number
        if self.ragged:
            for key, where in ("start", self.first), ("end", self.first + self.count - 1):
                at = np.broadcast_to(where, shape).ravel()
                columns[key] = at if self.index is None else self.index[at]
        return columns
