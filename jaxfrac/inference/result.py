"""The result of a test."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfrac.inference.procedure import Procedure
from jaxfrac.inference.pvalues import Method
from jaxfrac.model.case import Case
from jaxfrac.model.describe import factor_table, noise_notes
from jaxfrac.model.model import regressors_of
from jaxfrac.model.past import past_notes
from jaxfrac.runtime import display
from jaxfrac.runtime.pytrees import record, static
from jaxfrac.runtime.series import Labels
from jaxfrac.runtime.status import describe_failures, status_names

_RESERVED = ("series", "start", "end", "d", "statistic", "df", "pvalue", "z", "nobs", "status")


@dataclass(frozen=True)
class Setting:
    """What was tested, and on which data."""

    procedure: Procedure
    method: Method
    labels: Labels | None = None
    series: tuple[int, ...] = ()
    exog_names: tuple[str, ...] = ()

    @property
    def regressors(self) -> tuple[str, ...]:
        names = regressors_of(self.procedure.model).names + self.exog_names
        return display.distinct(names, (*_RESERVED, "sigma2", *self.procedure.noise.names))

    @property
    def tested(self) -> list[str]:
        """A name for each tested parameter."""
        names = self.procedure.model.filter.names
        return [names[g[0]] if len(g) == 1 else "all" for g in self.procedure.hypothesis.tested]


@dataclass(frozen=True)
class OwnLikelihood:
    """What `score_test` tested."""

    tested: tuple[int, ...]
    alternative: str
    information: str


@record
class TestResult(display.Report):
    """A test of one null on one series, or a batch of them along leading axes.

    Attributes:
        statistic: The statistic in chi-square form; NaN where the test failed.
        df: Its degrees of freedom.
        pvalue: The p-value; NaN where the test failed.
        z: The signed root of the statistic, positive when the memory lies above the null.
            None unless `df` is 1.
        factor_z: A signed statistic for each tested parameter along the last axis. Like a t
            ratio, it is standard normal even if the other parameters are slightly off.
        status: 0 where the test was computed; `to_frame()` gives the reason for any other code.
        d: The null, with estimates for the memory that was left free.
        noise: The noise parameters under the null.
        sigma2: The innovation variance under the null.
        beta: The least-squares coefficients of the filtered regressors.
        beta_stderr: Their standard errors under the fitted noise. A regressor that is collinear
            with earlier ones has a coefficient of zero and an infinite standard error.
        nobs: The number of observations.
        lags: The lags in the test's regression, if it has one.
        d_input: The input of a Wald test.
    """

    __test__ = False

    statistic: Any
    pvalue: Any
    z: Any
    factor_z: Any
    status: Any
    df: int = static()
    _setting: Setting | OwnLikelihood = static()
    d: Any = None
    noise: Any = None
    sigma2: Any = None
    beta: Any = None
    beta_stderr: Any = None
    nobs: Any = None
    lags: Any = None
    d_input: Any = None

    @property
    def alternative(self) -> str:
        """`"two-sided"`, `"less"` or `"greater"`."""
        setting = self._setting
        return (
            setting.procedure.hypothesis if isinstance(setting, Setting) else setting
        ).alternative

    @property
    def _title(self) -> str:
        if isinstance(setting := self._setting, OwnLikelihood):
            return f"Score test ({setting.information} information)"
        return setting.procedure.title

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and null."""
        return self._frame(estimates=True)

    def _frame(self, estimates: bool) -> pd.DataFrame:
        setting, shape = self._setting, np.shape(self.statistic)
        table: dict[str, Any] = {}
        if isinstance(setting, Setting):
            table |= setting.labels.frame(shape, setting.series) if setting.labels else {}
            table |= display.columns("d", setting.procedure.model.filter.names, self.d)
        table["statistic"] = np.ravel(self.statistic)
        table |= {"df": self.df} if estimates else {}
        table["pvalue"] = np.ravel(self.pvalue)
        if estimates or self.df <= 3:
            table |= display.columns("z", list(map(str, setting.tested)), self.factor_z)
        for name in "lags", "d_input":
            if getattr(self, name) is not None:
                table[name] = np.ravel(getattr(self, name))
        if estimates and isinstance(setting, Setting):
            table |= display.columns("", setting.procedure.noise.names, self.noise)
            table |= display.columns("", setting.regressors, self.beta)
            errors = [f"stderr[{name}]" for name in setting.regressors]
            table |= display.columns("", errors, self.beta_stderr)
            table |= {"sigma2": np.ravel(self.sigma2), "nobs": np.ravel(self.nobs)}
        if estimates or np.any(self.status):
            table["status"] = status_names(self.status)
        return pd.DataFrame(table)

    def summary(self) -> display.Summary:
        setting, single = self._setting, np.ndim(self.statistic) == 0
        notes = describe_failures(self.status)
        if isinstance(setting, Setting):
            method = str(setting.method)
            facts = self._hypothesis(setting, single)
            notes += self._notes(setting)
        else:
            method = "asymptotic"
            which = ", ".join(f"theta[{i}]" for i in setting.tested)
            facts = {"Null": f"{which} as given", "Alternative": self.alternative}
        one_sided = self.alternative != "two-sided"
        law = "standard normal" if one_sided else f"chi-square({self.df})"
        if not single:
            facts["p-values"] = method + f", {law}" * (method == "asymptotic")
            return display.Summary(self._title, facts, [self._frame(estimates=False)], notes)
        value = f"z = {display.number(self.z)}" if one_sided else display.number(self.statistic)
        facts["Statistic"] = f"{value}, asymptotically {law}"
        verdict = "rejected" if self.pvalue <= 0.05 else "not rejected"
        verdict = "the test failed" if self.status else f"the null is {verdict} at 5%"
        facts["p-value"] = f"{display.pvalue(self.pvalue)} ({method}); {verdict}"
        tables = self._tables(setting) if isinstance(setting, Setting) else []
        return display.Summary(self._title, facts, tables, notes)

    def _hypothesis(self, setting: Setting, single: bool) -> dict[str, str]:
        hypothesis = setting.procedure.hypothesis
        facts = {"Data": setting.labels.span()} if setting.labels else {}
        facts["Model"] = ", ".join([str(setting.procedure.model), *setting.exog_names])
        facts["Null"] = "d as in each row"
        if single:
            values = [
                "free" if f else display.number(v)
                for v, f in zip(self.d, hypothesis.free, strict=True)
            ]
            facts["Null"] = (
                f"d = {values[0] if len(values) == 1 else '(' + ', '.join(values) + ')'}"
            )
        side = {"two-sided": "differs from", "less": "is below", "greater": "is above"}
        together = ", by the same amount in each factor" * (len(hypothesis.tested[0]) > 1)
        facts["Alternative"] = f"the memory {side[self.alternative]} the null{together}"
        if not setting.procedure.robust and setting.method.name != "wild":
            facts["Assumes"] = "a constant variance; otherwise use pvalue='wild'"
        if single and self.lags is not None:
            facts["Lags"] = str(self.lags)
        if single and self.d_input is not None:
            facts["Input"] = f"d = {display.number(self.d_input)}"
        return facts

    def _tables(self, setting: Setting) -> list[pd.DataFrame]:
        procedure = setting.procedure
        factors = factor_table(procedure.model.filter).assign(d=self.d)
        z = np.full(len(factors), np.nan)
        for group, value in zip(procedure.hypothesis.tested, self.factor_z, strict=True):
            z[list(group)] = value
        factors["z"] = z
        if self.df > 1:
            factors["pvalue"] = [math.erfc(abs(value) / math.sqrt(2)) for value in z]
        estimates = pd.DataFrame(
            {
                "estimate": np.r_[self.beta, self.noise, self.sigma2],
                "stderr": np.r_[self.beta_stderr, np.full(len(self.noise) + 1, np.nan)],
            },
            index=[*setting.regressors, *procedure.noise.names, "sigma2"],
        )
        return [factors, estimates if len(self.beta) else estimates[["estimate"]]]

    def _notes(self, setting: Setting) -> list[str]:
        notes = noise_notes(setting.procedure.noise, self.noise, "Under the null, ")
        dropped = np.isinf(self.beta_stderr).any(tuple(range(np.ndim(self.statistic))))
        if dropped.any():
            names = ", ".join(np.array(setting.regressors)[dropped])
            notes.append(
                f"Left out as collinear with earlier regressors: {names}. Centre any that varies "
                "only in its later digits."
            )
        asymptotic, model = setting.method.name == "asymptotic", setting.procedure.model
        if not asymptotic and self.df > 1 and np.ndim(self.statistic) == 0:
            notes.append("The p-values of the single factors are asymptotic.")
        case = Case(model, int(np.min(self.nobs)), np.shape(self.beta)[-1], self.d)
        return notes + setting.procedure.notes(case, asymptotic) + past_notes(case)
