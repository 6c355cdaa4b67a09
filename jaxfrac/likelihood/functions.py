"""The likelihoods, their scores and their information as functions of data and `Params`."""

from dataclasses import replace
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jaxfrac.data import checks
from jaxfrac.data.series import Series, as_series, require_length
from jaxfrac.data.types import ExogLike, SeriesLike
from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.exact import Exact
from jaxfrac.likelihood.forms import Form, Spectral, TimeDomain
from jaxfrac.likelihood.score import OBSERVED, Information
from jaxfrac.likelihood.whole import whole_loglik
from jaxfrac.model.equation import Equation
from jaxfrac.model.filters.filter import check_memory
from jaxfrac.model.model import Model, ModelLike, as_model
from jaxfrac.model.moments import resolving
from jaxfrac.model.params import Params, check_params
from jaxfrac.model.prepare import Data, prepare
from jaxfrac.model.sample import Sample
from jaxfrac.model.stationary import Roots
from jaxfrac.model.window import Window, shortest_sample
from jaxfrac.runtime.arrays import Array, Shape
from jaxfrac.runtime.batching import map_batch, rows
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.pytrees import Bound

#: The likelihoods that are sums of terms.
Termwise: TypeAlias = Literal["conditional", "whittle"]


def _kernel(
    likelihood: str,
    output: str,
    y: jax.Array,
    z: jax.Array,
    window: Window,
    equation: Equation,
    params: Params,
    prefilter: jax.Array,
) -> Array:
    z = window.clip(equation.tuned(z, params.frequencies))
    sample = Sample(y, z, jnp.zeros_like(params.d), window, equation)
    form: Form = TimeDomain(sample, likelihood == "restricted")
    if likelihood == "whittle":
        form = Spectral(sample, prefilter, params.beta)
    if output in ("sum", "terms"):
        each = form.terms(params)
        if params.sigma2 is None and params.beta is None:
            # A variance concentrated out of a perfect fit would be that of the rounding errors.
            fixed = jax.lax.stop_gradient(replace(sample, energy=y @ y))
            each += jnp.where(fixed.is_fitted_by(fixed.regression()), jnp.nan, 0)
        return each.sum() if output == "sum" else each
    x, unravel = ravel_pytree(form.completed(params))
    if output == "expected":
        return form.expected(unravel, x)

    def terms(x: jax.Array) -> jax.Array:
        return form.terms(unravel(x))

    return jnp.asarray(jax.jacfwd(terms)(x)) if output == "scores" else OBSERVED[output](terms, x)


def _evaluate(
    likelihood: str,
    output: str,
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    prefilter: ArrayLike | None,
    exog: ExogLike | None,
) -> Array:
    model = as_model(model)
    if likelihood == "conditional" and prefilter is not None:
        raise ValueError("prefilter belongs to the Whittle likelihood; add likelihood='whittle'.")
    start = rows(check_prefilter(model, 0 if prefilter is None else prefilter))
    series = as_series(y, gaps=output == "sum" and likelihood != "whittle")
    if series.labels.missing is not None:
        return _whole(Conditional, series, model, params, exog, likelihood == "restricted", None)
    pad = output == "sum" and not is_traced(params)
    data = prepare(series, model, exog, pad, prefilter=start)
    if data.labels.ragged and output != "sum":
        raise ValueError("The series cover different spans; pass them one at a time.")
    checked = check_params(model, params, data.exog.names)
    shape = checks.common_shape(y=data.shape, params=checked.shape, prefilter=start.shape)
    needed = (params.beta is None or likelihood == "restricted") * data.regressors + 1
    if likelihood == "whittle":
        needed = shortest_sample(model.filter, 1, max(needed, data.labels.shortest))
    require_length(data.labels, needed, "this likelihood", "a smaller model")
    kernel = Bound(_kernel, likelihood, output)
    result = map_batch(kernel, *data.arguments, checked, start, cost=data.size)
    return _if_finite(result, data, shape)


def _whole(
    kind: type[Likelihood],
    series: Series,
    model: Model,
    params: Params,
    exog: ExogLike | None,
    restricted: bool,
    prefilter: ArrayLike | None,
) -> Array:
    data = prepare(series, model, exog, not is_traced(params), gaps=True)
    cells = check_params(model, params, data.exog.names)
    shape = checks.common_shape(y=data.shape, params=cells.shape)
    equation = kind.equation_for(data.equation, model, 1, prefilter)
    kind.check_memory(equation, cells.value.d, (False,) * len(model.filter), "d")
    needed = (params.beta is None or restricted) * data.regressors + equation.lost + 1
    require_length(data.labels, needed, "this likelihood", "a smaller model")

    def compute(roots: Roots | None) -> tuple[Array, Array]:
        arguments = data.with_equation(replace(equation, roots=roots)).arguments
        cost = data.cost + (roots.points // 4 if roots else 0)
        return map_batch(Bound(whole_loglik, restricted), *arguments, cells, cost=cost)

    if equation.roots is None:
        return _if_finite(compute(None)[0], data, shape)
    traced = is_traced(data.arguments, cells)
    return _if_finite(resolving(equation.roots, compute, traced), data, shape)


def _if_finite(result: Array, data: Data, shape: Shape) -> Array:
    skipped = data.labels.empty is not None and data.labels.empty
    own_axes = tuple(range(len(shape), result.ndim))
    if not is_traced(result) and not (np.isfinite(result).all(own_axes) | skipped).all():
        raise ValueError(
            "The likelihood is not finite: y is perfectly fitted, or the parameters are too far "
            "from it. Use fewer regressors, rescale y, or change the parameters."
        )
    return result


def check_prefilter(model: Model, prefilter: ArrayLike) -> Array:
    """A memory parameter for each factor; one number serves for all."""
    values = checks.finite("prefilter", prefilter)
    values = values * np.ones(len(model.filter)) if values.ndim == 0 else values
    return check_memory(model.filter, values, "prefilter")


@precise
def conditional_loglik(
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    *,
    exog: ExogLike | None = None,
    terms: bool = False,
    restricted: bool = False,
) -> Array:
    r"""The Gaussian log-likelihood given zeros before the sample.

    It is $-\frac n2 \log(2\pi\sigma^2) - \sum_t e_t^2 / (2\sigma^2)$, where $e$ is $y - z\beta$
    passed through the filter and the inverse of the noise model. Missing values are integrated out
    of the sum; there are then no `terms`.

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
def exact_loglik(
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    *,
    exog: ExogLike | None = None,
    restricted: bool = False,
    prefilter: ArrayLike | None = None,
) -> Array:
    r"""The Gaussian log-likelihood of the stationary process, with all its constants.

    It is $-\frac12 [n \log 2\pi + \log\det\Gamma + x' \Gamma^{-1} x]$, where $x = y - z\beta$ and
    $\Gamma$ has the model's autocovariances. Missing values are integrated out.

    Args:
        y: One series or many, time last.
        model: A `Model`, or a filter.
        params: The parameters; `beta` and `sigma2` are concentrated out where they are None. The
            memory at each root, less the prefilter's, must be under 1/2.
        exog: Further regressors, a row for each observation.
        restricted: As in `conditional_loglik`.
        prefilter: A whole number of differences for each factor, to take first. The likelihood is
            then that of the differences, and `params.d` is still the whole memory.

    Examples:
        >>> import jaxfrac as jf
        >>> white = jf.Params(d=0, beta=0, sigma2=1)
        >>> print(jf.exact_loglik([1.0, float("nan"), -1.0], "1-L", white).round(4))
        -2.8379
    """
    series, restricted = as_series(y, gaps=True), checks.flag("restricted", restricted)
    return _whole(Exact, series, as_model(model), params, exog, restricted, prefilter)


@precise
def whittle_loglik(
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    prefilter: ArrayLike = 0,
    *,
    exog: ExogLike | None = None,
    terms: bool = False,
) -> Array:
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
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    *,
    likelihood: Termwise = "conditional",
    prefilter: ArrayLike | None = None,
    exog: ExogLike | None = None,
) -> Array:
    """The gradient of each term of a log-likelihood, as a (terms, parameters) array.

    The columns are d, noise, frequencies, beta and sigma2, in that order; the Whittle likelihood
    has none for beta. Parameters that are None are set to their best values first.
    """
    checks.option("likelihood", likelihood, Termwise)
    return _evaluate(likelihood, "scores", y, model, params, prefilter, exog)


@precise
def information(
    y: SeriesLike,
    model: ModelLike,
    params: Params,
    kind: Information = "expected",
    *,
    likelihood: Termwise = "conditional",
    prefilter: ArrayLike | None = None,
    exog: ExogLike | None = None,
) -> Array:
    """The information in the whole sample, with parameters ordered as in `scores`.

    `kind` is `"expected"`, `"opg"` (the outer product of the scores) or `"hessian"` (minus the
    second derivatives).
    """
    checks.option("kind", kind, Information)
    checks.option("likelihood", likelihood, Termwise)
    return _evaluate(likelihood, kind, y, model, params, prefilter, exog)
