"""The result of a forecast."""

from collections.abc import Hashable
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfrac.data import dates
from jaxfrac.data.datasets import dataset
from jaxfrac.data.labels import Labels, spread
from jaxfrac.data.types import Labelled
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record, static

if TYPE_CHECKING:
    import xarray as xr


@record
class Forecast(Report):
    """Forecasts, with time last; labelled like the data, on its continued index, if it had one.

    Where a batch's series end at different dates, each has NaN outside its own steps.

    Attributes:
        level: The coverage of the intervals.
    """

    _mean: Array
    _stderr: Array
    _history: Array
    level: float = static()
    _labels: Labels = static()
    _logs: bool = static(default=False)

    @property
    def _steps(self) -> int:
        return int(np.shape(self._mean)[-1])

    @property
    def _late(self) -> np.ndarray:
        """How long after the first to end each series does."""
        ends = np.asarray(self._labels.first + self._labels.count)
        return np.asarray(ends - ends.min())

    @property
    def _index(self) -> pd.Index:
        """The periods from the first forecast of any series to the last."""
        labels, overlap = self._labels, int(self._late.max())
        ahead, times = labels.following(self._steps), dates.as_times_or_counts(labels.used)
        if not overlap:
            return ahead
        before = pd.RangeIndex(labels.stop) if times is None else times
        return before[-overlap:].append(ahead).rename(ahead.name)

    def _labelled(self, values: Array) -> Labelled:
        index = self._index
        if len(index) > self._steps:
            values = spread(np.asarray(values), self._late, self._steps, len(index))
        return self._labels.wrap(values, index)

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
        shape, steps = np.shape(self._mean)[:-1], self._steps
        which = self._labels.frame(shape) if shape else {}
        table = {k: np.repeat(v, steps) for k, v in which.items() if k not in ("start", "end")}
        places = np.broadcast_to(self._late[..., None] + np.arange(steps), (*shape, steps))
        index = self._index[places.ravel()] if shape else self._index
        return pd.DataFrame(table | {k: np.ravel(v) for k, v in self._columns().items()}, index)

    def to_xarray(self) -> "xr.Dataset":
        """`mean`, `stderr`, `lower` and `upper` over the series' coordinates and time."""
        index, columns = self._index, self._columns()
        variables = {
            name: spread(np.asarray(x), self._late, self._steps, len(index))
            for name, x in columns.items()
        }
        status = self._labels.marked(np.zeros(np.shape(self._mean)[:-1], np.int8))
        return dataset(self._labels, status, variables, "fit", ("time", index), squeeze=False)

    def summary(self) -> Summary:
        facts = {"Data": self._labels.span(), "Intervals": f"{100 * self.level:g}%, normal"}
        table = self.to_frame()
        if self._logs:
            facts["Units"] = "those of the data, not their logarithms"
            facts["Intervals"] += " in the logarithms"
            table = table.rename(columns={"mean": "median"})
        return Summary("Forecast", facts, [table.set_axis(table.index.map(dates.show))])


def history_of(ahead: Forecast) -> tuple[Array, Labels]:
    """The observations of the lone series that was forecast, and their labels."""
    return ahead._history, ahead._labels  # noqa: SLF001


def exponentiated(ahead: Forecast, name: Hashable) -> Forecast:
    """Forecasts of the logarithm of the series `name`, in its own units."""
    history, labels = history_of(ahead)
    return replace(ahead, _history=np.exp(history), _labels=replace(labels, name=name), _logs=True)
