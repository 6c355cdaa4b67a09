"""The sampling covariance of a fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Described, Likelihood, lag_weights
from jaxfrac.model.equation import Point
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.linalg import diagonal, inverse_root, regress


class Uncertainty(NamedTuple):
    """Over d, the noise, beta and sigma2; first from the information, then the sandwich."""

    covariance: jax.Array
    stderr: jax.Array
    singular: jax.Array


def _apart_from_drift(sample: Sample, point: Point, beta: jax.Array) -> jax.Array:
    """The whitened regressors, less what a small change of the frequencies can imitate."""

    def innovations(frequencies: jax.Array) -> tuple[jax.Array, jax.Array]:
        white = sample.whitened(point._replace(frequencies=frequencies))
        return white.y - beta @ white.z, white.z

    drift, z = jax.jacfwd(innovations, has_aux=True)(point.frequencies)
    return jax.vmap(lambda row: regress(row, drift.T).residuals)(z)


def _placed(space: Space, regressors: int) -> np.ndarray:
    """The matrix that spreads the estimated parameters over all of d, the noise, beta, sigma2."""
    k, q = len(space.origin.memory), space.noise.size
    estimated = [*(group[0] for group in space.directions), *(k + space.free_noise)]
    return np.eye(k + q + regressors + 1)[:, [*estimated, *range(k + q, k + q + regressors + 1)]]


def _apart_from_gaps(described: Described, z: jax.Array) -> jax.Array:
    """Whitened regressors without the gaps' impulses, and less what those can imitate."""
    if not (gaps := described.white.equation.gaps):
        return z
    basis = described.regression.root[:gaps, :gaps].T @ described.white.z[:gaps]
    return z[gaps:] - z[gaps:] @ basis.T @ basis


def _information_of_beta(described: Described, z: jax.Array) -> jax.Array:
    """That of the columns of z, unless the estimate came from another regression."""
    if described.estimate is described.regression:
        return z.T @ z
    gaps = described.white.equation.gaps
    root = described.estimate.root[gaps:, gaps:]
    inverse = inverse_root(root @ root.T)
    return inverse @ inverse.T / described.maximum.sigma2


def uncertainty(
    space: Space, likelihood: Likelihood, point: Point, described: Described
) -> Uncertainty:
    """Frequencies are held at their estimates: they converge at the rate n, so they add nothing,
    except to the coefficients of a wave that moves with them."""
    sample, _, white, regression, _, (_, sigma2, _), _ = described
    space, moving = space.with_frequencies_of(point), sample.equation.first_wave is not None
    x, size = space.coordinates(point, natural=True), space.size

    def point_at(x: jax.Array) -> Point:
        return space.point(x, natural=True)

    weights = lag_weights(sample.equation, point_at, x, len(sample.y))
    slopes, errors = likelihood.score_terms(white, regression, weights)
    z = _apart_from_drift(sample, described.point, regression.beta) if moving else white.z
    z = _apart_from_gaps(described, z).T * jax.lax.rsqrt(sigma2)
    columns = jnp.hstack([slopes, z])
    scores = jnp.column_stack([columns * errors[:, None], white.window.clip(errors**2 - 1) / 2])
    root = own = inverse_root(block_diag(*likelihood.time_domain_information(slopes, z)))
    information = likelihood.information(point_at, x, _information_of_beta(described, z))
    if information is not None:
        own = inverse_root(block_diag(information, likelihood.count / 2))
    # Heteroskedasticity shows in the time domain only, so both sandwiches take their filling there.
    filling = scores @ root @ own.T
    both = jnp.stack([own @ own.T, filling.T @ filling])

    place, k = _placed(space, z.shape[1]), len(point.memory)
    in_use = (
        jnp.concatenate(
            [sample.equation.filter.in_use, space.noise.in_use, jnp.ones(z.shape[1] + 1)]
        )
        @ place
    )
    dynamic, lost = np.arange(len(own)) < size, diagonal(own) == 0
    singular = ((lost | (diagonal(root) == 0)) & dynamic & (in_use > 0)).any()
    unknown = jnp.dot(place, lost | (singular & dynamic)) > 0
    units = jnp.concatenate(
        [
            jnp.ones(k + space.noise.size),
            jnp.full(z.shape[1], sample.scale),
            (sigma2 * sample.scale**2)[None],
        ]
    )
    both = jnp.where(
        unknown & np.eye(len(place), dtype=bool), jnp.inf, jnp.matmul(place, both) @ place.T
    )
    stderr = jnp.sqrt(jax.vmap(diagonal)(both)) * units
    return Uncertainty(both * units[:, None] * units, stderr, singular)
