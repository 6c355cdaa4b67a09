"""The result of a classical seasonal test."""

import numpy as np
import pandas as pd

from jaxfrac.data.datasets import Dataset, dataset
from jaxfrac.data.labels import Labels
from jaxfrac.report.summary import MOST_ROWS, Report, Summary
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.runtime.status import describe_failures, status_names


@record
class SeasonalResult(Report):
    """The statistics of a classical seasonal test, along the last axis.

    Attributes:
        statistics: In the order of `names`; NaN where the test failed.
        pvalues: From a simulation of the null; NaN with `reps=0`.
        critical_values: The simulated 5% points.
        lags: The lags of the regression, or the bandwidth of the Canova-Hansen test.
        nobs: The number of observations.
        status: 0 where the test was computed.
    """

    statistics: Array
    pvalues: Array
    critical_values: Array
    lags: Array
    nobs: Array
    status: Array
    _names: tuple[str, ...] = static()
    _facts: tuple[tuple[str, str], ...] = static()
    _labels: Labels = static()

    @property
    def names(self) -> tuple[str, ...]:
        """What each statistic is."""
        return self._names

    @property
    def statistic(self) -> Array:
        """The last of `statistics`, which tests the whole null."""
        return self.statistics[..., -1][()]

    @property
    def pvalue(self) -> Array:
        """Its p-value."""
        return self.pvalues[..., -1][()]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each series and statistic."""
        shape, count = np.shape(self.status), len(self.names)
        table = self._labels.frame(shape, count)
        table["name"] = np.tile(self.names, np.size(self.status))
        table["statistic"] = np.ravel(self.statistics)
        table["pvalue"] = np.ravel(self.pvalues)
        table["critical_value"] = np.ravel(self.critical_values)
        table["lags"] = np.repeat(self.lags, count)
        table["status"] = np.repeat(status_names(self.status), count)
        return pd.DataFrame(table)

    def to_xarray(self) -> Dataset:
        """Return the results over the series' coordinates and a dimension `name`."""
        variables = {"statistic": self.statistics, "pvalue": self.pvalues, "lags": self.lags}
        variables |= {"critical_value": self.critical_values, "nobs": self.nobs}
        return dataset(self._labels, self.status, variables, "test", ("name", self.names))

    def summary(self) -> Summary:
        facts = {"Data": self._labels.span()} | dict(self._facts)
        title, table = facts.pop("Title"), self.to_frame()
        if np.ndim(self.status) == 0:
            facts["Lags"] = str(self.lags)
            table = table.set_index("name")[["statistic", "pvalue", "critical_value"]]
            if len(table) > MOST_ROWS:
                # The joint statistics come last, and must not be the ones that are cut off.
                table = table.iloc[np.r_[-2:0, : len(table) - 2]]
        if np.isnan(self.critical_values).all():
            table = table.drop(columns=["pvalue", "critical_value"])
        return Summary(title, facts, [table], describe_failures(self.status))
