"""Forecasts, paths, interpolations and prediction errors from given parameters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.forecasting import prediction
from jaxfrac.forecasting.draws import Draws
from jaxfrac.forecasting.result import Forecast, Levels
from jaxfrac.forecasting.units import in_data_units
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.runtime.arrays import Array, pick
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.precision import is_traced

# Multiples of the golden ratio fill the unit interval evenly, however many are taken.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Outlook(NamedTuple):
    """All that a look ahead needs.

    Attributes:
        future: The rows of `exog`, a column for each step.
        logs: Which series of `data` are logarithms; None if none is.
    """

    data: Data
    future: Array
    draws: Draws
    logs: Array | None

    @property
    def arguments(self) -> tuple[Batched, ...]:
        terms = self.data.terms.rows(self.data.size + self.future.shape[-1])
        return *self.data.arguments, *(Batched(x, x.shape[:-2]) for x in (terms, self.future))

    @property
    def cost(self) -> int:
        return self.data.cost + int(self.future.shape[-1])


def _cells(params: Params) -> Batched:
    return Batched(params, params.d.shape[:-1])


def _result(
    found: prediction.Predicted, data: Data, level: Levels, logs: Array | None, basis: str = ""
) -> Forecast:
    # Only a lone series is ever drawn with its past.
    history = np.zeros(0) if data.shape else data.series.aligned()
    return Forecast(
        found.mean,
        found.stderr,
        history,
        level,
        data.labels,
        logs,
        found.places,
        basis,
        bool(data.terms.chebyshev),
    )


def prediction_errors(params: Params, data: Data) -> tuple[Array, Array]:
    """Those of each observation from the ones before it; and the same, with equal variances."""
    return map_batch(prediction.one_step, *data.arguments, _cells(params), cost=data.cost)


def forecast(outlook: Outlook, level: Levels, basis: str) -> Forecast:
    """The standard errors are those of the mixture over the draws, about the point forecast.
    `basis` says what they allow for."""
    params, centre, spread = outlook.draws
    cells = _cells(pick(params, 0) if len(centre) == 1 else params)
    found = map_batch(prediction.ahead, *outlook.arguments, cells, cost=outlook.cost)
    if len(centre) > 1:
        xp = jnp if is_traced(found) else np

        def average(weights: Array, values: Array) -> Array:
            total: Array = xp.where(weights[..., None] == 0, 0, weights[..., None] * values).sum(0)
            return total

        mean = average(centre, found.mean)
        # Squares could overflow in the data's own units.
        unit = found.stderr[0]
        squares = (found.stderr / unit) ** 2 + ((found.mean - mean) / unit) ** 2
        # Not knowing the parameters can never make a forecast surer than taking them as known.
        variance = xp.maximum(average(spread, squares), average(centre, squares))
        found = prediction.Predicted(mean, unit * xp.sqrt(variance))
    return _result(found, outlook.data, level, outlook.logs, basis)


def paths(outlook: Outlook, reps: int, seed: Array) -> Array:
    """Futures along a first axis, in the data's units. Path r does not depend on `reps`."""
    params, _, spread = outlook.draws
    shape = np.broadcast_shapes(outlook.data.shape, spread.shape[1:])
    values = reps * math.prod(shape) * (outlook.future.shape[-1] + len(spread))
    check_storable(8.0 * values, f"{reps:,} paths", "Use fewer, with a new seed for each call.")
    numbers = np.indices((reps, math.prod(shape)), np.uint32).reshape(2, reps, *shape)
    if len(spread) == 1:
        params = pick(params, 0)
    else:
        xp = jnp if is_traced(spread, params) else np
        shares = ((np.arange(reps) + 0.5) * _GOLDEN % 1).reshape(reps, *[1] * (spread.ndim - 1))
        chosen = xp.minimum((shares > xp.cumsum(spread, 0)[:, None]).sum(0), len(spread) - 1)
        params = jax.tree.map(
            lambda x: xp.take_along_axis(
                x, chosen[..., None] if x.ndim > chosen.ndim else chosen, 0
            ),
            params,
        )
    drawn = Batched(seed), Batched(np.moveaxis(numbers, 0, -1), (reps, *shape))
    found = map_batch(
        prediction.path, *outlook.arguments, _cells(params), *drawn, cost=outlook.cost
    )
    return in_data_units(found, outlook.logs)


def interpolate(params: Params, data: Data, level: Levels, logs: Array | None) -> Forecast:
    """The conditional means of the missing values."""
    if is_traced(params) or not data.equation.gaps:
        nothing = np.zeros((*np.broadcast_shapes(data.shape, params.d.shape[:-1]), 0))
        found = prediction.Predicted(nothing, nothing, nothing.astype(int))
        return _result(found, data, level, logs)
    found = map_batch(prediction.into_gaps, *data.arguments, _cells(params), cost=data.cost)
    if data.labels.empty is not None:
        found = found._replace(
            places=np.where(data.labels.empty[..., None], -1, np.asarray(found.places))
        )
    return _result(found, data, level, logs)
