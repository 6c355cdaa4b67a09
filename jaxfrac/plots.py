"""Plots of results, with matplotlib (the extra `plot`). Each takes and returns axes."""

import itertools
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxfrac.estimation.diagnostics import fitted_spectra
from jaxfrac.estimation.forecast import Forecast
from jaxfrac.estimation.result import Fit
from jaxfrac.estimation.semiparametric import MemoryEstimate
from jaxfrac.inference.confidence.result import ConfidenceSet
from jaxfrac.model.describe import factor_frequencies
from jaxfrac.model.factors import write_frequency
from jaxfrac.runtime import checks, display
from jaxfrac.runtime.dates import as_times
from jaxfrac.simulation.study import Study

try:
    from matplotlib import pyplot, ticker
except ImportError:
    raise ImportError("Plots need matplotlib; install jaxfrac with the extra 'plot'.") from None

__all__ = ["confidence_set", "forecast", "memory", "power", "spectrum"]

_BLUE, _PALE, _RED = "#1f5fa8", "#c9dcf0", "#b5341f"
_ESTIMATE: dict[str, Any] = {
    "marker": "o",
    "color": _BLUE,
    "linestyle": "",
    "label": "estimate",
    "clip_on": False,
    "zorder": 3,
}
_UNIT_ROOT: dict[str, Any] = {
    "marker": "x",
    "color": _RED,
    "linestyle": "",
    "label": "unit root",
    "clip_on": False,
    "zorder": 3,
}


def _axes(ax: Any, size: tuple[float, float] = (6, 3.6)) -> Any:
    if ax is None:
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _expect(result: Any, *kinds: type, batch: Any = 0.0) -> None:
    if not isinstance(result, kinds):
        raise ValueError(
            f"This plot takes a {' or '.join(k.__name__ for k in kinds)}, not a "
            f"{type(result).__name__}."
        )
    if np.ndim(batch):
        raise ValueError("This plot shows one series, but the result is a batch; pass one series.")


def _text(name: Any) -> str:
    return str(name).replace("$", r"\$")


def _memory_label(name: str) -> str:
    if name == "all":
        return "common $d$"
    formula = name.replace("cos", r"\cos").replace("pi", r"\pi ")
    return "$d$ for ${}$".format(re.sub(r"\^(\d+)", r"^{\1}", formula))


def _frequency_axis(ax: Any, poles: Any) -> None:
    """Ticks at 0, pi and a few poles, and at quarters of pi where there is room."""
    marks = [0, math.pi]
    for g, room in [(g, 0.3) for g in poles if len(poles) <= 9] + [
        (q * math.pi / 4, 0.5) for q in (2, 1, 3)
    ]:
        marks += [g] * bool(np.abs(np.array(marks) - g).min() > room)
    names = [write_frequency(g, 2).replace("pi", r"\pi") for g in marks]
    ax.set_xticks(
        marks,
        [
            f"${name}$" + (f"\n{2 * math.pi / g:.3g}" if g else "\n$\\infty$")
            for name, g in zip(names, marks, strict=True)
        ],
    )
    ax.set(xlim=(-0.12, math.pi + 0.12), xlabel="frequency, and period in observations")


def _legend(ax: Any, columns: int = 4) -> None:
    ax.legend(
        frameon=False,
        ncols=columns,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        columnspacing=1.2,
    )


def _curve(found: ConfidenceSet, ax: Any) -> Any:
    # The grid hugs the set and skips what lies between its pieces; the curve should do neither.
    low, high = found.grid[0][[0, -1]] + 0.2 * np.ptp(found.grid[0]) * np.array([-1, 1])
    d = np.union1d(np.linspace(min(low, 1), max(high, 1), 250), [*found.estimate, 1])
    pvalues = found._setting.surface(d[:, None])[1]
    ax.plot(d, pvalues, color=_BLUE)
    for number, (piece,) in enumerate(found.pieces):
        ax.axvspan(
            *piece,
            color=_PALE,
            linewidth=0,
            label=None if number else f"{100 * found.level:g}% set",
        )
    ax.axhline(1 - found.level, color="grey", linewidth=0.8, linestyle="--")
    ax.plot(found.estimate, found.estimate_pvalue, **_ESTIMATE)
    ax.plot(1, pvalues[d == 1], **_UNIT_ROOT)
    ax.set(xlabel=_memory_label(found.names[0]), ylabel="p-value", ylim=(0, 1.03))
    _legend(ax)
    return ax


def _pair(found: ConfidenceSet, i: int, j: int, ax: Any) -> None:
    """The set projected on two parameters: the highest p-value over the others."""
    others = tuple(k for k in range(len(found.names)) if k not in (i, j))
    pvalues = np.nan_to_num(found.pvalues).max(others).T
    # On the scale of the normal quantile the edge is nearly linear between nodes.
    height = np.sqrt(-np.log(np.clip(pvalues, 1e-300, 1)))
    edge = math.sqrt(-math.log(1 - found.level))
    if min(height.shape) < 2:
        raise ValueError("A contour needs at least two values on each axis of the grid.")
    ax.contourf(found.grid[i], found.grid[j], height, [-1, edge], colors=[_PALE])
    if height.min() < edge < height.max():
        ax.contour(found.grid[i], found.grid[j], height, [edge], colors=[_BLUE], linewidths=1)
    ax.fill([], [], facecolor=_PALE, edgecolor=_BLUE, label=f"{100 * found.level:g}% set")
    ax.plot(*found.estimate[[i, j]], **_ESTIMATE)
    ax.plot(1, 1, **_UNIT_ROOT)
    ax.use_sticky_edges = False
    ax.set(xlabel=_memory_label(found.names[i]), ylabel=_memory_label(found.names[j]))


def confidence_set(found: ConfidenceSet, ax: Any = None) -> Any:
    """A p-value curve for one parameter, a contour for two, and a contour of each pair for more.

    For more than two, `ax` is a sequence with an axes for each pair. A set without a grid is
    drawn by `memory`.
    """
    _expect(found, ConfidenceSet)
    if found.grid is None:
        return memory(found, ax)
    if len(found.names) == 1:
        return _curve(found, _axes(ax))
    pairs = list(itertools.combinations(range(len(found.names)), 2))
    if ax is None:
        shape = -(-len(pairs) // 3), min(len(pairs), 3)
        size = (4.4, 4) if len(pairs) == 1 else (9, 3.2 * shape[0])
        figure = pyplot.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(*shape, i + 1) for i in range(len(pairs))]
    if len(panels := np.ravel(ax)) != len(pairs):
        raise ValueError(f"This set needs {len(pairs)} axes, one for each pair of parameters.")
    for (i, j), panel in zip(pairs, panels, strict=True):
        _pair(found, i, j, _axes(panel))
    _legend(panels[0])
    panels[0].get_legend().set_in_layout(len(pairs) == 1)
    if len(pairs) > 1:
        panels[0].set_title(" ")
    return panels[0] if len(pairs) == 1 else panels


def memory(result: Fit | ConfidenceSet | MemoryEstimate, ax: Any = None) -> Any:
    """The memory at each frequency, with intervals. A factor is drawn at each of its roots."""
    _expect(result, Fit, ConfidenceSet, MemoryEstimate)
    label, extra = "estimate and 95% interval", np.empty((0, 0, 2))
    if isinstance(result, ConfidenceSet):
        filter = result._setting.surface.caller.model.filter
        places = dict(zip(filter.names, factor_frequencies(filter), strict=True))
        roots = [places.get(name, np.concatenate(list(places.values()))) for name in result.names]
        d, bounds = result.estimate, result.intervals if result.empty else result.pieces[0]
        label, extra = f"estimate and {100 * result.level:g}% set", result.pieces[1:]
    else:
        if isinstance(result, Fit):
            _expect(result, Fit, batch=result.loglik)
            roots, d, stderr = (
                factor_frequencies(result.model.filter, result.params.frequencies),
                result.params.d,
                result.stderr.d,
            )
        else:
            _expect(result, MemoryEstimate, batch=np.empty(result._series))
            roots, d, stderr = (
                list(np.reshape(result.frequency, (-1, 1))),
                np.ravel(result.d),
                np.ravel(result.stderr),
            )
        bounds = d[:, None] + display.Z95 * stderr[:, None] * np.array([-1, 1])
    ax, owner = _axes(ax), np.repeat(np.arange(len(roots)), [len(g) for g in roots])
    places_x = np.concatenate(roots)
    # Factors that share a root stand side by side.
    shared = np.isclose(places_x[:, None], places_x)
    x = places_x + 0.05 * (np.tril(shared, -1).sum(1) - (shared.sum(1) - 1) / 2)
    for level, style in (0, "-"), (0.5, ":"), (1, "--"):
        ax.axhline(level, color="grey", linewidth=0.6, linestyle=style)
    for number, piece in enumerate(extra):
        ax.vlines(
            x + 0.04,
            *piece[owner].T,
            color=_PALE,
            linewidth=3,
            label=None if number else "other pieces",
        )
    ax.vlines(x, *bounds[owner].T, color=_BLUE)
    ax.plot(x, d[owner], **_ESTIMATE | {"label": label})
    _frequency_axis(ax, np.unique(places_x.round(12)))
    ax.set_ylabel("memory $d$")
    _legend(ax)
    return ax


def spectrum(fitted: Fit, ax: Any = None) -> Any:
    """The periodogram of the series less its regression, and the fitted spectrum.

    A factor whose memory is past 1/2 is first differenced a whole number of times, because the
    periodogram of a non-stationary series does not estimate its spectrum.
    """
    _expect(fitted, Fit, batch=getattr(fitted, "loglik", 0.0))
    grid, periodogram, fine, density, differences = fitted_spectra(
        fitted.model, fitted.params, fitted._innovations[: fitted.nobs]
    )
    ax = _axes(ax)
    ax.semilogy(grid, periodogram, ".", color="0.6", markersize=3, label="periodogram")
    ax.set_ylim(
        np.quantile(periodogram, 0.01) / 3, max(periodogram.max(), np.quantile(density, 0.98)) * 10
    )
    ax.semilogy(fine, density, color=_BLUE, label="fitted spectrum")
    roots = factor_frequencies(fitted.model.filter, fitted.params.frequencies)
    _frequency_axis(ax, np.unique(np.concatenate(roots).round(12)))
    ax.set_ylabel("spectral density" + (" after differencing" if differences.any() else ""))
    _legend(ax)
    return ax


def power(
    study: Study,
    ax: Any = None,
    *,
    level: float = 0.05,
    size_adjusted: bool = False,
    label: str | None = None,
) -> Any:
    """Rejection rates with their Monte Carlo error.

    One varying parameter gives a curve with 95% bars; call again with the same axes and a
    `label` to add another study. Two give a heat map.
    """
    _expect(study, Study)
    adjusted = checks.flag("size_adjusted", size_adjusted)
    rates = study.size_adjusted_power(level) if adjusted else study.rejection_rate(level)
    cells = pd.DataFrame(study._cells())
    cells = cells.loc[:, cells.nunique() > 1].T.drop_duplicates().T
    if cells.shape[1] not in (1, 2):
        raise ValueError(
            "A power plot needs one or two parameters that vary, but this study has "
            f"{cells.shape[1]}."
        )
    names = [_cell_label(name) for name in cells]
    rates, errors = np.ravel(rates), np.ravel(display.Z95 * study._stderr(rates))
    quantity = "size-adjusted power" if adjusted else "rejection rate"
    ax = _axes(ax)
    if len(names) == 1:
        order = np.argsort(x := cells.iloc[:, 0].to_numpy())
        ax.errorbar(
            x[order],
            rates[order],
            errors[order],
            marker="o",
            markersize=3,
            capsize=2,
            label=label,
            clip_on=False,
        )
        ax.axhline(level, color="grey", linewidth=0.8, linestyle="--")
        ax.set(xlabel=names[0], ylabel=quantity, ylim=(0, 1))
        if label:
            _legend(ax)
        return ax
    table = (
        pd.Series(rates, pd.MultiIndex.from_frame(cells)).groupby(level=[0, 1]).mean().unstack(0)
    )
    image = ax.imshow(table, origin="lower", cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for axis, values in (ax.xaxis, table.columns), (ax.yaxis, table.index):
        every = len(values) // 12 + 1
        axis.set_ticks(range(len(values))[::every], [f"{value:.3g}" for value in values[::every]])
    for (row, column), rate in np.ndenumerate(table.to_numpy()) if max(table.shape) <= 11 else ():
        ax.text(
            column,
            row,
            f"{rate:.2f}",
            ha="center",
            va="center",
            fontsize=8,
            color="white" if rate > 0.6 else "black",
        )
    ax.figure.colorbar(
        image, ax=ax, label=f"{quantity}\n(95% error at most {np.nanmax(errors):.3f})"
    )
    ax.set(xlabel=names[0], ylabel=names[1], title=label)
    return ax


def _cell_label(name: str) -> str:
    kind, _, factor = name.rstrip("]").partition("[")
    if kind not in ("d", "true_d"):
        return name
    return ("true " if kind == "true_d" else "null ") + (_memory_label(factor) if factor else "$d$")


def forecast(ahead: Forecast, ax: Any = None, *, history: int | None = None) -> Any:
    """Forecasts and their intervals, after the last `history` observations (by default four times
    as many as there are steps, and at least 40)."""
    _expect(ahead, Forecast)
    _expect(ahead, Forecast, batch=ahead._mean[..., 0])
    table, labels = ahead.to_frame(), ahead._labels
    shown = max(40, 4 * len(table)) if history is None else checks.whole("history", history, 1)
    past = ahead._history[: labels.count][-shown:]
    stop = labels.first + labels.count
    times = None if labels.index is None else as_times(labels.index[labels.first : stop])
    if times is None:
        index = pd.RangeIndex(stop - len(past), stop + len(table))
    else:
        index = times[-len(past) :].append(table.index)
    before, after = np.split(_positions(index), [len(past)])
    ax = _axes(ax)
    ax.plot(before, past, color="black", linewidth=1, label="observed")
    ax.plot(
        np.r_[before[-1:], after], np.r_[past[-1], table["mean"]], color=_BLUE, label="forecast"
    )
    band = [np.r_[past[-1], table[end]] for end in ("lower", "upper")]
    ax.fill_between(
        np.r_[before[-1:], after],
        *band,
        color=_PALE,
        linewidth=0,
        label=f"{100 * ahead.level:g}% interval",
    )
    if after.dtype.kind != "M":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylabel(_text(labels.name or ""))
    _legend(ax)
    return ax


def _positions(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        return index.year.to_numpy() if index.freqstr[0] == "Y" else index.to_timestamp().to_numpy()
    return (
        index.tz_localize(None).to_numpy()
        if isinstance(index, pd.DatetimeIndex)
        else index.to_numpy()
    )
