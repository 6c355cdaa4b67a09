"""Parameters that the data leave plausible, for forecasts that allow for their error.

The memory and the noise are drawn about one estimate, or about that of each of `auto`'s candidates.
The likelihood can be skewed, so each draw is weighted by the likelihood that it really has. The
regression and the variance are then drawn given them. `mixture.py` draws about the several peaks of
one model.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.likelihood.exact import likelihood_of
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.model.sample import unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array, choose
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced

_PAIRS = 32
#: No direction is given more variance than this, which would already span a parameter's range.
WIDEST = 0.25
# In logarithms. Without a cap one draw could take all the weight.
_HEAVIEST = 1.0


class Estimate(NamedTuple):
    """One reading of a series.

    Attributes:
        covariance: That of d and the noise.
        regressors: One for each that it uses, and zero for the rest.
    """

    params: Params
    covariance: Array
    regressors: Array


class Draws(NamedTuple):
    """Parameters along a first axis, and two sets of weights for them that each add up to one.

    Attributes:
        centre: Those of the point forecast.
        spread: Those of the distribution.
    """

    params: Params
    centre: Array
    spread: Array

    @staticmethod
    def certain(params: Params) -> "Draws":
        """These parameters and no others."""
        one = np.ones((1, *params.d.shape[:-1]))
        return Draws(jax.tree.map(lambda x: x[None], params), one, one)


def drawn_at(
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    estimate: Estimate,
    point: Point,
    normals: jax.Array,
) -> tuple[Params, jax.Array]:
    """The point with a draw of the variance and the regression, and its restricted log-likelihood.
    Outside the parameters' range they are the estimate and minus infinity."""
    z = equation.layout.with_waves(z, point.frequencies) * estimate.regressors[:, None]
    held = replace(equation, layout=replace(equation.layout, waves=None))
    likelihood = likelihood_of(equation).of(unfiltered(y, z, window, held), restricted=True)
    (projection, gaussian), scale = likelihood.evaluate(point), likelihood.sample.scale
    # This lognormal has the mean, and nearly the spread, of the variance's inverse chi-square.
    spread, loglik = jnp.sqrt(2 / gaussian.count), gaussian.loglik()
    sigma2 = gaussian.squares / jnp.maximum(gaussian.count - 2, 1) * scale**2
    sigma2 *= jnp.exp(spread * normals[0] - spread**2 / 2)
    beta = projection.beta * scale + jnp.sqrt(sigma2) * projection.beta_root @ normals[1:]
    valid = jnp.isfinite(loglik) & (jnp.abs(equation.noise.position(point.tau)) <= 1).all()
    drawn = Params(point.memory, point.tau, point.frequencies, beta, sigma2)
    return choose(valid, drawn, estimate.params), jnp.where(valid, loglik, -jnp.inf)


def _drawn(
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    estimate: Estimate,
    normals: jax.Array,
) -> tuple[Params, jax.Array]:
    """A draw, and the logarithm of its likelihood over its density. Here the estimate's
    `covariance` is a root of it."""
    params, root, _ = estimate
    k, moving = len(params.d), len(root)
    move = root @ normals[:moving]
    point = Point(params.d + move[:k], params.frequencies, params.noise + move[k:])
    drawn, loglik = drawn_at(y, z, window, equation, estimate, point, normals[moving:])
    used = normals[:moving] * (root != 0).any(0)
    return drawn, loglik + used @ used / 2


@functools.lru_cache(16)
def _normals(size: int) -> np.ndarray:
    """Pairs of opposite rows. The first columns are made exactly orthonormal, so that whatever is
    linear in them has no Monte Carlo error."""
    half = np.random.default_rng(0).standard_normal((size, _PAIRS)).T
    half[:, :_PAIRS] = np.linalg.qr(half[:, :_PAIRS])[0] * _PAIRS**0.5
    return np.stack([half, -half], 1).reshape(2 * _PAIRS, size)


def _root(covariance: Array, xp: ModuleType) -> Array:
    """A parameter that is not identified has an infinite variance, and gets the widest."""
    size = covariance.shape[-1]
    variances, axes = xp.linalg.eigh(
        xp.where(xp.isfinite(covariance), covariance, WIDEST * np.eye(size))
    )
    variances = xp.where(variances > 1e-12, xp.minimum(variances, WIDEST), 0)
    root: Array = axes * xp.sqrt(variances)[..., None, :]
    return root


def plausible(
    estimates: Estimate, weights: Array, data: Data, excess: Callable[[Array], Array] | None = None
) -> Draws:
    """The estimates, which lie along a first axis, and then draws around them in proportion to
    their weights. A draw counts for nothing if its d has any `excess`."""
    xp = jnp if is_traced(estimates, weights) else np
    count, *shape = weights.shape
    first = (-1, *[1] * len(shape))
    shares = np.repeat((np.arange(_PAIRS) + 0.5) / _PAIRS, 2).reshape(first)
    owners = xp.minimum((shares > xp.cumsum(weights, 0)[:, None]).sum(0), count - 1)
    own = np.broadcast_to(np.arange(count).reshape(first), weights.shape)
    owners = xp.concatenate([own, owners])

    def taken(x: Array) -> Array:
        spread: Array = xp.take_along_axis(
            x, owners.reshape(owners.shape + (1,) * (x.ndim - owners.ndim)), 0
        )
        return spread

    rooted = estimates._replace(covariance=_root(estimates.covariance, xp))
    normals = _normals(rooted.covariance.shape[-1] + 1 + rooted.regressors.shape[-1])
    normals = np.vstack([np.zeros_like(normals[:count]), normals])
    cells = (
        Batched(jax.tree.map(taken, rooted), owners.shape),
        Batched(normals.reshape(*first, normals.shape[-1]), (len(normals), *first[1:])),
    )
    drawn, heights = map_batch(_drawn, *data.arguments, *cells, cost=data.cost)
    drawn = jax.tree.map(lambda a, b: xp.concatenate([a, b[count:]]), estimates.params, drawn)
    with np.errstate(invalid="ignore"):
        ratios = xp.minimum(heights - taken(heights), _HEAVIEST)
    if excess is not None:
        ratios = xp.where((excess(drawn.d) > 0).any(-1), -np.inf, ratios)
    ratios = xp.concatenate([xp.ones_like(weights), xp.nan_to_num(xp.exp(ratios[count:]))])
    totals = (ratios * (owners == own[:, None])).sum(1)
    centre = xp.concatenate([weights, xp.zeros_like(ratios[count:])])
    return Draws(drawn, centre, ratios * taken(weights / totals))
