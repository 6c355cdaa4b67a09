"""One test of one sample: everything that is traced, short of the p-value."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.search.peaks import FOR_TESTS, search
from jaxfrac.estimation.search.space import Space
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.model.equation import Point
from jaxfrac.model.noise.dynamics import Dynamics, dynamics_of
from jaxfrac.model.regressors.design import Projection
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.status import Status, first_failure


class Tested(NamedTuple):
    """A test of one sample.

    Attributes:
        sample: The sample at the null, with any free memory taken out too.
        projection: Its least-squares regression.
        noise: The model that the outcome's `tau` belongs to.
    """

    sample: Sample
    projection: Projection
    outcome: Outcome
    noise: Dynamics


def evaluate(procedure: Procedure, sample: Sample, *inputs: jax.Array) -> Tested:
    """Estimate any free memory under the null, then run the test."""
    converged, noise = jnp.array(True), sample.equation.noise
    if estimated := procedure.hypothesis.estimated:
        origin = Point(jnp.zeros_like(sample.d), (), jnp.zeros(noise.size))
        likelihood = procedure.likelihood.of(sample, procedure.restricted)
        peak = search(Space(noise, origin, estimated), likelihood, FOR_TESTS)
        sample, converged = sample.filtered(peak.point.memory), peak.climb.converged
    projection = sample.project()
    x = projection.residuals
    outcome = procedure.run(sample, x, *inputs)
    value, z, status = outcome.statistic
    # Looking at x would force a spectral test that was handed a DFT back into the time domain.
    look = not procedure.spectral or sample.dfts is None
    roots = sample.equation.roots
    status = first_failure(
        (roots is not None and (roots.memory(sample.d) >= 0.5).any(), Status.NOT_STATIONARY),
        (look and sample.is_perfectly_fitted(projection), Status.DEGENERATE),
        (look and ~jnp.isfinite(x[0]), Status.NOT_FINITE),
        status,
        (~converged, Status.NOT_CONVERGED),
        (~jnp.isfinite(value), Status.NOT_FINITE),
    )
    value, z = (jnp.where(status == 0, part, jnp.nan) for part in (value, z))
    statistic = outcome.statistic._replace(value=value, z=z, status=status)
    return Tested(
        sample,
        projection,
        outcome._replace(statistic=statistic),
        dynamics_of(procedure.noise(noise.noise)),
    )


def innovations(tested: Tested) -> jax.Array:
    """The residuals with the estimated noise taken out."""
    whitened = tested.noise.whiten(tested.projection.residuals, tested.outcome.tau)
    return tested.sample.window.clip(whitened)


def with_series(sample: Sample, y: jax.Array) -> Sample:
    """The same design with another filtered series."""
    return replace(sample, y=sample.window.clip(y), energy=0.0, dfts=None)


def coefficients(tested: Tested) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the coefficients, their standard errors under the fitted noise, and sigma2."""
    sample, projection, outcome, noise = tested
    sigma2 = (innovations(tested) ** 2).sum() / (sample.window.n - projection.rank)

    def variances(on_noise: jax.Array) -> jax.Array:
        # beta is a weighted sum of the noise. Filtered backwards, its weights are the shocks'.
        return (noise.colour(on_noise[:, ::-1], outcome.tau) ** 2).sum(1)

    used = projection.is_used
    found = sample.design.map_blocks(variances, projection.beta_weights).ravel()[: len(used)]
    stderr = jnp.where(used, jnp.sqrt(sigma2 * jnp.where(used, found, 1)), jnp.inf)
    return projection.beta * sample.scale, stderr * sample.scale, sigma2 * sample.scale**2
