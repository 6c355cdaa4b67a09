"""The lag-augmented regression test."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.inference.augmented import Augmented, choose_lags
from jaxfrac.inference.driver import Request, memory_test
from jaxfrac.inference.procedure import Outcome
from jaxfrac.inference.result import TestResult
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.sample import Sample
from jaxfrac.model.weights import log_weights
from jaxfrac.runtime import checks
from jaxfrac.runtime.fourier import convolve


@dataclass(frozen=True)
class Regression(Augmented):
    form: str

    @property
    def title(self) -> str:
        return f"Regression test ({'likelihood-ratio form' if self.form == 'lr' else self.errors})"

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        # Minus the derivative of the residuals in d, which has this closed form.
        stars = convolve(
            x, -self.hypothesis.basis @ log_weights(self.model.filter._factors, len(x))
        )
        regression = self.regression(sample, x).select(stars)
        fitted = regression.fit(stars, self.cov)
        value, z = fitted.wald, fitted.t
        if self.form == "lr":
            value = fitted.likelihood_ratio
            z = jnp.sign(z) * jnp.sqrt(value) if len(z) == 1 else z
        return self.outcome(Statistic(value, z, fitted.status), x, lags=regression.order)


@memory_test
def regression_test(
    y: Any,
    model: Any,
    d: Any,
    lags: int | str | None = None,
    cov: str = "white",
    *,
    max_lags: int | None = None,
    form: str = "wald",
    alternative: str = "two-sided",
    rigid: bool = False,
    exog: Any = None,
    pvalue: str = "asymptotic",
    reps: int | None = None,
    seed: Any = None,
) -> TestResult:
    r"""The regression test of Hassler, Rodrigues and Rubia (Breitung and Hassler for one factor).

    The residual $x_t$ at the null is regressed on its own lags and on $-\log p_i(L)\, x_t$ for each
    factor, and those last coefficients are tested; `factor_z` holds their t statistics. Arguments
    that are not listed are those of `robinson_test`.

    Args:
        lags: A number; `"schwert"` for $\lfloor 4 (n/100)^{1/4} \rfloor$; `"aic"` or `"bic"`. The
            default is the model's autoregressive order, or Schwert's rule for other noise. The
            lags replace the model's noise, and the result's `noise` is their Yule-Walker fit.
        cov: `"white"` (HC0) is robust to heteroskedasticity; `"ols"` is not.
        max_lags: The most lags that a criterion may choose; by default Schwert's rule.
        form: `"wald"`, or `"lr"` to compare sums of squares, which needs `cov="ols"`.
    """
    if checks.choice("form", form, ("wald", "lr")) == "lr" and cov == "white":
        raise ValueError("form='lr' assumes a constant variance; pass cov='ols' with it.")
    request = Request(y, model, d, alternative, rigid, exog)
    chosen = choose_lags(request, lags, max_lags)
    procedure = Regression(request.model, request.hypothesis, chosen, cov, form)
    return request.run(procedure, pvalue, reps, seed)
