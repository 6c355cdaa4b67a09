"""The result of a semiparametric estimate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfrac.data.datasets import dataset
from jaxfrac.data.labels import Labels
from jaxfrac.model.filters.factors import write_frequency
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.runtime.status import describe_failures, status_names

if TYPE_CHECKING:
    import xarray as xr

PLAIN, EXACT, REGRESSION = "Local Whittle", "Exact local Whittle", "Log-periodogram"


@record
class MemoryEstimate(Report):
    """A semiparametric estimate, or a batch of them.

    Attributes:
        d: The memory; NaN where it could not be estimated.
        stderr: Its standard error.
        frequency: Where it was estimated.
        m: The number of Fourier steps used on each side.
        nobs: The number of observations.
        status: 0 where all went well.
    """

    d: Array
    stderr: Array
    frequency: Array
    m: Array
    nobs: Array
    status: Array
    _method: str = static()
    _labels: Labels = static()

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and frequency, with a 95% interval."""
        d, stderr = np.ravel(self.d), np.ravel(self.stderr)
        table = self._labels.frame(np.shape(self.d))
        table |= {"frequency": np.ravel(self.frequency), "m": np.ravel(self.m), "d": d}
        table |= {"stderr": stderr, "lower": d - text.Z95 * stderr, "upper": d + text.Z95 * stderr}
        return pd.DataFrame(
            table | {"nobs": np.ravel(self.nobs), "status": status_names(self.status)}
        )

    def to_xarray(self) -> "xr.Dataset":
        """The fields over the series' coordinates: maps, for a grid."""
        fields = {"d": self.d, "d_stderr": self.stderr, "frequency": self.frequency, "m": self.m}
        return dataset(self._labels, self.status, fields | {"nobs": self.nobs}, "band")

    def summary(self) -> Summary:
        notes = describe_failures(self.status)
        if self._method != EXACT and np.any((self.d > 0.75) | (self.d < -0.5)):
            notes.append(
                "This estimator needs d from -1/2 to 3/4; use local_whittle with exact=True."
            )
        unwanted = (
            ["nobs"]
            + ["status"] * (not np.any(self.status))
            + ["series"] * (not self._labels.shape)
        )
        table = self.to_frame().drop(columns=unwanted, errors="ignore")
        table["frequency"] = table["frequency"].map(write_frequency, na_action="ignore")
        facts = {"Data": self._labels.span(), "Intervals": "95%, normal"}
        return Summary(f"{self._method} estimate", facts, [table], notes)
