"""The result of a semiparametric estimate."""

import numpy as np
import pandas as pd

from jaxfrac.data.labels import Labels
from jaxfrac.model.filters.factors import write_frequency
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.pytrees import record, static
from jaxfrac.runtime.status import describe_failures, status_names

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
    _series: Shape = static()

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and frequency, with a 95% interval."""
        d, stderr = np.ravel(self.d), np.ravel(self.stderr)
        table = self._labels.frame(np.shape(self.d), self._series)
        table |= {"frequency": np.ravel(self.frequency), "m": np.ravel(self.m), "d": d}
        table |= {
            "stderr": stderr,
            "lower": d - text.Z95 * stderr,
            "upper": d + text.Z95 * stderr,
        }
        return pd.DataFrame(
            table | {"nobs": np.ravel(self.nobs), "status": status_names(self.status)}
        )

    def summary(self) -> Summary:
        notes = describe_failures(self.status)
        if self._method != EXACT and np.any((self.d > 0.75) | (self.d < -0.5)):
            notes.append(
                "This estimator needs d from -1/2 to 3/4; use local_whittle with exact=True."
            )
        unwanted = (
            ["nobs"] + ["status"] * (not np.any(self.status)) + ["series"] * (not self._series)
        )
        table = self.to_frame().drop(columns=unwanted, errors="ignore")
        table["frequency"] = table["frequency"].map(write_frequency)
        facts = {"Data": self._labels.span(), "Intervals": "95%, normal"}
        return Summary(f"{self._method} estimate", facts, [table], notes)
