"""One test of one sample: everything that is traced, short of the p-value."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.estimation.search import FOR_TESTS, search
from jaxfrac.estimation.space import Space
from jaxfrac.inference.shared.procedure import Outcome, Procedure
from jaxfrac.model.equation import Point
from jaxfrac.model.noise.dynamics import Dynamics, dynamics_of
from jaxfrac.model.sample import Sample
from jaxfrac.runtime.linalg import Regression, diagonal
from jaxfrac.runtime.status import Status, first_failure


class Evaluation(NamedTuple):
    """The sample at the null, free memory included; its regression; the test's outcome; and the
    noise that the outcome's `tau` belongs to."""

    sample: Sample
    regression: Regression
    outcome: Outcome
    noise: Dynamics


def evaluate(procedure: Procedure, sample: Sample, *inputs: jax.Array) -> Evaluation:
    """Estimate any free memory under the null, then run the test."""
    converged, noise = jnp.array(True), sample.equation.noise
    if estimated := procedure.hypothesis.estimated:
        origin = Point(jnp.zeros_like(sample.d), (), jnp.zeros(noise.size))
        peaks = search(Space(noise, origin, estimated), procedure.likelihood.of(sample), FOR_TESTS)
        sample, converged = sample.filtered(peaks.point.memory), peaks.best.converged
    regression = sample.regression()
    x = regression.residuals
    outcome = procedure.run(sample, x, *inputs)
    value, z, status = outcome.statistic
    # Looking at x would force a spectral test that was handed a DFT back into the time domain.
    look = not procedure.spectral or sample.dfts is None
    roots = sample.equation.roots
    status = first_failure(
        (roots is not None and (roots.memory(sample.d) >= 0.5).any(), Status.NOT_STATIONARY),
        (look and sample.is_fitted_by(regression), Status.DEGENERATE),
        (look and ~jnp.isfinite(x[0]), Status.NOT_FINITE),
        status,
        (~converged, Status.NOT_CONVERGED),
        (~jnp.isfinite(value), Status.NOT_FINITE),
    )
    value, z = (jnp.where(status == 0, part, jnp.nan) for part in (value, z))
    statistic = outcome.statistic._replace(value=value, z=z, status=status)
    return Evaluation(
        sample,
        regression,
        outcome._replace(statistic=statistic),
        dynamics_of(procedure.noise(noise.noise)),
    )


def innovations(evaluation: Evaluation) -> jax.Array:
    """The residuals with the estimated noise taken out."""
    whitened = evaluation.noise.whiten(evaluation.regression.residuals, evaluation.outcome.tau)
    return evaluation.sample.window.clip(whitened)


def with_series(sample: Sample, y: jax.Array) -> Sample:
    """The same design with another filtered series."""
    return replace(sample, y=sample.window.clip(y), energy=0.0, dfts=None)


def coefficients(evaluation: Evaluation) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The regression coefficients, their standard errors under the fitted noise, and sigma2."""
    sample, (_, beta, root, _, _), outcome, noise = evaluation
    gaps, used = sample.equation.gaps, diagonal(root) > 0
    sigma2 = (innovations(evaluation) ** 2).sum() / (sample.window.n - used.sum())
    beta, used = beta[gaps:], used[gaps:]
    # beta is a weighted sum of the noise, and so of the shocks, with weights filtered backwards.
    on_shocks = noise.colour((root[gaps:] @ root.T @ sample.z)[:, ::-1], outcome.tau)
    variance = sigma2 * jnp.where(used, (on_shocks**2).sum(1), 1)
    stderr = jnp.where(used, jnp.sqrt(variance), jnp.inf)
    return beta * sample.scale, stderr * sample.scale, sigma2 * sample.scale**2
