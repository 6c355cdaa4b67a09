"""Draws from a likelihood that may be skewed or have several peaks, by importance sampling.

The memory and the noise are proposed from a mixture with a narrow and a wide normal law at each
peak. A draw's weight is its restricted likelihood over the mixture's density, so the draws stand
for the posterior under a flat prior, whatever its shape.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxfrac.forecasting.draws import WIDEST, Draws, Estimate, drawn_at
from jaxfrac.model.equation import Equation, Point
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import Data
from jaxfrac.model.window import Window
from jaxfrac.numerics.linalg import half_log_determinant, inverse_root
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced

# The laws at each peak, in its standard errors, and the pairs of opposite draws from each law.
_SCALES = np.array([1.0, 2.0])
_PAIRS = 16
# A peak this far below the estimate, in log-likelihood, gets no draws of its own.
_NEGLIGIBLE = 8.0


class Modes(NamedTuple):
    """The peaks of each series' likelihood, starting with the estimate.

    Attributes:
        centres: A row of d and the noise for each.
        heights: Their log-likelihoods, up to a constant; minus infinity if there are fewer.
    """

    centres: Array
    covariances: Array
    heights: Array


@functools.lru_cache(16)
def _normals(laws: int, size: int) -> np.ndarray:
    """Pairs of opposite rows for each law. Their first columns are made exactly orthonormal, so
    that whatever is linear in them has no Monte Carlo error."""
    half = np.random.default_rng(0).standard_normal((size, laws, _PAIRS)).transpose(1, 2, 0)
    half[..., :_PAIRS] = np.linalg.qr(half[..., :_PAIRS])[0] * _PAIRS**0.5
    return np.concatenate([half, -half], 1)


def _proposed(peaks: Modes, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A row of d and the noise for each row of each law's normals, and the logarithm of the
    mixture's density there. The peaks that matter take turns in place of those that do not."""
    count, size = peaks.centres.shape
    matter = jnp.maximum((peaks.heights > peaks.heights[0] - _NEGLIGIBLE).sum(), 1)
    owners = np.repeat(np.arange(count), len(_SCALES)) % matter
    centres, covariances = (
        jnp.asarray(peaks.centres)[owners],
        jnp.asarray(peaks.covariances)[owners],
    )

    def law(covariance: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        # This shrinks a variance that the data leave all but infinite to `WIDEST`.
        damping = inverse_root(jnp.eye(size) + covariance / WIDEST)
        covariance = scale**2 * covariance @ damping @ damping.T
        whitening = inverse_root((covariance + covariance.T) / 2)
        return covariance @ whitening, whitening

    roots, whitenings = jax.vmap(law)(covariances, jnp.tile(_SCALES, count))
    points = centres[:, None] + jnp.einsum("lij,lnj->lni", roots, normals[..., :size])
    points = points.reshape(-1, size)
    distances = jnp.einsum("lni,lij->lnj", points - centres[:, None], whitenings)
    densities = -(distances**2).sum(-1) / 2 - jax.vmap(half_log_determinant)(whitenings)[:, None]
    return points, logsumexp(densities, 0)


def _drawn(
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    estimate: Estimate,
    proposal: jax.Array,
    normals: jax.Array,
) -> tuple[Params, jax.Array]:
    k = equation.filter.factors
    point = Point(proposal[:k], estimate.params.frequencies, proposal[k:])
    return drawn_at(y, z, window, equation, estimate, point, normals[len(proposal) :])


def around_peaks(estimate: Estimate, peaks: Modes, data: Data) -> Draws:
    """The estimate, which gives the point forecast, and then the weighted draws."""
    xp, shape = jnp if is_traced(peaks) else np, peaks.heights.shape[:-1]
    count, size = peaks.centres.shape[-2:]
    normals = _normals(count * len(_SCALES), size + 1 + estimate.regressors.shape[-1])
    proposed = map_batch(
        _proposed, Batched(peaks, shape), Batched(normals), cost=normals.size // 64
    )
    points, densities = (xp.moveaxis(part, len(shape), 0) for part in proposed)
    first = (len(points), *[1] * len(shape))
    drawn, heights = map_batch(
        _drawn,
        *data.arguments,
        Batched(estimate, shape),
        Batched(points, densities.shape),
        Batched(normals.reshape(*first, -1), first),
        cost=data.cost,
    )
    with np.errstate(invalid="ignore"):
        ratios = xp.nan_to_num(heights - densities, nan=-1e30, neginf=-1e30)
    weights = xp.exp(ratios - ratios.max(0)) * xp.isfinite(heights)
    # Truncation keeps a single draw from taking all the weight.
    weights = xp.minimum(weights, weights.mean(0) * len(weights) ** 0.5)
    # The estimate stands alone if no draw is valid.
    weights = xp.concatenate([weights.sum(0, keepdims=True) == 0, weights])
    centre = xp.zeros_like(weights) + (np.arange(len(weights)) == 0).reshape(-1, *first[1:])
    params = jax.tree.map(
        lambda own, rest: xp.concatenate([own[None], rest]), estimate.params, drawn
    )
    return Draws(params, centre, weights / weights.sum(0))
