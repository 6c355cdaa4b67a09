"""The result of a backtest."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxfrac.data.calendars import dates
from jaxfrac.data.labels import Labels
from jaxfrac.forecasting.result import Levels, percent
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.runtime.status import describe_failures


def _mean(values: Array, axis: int | tuple[int, ...]) -> np.ndarray:
    """Of those that are not NaN; NaN if none is."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / (~np.isnan(values)).sum(axis))


@record
class Backtest(Report):
    """Forecasts and outcomes, with the shape `(origins, *batch, steps)`.

    Attributes:
        mean: The forecasts.
        lower: The lower ends of the intervals; with several levels, along a further first axis.
        upper: The upper ends.
        actual: What happened; NaN where it is missing or past the end.
        status: That of each fit.
        level: The coverage of the intervals.
        origins: The label or position of the first forecast from each.
    """

    mean: Array
    lower: Array
    upper: Array
    actual: Array
    status: Array
    level: Levels = static()
    origins: tuple[Hashable, ...] = static()
    _labels: Labels = static()
    _model: str = static()

    @property
    def errors(self) -> Array:
        """What happened, less the forecast."""
        return self.actual - self.mean

    def _covered(self) -> np.ndarray:
        inside = (self.lower <= self.actual) & (self.actual <= self.upper)
        return np.where(np.isnan(self.errors), np.nan, inside)

    @property
    def coverage(self) -> np.ndarray:
        """The share of the origins whose interval held the outcome, for each series and step."""
        return _mean(self._covered(), -self.mean.ndim)

    def _by_level(self, name: str, values: Array) -> dict[str, Array]:
        if not isinstance(self.level, tuple):
            return {name: values}
        return {f"{name}{percent(level)}": values[i] for i, level in enumerate(self.level)}

    def to_frame(self) -> pd.DataFrame:
        """A row for each origin, series and step."""
        *shape, steps = self.mean.shape
        series = self._labels.frame(tuple(shape)) if self._labels.shape else {}
        table = {"origin": pd.Index(self.origins, tupleize_cols=False).repeat(self.mean[0].size)}
        table |= {k: np.repeat(v, steps) for k, v in series.items() if k not in ("start", "end")}
        columns = {"step": np.broadcast_to(np.arange(1, steps + 1), self.mean.shape)}
        values = columns | {"actual": self.actual, "mean": self.mean, "error": self.errors}
        values |= self._by_level("lower", self.lower) | self._by_level("upper", self.upper)
        values |= self._by_level("covered", self._covered())
        return pd.DataFrame(table | {name: np.ravel(x) for name, x in values.items()})

    def summary(self) -> Summary:
        errors, pooled = self.errors, tuple(range(-self.mean.ndim, -1))
        table = {
            "step": np.arange(1, errors.shape[-1] + 1),
            "forecasts": (~np.isnan(errors)).sum(pooled),
            "mean error": _mean(errors, pooled),
            "MAE": _mean(np.abs(errors), pooled),
            "RMSE": np.sqrt(_mean(errors**2, pooled)),
        } | self._by_level("coverage", _mean(self._covered(), pooled).round(3))
        first, last = (dates.show(self.origins[i]) for i in (0, -1))
        facts = {
            "Data": self._labels.span(),
            "Model": self._model,
            "Origins": f"{len(self.origins):,}, from {first} to {last}",
            "Intervals": ", ".join(f"{percent(level)}%" for level in np.ravel(self.level)),
        }
        notes = describe_failures(self.status)
        notes += ["The errors of all the series are pooled, in their own units."] * bool(
            self._labels.shape
        )
        return Summary("Backtest", facts, [pd.DataFrame(table)], notes)
