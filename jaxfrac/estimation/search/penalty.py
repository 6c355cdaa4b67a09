"""What an estimator adds to the log-likelihood.

An autoregressive root near the unit circle is almost a unit of memory, and a moving-average root
almost takes one away. So the likelihood has a second peak about a unit from the truth, and that
peak is often the higher. The penalty on persistent noise makes such a reading earn its place.

With a memory for each season, a short sample also biases every estimate downwards. On request,
Firth's adjustment of the score removes the leading term of that bias.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.cumulants import Cumulants
from jaxfrac.model.equation import Point
from jaxfrac.model.filters.weights import log_weights
from jaxfrac.runtime.arrays import Array

#: A partial autocorrelation up to this size costs nothing.
FREE_PERSISTENCE = 0.6
_STRENGTH = 3.0


def persistence(partial_autocorrelations: Array) -> jax.Array:
    r"""The penalty $3 \sum_k \max(0, \operatorname{atanh}|r_k| - \operatorname{atanh} 0.6)^2$, in
    units of log-likelihood."""
    size = jnp.clip(jnp.abs(partial_autocorrelations), FREE_PERSISTENCE, 1 - 1e-6)
    return _STRENGTH * ((jnp.arctanh(size) - jnp.arctanh(FREE_PERSISTENCE)) ** 2).sum()


def bias_adjustment(likelihood: Likelihood, point: Point, basis: np.ndarray) -> jax.Array:
    """What is added to the score of each factor's memory, at a first estimate. The rows of `basis`
    are the memories to adjust."""
    conditional, point = likelihood.in_time_domain(point)
    sample, projection = conditional.sample, conditional.evaluate(point).projection
    weights = -basis @ log_weights(sample.equation.filter, len(sample.y), point.frequencies)
    return Cumulants.of(projection, sample.window, weights).score_adjustment() @ basis
