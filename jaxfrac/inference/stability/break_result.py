"""The result of a test for a change in the memory."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfrac.data.calendars import dates
from jaxfrac.data.datasets import Dataset, dataset
from jaxfrac.data.labels import Labels
from jaxfrac.data.types import Labelled
from jaxfrac.model.describe import Case, factor_table, past_notes
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.runtime.status import describe_failures, status_names


@dataclass(frozen=True)
class BreakSetting:
    """What was tested. `critical` is the 5% point of the supremum; None if the date was given."""

    model: Model
    labels: Labels
    exog_names: tuple[str, ...]
    trim: float
    critical: float | None
    cov: str


@record
class BreakResult(Report):
    """A test for a change in the memory of one series, or of a batch along leading axes.

    Attributes:
        statistic: The largest over the dates, or that at the given one; NaN where the test failed.
        pvalue: Its p-value.
        before: The memory before `date`, with a value for each factor along the last axis.
        after: The memory from then on.
        factor_pvalues: For a change in each factor's memory, whatever the others' do.
        nobs: The number of observations.
        status: 0 where the test was computed.
    """

    statistic: Array
    pvalue: Array
    before: Array
    after: Array
    factor_pvalues: Array
    nobs: Array
    status: Array
    _path: Array
    _positions: Array
    _d: Array
    _stderr: Array
    _setting: BreakSetting = static()

    @property
    def date(self) -> Hashable | Array:
        """The first observation of the new regime: its label, or else its position from 0. Where
        the test failed it is missing, or -1."""
        if is_traced(self._positions):
            return self._positions[..., 0]
        return self._dates if np.ndim(self.status) else self._named.tolist()[0]

    @property
    def _named(self) -> pd.Series:
        return self._setting.labels.named(np.where(self.status == 0, self._positions[..., 0], -1))

    @property
    def _dates(self) -> np.ndarray:
        return np.reshape(self._named.to_numpy(), np.shape(self.status))

    @property
    def statistics(self) -> Labelled:
        """The statistic at each date, with the labels of the data; NaN at those not tried."""
        return self._setting.labels.restore(self._path)

    def _by_factor(self) -> dict[str, Array]:
        stderr = {"before_stderr": self._stderr[..., 0, :], "after_stderr": self._stderr[..., 1, :]}
        sides = {"before": self.before, "after": self.after}
        return sides | stderr | {"factor_pvalue": self.factor_pvalues}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each series."""
        setting = self._setting
        table = setting.labels.frame(np.shape(self.status))
        table |= {"statistic": np.ravel(self.statistic), "pvalue": np.ravel(self.pvalue)}
        table["date"] = self._named.array
        for name, values in self._by_factor().items():
            table |= text.columns(name, setting.model.filter.names, values)
        table |= {"nobs": np.ravel(self.nobs), "status": status_names(self.status)}
        return pd.DataFrame(table)

    def to_xarray(self) -> Dataset:
        """Return the results over the series' coordinates: maps, for a grid."""
        fields = {"statistic": self.statistic, "pvalue": self.pvalue, "date": self._dates}
        fields |= self._by_factor() | {"nobs": self.nobs}
        factors = "factor", self._setting.model.filter.names
        return dataset(self._setting.labels, self.status, fields, "test", factors)

    def summary(self) -> Summary:
        setting, title = self._setting, "Test for a break in memory"
        model, searched = setting.model, setting.critical is not None
        dates_tried = f"in the middle {100 - 200 * setting.trim:g}%" if searched else "given"
        facts = {"Data": setting.labels.span()}
        facts["Model"] = ", ".join([str(model), *setting.exog_names])
        facts["Null"] = "the memory is constant"
        facts["Alternative"] = f"it changes once, at a date {dates_tried}"
        if setting.cov == "ols":
            facts["Assumes"] = "a constant variance; otherwise use cov='white'"
        law = f"chi-square({len(model.filter)})"
        method = f"asymptotic, {'sup-' if searched else ''}{law}"
        count = len(regressors_of(model)) + len(setting.exog_names)
        case = Case(model, setting.labels.shortest, count, self._d)
        notes = describe_failures(self.status) + past_notes(case)
        if np.any(self.pvalue <= 0.05):
            notes.append(
                "A change in the noise or in the mean can also look like one in the memory."
                + (" The standard errors take the date as known." if searched else "")
            )
        if np.ndim(self.status):
            table = self.to_frame()
            extra = table.columns.str.contains("stderr|factor_pvalue|^nobs$")
            extra |= (table.columns == "status") & (not np.any(self.status))
            table["date"] = table["date"].map(dates.show, na_action="ignore")
            return Summary(title, facts | {"p-values": method}, [table.loc[:, ~extra]], notes)
        facts["Statistic"] = text.number(self.statistic)
        facts["Statistic"] += f"; 5% critical value {setting.critical:.2f}" if searched else ""
        facts["p-value"] = text.verdict(self.pvalue, method)
        facts["Date"] = f"{setting.labels.at(int(self._positions[0]))}, the first of the new regime"
        table = factor_table(model.filter).assign(before=self.before, after=self.after)
        table["stderr"] = np.hypot(*self._stderr)
        table.insert(len(table.columns) - 1, "change", self.after - self.before)
        if len(model.filter) > 1:
            table["pvalue"] = self.factor_pvalues
        if len(model.filter) > 1 and searched:
            table["best date"] = [setting.labels.at(int(place)) for place in self._positions[1:]]
        return Summary(title, facts, [table], notes)


def path_of(result: BreakResult) -> tuple[np.ndarray, BreakSetting, int]:
    """Return a lone series' statistics from its first observation, and where in them `date` is."""
    setting, path, place = result._setting, result._path, result._positions[0]  # noqa: SLF001
    return np.asarray(path[: setting.labels.longest]), setting, int(place) - setting.labels.start
