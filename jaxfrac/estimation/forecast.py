"""Forecasts from given parameters."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.likelihood.base import Point
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.model.model import Model, Params, regressors_of
from jaxfrac.model.sample import Sample, prepare
from jaxfrac.model.weights import weights
from jaxfrac.model.window import Window
from jaxfrac.runtime import checks, dates, display
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.fourier import convolve
from jaxfrac.runtime.pytrees import Bound, record, static
from jaxfrac.runtime.series import Labels, as_regressors, as_series


@record
class Forecast(display.Report):
    """Forecasts, with time last; pandas objects on the continued index if the data had one.

    Attributes:
        level: The coverage of the intervals.
    """

    _mean: Any
    _stderr: Any
    _history: Any
    level: float = static()
    _labels: Labels = static()
    _series: tuple[int, ...] = static()

    @property
    def _index(self) -> pd.Index:
        labels, start = self._labels, int(np.min(self._labels.first))
        stop = int(np.max(labels.first + labels.count))
        past = None if labels.index is None else labels.index[start:stop]
        return dates.continuation(past, stop, np.shape(self._mean)[-1])

    def _labelled(self, values: Any) -> Any:
        return self._labels.wrap(values, self._index)

    @property
    def _margin(self) -> Any:
        return NormalDist().inv_cdf((1 + self.level) / 2) * self._stderr

    @property
    def mean(self) -> Any:
        """The forecasts."""
        return self._labelled(self._mean)

    @property
    def stderr(self) -> Any:
        """The standard deviations of their errors."""
        return self._labelled(self._stderr)

    @property
    def lower(self) -> Any:
        """The lower ends of the intervals."""
        return self._labelled(self._mean - self._margin)

    @property
    def upper(self) -> Any:
        """The upper ends of the intervals."""
        return self._labelled(self._mean + self._margin)

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and period."""
        *shape, steps = np.shape(self._mean)
        series = self._labels.frame(tuple(shape), self._series).get("series") if shape else None
        table = {} if series is None else {"series": np.repeat(series, steps)}
        values = {"mean": self._mean, "stderr": self._stderr}
        values |= {"lower": self._mean - self._margin, "upper": self._mean + self._margin}
        index = self._index[np.arange(np.size(self._mean)) % steps] if shape else self._index
        return pd.DataFrame(table | {k: np.ravel(v) for k, v in values.items()}, index=index)

    def summary(self) -> display.Summary:
        facts = {"Data": self._labels.span(), "Intervals": f"{100 * self.level:g}%, normal"}
        table = self.to_frame()
        return display.Summary("Forecast", facts, [table.set_axis(table.index.map(dates.show))])


def _innovations(
    model: Model, y: jax.Array, exog: jax.Array, window: Window, params: Params
) -> jax.Array:
    x = window.clip(y - params.beta @ regressors_of(model).beside(exog, params.frequencies))
    likelihood = Conditional(Sample(x, exog[:0], 0.0, window), model)
    return likelihood.whitened(Point(params.d, params.frequencies, params.noise)).y


def _ahead(
    model: Model, params: Params, innovations: jax.Array, n: jax.Array, exog: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Run the model forward from its innovations, with the future ones at zero."""
    steps, terms = exog.shape[-1], len(regressors_of(model))
    length = len(innovations) + steps
    memory = weights(model.filter._factors, length, -params.d, params.frequencies)
    response = model.noise._colour(memory, params.noise)
    path = convolve(jnp.pad(innovations, (0, steps)), response)
    path += params.beta[:terms] @ regressors_of(model).rows(length, params.frequencies)
    mean = jax.lax.dynamic_slice(path, (n,), (steps,)) + params.beta[terms:] @ exog
    return mean, jnp.sqrt(params.sigma2) * jnp.sqrt(jnp.cumsum(response[:steps] ** 2))


def _future_rows(
    exog: Any, names: tuple[str, ...], labels: Labels, past: int, steps: int
) -> np.ndarray:
    """`exog` as an array for the last `past` periods of the sample's index and the steps ahead."""
    stop = int(np.max(labels.first + labels.count))
    if isinstance(exog, pd.DataFrame) and names != tuple(f"x{i + 1}" for i in range(len(names))):
        if sorted(map(str, exog.columns)) != sorted(names):
            raise ValueError(f"exog needs the columns of the fit: {', '.join(names) or 'none'}.")
        exog = exog.rename(columns=str)[list(names)] if len(set(names)) == len(names) else exog
    given = np.zeros((past + steps, 0)) if exog is None else checks.real("exog", exog)
    if given.shape not in ((past + steps, len(names)), *[(past + steps,)] * (len(names) == 1)):
        raise ValueError(
            f"exog needs {past + steps} rows and {len(names)} column(s): the fit's regressors "
            f"{'up to the last value of y and ' * bool(past)}for each step ahead."
        )
    dated = labels.index is not None and dates.as_times(labels.index) is not None
    if (
        dated
        and isinstance(exog, pd.Series | pd.DataFrame)
        and dates.as_times(exog.index) is not None
    ):
        wanted = dates.continuation(labels.index[np.min(labels.first) : stop], stop, steps)  # type: ignore[index]
        if list(dates.as_times(exog.index)[past:]) != list(wanted):  # type: ignore[index]
            raise ValueError(
                f"The last {steps} rows of exog must be for the periods from "
                f"{dates.show(wanted[0])}."
            )
    return given


def forecast(
    model: Model,
    params: Params,
    own: tuple[Any, ...],
    names: tuple[str, ...],
    steps: Any,
    level: Any,
    y: Any,
    exog: Any,
) -> Forecast:
    """Forecast `y`, or if it is None the series that `own` describes: its values, innovations,
    labels and batch shape."""
    steps, level = checks.whole("steps", steps, 1), checks.probability("level", level, 0.95)
    check_storable(64 * steps, f"{steps:,} forecasts and their FFTs", "Use fewer steps.")
    history, innovations, labels, series = own
    past, regressors = 0, len(names)
    if y is not None:
        labels = as_series(y)[1]
        past = int(np.max(labels.first + labels.count))
    given = _future_rows(exog, names, labels, past, steps)
    future, _ = as_regressors(given[past:] if regressors else None, Labels(steps, 0, steps))
    cells = Batched(params, np.shape(params.sigma2))
    if y is not None:
        known = np.resize(given[:past], (labels.length, *given.shape[1:])) if regressors else None
        data = prepare(y, model, known, fit=cells)
        innovations = map_batch(Bound(_innovations, model), *data.arguments, cells, cost=data.size)
        history, labels, series = data.arguments[0].value, data.labels, data.shape
    if np.ptp(labels.first + labels.count):
        raise ValueError("The series end at different dates; forecast them one at a time with y=.")
    n = np.asarray(labels.count)
    arguments = cells, rows(innovations), Batched(n, n.shape), Batched(future)
    mean, stderr = map_batch(Bound(_ahead, model), *arguments, cost=innovations.shape[-1] + steps)
    return Forecast(mean, stderr, history, level, labels, series)
