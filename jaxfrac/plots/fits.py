"""Plots of a fitted model."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxfrac.data import checks
from jaxfrac.data.clocks import model_calendar
from jaxfrac.data.dates import as_times
from jaxfrac.estimation.diagnostics import fitted_spectra
from jaxfrac.estimation.result import Fit
from jaxfrac.forecasting.result import Forecast, history_of, is_interpolation
from jaxfrac.model.describe import factor_frequencies
from jaxfrac.plots.style import BLUE, PALE, expect, frequency_axis, legend, refuse_batch, tidy_axes


def spectrum(fitted: Fit, ax: Axes | None = None) -> Axes:
    """The periodogram of the series less its regression, and the fitted spectrum.

    A factor whose memory is past 1/2 is first differenced a whole number of times, because the
    periodogram of a non-stationary series does not estimate its spectrum.
    """
    expect(fitted, Fit)
    refuse_batch(np.ndim(fitted.loglik) > 0)
    residuals = np.asarray(fitted.residuals)
    # A gap keeps its place, with no shock in it.
    first, last = np.flatnonzero(~np.isnan(residuals))[[0, -1]]
    grid, periodogram, fine, density, differences = fitted_spectra(
        fitted.model, fitted.params, np.nan_to_num(residuals[first : last + 1])
    )
    ax = tidy_axes(ax)
    ax.semilogy(grid, periodogram, ".", color="0.6", markersize=3, label="periodogram")
    ax.set_ylim(
        np.quantile(periodogram, 0.01) / 3, max(periodogram.max(), np.quantile(density, 0.98)) * 10
    )
    ax.semilogy(fine, density, color=BLUE, label="fitted spectrum")
    roots = factor_frequencies(fitted.model.filter, fitted.params.frequencies)
    frequency_axis(ax, np.unique(np.concatenate(roots).round(12)))
    ax.set_ylabel("spectral density" + (" after differencing" if differences.any() else ""))
    legend(ax)
    return ax


def _text(name: object) -> str:
    return str(name).replace("$", r"\$")


def _positions(index: pd.Index) -> np.ndarray:
    if model_calendar(index):
        days = [time.toordinal() - time.replace(month=1, day=1).toordinal() for time in index]
        year = 360 if model_calendar(index) == "360_day" else 365
        return np.asarray(np.array([time.year for time in index]) + np.array(days) / year)
    if isinstance(index, pd.PeriodIndex):
        return np.asarray(
            index.year.to_numpy() if index.freqstr[0] == "Y" else index.to_timestamp().to_numpy()
        )
    return np.asarray(
        index.tz_localize(None).to_numpy()
        if isinstance(index, pd.DatetimeIndex)
        else index.to_numpy()
    )


def _interpolation(filled: Forecast, ax: Axes, history: int | None) -> Axes:
    table, (observed, labels) = filled.to_frame(), history_of(filled)
    times = None if labels.used is None else as_times(labels.used)
    x = _positions(pd.RangeIndex(labels.start, labels.stop) if times is None else times)
    first = 0 if history is None else max(len(x) - checks.whole("history", history, 1), 0)
    places = np.flatnonzero(np.isnan(observed))
    table, places = table[places >= first], places[places >= first]
    ax.plot(x[first:], observed[first:], color="black", linewidth=1, label="observed")
    interval = f"{100 * filled.level:g}% interval"
    ax.vlines(x[places], table["lower"], table["upper"], color=PALE, label=interval)
    ax.plot(x[places], table["mean"], ".", color=BLUE, label="interpolated")
    ax.set_ylabel(_text(labels.name or ""))
    legend(ax)
    return ax


def forecast(ahead: Forecast, ax: Axes | None = None, *, history: int | None = None) -> Axes:
    """Forecasts and their intervals, after the last `history` observations (by default four times
    as many as there are steps, and at least 40). Interpolations are drawn within the whole
    series."""
    expect(ahead, Forecast)
    refuse_batch(np.ndim(ahead.mean) > 1)
    table, (observed, labels) = ahead.to_frame(), history_of(ahead)
    if is_interpolation(ahead):
        return _interpolation(ahead, tidy_axes(ax), history)
    shown = max(40, 4 * len(table)) if history is None else checks.whole("history", history, 1)
    past = observed[-shown:]
    stop = labels.stop
    times = None if labels.index is None else as_times(labels.index[labels.start : stop])
    if times is None:
        index = pd.RangeIndex(stop - len(past), stop + len(table))
    else:
        index = times[-len(past) :].append(table.index)
    before, after = np.split(_positions(index), [len(past)])
    ax = tidy_axes(ax)
    ax.plot(before, past, color="black", linewidth=1, label="observed")
    ax.plot(np.r_[before[-1:], after], np.r_[past[-1], table["mean"]], color=BLUE, label="forecast")
    band = [np.r_[past[-1], table[end]] for end in ("lower", "upper")]
    ax.fill_between(
        np.r_[before[-1:], after],
        band[0],
        band[1],
        color=PALE,
        linewidth=0,
        label=f"{100 * ahead.level:g}% interval",
    )
    if after.dtype.kind != "M":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylabel(_text(labels.name or ""))
    legend(ax)
    return ax
