"""The result of a fit."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.data import checks
from jaxfrac.data.chunks import Chunks
from jaxfrac.data.datasets import dataset
from jaxfrac.data.exog import Aligned, ExogNames
from jaxfrac.data.labels import Labels
from jaxfrac.data.series import Series, require_length
from jaxfrac.data.types import ExogLike, Labelled, SeriesLike
from jaxfrac.estimation.diagnostics import LjungBox, ljung_box
from jaxfrac.forecasting.forecast import forecast, interpolate, prediction_errors
from jaxfrac.forecasting.inputs import match_exog, match_series
from jaxfrac.forecasting.result import Forecast
from jaxfrac.model.case import Case
from jaxfrac.model.describe import PRESSING, noise_notes
from jaxfrac.model.filters.filter import memory_at_poles, unknown_cycles
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.moments import resolved
from jaxfrac.model.params import Params
from jaxfrac.model.past import past_notes
from jaxfrac.model.prepare import Data, prepare
from jaxfrac.report import text
from jaxfrac.report.summary import Report, Summary
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.pytrees import record, static
from jaxfrac.runtime.status import REASONS, Status, describe_failures, status_names

if TYPE_CHECKING:
    import xarray as xr

# A second peak within this much log-likelihood is one that a 5% test could not tell apart.
CLOSE_RIVAL = 1.92


@dataclass(frozen=True)
class FitSetting:
    """What was fitted, and to which data. `memories` and `noises` count what was estimated."""

    model: Model
    likelihood: str
    restricted: bool
    memories: int
    noises: int
    labels: Labels
    exog: ExogNames
    #: The whole differences of an exact fit, if it took any.
    prefilter: tuple[float, ...] | None


class Rival(NamedTuple):
    """The likelihood's second peak, and how far below the first it is: infinity if none."""

    params: Params
    gap: Array


def _vector(params: Params) -> np.ndarray:
    beta, sigma2 = np.asarray(params.beta), np.asarray(params.sigma2)
    return np.concatenate([params.d, params.noise, beta, sigma2[..., None]], -1)


@record
class Fit(Report):
    """Estimates for one series, or for a batch along leading axes.

    Attributes:
        params: The estimates.
        stderr: Their standard errors from the information. Fixed parameters have zero, and those
            that the data do not identify infinity. Frequencies have NaN, because their
            estimates are not asymptotically normal.
        sandwich_stderr: The same, robust to heteroskedasticity and non-normality.
        covariance: Over the parameters in `names`.
        sandwich_covariance: The robust version.
        loglik: The maximum of the log-likelihood. For a restricted fit it is the ordinary one at
            the estimated d, noise and frequencies, so that other regressors can be compared.
        converged: Whether the optimiser reached a maximum.
        on_boundary: Whether the noise is at the edge of its range, or an exact fit's memory is.
        status: 0 where the fit converged with regular information; `to_frame()` gives the reason
            for any other code.
        nobs: The number of observations.
        prefilter: That of the Whittle or the exact likelihood; None for the conditional one.
    """

    params: Params
    stderr: Params
    sandwich_stderr: Params
    covariance: Array
    sandwich_covariance: Array
    loglik: Array
    converged: Array
    on_boundary: Array
    status: Array
    nobs: Array
    prefilter: Array | None
    _rank: Array
    _innovations: Array | None
    _rival: Rival
    _y: Array | None
    _exog: Array
    _setting: FitSetting = static()
    _chunks: Chunks | None = static(default=None)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._setting.model

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `covariance`: d, the noise, beta and sigma2."""
        factors = self.model.filter.names
        memory = [f"d[{name}]" for name in factors] if len(factors) > 1 else ["d"]
        front = (*memory, *self.model.noise.names)
        taken = (
            *front,
            "sigma2",
            "series",
            "loglik",
            "aic",
            "bic",
            "nobs",
            "status",
            "start",
            "end",
        )
        return (
            *front,
            *text.distinct(self._regressors, taken),
            "sigma2",
        )

    @property
    def _estimated(self) -> Array:
        setting = self._setting
        cycles = len(unknown_cycles(setting.model.filter))
        return self._rank + (setting.memories + setting.noises + cycles + 1)

    @property
    def aic(self) -> Array:
        """Akaike's criterion; the regressors and the variance count as parameters."""
        return 2 * self._estimated - 2 * self.loglik

    @property
    def bic(self) -> Array:
        """Schwarz's criterion."""
        penalty: Array = (jnp if is_traced(self.nobs) else np).log(self.nobs.clip(1))
        return self._estimated * penalty - 2 * self.loglik

    @property
    def residuals(self) -> Labelled:
        """The errors of `fitted`: the estimated innovations, with the labels of the data."""
        return self._setting.labels.restore(self._errors()[0])

    @property
    def fitted(self) -> Labelled:
        """Each observation's prediction from those before it, with the labels of the data."""
        y = self._series().aligned()
        return self._setting.labels.restore(y - self._errors()[0][..., : y.shape[-1]])

    def _series(self) -> Series:
        labels = self._setting.labels
        if self._chunks is not None:
            return Series(self._chunks, labels)
        assert self._y is not None
        # `replicate` and `vmap` put more axes in front.
        return Series(self._y, replace(labels, shape=self._y.shape[:-1]))

    def _data(self, series: Series | None = None, exog: Array | None = None) -> Data:
        """Other series ready for this fit's kernels, or else its own."""
        setting, own = self._setting, Aligned(self._exog, self._setting.exog)
        given = own if series is None else exog if setting.exog.names else None
        pad = not is_traced(self.params)
        data = prepare(series or self._series(), self.model, given, pad, gaps=True)
        if setting.likelihood != "exact":
            return data
        return data.with_equation(
            resolved(data.equation, self.model, self.params, setting.prefilter)
        )

    @precise
    def _errors(self) -> tuple[Array, Array]:
        """The errors of one-step prediction; and the same, scaled to have equal variances."""
        if self._innovations is not None:
            return self._innovations, self._innovations
        return prediction_errors(self.params, self._data())

    @precise
    def interpolate(self, level: float = 0.95) -> Forecast:
        """The conditional means of the missing values given all the others, with normal intervals
        that take the estimates as the truth."""
        return interpolate(self.params, self._data(), checks.probability("level", level, 0.95))

    @property
    def _regressors(self) -> tuple[str, ...]:
        seasons = self._setting.labels.season_names(self.model.seasons)
        return regressors_of(self.model).named(seasons) + self._setting.exog.names

    def ljung_box(self, lags: int | None = None) -> LjungBox:
        """Test the residuals for autocorrelation: `(statistic, df, pvalue, lags)`.

        The default `lags` is 10 plus the number of estimated memory and noise parameters, or two
        seasonal periods if that is more, but at most a quarter of the sample.
        """
        used = self._setting.memories + self._setting.noises
        return ljung_box(self.model, self._errors()[1], self._setting.labels.count, used, lags)

    @precise
    def forecast(
        self,
        steps: int,
        level: float = 0.95,
        *,
        y: SeriesLike | None = None,
        exog: ExogLike | None = None,
    ) -> Forecast:
        """Forecasts with normal intervals, which take the estimates as the truth.

        Args:
            steps: How many periods ahead.
            level: The coverage of the intervals.
            y: Another series to forecast with these parameters. Its dates place it in the fit's
                trend and seasons, and its names pick the fits of a batch. Without labels it is
                taken to start where the fit's series did.
            exog: The regressors' future values, a row for each step. With `y`, their values over
                its span come first. Dates and names are matched where it has them.
        """
        steps, level = checks.whole("steps", steps, 1), checks.probability("level", level, 0.95)
        check_storable(64 * steps, f"{steps:,} forecasts and their FFTs", "Use fewer steps.")
        setting = self._setting
        if y is None:
            future = match_exog(exog, setting.exog, setting.labels, steps, with_past=False)[1]
            return forecast(self.model, self.params, self._data(), future, level)
        series, params = match_series(self.model, self.params, setting.labels, y)
        checks.common_shape(y=series.labels.shape, fit=params.d.shape[:-1])
        past, future = match_exog(exog, setting.exog, series.labels, steps, with_past=True)
        require_length(
            series.labels,
            (data := self._data(series, past)).equation.lost + 1,
            "this forecast",
            "no prefilter",
        )
        return forecast(self.model, params, data, future, level)

    def to_xarray(self) -> "xr.Dataset":
        """The estimates and their standard errors over the series' coordinates: maps, for a grid.
        `d` has a dimension `factor` if there are several."""
        k, estimate, stderr = len(self.model.filter), _vector(self.params), _vector(self.stderr)
        variables: dict[str, Array] = {"d": self.params.d, "d_stderr": self.stderr.d}
        for i, name in enumerate(self.names[k:], k):
            variables |= {name: estimate[..., i], f"{name}_stderr": stderr[..., i]}
        cycles = np.moveaxis(np.asarray(self.params.frequencies), -1, 0)
        variables |= {f"g{i + 1}": frequency for i, frequency in enumerate(cycles)}
        for name in "loglik", "aic", "bic", "nobs", "converged", "on_boundary":
            variables[name] = getattr(self, name)
        factors = "factor", self.model.filter.names
        return dataset(self._setting.labels, self.status, variables, "start", factors)

    def to_frame(self) -> pd.DataFrame:
        """For one series, a row for each parameter; for a batch, a row for each series."""
        frequencies = [f"g{i + 1}" for i in range(np.shape(self.params.frequencies)[-1])]
        estimate, stderr = _vector(self.params), _vector(self.stderr)
        if np.ndim(self.loglik):
            table = self._setting.labels.frame(np.shape(self.loglik))
            table |= text.columns("", self.names, estimate)
            table |= text.columns("", frequencies, self.params.frequencies)
            table |= text.columns("", [f"stderr[{name}]" for name in self.names], stderr)
            table |= {
                name: np.ravel(getattr(self, name))
                for name in ("loglik", "aic", "bic", "nobs", "on_boundary")
            }
            return pd.DataFrame(table | {"status": status_names(self.status)})
        table = {
            "estimate": estimate,
            "stderr": stderr,
            "sandwich_stderr": _vector(self.sandwich_stderr),
        }
        table |= {
            "lower": estimate - text.Z95 * stderr,
            "upper": estimate + text.Z95 * stderr,
        }
        frame = pd.DataFrame(table, index=pd.Index(self.names, name="parameter"))
        for name, value in zip(frequencies, self.params.frequencies, strict=True):
            frame.loc[name, "estimate"] = value
        return frame

    def summary(self) -> Summary:
        setting, table = self._setting, self.to_frame()
        kind = "restricted " * setting.restricted + setting.likelihood
        title = f"{kind.capitalize()} maximum likelihood fit"
        facts = {
            "Data": setting.labels.span(),
            "Model": ", ".join([str(self.model), *setting.exog.names]),
        }
        if np.ndim(self.loglik):
            facts["Converged"] = f"{np.sum(self.converged):,} of {np.size(self.converged):,}"
            dynamics = self.names[: len(self.model.filter) + self.model.noise.size]
            errors = [f"stderr[{name}]" for name in dynamics[: len(self.model.filter)]]
            cycles = [f"g{i + 1}" for i in range(len(unknown_cycles(self.model.filter)))]
            shown = table.columns.intersection(
                [
                    *map(str, setting.labels.axes or ["series"]),
                    *dynamics,
                    *cycles,
                    *errors,
                    "loglik",
                    "status",
                ]
            )
            return Summary(
                title, facts, [table[shown]], describe_failures(self.status) + self._notes()
            )
        if self.prefilter is not None and (setting.likelihood != "exact" or setting.prefilter):
            facts["Prefilter"] = text.numbers(self.prefilter)
        facts["Log-likelihood"] = f"{self.loglik:.2f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        facts["Log-likelihood"] += ", unrestricted" * setting.restricted
        check = self.ljung_box()
        tested = f"{text.number(check.statistic)} at {check.lags} lags"
        facts["Ljung-Box"] = f"{tested}, p-value {text.pvalue(check.pvalue)}"
        facts["Intervals"] = "95%, normal"
        notes = (
            [f"Do not rely on this fit: {REASONS[Status(int(self.status))]}."]
            if self.status
            else []
        )
        notes += self._notes()
        if check.pvalue < 0.05:
            notes.append("The residuals are autocorrelated; try a richer noise model.")
        shown = table.astype(object)
        shown.loc[table["stderr"] == 0, "stderr":] = ["fixed", *[math.nan] * 3]
        return Summary(title, facts, [shown], notes)

    def _notes(self) -> list[str]:
        single, (rival, gap) = np.ndim(self.loglik) == 0, self._rival
        notes = noise_notes(self.model.noise, self.params.noise, "At the estimate, ")
        cycles = self.params.frequencies
        if single and len(cycles):
            notes.append(
                f"The estimated period is {text.numbers(2 * math.pi / cycles)} observations. A "
                "frequency's estimate is not asymptotically normal, so it has no standard error."
            )
        if np.any(gap < CLOSE_RIVAL):
            where = f"for {np.sum(gap < CLOSE_RIVAL):,} series"
            if single:
                parts = {"d": rival.d, "noise": rival.noise, "frequency": rival.frequencies}
                values = ", ".join(f"{k} = {text.numbers(v)}" for k, v in parts.items() if len(v))
                higher = f"{-gap:.2f} higher, but not invertible"
                where = f"at {values}, {higher if gap < 0 else f'only {gap:.2f} lower'}"
            notes.append(
                f"The log-likelihood has a second peak {where}. Standard errors do not allow for "
                f"that; {'fix the frequency and ' * bool(cycles.shape[-1])}use confidence_set()."
            )
        if (np.isinf(np.asarray(self.stderr.beta)) & (np.asarray(self.params.beta) == 0)).any():
            notes.append(
                "Regressors with an infinite standard error are collinear with earlier ones"
                + (", or vanish under the prefilter." if self._setting.prefilter else ".")
            )
        case = Case(
            self.model,
            self._setting.labels.shortest,
            np.shape(np.asarray(self.params.beta))[-1],
            self.params.d,
        )
        exact = self._setting.likelihood == "exact"
        return notes + self._bias_notes(case) + (self._bound_notes() if exact else past_notes(case))

    def _bound_notes(self) -> list[str]:
        filter, whole = (
            self.model.filter,
            np.zeros(len(self.model.filter)) + (self._setting.prefilter or 0),
        )
        left = np.reshape(self.params.d, (-1, len(filter))) - whole
        memory = np.hstack([memory_at_poles(filter, left), left[:, list(unknown_cycles(filter))]])
        if not (pressing := (memory > PRESSING).any(1)).any():
            return []
        most = int(np.argmax(left[pressing].mean(0)))
        advised = (whole + (np.arange(len(filter)) == most)).astype(int).tolist()
        remedy = (
            f"Difference first, with prefilter={advised if advised[1:] else advised[0]}, or use"
        )
        where = f" in {pressing.sum():,} of {len(left):,} series" * bool(np.ndim(self.loglik))
        return [
            f"The memory presses on the exact likelihood's bound of 1/2{where}, so the series may "
            f"not be stationary. {'Use' if most in unknown_cycles(filter) else remedy} the "
            "conditional likelihood."
        ]

    def _bias_notes(self, case: Case) -> list[str]:
        """The thresholds are where the atlas finds a bias of 0.02."""
        setting, estimated = self._setting, self._setting.memories
        plain = setting.likelihood != "whittle" and not setting.restricted
        if plain and estimated and case.regressor_bias > 0.4:
            return [
                "Estimating the regressors biases the memory downwards in a sample this short. "
                "Use restricted=True."
            ]
        if estimated > 2 and case.n < 80 * estimated:
            return [
                "With under 80 observations for each memory parameter their estimates are biased "
                "downwards. A confidence set from lm_test does not depend on that."
            ]
        return []


def rival_of(fitted: Fit) -> Rival:
    """The second peak, which confidence sets look at too."""
    return fitted._rival  # noqa: SLF001
