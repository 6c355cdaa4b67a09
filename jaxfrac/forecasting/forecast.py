"""Forecasts from given parameters."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data.series import Series
from jaxfrac.forecasting.result import Forecast
from jaxfrac.likelihood.forms import point_of
from jaxfrac.model.equation import Equation, equation_of
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.fourier import convolve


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


def innovations_of(model: Model, params: Params, data: Data) -> Array:
    """What the parameters leave of each series."""
    cells = Batched(params, params.d.shape[:-1])
    return map_batch(_innovations, *data.arguments, cells, cost=data.size)


def forecast(
    model: Model,
    params: Params,
    series: Series,
    innovations: Array,
    future: Array,
    level: float,
) -> Forecast:
    """Forecast series that have these innovations, with `future` rows of `exog`."""
    n, length = np.asarray(series.labels.count), innovations.shape[-1] + future.shape[-1]
    known = Batched(regressors_of(model).rows(length)), Batched(future, future.shape[:-2])
    cells = Batched(params, params.d.shape[:-1])
    arguments = Batched(equation_of(model)), cells, rows(innovations), Batched(n, n.shape)
    mean, stderr = map_batch(_ahead, *arguments, *known, cost=length)
    # Only a lone series is ever drawn with its past.
    history = series.aligned() if not series.labels.shape else np.zeros(0)
    return Forecast(mean, stderr, history, level, series.labels)
