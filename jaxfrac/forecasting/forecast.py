"""Forecasts, interpolations and prediction errors from given parameters."""

import numpy as np

from jaxfrac.forecasting import prediction
from jaxfrac.forecasting.result import Forecast
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced


def _cells(params: Params) -> Batched:
    return Batched(params, params.d.shape[:-1])


def _result(found: prediction.Predicted, data: Data, level: float) -> Forecast:
    # Only a lone series is ever drawn with its past.
    history = np.zeros(0) if data.shape else data.series.aligned()
    return Forecast(found.mean, found.stderr, history, level, data.labels, _places=found.places)


def prediction_errors(params: Params, data: Data) -> tuple[Array, Array]:
    """Those of each observation from the ones before it; and the same, with equal variances."""
    return map_batch(prediction.one_step, *data.arguments, _cells(params), cost=data.cost)


def forecast(model: Model, params: Params, data: Data, future: Array, level: float) -> Forecast:
    """Forecast with `future` rows of `exog`, a column for each step."""
    steps = future.shape[-1]
    known = (
        Batched(regressors_of(model).rows(data.size + steps)),
        Batched(future, future.shape[:-2]),
    )
    found = map_batch(
        prediction.ahead, *data.arguments, _cells(params), *known, cost=data.cost + steps
    )
    return _result(found, data, level)


def interpolate(params: Params, data: Data, level: float) -> Forecast:
    """The conditional means of the missing values."""
    if is_traced(params) or not data.equation.gaps:
        nothing = np.zeros((*np.broadcast_shapes(data.shape, params.d.shape[:-1]), 0))
        return _result(prediction.Predicted(nothing, nothing, nothing.astype(int)), data, level)
    found = map_batch(prediction.into_gaps, *data.arguments, _cells(params), cost=data.cost)
    if data.labels.empty is not None:
        found = found._replace(
            places=np.where(data.labels.empty[..., None], -1, np.asarray(found.places))
        )
    return _result(found, data, level)
