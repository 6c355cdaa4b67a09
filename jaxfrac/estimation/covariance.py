"""The sampling covariance of a fit."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood, Point
from jaxfrac.likelihood.conditional import Conditional, of_residuals
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.model import regressors_of
from jaxfrac.runtime.linalg import inverse_root, is_full_rank, regress


class Uncertainty(NamedTuple):
    """Over d, the noise, beta and sigma2; first from the information, then the sandwich."""

    covariance: jax.Array
    stderr: jax.Array
    singular: jax.Array


def _apart_from_drift(conditional: Conditional, point: Point, beta: jax.Array) -> jax.Array:
    """The whitened regressors, less what a small change of the frequencies can imitate."""

    def innovations(frequencies: jax.Array) -> tuple[jax.Array, jax.Array]:
        sample = conditional.whitened(point._replace(frequencies=frequencies))
        return sample.y - beta @ sample.z, sample.z

    drift, z = jax.jacfwd(innovations, has_aux=True)(point.frequencies)
    return jax.vmap(lambda row: regress(row, drift.T).residuals)(z)


def uncertainty(
    space: Space,
    conditional: Conditional,
    fitted: Likelihood,
    point: Point,
    prefilter: jax.Array,
    beta: jax.Array,
    sigma2: jax.Array,
) -> Uncertainty:
    """Frequencies are held at their estimates: they converge at the rate n, so they add nothing,
    except to the coefficients of a wave that moves with them.

    Args:
        fitted: The likelihood that was maximised, of the sample filtered at `prefilter`.
    """
    drifting = space.cycles and regressors_of(space.model).moving
    space, sample = replace(space, cycles=False), conditional.unfiltered(point)
    x, size = space.coordinates(point, point, natural=True), space.size
    restricted = isinstance(fitted, Restricted)
    held = of_residuals(space.model, sample, sample.y - beta @ sample.z)
    timed = fitted if isinstance(fitted, Restricted) else held
    slopes, errors = timed.information_terms(lambda x: space.point(point, x, natural=True), x)
    z = _apart_from_drift(conditional, point, beta) if drifting else conditional.whitened(point).z
    z = z.T * jax.lax.rsqrt(sigma2)
    variance_score = sample.window.clip(errors**2 - 1) / 2
    slopes = jnp.hstack([slopes, z])
    scores = jnp.column_stack([slopes * errors[:, None], variance_score])
    information = slopes.T @ slopes
    if restricted:
        information = block_diag(information[:size, :size], information[size:, size:])
    root = own = inverse_root(block_diag(information, timed.count / 2))
    if not isinstance(fitted, Conditional):
        moved = point._replace(shift=point.shift - prefilter)
        spectral = fitted.linearise(lambda x: space.point(moved, x, natural=True), x).slopes
        own = inverse_root(block_diag(spectral.T @ spectral, z.T @ z, fitted.count / 2))
    # Heteroskedasticity shows in the time domain only, so both sandwiches take their filling there.
    standardised = scores @ root
    both = jnp.stack([own @ own.T, own @ (standardised.T @ standardised) @ own.T])
    singular = ~is_full_rank(own[:size, :size]) | ~is_full_rank(root[:size, :size])
    unknown = (jnp.diag(own) == 0) | (singular & (jnp.arange(len(own)) < size))

    k, q = len(point.shift), len(point.tau)
    rows = [*(group[0] for group in space.directions), *(k + space.free_noise)]
    place = np.eye(k + q + len(beta) + 1)[:, [*rows, *range(k + q, k + q + len(beta) + 1)]]
    units = jnp.concatenate(
        [jnp.ones(k + q), jnp.full(len(beta), sample.scale), (sigma2 * sample.scale**2)[None]]
    )
    both, unknown = jnp.matmul(place, both) @ place.T, jnp.dot(place, unknown) > 0
    variance = jnp.where(unknown, jnp.inf, jnp.diagonal(both, axis1=1, axis2=2))
    covariance = jnp.where(jnp.diag(unknown), jnp.inf, both * units[:, None] * units)
    return Uncertainty(covariance, jnp.sqrt(variance) * units, singular)
