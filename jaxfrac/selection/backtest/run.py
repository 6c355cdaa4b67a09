"""Forecasts from many origins, against what then happened."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfrac.data import checks
from jaxfrac.data.calendars.seasons import seasonal_periods
from jaxfrac.data.exog import as_regressors
from jaxfrac.data.labels import Labels
from jaxfrac.data.matching import positions_of
from jaxfrac.data.series import Series, as_series
from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.estimation.fit import fit
from jaxfrac.estimation.predictor import Uncertainty
from jaxfrac.estimation.result import Fit
from jaxfrac.forecasting.result import by_step, check_levels
from jaxfrac.model.model import ModelLike, as_model, settled
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.selection.auto import auto
from jaxfrac.selection.backtest.result import Backtest

_ORIGINS = 20


def _origins(origins: int | Sequence[object] | None, labels: Labels, steps: int) -> np.ndarray:
    """The position of the first forecast from each."""
    last = labels.stop - steps
    if origins is None:
        origins = max(min(_ORIGINS, last - (labels.start + labels.stop) // 2), 1)
    if isinstance(origins, numbers.Number):
        count = checks.whole("origins", origins, 1)
        if last - count < labels.start:
            raise ValueError(
                f"y has too few observations for {count:,} origin(s) of {steps:,} steps. origins "
                "is a count; for one place, give it in a list."
            )
        return np.arange(last - count, last) + 1
    places = positions_of("origins", origins, labels)
    if not len(places) or (places <= labels.start).any() or (places >= labels.stop).any():
        raise ValueError(
            f"origins must lie from {labels.at(labels.start + 1)} to {labels.at(labels.stop - 1)}; "
            "each is the first period that is forecast."
        )
    if len(set(places.tolist())) < len(places):
        raise ValueError("origins repeats a period; give each once.")
    return places


def _regressors(exog: ExogLike | None, series: Series, spare: int) -> np.ndarray | None:
    """A row for each period of the input, and `spare` more. Where nothing was observed they are
    zero, since no forecast is judged there."""
    if exog is None:
        return None
    labels = series.labels
    whole = replace(labels, first=labels.start, count=labels.stop - labels.start)
    unused = np.isnan(np.asarray(series.raw)).all(tuple(range(len(labels.shape))))
    rows = as_regressors(exog, whole, unused[labels.start : labels.stop]).rows
    return np.pad(
        np.nan_to_num(rows.T), [(labels.start, labels.length - labels.stop + spare), (0, 0)]
    )


def _fitted(
    windows: Series,
    model: ModelLike | Callable[..., Fit],
    labels: Labels,
    exog: np.ndarray | None,
    options: dict[str, object],
) -> Fit:
    run: Callable[..., Fit] = auto if model is auto else fit
    if model is auto:
        natural = [p for p in seasonal_periods(labels.used) if 2 * p <= windows.labels.longest]
        options = options | ({"period": natural} if options.get("period") is None else {})
    elif callable(model):
        raise ValueError("model must be a Model, a filter or jf.auto; give its options by name.")
    else:
        options = options | {"model": settled(as_model(model), labels)}
    return run(windows, exog=None if exog is None else exog[: labels.length], **options)


@precise
def backtest(
    y: SeriesLike,
    model: ModelLike | Callable[..., Fit],
    steps: int,
    origins: int | Sequence[object] | None = None,
    *,
    level: float | Sequence[float] = 0.95,
    uncertainty: Uncertainty | None = None,
    exog: ExogLike | None = None,
    **options: object,
) -> Backtest:
    """Fit the model to all that came before each origin, forecast, and compare with what happened.
    The windows are fitted as one batch.

    Args:
        y: One series or many.
        model: A `Model` or a filter; or `jf.auto`, to choose the model anew at each origin.
        steps: How many periods ahead.
        origins: How many of the latest to use, by default up to 20; or a list of labels, or of
            positions from 0. Each is the first period that is forecast.
        level: The coverage of the intervals, or several.
        uncertainty: As in `Fit.forecast`.
        exog: Regressors over the whole series. Their future values are taken as known.
        **options: Passed to `fit` or `auto`.

    Examples:
        >>> import jaxfrac as jf
        >>> y = jf.simulate("1-L", jf.Params(d=0.4), n=120)
        >>> jf.backtest(y, "1-L", steps=3, origins=[100, 110]).errors.shape
        (2, 3)
    """
    if is_traced(y, exog):
        raise ValueError("backtest cannot be traced; give it a batch.")
    series, steps, levels = (
        as_series(y, gaps=True),
        checks.whole("steps", steps, 1),
        check_levels(level),
    )
    labels = series.labels
    places = _origins(origins, labels, steps)
    check_storable(32.0 * len(places) * series.raw.size, "these windows", "Use fewer origins.")
    values, starts = np.asarray(series.raw), places.reshape(-1, *[1] * (len(labels.shape) + 1))
    windows = as_series(np.where(np.arange(labels.length) < starts, values, np.nan), gaps=True)
    times = starts + np.arange(steps)
    padded = np.pad(values, [(0, 0)] * len(labels.shape) + [(0, steps)], constant_values=np.nan)
    actual = np.take_along_axis(padded[None], times, -1)
    # A window that ends in a gap has further to look.
    ends = np.broadcast_to(windows.labels.first + windows.labels.count, actual.shape[:-1])[
        ..., None
    ]
    late = np.where(np.isnan(actual).all(-1, keepdims=True), 0, np.maximum(starts - ends, 0))
    reach = steps + int(late.max())
    rows = _regressors(exog, series, reach)
    fitted = _fitted(windows, model, labels, rows, options)
    future = None if rows is None else rows[ends.min() : ends.max() + reach]
    ahead = fitted.forecast(reach, levels, uncertainty=uncertainty, exog=future)
    mean, lower, upper = (
        np.take_along_axis(x, np.broadcast_to(late + np.arange(steps), (*x.shape[:-1], steps)), -1)
        for x in map(np.asarray, by_step(ahead))
    )
    named = pd.Index(places) if labels.index is None else labels.index[places]
    about = "chosen by auto at each origin" if model is auto else str(fitted.model)
    return Backtest(mean, lower, upper, actual, fitted.status, levels, tuple(named), labels, about)
