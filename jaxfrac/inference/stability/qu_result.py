"""The result of Qu's test."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfrac.data.calendars.seasons import seasonal_periods
from jaxfrac.data.datasets import dataset
from jaxfrac.data.labels import Labels
from jaxfrac.inference.shared.distributions import REPS
from jaxfrac.model.filters.factors import write_frequency
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.runtime.status import describe_failures, status_names

if TYPE_CHECKING:
    import xarray as xr

_FIELDS = ("frequency", "m", "d", "statistic", "pvalue", "critical_value", "nobs")


@record
class QuResult(Report):
    """A test of true against spurious memory, or a batch of them.

    Attributes:
        statistic: W; NaN where the test failed.
        pvalue: From a simulation of the null for this band.
        critical_value: Its 5% point.
        d: The local Whittle estimate on the band.
        frequency: Where the memory was tested.
        m: The number of Fourier steps used on each side.
        nobs: The number of observations.
        status: 0 where the test was computed.
    """

    statistic: Array
    pvalue: Array
    critical_value: Array
    d: Array
    frequency: Array
    m: Array
    nobs: Array
    status: Array
    _labels: Labels = static()
    _seasons: int | None = static()
    _prewhitened: bool = static(default=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and band."""
        table = self._labels.frame(np.shape(self.status))
        table |= {name: np.ravel(getattr(self, name)) for name in _FIELDS}
        return pd.DataFrame(table | {"status": status_names(self.status)})

    def to_xarray(self) -> "xr.Dataset":
        """The fields over the series' coordinates: maps, for a grid."""
        fields = {name: getattr(self, name) for name in _FIELDS}
        return dataset(self._labels, self.status, fields, "band")

    def summary(self) -> Summary:
        at = np.asarray(self.frequency)
        rivals = ["shifts in level or a smooth trend"] * bool((at == 0).any())
        rivals += ["a pattern whose size or phase shifts"] * bool((at > 0).any())
        facts = {"Data": self._labels.span(), "Null": "true memory: one power law across the band"}
        facts["Alternative"] = "spurious memory, from " + ", or ".join(rivals)
        if self._seasons:
            facts["Terms"] = f"means for {self._seasons} seasons"
        if self._prewhitened:
            facts["Noise"] = "ARMA of orders up to (1, 1), taken out first"
        else:
            facts["Assumes"] = "weak short-run dynamics; otherwise use prewhiten=True"
        title, notes = "Qu's test", describe_failures(self.status) + self._notes()
        if np.ndim(self.status):
            facts["p-values"] = f"from {REPS:,} draws under the null; critical values at 5%"
            table = self.to_frame().drop(columns=["nobs"] + ["status"] * (not np.any(self.status)))
            table["frequency"] = table["frequency"].map(write_frequency, na_action="ignore")
            return Summary(title, facts, [table], notes)
        facts["Band"] = f"{self.m} Fourier steps from frequency {write_frequency(float(at))}"
        facts["Memory"] = f"d = {text.number(self.d)}, by local Whittle"
        facts["Statistic"] = (
            f"{text.number(self.statistic)}; 5% critical value {self.critical_value:.3f}"
        )
        facts["p-value"] = text.verdict(self.pvalue, f"{REPS:,} draws under the null")
        return Summary(title, facts, [], notes)

    def _notes(self) -> list[str]:
        notes = []
        if np.any(self.pvalue <= 0.05):
            check = (
                "a smaller m rejects"
                if self._prewhitened
                else "prewhiten=True and a smaller m reject"
            )
            notes.append(
                "Strong short-run dynamics or added noise can also bend the power law. See whether "
                f"{check} too, and try the rival stories with find_breaks or Model(chebyshev=)."
            )
        if np.any(np.abs(self.d) > 0.5):
            notes.append(
                "The p-value is for stationary memory, from -1/2 to 1/2; difference the series "
                "if d is higher."
            )
        periods = () if self._seasons else seasonal_periods(self._labels.used)
        reach = np.where(self.frequency == 0, self.m / np.maximum(self.nobs, 1), 0).max()
        if inside := [p for p in periods if p * reach >= 1 and p == int(p)]:
            notes.append(
                f"The band takes in the season of {inside[0]:g} observations. If the series has a "
                f"seasonal pattern, pass seasons={inside[0]:g}."
            )
        return notes
