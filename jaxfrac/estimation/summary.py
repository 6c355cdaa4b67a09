"""A fit in words."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxfrac.estimation.setting import FitSetting, Rival
from jaxfrac.model.case import Case
from jaxfrac.model.describe import PRESSING, noise_notes
from jaxfrac.model.filters.filter import memory_at_poles, unknown_cycles
from jaxfrac.model.noise.dynamics import NEAR_EDGE
from jaxfrac.model.params import noise_position
from jaxfrac.model.past import past_notes
from jaxfrac.report import text
from jaxfrac.report.summary import Summary
from jaxfrac.runtime.status import REASONS, Status, describe_failures

if TYPE_CHECKING:
    from jaxfrac.estimation.result import Fit

# A second peak within this much log-likelihood is one that a 5% test could not tell apart.
CLOSE_RIVAL = 1.92


def summarise(fit: "Fit", setting: FitSetting, rival: Rival) -> Summary:
    """The estimates, and what a reader of them should know."""
    table, remarks = fit.to_frame(), _notes(fit, setting, rival)
    kind = "restricted " * setting.restricted + setting.likelihood
    title = f"{kind.capitalize()} maximum likelihood fit"
    facts = {
        "Data": setting.labels.span(),
        "Model": ", ".join([str(fit.model), *setting.exog.names]),
    }
    if np.ndim(fit.loglik):
        facts["Converged"] = f"{np.sum(fit.converged):,} of {np.size(fit.converged):,}"
        dynamics = fit.names[: len(fit.model.filter) + fit.model.noise.size]
        errors = [f"stderr[{name}]" for name in dynamics[: len(fit.model.filter)]]
        cycles = [f"g{i + 1}" for i in range(len(unknown_cycles(fit.model.filter)))]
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
        return Summary(title, facts, [table[shown]], describe_failures(fit.status) + remarks)
    if fit.prefilter is not None and (setting.likelihood != "exact" or setting.prefilter):
        facts["Prefilter"] = text.numbers(fit.prefilter)
    facts["Log-likelihood"] = f"{fit.loglik:.2f} (AIC {fit.aic:.2f}, BIC {fit.bic:.2f})"
    facts["Log-likelihood"] += ", unrestricted" * setting.restricted
    check = fit.ljung_box()
    tested = f"{text.number(check.statistic)} at {check.lags} lags"
    facts["Ljung-Box"] = f"{tested}, p-value {text.pvalue(check.pvalue)}"
    facts["Intervals"] = "95%, normal"
    notes = [f"Do not rely on this fit: {REASONS[Status(int(fit.status))]}."] if fit.status else []
    notes += remarks
    if check.pvalue < 0.05:
        notes.append("The residuals are autocorrelated; try a richer noise model.")
    shown = table.astype(object)
    shown.loc[table["stderr"] == 0, "stderr":] = ["fixed", *[math.nan] * 3]
    return Summary(title, facts, [shown], notes)


def _notes(fit: "Fit", setting: FitSetting, second: Rival) -> list[str]:
    single, (rival, gap) = np.ndim(fit.loglik) == 0, second
    notes = noise_notes(fit.model.noise, fit.params.noise, "At the estimate, ")
    cycles = fit.params.frequencies
    if single and len(cycles):
        notes.append(
            f"The estimated period is {text.numbers(2 * math.pi / cycles)} observations. A "
            "frequency has no standard error; frequency_interval() gives an interval."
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
    elif single and np.isfinite(gap):
        first, other = np.abs(noise_position(fit.model.noise, [fit.params.noise, rival.noise])).max(
            -1, initial=0
        )
        notes += [
            "The noise has a root near the unit circle, which may be standing in for memory. The "
            f"peak away from it, at d = {text.numbers(rival.d)}, is {gap:.2f} lower."
        ] * bool(first > NEAR_EDGE >= other)
    if (np.isinf(np.asarray(fit.stderr.beta)) & (np.asarray(fit.params.beta) == 0)).any():
        notes.append(
            "Regressors with an infinite standard error are collinear with earlier ones"
            + (", or vanish under the prefilter." if setting.prefilter else ".")
        )
    case = Case(
        fit.model,
        setting.labels.shortest,
        np.shape(np.asarray(fit.params.beta))[-1],
        fit.params.d,
    )
    exact = setting.likelihood == "exact"
    return (
        notes
        + _bias_notes(setting, case)
        + (_bound_notes(fit, setting) if exact else past_notes(case))
    )


def _bound_notes(fit: "Fit", setting: FitSetting) -> list[str]:
    filter, whole = (
        fit.model.filter,
        np.zeros(len(fit.model.filter)) + (setting.prefilter or 0),
    )
    left = np.reshape(fit.params.d, (-1, len(filter))) - whole
    memory = np.hstack([memory_at_poles(filter, left), left[:, list(unknown_cycles(filter))]])
    if not (pressing := (memory > PRESSING).any(1)).any():
        return []
    most = int(np.argmax(left[pressing].mean(0)))
    advised = (whole + (np.arange(len(filter)) == most)).astype(int).tolist()
    remedy = f"Difference first, with prefilter={advised if advised[1:] else advised[0]}, or use"
    where = f" in {pressing.sum():,} of {len(left):,} series" * bool(np.ndim(fit.loglik))
    return [
        f"The memory presses on the exact likelihood's bound of 1/2{where}, so the series may "
        f"not be stationary. {'Use' if most in unknown_cycles(filter) else remedy} the "
        "conditional likelihood."
    ]


def _bias_notes(setting: FitSetting, case: Case) -> list[str]:
    """The thresholds are where the atlas finds a bias of 0.02."""
    estimated = setting.memories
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
