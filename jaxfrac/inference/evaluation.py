"""One test of one sample: everything that is traced, short of the p-value."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.search import search
from jaxfrac.estimation.space import Space
from jaxfrac.inference.procedure import Outcome, Procedure
from jaxfrac.likelihood.base import Point
from jaxfrac.model.noise import Noise
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.linalg import Regression
from jaxfrac.runtime.status import Status, first_failure


class Evaluation(NamedTuple):
    """The sample at the null, free memory included; its regression; and the test's outcome."""

    sample: Sample
    regression: Regression
    outcome: Outcome


def evaluate(procedure: Procedure, sample: Sample, *inputs: jax.Array) -> Evaluation:
    """Estimate any free memory under the null, then run the test."""
    converged = jnp.array(True)
    if estimated := procedure.hypothesis.estimated:
        model = procedure.model
        space, likelihood = Space(model, estimated), procedure.likelihood(sample)
        origin = Point(jnp.zeros_like(sample.d), jnp.zeros(0), jnp.zeros(model.noise.size))
        peaks = search(space, likelihood, origin, sample.d, len(sample.y), digits=0.6)
        converged = peaks.converged[0]
        sample = sample.filtered(model, space.attach(likelihood, origin, peaks.x[0]).shift)
    regression = sample.regression()
    x = regression.residuals
    outcome = procedure.run(sample, x, *inputs)
    value, z, status = outcome.statistic
    # Looking at x would force a spectral test that was handed a DFT back into the time domain.
    look = not procedure.spectral or sample.dfts is None
    status = first_failure(
        (look and sample.is_fitted_by(regression), Status.DEGENERATE),
        (look and ~jnp.isfinite(x[0]), Status.NOT_FINITE),
        status,
        (~converged, Status.NOT_CONVERGED),
        (~jnp.isfinite(value), Status.NOT_FINITE),
    )
    value, z = (jnp.where(status == 0, part, jnp.nan) for part in (value, z))
    statistic = outcome.statistic._replace(value=value, z=z, status=status)
    return Evaluation(sample, regression, outcome._replace(statistic=statistic))


def innovations(noise: Noise, evaluation: Evaluation) -> jax.Array:
    """The residuals with the estimated noise taken out."""
    whitened = noise._whiten(evaluation.regression.residuals, evaluation.outcome.tau)
    return evaluation.sample.window.clip(whitened)


def with_series(sample: Sample, y: jax.Array) -> Sample:
    """The same design with another filtered series."""
    return replace(sample, y=sample.window.clip(y), energy=0.0, dfts=None)


def coefficients(noise: Noise, evaluation: Evaluation) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The regression coefficients, their standard errors under the fitted noise, and sigma2."""
    sample, (_, beta, root, _), outcome = evaluation
    used = jnp.diag(root) > 0
    sigma2 = (innovations(noise, evaluation) ** 2).sum() / (sample.window.n - used.sum())
    # beta is a weighted sum of the noise, and so of the shocks, with weights filtered backwards.
    on_shocks = noise._colour((root @ (root.T @ sample.z))[:, ::-1], outcome.tau)
    variance = sigma2 * jnp.where(used, (on_shocks**2).sum(1), 1)
    stderr = jnp.where(used, jnp.sqrt(variance), jnp.inf)
    return beta * sample.scale, stderr * sample.scale, sigma2 * sample.scale**2
