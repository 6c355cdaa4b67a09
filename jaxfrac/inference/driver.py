"""From a user's call to a `TestResult`, for every built-in test of memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.inference.evaluation import coefficients, evaluate
from jaxfrac.inference.hypothesis import Hypothesis
from jaxfrac.inference.procedure import Procedure
from jaxfrac.inference.pvalues import Method, choose_method, find_pvalue
from jaxfrac.inference.result import Setting, TestResult
from jaxfrac.likelihood.restricted import choose_restricted
from jaxfrac.model.model import Model, as_model
from jaxfrac.model.sample import Data, Sample, prepare, unfiltered
from jaxfrac.model.window import Window
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.runtime.series import too_short
from jaxfrac.runtime.status import Status, first_failure, raise_if_failed
from jaxfrac.simulation.callers import Deferred
from jaxfrac.simulation.randomness import as_seed

P = ParamSpec("P")


def memory_test(function: Callable[P, TestResult]) -> Callable[P, TestResult]:
    """Declare a built-in test. Studies and grids may hand it a `Sample` that they have already
    filtered at the null, in place of y, because they can filter more cheaply."""
    test = precise(function)
    test.takes_sample = test  # type: ignore[attr-defined]
    return test


class Settled(NamedTuple):
    """A checked call, which a `Deferred` series gets in place of a result."""

    procedure: Procedure
    method: Method
    seed: Any
    inputs: tuple[Any, ...]


class Request:
    """The arguments that all tests share, checked."""

    def __init__(
        self, y: Any, model: Any, d: Any, alternative: str, rigid: bool, exog: Any
    ) -> None:
        self.model: Model = as_model(model)
        filter = self.model.filter
        filter._require_known("A test")
        self.d, free = checks.partly_given("d", d, len(filter), filter._meaning())
        self.hypothesis = Hypothesis(free, rigid, alternative)
        self.y = y
        self.data: Data | None = None
        if not isinstance(y, Sample):
            series = y.series if isinstance(y, Deferred) else y
            self.data = prepare(series, self.model, exog, d=rows(self.d))

    @property
    def lengths(self) -> np.ndarray:
        """The number of observations in each series."""
        return np.asarray(len(self.y.y) if self.data is None else self.data.labels.count)

    @property
    def regressors(self) -> int:
        """How many there are, the model's and the user's together."""
        return len(self.y.z) if self.data is None else self.data.regressors(self.model)

    def restricts(self, restricted: Any, obstacle: str = "") -> bool:
        """Whether the test is to use the restricted likelihood; see `choose_restricted`."""
        return choose_restricted(restricted, self.model, self.regressors, obstacle)

    def run(self, procedure: Procedure, pvalue: str, reps: Any, seed: Any, *inputs: Any) -> Any:
        """Run a test. `inputs` are further numbers for it, which broadcast with y and d."""
        if procedure.hypothesis.estimated and not procedure.composite:
            raise ValueError(
                "This test needs a value of d for every factor. To leave some free, use "
                "robinson_test, lm_test or lr_test."
            )
        method = choose_method(procedure, pvalue, reps, seed)
        key, df, data = as_seed(0 if seed is None else seed), procedure.hypothesis.df, self.data
        if data is None:
            fields = from_sample(procedure, method, self.y, key, *inputs)
            return TestResult(**fields, df=df, _setting=Setting(procedure, method))
        for n in set(self.lengths.ravel().tolist()):
            if (needed := procedure.needs(n, self.regressors)) > n:
                remedy = "fewer lags, regressors, factors or noise parameters"
                raise too_short(n, needed, "this test", remedy)
        extra = [Batched(value, np.shape(value)) for value in inputs]
        for batch in extra:
            checks.common_shape(y=data.shape, d=self.d.shape[:-1], d_input=batch.shape)
        if isinstance(self.y, Deferred):
            return Settled(procedure, method, key, inputs)
        kernel = Bound(from_series, procedure, method)
        arguments = (*data.arguments, rows(self.d), Batched(key), *extra)
        fields = map_batch(kernel, *arguments, cost=data.size * method.cost)
        raise_if_failed(fields["status"], one_series=not data.shape)
        setting = Setting(procedure, method, data.labels, data.shape, data.exog_names)
        return TestResult(**fields, df=df, _setting=setting)


def from_sample(
    procedure: Procedure, method: Method, sample: Sample, seed: jax.Array, *inputs: jax.Array
) -> dict[str, Any]:
    """The fields of a result, for a sample that is filtered at the null."""
    evaluation = evaluate(procedure, sample, *inputs)
    value, z, status = evaluation.outcome.statistic
    pvalue = find_pvalue(procedure, method, evaluation, seed, *inputs)
    beta, stderr, sigma2 = coefficients(procedure.noise, evaluation)
    return {
        "statistic": value,
        "pvalue": pvalue,
        "z": z[0] if len(z) == 1 else None,
        "factor_z": z,
        "status": first_failure(status, (jnp.isnan(pvalue), Status.NOT_FINITE)),
        "d": evaluation.sample.d,
        "noise": evaluation.outcome.tau,
        "sigma2": sigma2,
        "beta": beta,
        "beta_stderr": stderr,
        "nobs": jnp.asarray(sample.window.n).astype(int),
        **(evaluation.outcome.details or {}),
    }


def from_series(
    procedure: Procedure,
    method: Method,
    y: jax.Array,
    exog: jax.Array,
    window: Window,
    d: jax.Array,
    *rest: jax.Array,
) -> dict[str, Any]:
    """The fields of a result, for a series and a null."""
    sample = unfiltered(procedure.model, y, exog, window).filtered(procedure.model, d)
    return from_sample(procedure, method, sample, *rest)
