"""The result of a Monte Carlo study."""

import jax
import numpy as np
import pandas as pd

from jaxfrac.data import checks
from jaxfrac.inference.shared.callers import Verdict
from jaxfrac.model.densities import Normal, parameters_of
from jaxfrac.model.model import Model
from jaxfrac.model.params import Params
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.batching import Batched
from jaxfrac.runtime.pytrees import Array, record, static
from jaxfrac.simulation.process import Process
from jaxfrac.simulation.randomness import OwnSampler


def _share(hits: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the mean over the replications that did not fail; NaN if all did."""
    count = valid.sum(-1)
    return np.where(count > 0, (hits & valid).sum(-1) / np.maximum(count, 1), np.nan)[()]


@record
class Study(Report):
    """A test's results over (cells..., replications).

    A replication that failed is NaN. It is counted in `failures`, and is left out of both the
    numerator and the denominator of every rate.

    Attributes:
        statistics: The statistics.
        pvalues: Their p-values; None if the test gives none.
        z: Their signed roots; None unless the test has one degree of freedom.
        d: Each cell's null, with NaN where the memory was left free.
        truth: Each cell's true parameters.
        d_input: Each cell's input to a Wald test, if one was given.
        alternative: The test's alternative.
    """

    statistics: np.ndarray
    pvalues: np.ndarray | None
    z: np.ndarray | None
    d: np.ndarray
    truth: Params
    d_input: np.ndarray | None
    alternative: str = static()
    _title: str = static()
    _model: Model = static()
    _process: Process = static()

    @property
    def _valid(self) -> np.ndarray:
        valid = np.isfinite(self.statistics)
        return np.asarray(valid if self.pvalues is None else valid & np.isfinite(self.pvalues))

    @property
    def _evidence(self) -> np.ndarray:
        if self.alternative == "two-sided" or self.z is None:
            return self.statistics
        return self.z if self.alternative == "greater" else -self.z

    @property
    def failures(self) -> np.ndarray:
        """The number of replications that failed in each cell."""
        return np.asarray((~self._valid).sum(-1))[()]

    def rejection_rate(self, level: float = 0.05) -> np.ndarray:
        """Return the share of p-values at or below `level`, in each cell."""
        if self.pvalues is None:
            raise ValueError(
                "The test returned no p-values. Return (statistic, pvalue) from it, or use "
                "critical_value() and size_adjusted_power()."
            )
        return _share(self.pvalues <= checks.size(level), self._valid)

    def stderr(self, level: float = 0.05) -> np.ndarray:
        """Return the Monte Carlo standard error of `rejection_rate`."""
        return rate_stderr(self, self.rejection_rate(level))

    def _threshold(self, level: float) -> np.ndarray:
        share = 1 - checks.size(level)
        evidence, valid = self._evidence, self._valid
        thresholds = np.full(evidence.shape[:-1], np.nan)
        for cell in np.ndindex(thresholds.shape):
            if valid[cell].any():
                thresholds[cell] = np.quantile(evidence[cell][valid[cell]], share)
        return thresholds

    def critical_value(self, level: float = 0.05) -> np.ndarray:
        """Return the value that cuts off `level` of a cell's statistics, or of z for one side."""
        return np.asarray((-1 if self.alternative == "less" else 1) * self._threshold(level))[()]

    def _null_cells(self) -> np.ndarray | None:
        """Return for each cell one where its null is true and the other parameters are the same."""
        if self._process.model.filter != self._model.filter:
            return None
        count = int(np.prod(np.shape(self.statistics)[:-1]))
        truth, d = np.reshape(self.truth.d, (count, -1)), np.reshape(self.d, (count, -1))
        leaves = jax.tree.leaves(self.truth)[1:]
        others = [np.reshape(x, (count, np.size(x) // count)) for x in leaves]
        null = np.where(np.isnan(d), truth, d)
        if self.d_input is not None:
            # An input that follows the truth is the null's own value in the null cell.
            follows = np.allclose(np.ravel(self.d_input), truth[:, 0])
            others += [] if follows else [np.reshape(self.d_input, (count, 1))]
        keys = [tuple(row) for row in np.hstack([null.round(9), *others])]
        true = np.isclose(null, truth, rtol=0, atol=1e-9).all(1)
        found = {keys[i]: i for i in np.flatnonzero(true)}
        return np.array([found[key] for key in keys]) if set(keys) <= set(found) else None

    def size_adjusted_power(self, level: float = 0.05, null: "Study | None" = None) -> np.ndarray:
        """Return the rejection rate at the simulated critical value.

        Args:
            level: The size to adjust to.
            null: A study in which the null is true, whose cells broadcast with these. By default
                each cell uses the cell of this study where its null is true and the other
                parameters are the same.
        """
        shape = np.shape(self.statistics)[:-1]
        if null is not None:
            if not isinstance(null, Study) or null.alternative != self.alternative:
                raise ValueError(
                    "null must be a Study of the same test, with the same alternative."
                )
            threshold = (-1 if self.alternative == "less" else 1) * null.critical_value(level)
            checks.common_shape(null=threshold.shape, study=shape)
        elif (cells := self._null_cells()) is not None:
            threshold = self._threshold(level).ravel()[cells].reshape(shape)
        else:
            raise ValueError(
                "No cell makes the null true with the same other parameters. Add the null to "
                "truth, or pass null=, a study in which it is true."
            )
        valid = self._valid & ~np.isnan(threshold)[..., None]
        return _share(self._evidence > threshold[..., None], valid)

    def _cells(self) -> dict[str, np.ndarray]:
        model, truth = self._process.model, self.truth
        table = text.columns("d", self._model.filter.names, self.d)
        table |= text.columns("true_d", model.filter.names, truth.d)
        table |= text.columns("", model.noise.names, truth.noise)
        of_density = list(parameters_of(model.density))[: np.shape(truth.density)[-1]]
        table |= text.columns("", of_density, truth.density)
        for name, values in ("g", truth.frequencies), ("beta", truth.beta):
            if values is not None:
                headings = [f"{name}{i + 1}" for i in range(values.shape[-1])]
                table |= text.columns("", headings, values)
        scalars = {"sigma2": truth.sigma2, "d_input": self.d_input}
        return table | {name: np.ravel(x) for name, x in scalars.items() if x is not None}

    def to_frame(self, level: float = 0.05) -> pd.DataFrame:
        """Return a row for each cell: its null and true parameters, and its results at `level`."""
        results: dict[str, np.ndarray] = {}
        if self.pvalues is not None:
            results = {"rejection_rate": self.rejection_rate(level), "stderr": self.stderr(level)}
        if self._null_cells() is not None:
            results["size_adjusted_power"] = self.size_adjusted_power(level)
        results |= {"critical_value": self.critical_value(level), "failures": self.failures}
        return pd.DataFrame(self._cells() | {name: np.ravel(x) for name, x in results.items()})

    def summary(self) -> Summary:
        process, reps = self._process, np.shape(self.statistics)[-1]
        sampler = process.shocks.sampler
        shocks = {Normal: "normal", OwnSampler: "the user's"}.get(type(sampler), str(sampler))
        facts = {"Tested model": str(self._model)}
        if process.model != self._model:
            facts["True model"] = str(process.model)
        table = self.to_frame()
        constant = [name for name in self._cells() if table[name].nunique(dropna=False) == 1]
        if constant:
            values = [table[name].iloc[0] for name in constant]
            shown = ["free" if np.isnan(value) else text.number(value) for value in values]
            facts["In every cell"] = ", ".join(map("{} = {}".format, constant, shown))
        start = "stationary" if process.stationary else "zero start"
        start = f"burn-in {process.burn:,}" if process.burn else start
        facts["Design"] = (
            f"{reps:,} replications of {process.n:,} observations, {shocks} shocks, {start}"
        )
        facts["Level"] = f"5%, {self.alternative}"
        notes = []
        if failed := int(np.sum(self.failures)):
            notes.append(
                f"{failed:,} of {np.size(self.statistics):,} replications failed and are left out "
                "of the rates. Run the test on simulate(...) with this seed to see why."
            )
        table = table.drop(columns=constant + ([] if failed else ["failures"]))
        rates = table.columns.intersection(["rejection_rate", "stderr", "size_adjusted_power"])
        table[rates] = table[rates].map("{:.4f}".format)
        return Summary(f"Monte Carlo study: {self._title}", facts, [table], notes)


def rate_stderr(study: Study, rate: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of a rate over the replications that did not fail."""
    count = np.maximum(study.statistics.shape[-1] - study.failures, 1)
    stderr: np.ndarray = np.sqrt(rate * (1 - rate) / count)
    return stderr


def collect_study(
    verdicts: Verdict,
    model: Model,
    process: Process,
    d: np.ndarray,
    truth: Batched,
    d_input: Array | None,
) -> Study:
    """Return the study, with the nulls and the true parameters spread over its cells."""
    shape = verdicts.statistic.shape[:-1]

    def spread(x: Array, leading: int) -> np.ndarray:
        return np.array(np.broadcast_to(x, shape + np.shape(x)[leading:]))

    return Study(
        np.asarray(verdicts.statistic),
        None if verdicts.pvalue is None else np.asarray(verdicts.pvalue),
        None if verdicts.z is None else np.asarray(verdicts.z),
        spread(d, d.ndim - 1),
        jax.tree.map(lambda x: spread(x, len(truth.shape)), truth.value),
        None if d_input is None else spread(d_input, d_input.ndim),
        verdicts.alternative,
        verdicts.title,
        model,
        process,
    )
