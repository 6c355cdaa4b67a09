"""The result of a forecast."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxfrac.data import dates
from jaxfrac.data.labels import Labels
from jaxfrac.data.types import Labelled
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.pytrees import record, static


@record
class Forecast(Report):
    """Forecasts, with time last; pandas objects on the continued index if the data had one.

    Attributes:
        level: The coverage of the intervals.
    """

    _mean: Array
    _stderr: Array
    _history: Array
    level: float = static()
    _labels: Labels = static()
    _series: Shape = static()

    @property
    def _index(self) -> pd.Index:
        return self._labels.following(np.shape(self._mean)[-1])

    def _labelled(self, values: Array) -> Labelled:
        return self._labels.wrap(values, self._index)

    @property
    def _margin(self) -> Array:
        return NormalDist().inv_cdf((1 + self.level) / 2) * self._stderr

    @property
    def mean(self) -> Labelled:
        """The forecasts."""
        return self._labelled(self._mean)

    @property
    def stderr(self) -> Labelled:
        """The standard deviations of their errors."""
        return self._labelled(self._stderr)

    @property
    def lower(self) -> Labelled:
        """The lower ends of the intervals."""
        return self._labelled(self._mean - self._margin)

    @property
    def upper(self) -> Labelled:
        """The upper ends of the intervals."""
        return self._labelled(self._mean + self._margin)

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and period."""
        *shape, steps = np.shape(self._mean)
        series = self._labels.frame(tuple(shape), self._series).get("series") if shape else None
        table = {} if series is None else {"series": np.repeat(series, steps)}
        values = {"mean": self._mean, "stderr": self._stderr}
        values |= {"lower": self._mean - self._margin, "upper": self._mean + self._margin}
        index = self._index[np.arange(np.size(self._mean)) % steps] if shape else self._index
        return pd.DataFrame(table | {k: np.ravel(v) for k, v in values.items()}, index=index)

    def summary(self) -> Summary:
        facts = {"Data": self._labels.span(), "Intervals": f"{100 * self.level:g}%, normal"}
        table = self.to_frame()
        return Summary("Forecast", facts, [table.set_axis(table.index.map(dates.show))])


def history_of(ahead: Forecast) -> tuple[Array, Labels]:
    """The observations that were forecast from, perhaps padded, and their labels."""
    return ahead._history, ahead._labels  # noqa: SLF001
