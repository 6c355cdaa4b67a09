"""The likelihoods, their scores and their information as functions of data and `Params`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxfrac.likelihood.base import Point
from jaxfrac.likelihood.conditional import Conditional, noise_slopes
from jaxfrac.likelihood.restricted import time_domain
from jaxfrac.likelihood.score import OBSERVED, Terms
from jaxfrac.likelihood.whittle import whittle
from jaxfrac.model.model import Model, Params, as_model, check_params, regressors_of
from jaxfrac.model.sample import Sample, prepare
from jaxfrac.model.weights import log_weights
from jaxfrac.model.window import Window, shortest_sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import map_batch, rows
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.runtime.series import require_length


class _Form(NamedTuple):
    """A likelihood's terms as a function of `Params`, and what its derivatives need."""

    terms: Callable[[Params], jax.Array]
    completed: Callable[[Params], Params]
    expected: Callable[[Callable[[jax.Array], Params], jax.Array], jax.Array]


def _conditional(model: Model, sample: Sample) -> _Form:
    likelihood = Conditional(sample, model)

    def point(params: Params) -> Point:
        return Point(params.d, params.frequencies, params.noise)

    def completed(params: Params) -> Params:
        white = likelihood.whitened(point(params))
        beta = white.regression().beta if params.beta is None else params.beta
        sigma2 = params.sigma2
        if sigma2 is None:
            sigma2 = ((white.y - beta @ white.z) ** 2).mean()
        return Params(params.d, params.noise, params.frequencies, beta, sigma2)

    def expected(unravel: Callable[[jax.Array], Params], x: jax.Array) -> jax.Array:
        params, n, factors = unravel(x), len(sample.y), model.filter._factors
        memory = log_weights(factors, n, params.frequencies)
        cycles = jax.jacfwd(lambda g: params.d @ log_weights(factors, n, g))(params.frequencies)
        slopes = jnp.concatenate([memory, noise_slopes(model.noise, params.noise, n), cycles.T])
        z = likelihood.whitened(point(params)).z
        dynamics = slopes * (n - jnp.arange(n)) @ slopes.T
        return block_diag(dynamics, z @ z.T / params.sigma2, n / (2 * params.sigma2**2))

    return _Form(lambda p: likelihood.terms(point(p), p.beta, p.sigma2), completed, expected)


def _restricted_terms(model: Model, sample: Sample, params: Params) -> jax.Array:
    beta = params.beta
    if beta is not None:
        sample, beta = replace(sample, y=sample.y - beta @ sample.z), jnp.zeros_like(beta)
    point = Point(params.d, params.frequencies, params.noise)
    return time_domain(sample, model, restricted=True).terms(point, beta, params.sigma2)


def _whittle(model: Model, sample: Sample, prefilter: jax.Array, beta: Any) -> _Form:
    def parts(params: Params) -> tuple[Any, jax.Array, jax.Array]:
        filtered = sample.tuned(model, params.frequencies).filtered(
            model, prefilter, params.frequencies
        )
        x = filtered.regression().residuals if beta is None else filtered.y - beta @ filtered.z
        likelihood = whittle(model, sample.window, sample.window.periodogram(x), params.frequencies)
        point = Point(params.d - prefilter, params.frequencies, params.noise)
        level = likelihood.level(point) if params.sigma2 is None else params.sigma2 / (2 * math.pi)
        return likelihood, jnp.log(level) + likelihood.log_shape(point), level

    def terms(params: Params) -> jax.Array:
        likelihood, log_density, _ = parts(params)
        return likelihood.terms(log_density)[1:]

    def completed(params: Params) -> Params:
        sigma2 = 2 * math.pi * parts(params)[2]
        return Params(params.d, params.noise, params.frequencies, None, sigma2)

    def expected(unravel: Callable[[jax.Array], Params], x: jax.Array) -> jax.Array:
        return parts(unravel(x))[0].expected_information(lambda x: parts(unravel(x))[1], x)

    return _Form(terms, completed, expected)


def _kernel(
    model: Model,
    likelihood: str,
    output: str,
    y: jax.Array,
    exog: jax.Array,
    window: Window,
    params: Params,
    prefilter: jax.Array,
) -> jax.Array:
    z = regressors_of(model).beside(exog, params.frequencies)
    sample = Sample(y, window.clip(z), jnp.zeros_like(params.d), window)
    if likelihood == "whittle":
        form = _whittle(model, sample, prefilter, params.beta)
    else:
        form = _conditional(model, sample)
    if output in ("sum", "terms"):
        restricted = likelihood == "restricted"
        each = _restricted_terms(model, sample, params) if restricted else form.terms(params)
        if params.sigma2 is None and params.beta is None:
            # A variance concentrated out of a perfect fit would be that of the rounding errors.
            fixed = jax.lax.stop_gradient(replace(sample, energy=y @ y))
            each += jnp.where(fixed.is_fitted_by(fixed.regression()), jnp.nan, 0)
        return each.sum() if output == "sum" else each
    x, unravel = ravel_pytree(form.completed(params))
    if output == "expected":
        return form.expected(unravel, x)
    terms: Terms = lambda x: form.terms(unravel(x))  # noqa: E731
    return jax.jacfwd(terms)(x) if output == "scores" else OBSERVED[output](terms, x)


def _evaluate(
    likelihood: str, output: str, y: Any, model: Any, params: Params, prefilter: Any, exog: Any
) -> Any:
    model = as_model(model)
    if likelihood == "conditional" and prefilter is not None:
        raise ValueError("prefilter belongs to the Whittle likelihood; add likelihood='whittle'.")
    start = rows(check_prefilter(model, 0 if prefilter is None else prefilter))
    data = prepare(y, model, exog, pad=output == "sum" and not is_traced(params), prefilter=start)
    if data.labels.ragged and output != "sum":
        raise ValueError("The series cover different spans; pass them one at a time.")
    checked = check_params(model, params, data.exog_names)
    checks.common_shape(y=data.shape, params=checked.shape, prefilter=start.shape)
    needed = (params.beta is None or likelihood == "restricted") * data.regressors(model) + 1
    if likelihood == "whittle":
        needed = shortest_sample(model.filter, 1, max(needed, int(np.min(data.labels.count))))
    require_length(data.labels, needed, "this likelihood", "a smaller model")
    kernel = Bound(_kernel, model, likelihood, output)
    result = map_batch(kernel, *data.arguments, checked, start, cost=data.size)
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError(
            "The likelihood is not finite: y is perfectly fitted, or the parameters are too far "
            "from it. Use fewer regressors, rescale y, or change the parameters."
        )
    return result


def check_prefilter(model: Model, prefilter: Any) -> Any:
    """A memory parameter for each factor; one number serves for all."""
    values = checks.finite("prefilter", prefilter)
    values = values * np.ones(len(model.filter)) if values.ndim == 0 else values
    return checks.vectors("prefilter", values, len(model.filter), model.filter._meaning())


@precise
def conditional_loglik(
    y: Any,
    model: Any,
    params: Params,
    *,
    exog: Any = None,
    terms: bool = False,
    restricted: bool = False,
) -> Any:
    r"""The Gaussian log-likelihood given zeros before the sample.

    It is $-\frac n2 \log(2\pi\sigma^2) - \sum_t e_t^2 / (2\sigma^2)$, where $e$ is $y - z\beta$
    passed through the filter and the inverse of the noise model.

    Args:
        y: One series or many, time last.
        model: A `Model`, or a filter.
        params: The parameters; `beta` and `sigma2` are concentrated out where they are None.
        exog: Further regressors, a row for each observation.
        terms: Return each observation's term instead of the sum.
        restricted: Add $\frac m2 \log(2\pi\sigma^2) - \frac12 \log\det(Z_d' Z_d) +
            \frac12 \log\det(Z'Z)$, where $Z$ has the m regressors and $Z_d$ is $Z$ filtered
            like $e$. With `beta` concentrated out, this is the likelihood of the n - m orthonormal
            contrasts of `y` that are free of it. The `terms` share the addition by their leverage.
    """
    output = "terms" if checks.flag("terms", terms) else "sum"
    likelihood = "restricted" if checks.flag("restricted", restricted) else "conditional"
    return _evaluate(likelihood, output, y, model, params, None, exog)


@precise
def whittle_loglik(
    y: Any, model: Any, params: Params, prefilter: Any = 0, *, exog: Any = None, terms: bool = False
) -> Any:
    r"""Whittle's log-likelihood, $-\frac12 \sum_j [\log f_j + I_j / f_j]$.

    $I_j$ is the periodogram of the least-squares residuals after filtering at `prefilter`, and
    $f_j$ the spectrum that is left. The sum runs over $j = 1, \dots, n - 1$, without the
    frequencies closer than $2\pi/n$ to a root of the filter.

    Args:
        y: One series or many, time last.
        model: A `Model`, or a filter.
        params: The parameters; `sigma2` is concentrated out if it is None.
        prefilter: The memory to take out first. Zero gives the classical likelihood; a value
            near `d` makes it valid for non-stationary series.
        exog: Further regressors, a row for each observation.
        terms: Return a term for each of $j = 1, \dots, n/2$, mirror image included, instead of
            the sum.
    """
    output = "terms" if checks.flag("terms", terms) else "sum"
    return _evaluate("whittle", output, y, model, params, prefilter, exog)


@precise
def scores(
    y: Any,
    model: Any,
    params: Params,
    *,
    likelihood: str = "conditional",
    prefilter: Any = None,
    exog: Any = None,
) -> Any:
    """The gradient of each term of a log-likelihood, as a (terms, parameters) array.

    The columns are d, noise, frequencies, beta and sigma2, in that order; the Whittle likelihood
    has none for beta. Parameters that are None are set to their best values first.
    """
    checks.choice("likelihood", likelihood, ("conditional", "whittle"))
    return _evaluate(likelihood, "scores", y, model, params, prefilter, exog)


@precise
def information(
    y: Any,
    model: Any,
    params: Params,
    kind: str = "expected",
    *,
    likelihood: str = "conditional",
    prefilter: Any = None,
    exog: Any = None,
) -> Any:
    """The information in the whole sample, with parameters ordered as in `scores`.

    `kind` is `"expected"`, `"opg"` (the outer product of the scores) or `"hessian"` (minus the
    second derivatives).
    """
    checks.choice("kind", kind, ("expected", *OBSERVED))
    checks.choice("likelihood", likelihood, ("conditional", "whittle"))
    return _evaluate(likelihood, kind, y, model, params, prefilter, exog)
