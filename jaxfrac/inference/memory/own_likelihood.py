"""An LM test of a user's own likelihood."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfrac.data import checks
from jaxfrac.inference.shared.distributions import asymptotic_pvalue
from jaxfrac.inference.shared.procedure import Alternative
from jaxfrac.inference.shared.result import OwnLikelihood, TestResult
from jaxfrac.likelihood.score import OBSERVED, Terms, score_statistic
from jaxfrac.runtime.closures import tracers_in
from jaxfrac.runtime.compiling import Compiled
from jaxfrac.runtime.precision import is_traced, scope, to_numpy, usual_settings, warn_if_float32
from jaxfrac.runtime.pytrees import Array
from jaxfrac.runtime.status import Status, first_failure, raise_if_failed


def _positions(tested: ArrayLike | slice, size: int) -> tuple[int, ...]:
    try:
        positions = np.atleast_1d(
            np.arange(size)[tested if isinstance(tested, slice) else np.asarray(tested)]
        )
    except IndexError:
        positions = np.empty(0, int)
    if positions.ndim != 1 or not 0 < len(positions) == len(set(positions)):
        raise ValueError(
            f"tested must pick distinct entries of theta, which has {size}: give positions from 0, "
            f"a slice or a boolean mask, not {tested!r:.60}."
        )
    return tuple(positions.tolist())


def _compute(terms: Terms, setting: OwnLikelihood, given: ArrayLike, theta: Array) -> TestResult:
    theta, df = jnp.asarray(theta), len(setting.tested)
    shape = jax.eval_shape(terms, theta).shape
    if setting.information == "opg" and np.prod(shape) <= len(theta):
        raise ValueError(
            f"terms returned shape {shape}, but the outer product needs a term for each "
            "observation. Return the terms without summing them, or use information='hessian'."
        )
    information: str | jax.Array = setting.information
    if not isinstance(given, str):
        information = jnp.asarray(checks.finite("information", given))
        if information.shape != (len(theta),) * 2:
            raise ValueError(
                f"information must be a {len(theta)}-by-{len(theta)} matrix, like theta."
            )
    value, z, status = score_statistic(
        lambda t: terms(t).ravel(), theta, setting.tested, information
    )
    status = first_failure(status, (~jnp.isfinite(value), Status.NOT_FINITE))
    value, z = (jnp.where(status == 0, part, jnp.nan) for part in (value, z))
    pvalue = asymptotic_pvalue(value, z[0], df, setting.alternative)
    return TestResult(value, pvalue, z[0] if df == 1 else None, z, status, df, setting)


def score_test(
    terms: Callable[[jax.Array], jax.Array],
    theta: ArrayLike,
    tested: ArrayLike | slice,
    *,
    information: Literal["opg", "hessian"] | ArrayLike = "opg",
    alternative: Alternative = "two-sided",
) -> TestResult:
    """Run the LM test of any log-likelihood, with its derivatives from autodiff.

    The parameters that are not tested are partialled out of the score and the information, so
    they need only be estimated consistently at the usual rate.

    Args:
        terms: A JAX function from the parameter vector to each observation's log-likelihood.
        theta: The parameters under the null.
        tested: Which entries of `theta` the null fixes: positions, a slice or a boolean mask.
        information: `"opg"` for the outer product of the scores, `"hessian"`, or a matrix.
        alternative: `"two-sided"`, or `"less"` or `"greater"` with one tested parameter.

    Examples:
        >>> import jaxfrac as jf, numpy as np
        >>> y = np.array([1.0, 2.0, 0.0, 1.0])
        >>> terms = lambda theta: -((y - theta[0]) ** 2) / 2
        >>> float(jf.score_test(terms, [0.0], tested=0, information="hessian").z)
        2.0
    """
    theta = checks.finite("theta", theta)
    if theta.ndim > 1:
        raise ValueError("theta must be one vector; use jax.vmap to test many.")
    theta = theta.reshape(-1)
    positions = _positions(tested, len(theta))
    if checks.option("alternative", alternative, Alternative) != "two-sided" and len(positions) > 1:
        raise ValueError(f"alternative={alternative!r} needs one tested parameter; test just one.")
    kind = "given"
    if isinstance(information, str):
        kind = checks.choice("information", information, tuple(OBSERVED))
    setting = OwnLikelihood(positions, alternative, kind)
    with usual_settings():
        if is_traced(theta, information) or tracers_in(terms, theta):
            warn_if_float32()
            return _compute(terms, setting, information, theta)
    with scope():
        kernel = functools.partial(_compute, terms, setting, information)
        result = to_numpy(Compiled(kernel, users_code=True)(theta))
    raise_if_failed(result.status, one_series=True, what="The score test failed")
    return result
