"""Plots of tests: the dates of a break in memory, and power."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfrac.data import checks
from jaxfrac.inference.stability.break_result import BreakResult, path_of
from jaxfrac.inference.studies.study import Study, rate_stderr
from jaxfrac.plots import style
from jaxfrac.plots.style import BLUE, RED, expect, legend, refuse_batch, tidy_axes
from jaxfrac.report import text


def memory_break(result: BreakResult, ax: Axes | None = None) -> Axes:
    """Plot the statistic at each date, its largest value, and the 5% critical value of that."""
    expect(result, BreakResult)
    refuse_batch(np.ndim(result.statistic) > 0)
    path, setting, best = path_of(result)
    if setting.critical is None:
        raise ValueError("This test was at one date; leave the date out to see them all.")
    labels, ax = setting.labels, tidy_axes(ax)
    times = style.times_of(labels)
    ax.plot(times, path, color=BLUE, label="statistic")
    ax.axhline(setting.critical, color="0.4", linestyle="--", label="5% critical value")
    largest = style.plain_text(labels.at(labels.start + best))
    ax.plot(times[best], path[best], "o", color=RED, label=f"largest, at {largest}")
    ax.set(xlim=times[[0, -1]], xlabel="first observation of the new regime", ylabel="LM statistic")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


_RESULTS = ["rejection_rate", "stderr", "size_adjusted_power", "critical_value", "failures"]


def _cell_label(name: str) -> str:
    kind, _, factor = name.rstrip("]").partition("[")
    if kind not in ("d", "true_d"):
        return name
    symbol = style.memory_label(factor) if factor else "$d$"
    return ("true " if kind == "true_d" else "null ") + (symbol)


def power(
    study: Study,
    ax: Axes | None = None,
    *,
    level: float = 0.05,
    size_adjusted: bool = False,
    label: str | None = None,
) -> Axes:
    """Plot rejection rates with their Monte Carlo error.

    One varying parameter gives a curve with 95% bars; call again with the same axes and a
    `label` to add another study. Two give a heat map.
    """
    expect(study, Study)
    adjusted = checks.flag("size_adjusted", size_adjusted)
    rates = study.size_adjusted_power(level) if adjusted else study.rejection_rate(level)
    cells = study.to_frame(level).drop(columns=_RESULTS, errors="ignore")
    cells = cells.loc[:, cells.nunique() > 1].T.drop_duplicates().T
    if cells.shape[1] not in (1, 2):
        raise ValueError(
            "A power plot needs one or two parameters that vary, but this study has "
            f"{cells.shape[1]}."
        )
    names = [_cell_label(name) for name in cells]
    rates, errors = np.ravel(rates), np.ravel(text.Z95 * rate_stderr(study, rates))
    quantity = "size-adjusted power" if adjusted else "rejection rate"
    ax = tidy_axes(ax)
    if len(names) == 1:
        order = np.argsort(x := cells.iloc[:, 0].to_numpy())
        look: dict[str, Any] = {"marker": "o", "markersize": 3, "capsize": 2, "clip_on": False}
        ax.errorbar(x[order], rates[order], errors[order], label=label, **look)
        ax.axhline(level, color="grey", linewidth=0.8, linestyle="--")
        ax.set(xlabel=names[0], ylabel=quantity, ylim=(0, 1))
        if label:
            legend(ax)
        return ax
    by_cell = pd.Series(rates, pd.MultiIndex.from_frame(cells))
    table = by_cell.groupby(level=[0, 1]).mean().unstack(0)
    image = ax.imshow(table, origin="lower", cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for axis, values in (ax.xaxis, table.columns), (ax.yaxis, table.index):
        every = len(values) // 12 + 1
        axis.set_ticks(range(len(values))[::every], [f"{value:.3g}" for value in values[::every]])
    for (row, column), rate in np.ndenumerate(table.to_numpy()) if max(table.shape) <= 11 else ():
        ink = "white" if rate > 0.6 else "black"
        ax.text(column, row, f"{rate:.2f}", ha="center", va="center", fontsize=8, color=ink)
    scale = f"{quantity}\n(95% error at most {np.nanmax(errors):.3f})"
    ax.figure.colorbar(image, ax=ax, label=scale)
    ax.set(xlabel=names[0], ylabel=names[1], title=label)
    return ax
