"""The result of a forecast."""

from collections.abc import Hashable
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfrac.data import dates
from jaxfrac.data.datasets import dataset
from jaxfrac.data.labels import Labels
from jaxfrac.data.types import Labelled
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record, static

if TYPE_CHECKING:
    import xarray as xr


@record
class Forecast(Report):
    """Forecasts, with time last; labelled like the data, on its continued index, if it had one.

    Where a batch's series end at different dates, each has NaN outside its own steps. The
    result of `Fit.interpolate` is at the missing dates, likewise.

    Attributes:
        level: The coverage of the intervals.
    """

    _mean: Array
    _stderr: Array
    _history: Array
    level: float = static()
    _labels: Labels = static()
    _logs: bool = static(default=False)
    _places: Array | None = None

    def _layout(self) -> tuple[pd.Index, np.ndarray]:
        """The periods that any series has a value for, and which of them each value is for; -1 if
        it is only padding."""
        labels, shape = self._labels, np.shape(self._mean)
        if self._places is not None:
            real = np.asarray(self._places) >= 0
            places = np.asarray(self._places + np.asarray(labels.first)[..., None])
            wanted = np.unique(places[real])
            index = pd.Index(wanted) if labels.index is None else labels.index[wanted]
            return index, np.where(real, np.searchsorted(wanted, places), -1)
        ends = np.asarray(labels.first + labels.count)
        index, late = labels.following(shape[-1]), ends - ends.min()
        if overlap := int(late.max()):
            times = dates.as_times_or_counts(labels.used)
            before = pd.RangeIndex(labels.stop) if times is None else times
            index = before[-overlap:].append(index).rename(index.name)
        return index, np.broadcast_to(late[..., None] + np.arange(shape[-1]), shape)

    def _spread(self, values: Array) -> tuple[Array, pd.Index]:
        """Values on the periods of the whole batch, with NaN where a series has none."""
        index, columns = self._layout()
        if self._places is None and len(index) == values.shape[-1]:
            return values, index
        whole = np.full((*values.shape[:-1], len(index) + 1), np.nan)
        np.put_along_axis(whole, columns, values, -1)
        return whole[..., :-1], index

    def _labelled(self, values: Array) -> Labelled:
        return self._labels.wrap(*self._spread(values))

    def _columns(self) -> dict[str, Array]:
        mean, stderr = self._mean, self._stderr
        margin = NormalDist().inv_cdf((1 + self.level) / 2) * stderr
        columns: dict[str, Array] = {
            "mean": mean,
            "stderr": stderr,
            "lower": mean - margin,
            "upper": mean + margin,
        }
        if not self._logs:
            return columns
        spread_of_level = np.exp(mean + stderr**2 / 2) * np.sqrt(np.expm1(stderr**2))
        columns = {name: np.exp(x) for name, x in columns.items()}
        columns["stderr"] = spread_of_level
        return columns

    @property
    def mean(self) -> Labelled:
        """The forecasts. For a model of the logarithms they are medians, in the data's units."""
        return self._labelled(self._columns()["mean"])

    @property
    def stderr(self) -> Labelled:
        """The standard deviations of their errors."""
        return self._labelled(self._columns()["stderr"])

    @property
    def lower(self) -> Labelled:
        """The lower ends of the intervals."""
        return self._labelled(self._columns()["lower"])

    @property
    def upper(self) -> Labelled:
        """The upper ends of the intervals."""
        return self._labelled(self._columns()["upper"])

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and period."""
        (*shape, steps), (index, columns) = np.shape(self._mean), self._layout()
        which = self._labels.frame(tuple(shape)) if shape else {}
        table = {k: np.repeat(v, steps) for k, v in which.items() if k not in ("start", "end")}
        table |= {name: np.ravel(values) for name, values in self._columns().items()}
        real = columns.ravel() >= 0
        index = index[columns.ravel()[real]] if shape else index
        return pd.DataFrame({name: values[real] for name, values in table.items()}, index)

    def to_xarray(self) -> "xr.Dataset":
        """`mean`, `stderr`, `lower` and `upper` over the series' coordinates and time."""
        index = self._layout()[0]
        variables = {name: self._spread(x)[0] for name, x in self._columns().items()}
        status = self._labels.marked(np.zeros(np.shape(self._mean)[:-1], np.int8))
        return dataset(self._labels, status, variables, "fit", ("time", index), squeeze=False)

    def summary(self) -> Summary:
        facts = {"Data": self._labels.span(), "Intervals": f"{100 * self.level:g}%, normal"}
        table = self.to_frame()
        if self._logs:
            facts["Units"] = "those of the data, not their logarithms"
            facts["Intervals"] += " in the logarithms"
            table = table.rename(columns={"mean": "median"})
        title = "Forecast" if self._places is None else "Interpolation"
        notes = ["No value is missing inside the sample."] * table.empty
        if self._places is not None and table.iloc[:, -1].isna().any():
            notes.append("A value cannot be estimated where exog is missing too.")
        return Summary(title, facts, [table.set_axis(list(map(dates.show, table.index)))], notes)


def history_of(ahead: Forecast) -> tuple[Array, Labels]:
    """The observations of the lone series that was forecast, and their labels."""
    return ahead._history, ahead._labels  # noqa: SLF001


def is_interpolation(result: Forecast) -> bool:
    return result._places is not None  # noqa: SLF001


def exponentiated(ahead: Forecast, name: Hashable) -> Forecast:
    """Forecasts of the logarithm of the series `name`, in its own units."""
    history, labels = history_of(ahead)
    return replace(ahead, _history=np.exp(history), _labels=replace(labels, name=name), _logs=True)
