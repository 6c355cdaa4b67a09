"""Robinson's (1994) frequency-domain score test."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.estimation.space import estimate_noise
from jaxfrac.inference.driver import Request, memory_test
from jaxfrac.inference.procedure import Outcome, Procedure
from jaxfrac.inference.result import TestResult
from jaxfrac.likelihood.base import Point
from jaxfrac.likelihood.conditional import lagged_products
from jaxfrac.likelihood.score import Statistic, quadratic_form, score_statistic
from jaxfrac.likelihood.whittle import Whittle, whittle
from jaxfrac.model.case import Case
from jaxfrac.model.filters import poles
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import Window, shortest_sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.status import Status, first_failure


@dataclass(frozen=True)
class Robinson(Procedure):
    centred: bool
    spectral = True

    @property
    def title(self) -> str:
        return f"Robinson test ({'centred' if self.centred else 'formula of 1994'})"

    def needs(self, n: int, regressors: int) -> int:
        ordinates = len(self.hypothesis.basis) + self.noise.size + 2
        return shortest_sample(self.model.filter, ordinates, max(n, super().needs(n, regressors)))

    def size_notes(self, case: Case) -> list[str]:
        if self.centred:
            return super().size_notes(case)
        return [
            "This variant rejects a true null too often. Use pvalue='simulated', or the default."
        ]

    def power_notes(self, case: Case) -> list[str]:
        dropped = len(poles(self.model.filter))
        if dropped < 3 or case.n >= 250 * dropped:
            return []
        return [
            f"This test leaves out the frequencies at the filter's {dropped} poles, so at this "
            "length it has little power against less memory, and its confidence sets are wide. "
            "lm_test (--test lm) has much more."
        ]

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        periodogram, fit = sample.periodogram(x)
        compute = self.white if self.noise._is_white else self.general
        outcome, kept, total = compute(sample, x, periodogram)
        empty = sample.is_rounding_error(2 * jnp.pi * kept, fit + total)
        status = first_failure((empty, Status.DEGENERATE), outcome.statistic.status)
        return outcome._replace(statistic=outcome.statistic._replace(status=status))

    def general(
        self, sample: Sample, x: jax.Array, periodogram: jax.Array
    ) -> tuple[Outcome, jax.Array, jax.Array]:
        """The outcome by autodiff, and the periodogram's sums over the kept and all frequencies."""
        window = sample.window
        kept = whittle(self.model, window, periodogram)
        everything = replace(kept, weights=jnp.asarray(window.counts), log_term=False)
        fitted = kept if self.centred else everything
        if not self.centred and self.noise._is_autoregression:
            tau = self.noise._guess(lagged_products(window.clip(x - x.sum() / window.n)))
            converged = jnp.array(True)
        else:
            tau, converged = estimate_noise(fitted)
        level = fitted.level(Point(None, (), tau)) * (1 if self.centred else 1 - 1 / window.n)
        unit = replace(kept, periodogram=periodogram / level, log_term=self.centred)
        value, z, status = self._score(unit, tau)
        status = first_failure((~converged, Status.NOT_CONVERGED), status)
        return (
            Outcome(Statistic(value, z, status), tau),
            kept.weights @ periodogram,
            periodogram.sum(),
        )

    def white(
        self, sample: Sample, x: jax.Array, periodogram: jax.Array
    ) -> tuple[Outcome, jax.Array, jax.Array]:
        """The same for white noise, where all that varies between series is one matrix product."""
        scores, information, level = self._linear(sample.window)
        sums = jnp.vstack([scores, level, sample.window.kept, jnp.ones_like(level)]) @ periodogram
        statistic = quadratic_form(sums[:-3] / sums[-3], information, self.hypothesis.df)
        return Outcome(statistic, jnp.zeros(0)), sums[-2], sums[-1]

    def _linear(self, window: Window) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For white noise: weights A and b that make the score A I / b I, and the information."""
        psi = self.hypothesis.basis @ window.gains
        level = window.counts / window.n
        if self.centred:
            level = window.kept / window.kept.sum()
            psi -= (psi * level).sum(1, keepdims=True)
        return -window.kept * psi, 2 * (window.kept * psi) @ psi.T, level

    def _score(self, likelihood: Whittle, tau: jax.Array) -> Statistic:
        """The parameters are log sigma2 (if centred), the noise, and the moves of d."""
        basis, lead = self.hypothesis.basis, int(self.centred)

        def log_density(theta: jax.Array) -> jax.Array:
            level, noise, moves = jnp.split(theta, [lead, lead + len(tau)])
            return level.sum() + likelihood.log_shape(Point(moves @ basis, (), noise))

        theta = jnp.concatenate([jnp.zeros(lead), tau, jnp.zeros(len(basis))])
        information = likelihood.expected_information(log_density, theta)

        def terms(theta: jax.Array) -> jax.Array:
            # The 1994 formula allows for the noise in the information, but not in the score.
            return likelihood.terms(log_density(theta if lead else theta.at[: len(tau)].set(tau)))

        tested = range(len(theta) - self.hypothesis.df, len(theta))
        return score_statistic(terms, theta, tested, information)

    @property
    def has_ratio(self) -> bool:
        return len(self.hypothesis.basis) == 1 and self.noise._is_white

    def ratio(self, sample: Sample) -> tuple[jax.Array, jax.Array]:
        scores, information, level = self._linear(sample.window)
        return scores[0] / jnp.sqrt(information[0, 0]), level


@memory_test
def robinson_test(
    y: Any,
    model: Any,
    d: Any,
    variant: str = "centred",
    *,
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    """Robinson's test that the memory equals `d`: the score test of Whittle's likelihood.

    Args:
        y: One series or many, time last. A DataFrame's columns are series.
        model: A `Model`, or a filter for white noise and a constant.
        d: The null, a value for each factor along the last axis. Leading axes broadcast with
            those of `y`. None leaves a factor's memory to be estimated.
        variant: `"centred"` partials the variance out of the score. `"robinson"` is equation (12)
            of Gil-Alana and Robinson (2001), which rejects too often in samples.
        alternative: `"two-sided"`, or `"less"` or `"greater"` with one tested parameter.
        rigid: Test against alternatives that move every factor's memory by the same amount.
        exog: Further regressors, a row for each observation.
        pvalue: `"asymptotic"`; `"simulated"`, a parametric bootstrap; `"wild"`, a bootstrap for
            heteroskedastic errors; or `"exact"`, for one parameter and Gaussian white noise.
        reps: The bootstrap's replications, 999 by default.
        seed: The bootstrap's seed, 0 by default.

    Examples:
        >>> import jaxfrac as jf, numpy as np
        >>> y = jf.Filter("1-L^4").apply(np.random.default_rng(0).normal(size=200), -0.6)
        >>> result = jf.robinson_test(y, "1-L^4", d=1)
        >>> bool(result.pvalue < 0.05 and result.z < 0)
        True
    """
    centred = checks.choice("variant", variant, ("centred", "robinson")) == "centred"
    request = Request(y, model, d, alternative, rigid, exog)
    if request.hypothesis.estimated and not centred:
        raise ValueError("variant='robinson' needs a value of d for every factor; use 'centred'.")
    return request.run(Robinson(request.model, request.hypothesis, centred), pvalue, reps, seed)
