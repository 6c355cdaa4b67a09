"""Forecasts from given parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfrac.data import checks, dates
from jaxfrac.data.labels import Labels
from jaxfrac.data.series import as_regressors, as_series
from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.forecasting.result import Forecast
from jaxfrac.likelihood.forms import point_of
from jaxfrac.model.equation import Equation, equation_of
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import prepare
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.fourier import convolve


class History(NamedTuple):
    """Series to forecast from: their values and innovations, labels and batch shape."""

    y: Array
    innovations: Array
    labels: Labels
    series: Shape


def _innovations(
    y: jax.Array, z: jax.Array, window: Window, equation: Equation, params: Params
) -> jax.Array:
    x = window.clip(y - jnp.asarray(params.beta) @ equation.tuned(z, params.frequencies))
    return Sample(x, z[:0], jnp.zeros(()), window, equation).whitened(point_of(params)).y


def _ahead(
    equation: Equation,
    params: Params,
    innovations: jax.Array,
    n: jax.Array,
    terms: jax.Array,
    exog: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Run the model forward from its innovations, with the future ones at zero. The deterministic
    `terms` run from the start of the sample, and `exog` from its end."""
    steps, beta = exog.shape[-1], jnp.asarray(params.beta)
    response = equation.response(point_of(params), len(innovations) + steps)
    path = convolve(jnp.pad(innovations, (0, steps)), response)
    path += beta[: len(terms)] @ equation.tuned(terms, params.frequencies)
    mean = jax.lax.dynamic_slice(path, (n,), (steps,)) + beta[len(terms) :] @ exog
    return mean, jnp.sqrt(jnp.asarray(params.sigma2)) * jnp.sqrt(jnp.cumsum(response[:steps] ** 2))


def _future_rows(
    exog: ExogLike | None, names: tuple[str, ...], labels: Labels, past: int, steps: int
) -> Array:
    """`exog` as an array for the last `past` periods of the sample's index and the steps ahead."""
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
    times = dates.as_times(exog.index) if isinstance(exog, pd.Series | pd.DataFrame) else None
    if dated and times is not None:
        wanted = labels.following(steps)
        if list(times[past:]) != list(wanted):
            raise ValueError(
                f"The last {steps} rows of exog must be for the periods from "
                f"{dates.show(wanted[0])}."
            )
    return given


def forecast(
    model: Model,
    params: Params,
    own: History,
    names: tuple[str, ...],
    steps: int,
    level: float,
    y: SeriesLike | None,
    exog: ExogLike | None,
) -> Forecast:
    """Forecast `y`, or if it is None the series that the model was fitted to."""
    steps, level = checks.whole("steps", steps, 1), checks.probability("level", level, 0.95)
    check_storable(64 * steps, f"{steps:,} forecasts and their FFTs", "Use fewer steps.")
    history, innovations, labels, series = own
    past, regressors = 0, len(names)
    if y is not None:
        labels = as_series(y)[1]
        past = labels.stop
    given = _future_rows(exog, names, labels, past, steps)
    future, _ = as_regressors(given[past:] if regressors else None, Labels(steps, 0, steps))
    cells = Batched(params, params.d.shape[:-1])
    if y is not None:
        known = np.resize(given[:past], (labels.length, *given.shape[1:])) if regressors else None
        data = prepare(y, model, known, fit=cells)
        innovations = map_batch(_innovations, *data.arguments, cells, cost=data.size)
        history, labels, series = data.arguments.y.value, data.labels, data.shape
    if np.ptp(labels.first + labels.count):
        raise ValueError("The series end at different dates; forecast them one at a time with y=.")
    n = np.asarray(labels.count)
    length = innovations.shape[-1] + steps
    known_ahead = Batched(regressors_of(model).rows(length)), Batched(future)
    arguments = Batched(equation_of(model)), cells, rows(innovations), Batched(n, n.shape)
    mean, stderr = map_batch(_ahead, *arguments, *known_ahead, cost=length)
    return Forecast(mean, stderr, history, level, labels, series)
