"""The plot of a test for a break in memory."""

import numpy as np
from matplotlib.axes import Axes

from jaxfrac.inference.stability.break_result import BreakResult, path_of
from jaxfrac.plots.style import (
    BLUE,
    RED,
    expect,
    legend,
    plain_text,
    refuse_batch,
    tidy_axes,
    times_of,
)


def memory_break(result: BreakResult, ax: Axes | None = None) -> Axes:
    """Plot the statistic at each date, its largest value, and the 5% critical value of that."""
    expect(result, BreakResult)
    refuse_batch(np.ndim(result.statistic) > 0)
    path, setting, best = path_of(result)
    if setting.critical is None:
        raise ValueError("This test was at one date; leave the date out to see them all.")
    labels, ax = setting.labels, tidy_axes(ax)
    times = times_of(labels)
    ax.plot(times, path, color=BLUE, label="statistic")
    ax.axhline(setting.critical, color="0.4", linestyle="--", label="5% critical value")
    largest = plain_text(labels.at(labels.start + best))
    ax.plot(times[best], path[best], "o", color=RED, label=f"largest, at {largest}")
    ax.set(xlim=times[[0, -1]], xlabel="first observation of the new regime", ylabel="LM statistic")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax
