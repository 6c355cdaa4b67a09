"""A user's test of memory, written in terms of the innovations and their derivatives."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxfrac.data.types import ExogLike, MemoryLike, SeedLike, SeriesLike
from jaxfrac.estimation.search.peaks import estimate_noise
from jaxfrac.inference.shared.driver import Request, TestPlan, memory_test
from jaxfrac.inference.shared.procedure import Alternative, Outcome, Procedure, outcome_at
from jaxfrac.inference.shared.pvalues import PValue
from jaxfrac.inference.shared.result import TestResult
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.martingale import scores_of
from jaxfrac.likelihood.score import quadratic_form
from jaxfrac.model.model import ModelLike
from jaxfrac.model.sample import Sample
from jaxfrac.numerics.linalg import regress

Moments = Callable[[jax.Array, jax.Array], jax.Array]


@dataclass(frozen=True)
class _Custom(Procedure):
    moments: Moments
    name: str

    is_score_test = True

    @property
    def title(self) -> str:
        return self.name

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        likelihood, df = Conditional.direct(sample, restricted=True), self.hypothesis.df
        null, converged = estimate_noise(likelihood)
        weights = self.hypothesis.lag_weights(sample, null)
        projection = likelihood.evaluate(null).projection
        slopes, e, _ = scores_of(projection, sample.window, weights, restricted=True)
        derivatives = -jax.vmap(regress, (1, None))(slopes[:, -df:], slopes[:, :-df].T).residuals.T
        terms = jnp.asarray(self.moments(e, derivatives))
        if terms.shape != derivatives.shape:
            raise ValueError(
                f"{self.name} must return a row for each innovation and a column for each tested "
                f"parameter, like derivatives: the shape {derivatives.shape}, not {terms.shape}."
            )
        terms = sample.window.clip(terms.T).T
        statistic = quadratic_form(terms.sum(0), terms.T @ terms, df)
        return outcome_at(likelihood, null, statistic, converged)


def innovation_test(moments: Moments) -> Callable[..., TestResult]:
    """Make a test of memory from a function `moments(e, derivatives)`, written with `jax.numpy`.

    `e` has the n innovations at the null, with a variance of one. `derivatives` has a column for
    each tested parameter, with their derivative in it. Those depend on the past alone, and already
    allow for the estimated regressors, noise and free memory. The function returns an array of the
    same shape: terms that have mean zero given the past, and a positive mean if the memory is
    higher. The statistic is their sum, standardised by their outer product.

    The test takes the arguments of `robinson_test`, except `variant`. It works on batches, with
    bootstraps, and in `monte_carlo` and `confidence_set`. Each call compiles it anew.

    Examples:
        >>> import jaxfrac as jf, jax.numpy as jnp
        >>> @jf.innovation_test
        ... def sign_test(e, derivatives):
        ...     return -jnp.sign(e)[:, None] * derivatives
        >>> y = jf.simulate("1-L", jf.Params(0.4), n=300)
        >>> bool(sign_test(y, "1-L", 0, alternative="greater").pvalue < 0.01)
        True
    """
    if not callable(moments):
        raise ValueError(
            f"innovation_test takes a function of (e, derivatives), not {moments!r:.60}."
        )
    name = getattr(moments, "__name__", "the user's test")

    def plan(
        y: SeriesLike,
        model: ModelLike,
        d: MemoryLike,
        *,
        alternative: Alternative = "two-sided",
        rigid: bool = False,
        exog: ExogLike | None = None,
        pvalue: PValue = "asymptotic",
        reps: int | None = None,
        seed: SeedLike | None = None,
    ) -> TestPlan:
        request = Request(y, model, d, alternative, rigid, exog, pad=False)
        # A new wrapper keys new code, so a variable that the function reads cannot go stale.
        procedure = _Custom(request.hypothesis, functools.partial(moments), name, restricted=True)
        return request.plan(procedure, pvalue, reps, seed)

    plan.__name__, plan.__doc__ = name, inspect.getdoc(moments)
    return memory_test(plan)
