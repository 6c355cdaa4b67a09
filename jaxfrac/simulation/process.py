"""Drawing series from a model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.model import Model, Params, as_model, check_params, regressors_of
from jaxfrac.model.weights import weights
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.fourier import convolve
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.series import Labels, as_regressors
from jaxfrac.simulation.innovations import Sampler, as_sampler
from jaxfrac.simulation.randomness import MAX_REPS, SHOCKS, as_seed, key_for


@dataclass(frozen=True)
class Shocks:
    """The shocks of each replication. They depend on no parameter, so all cells share them."""

    sampler: Sampler
    length: int

    def __call__(self, seed: jax.Array, number: jax.Array) -> jax.Array:
        return self.sampler(key_for(seed, SHOCKS, number), self.length)


@dataclass(frozen=True)
class Process:
    """A series is `convolve(shocks, sigma * response)[burn:] + mean`."""

    model: Model
    n: int
    burn: int
    shocks: Shocks

    def response(self, params: Params, taken_out: Any = 0.0) -> jax.Array:
        """The response to a unit shock, after filtering at `taken_out`. Merging the two filters
        is cheaper than applying one after the other, and more accurate."""
        factors, length = self.model.filter._factors, self.shocks.length
        memory = weights(factors, length, taken_out - params.d, params.frequencies)
        return self.model.noise._colour(memory, params.noise)

    def sigma(self, params: Params) -> Any:
        return 1.0 if params.sigma2 is None else jnp.sqrt(params.sigma2)

    def mean(self, params: Params, exog: jax.Array) -> Any:
        if params.beta is None:
            return 0.0
        return params.beta @ regressors_of(self.model).beside(exog, params.frequencies)

    def __call__(
        self, params: Params, exog: jax.Array, seed: jax.Array, number: jax.Array
    ) -> jax.Array:
        x = convolve(self.shocks(seed, number), self.sigma(params) * self.response(params))
        return x[self.burn :] + self.mean(params, exog)


def check_process(
    model: Any, params: Params, n: int, burn: int, innovations: Any, exog: Any
) -> tuple[Process, Batched, Any]:
    """The process, its parameters and the rows of `exog`."""
    n, burn = checks.whole("n", n, 1), checks.whole("burn", burn)
    check_storable(64 * (n + burn), f"one series of {n + burn:,} and its FFTs", "Use a smaller n.")
    model = as_model(model)
    regressors, names = as_regressors(exog, Labels(n, 0, n))
    process = Process(model, n, burn, Shocks(as_sampler(innovations), n + burn))
    return process, check_params(model, params, names), regressors


def require_effect(exog: Any, params: Params) -> None:
    """Refuse regressors that would not enter the series."""
    if exog is not None and params.beta is None:
        raise ValueError("exog has no effect while beta is None; give Params(beta=...).")


@precise
def simulate(
    model: Any,
    params: Params,
    n: int,
    reps: int | None = None,
    seed: Any = 0,
    *,
    innovations: Any = "normal",
    burn: int = 0,
    exog: Any = None,
) -> Any:
    """Draw series from a model.

    Replication r depends only on the seed and r, and is the series that `replicate` and
    `monte_carlo` use for that replication.

    Args:
        model: A `Model`, or a filter.
        params: The parameters. A batch of them shares the same shocks.
        n: The length of each series.
        reps: How many series; None for one, without an axis for it.
        seed: A whole number or a JAX key.
        innovations: `"normal"`, `StudentT(df)`, `GARCH(alpha, beta)`, or a function
            `(key, n) -> n shocks`. The shocks are multiplied by the root of `sigma2`.
        burn: How many earlier observations to draw and discard. With 0 the series is zero
            before the sample, as the tests and likelihoods assume.
        exog: Further regressors, a row for each observation.

    Returns:
        An array of shape (batch of params..., reps, n).

    Examples:
        >>> import jaxfrac as jf
        >>> jf.simulate(jf.seasonal(4), jf.Params(d=[1, 0.3, 0.3]), n=120, reps=5).shape
        (5, 120)
    """
    process, cells, regressors = check_process(model, params, n, burn, innovations, exog)
    require_effect(exog, params)
    numbers = Batched(np.uint32(0))
    if reps is not None:
        reps = checks.whole("reps", reps, 1, MAX_REPS)
        size = 8 * reps * process.n * np.prod(cells.shape, dtype=float)
        check_storable(
            size, "these series", "Use replicate(), which keeps only a function of each."
        )
        numbers = Batched(np.arange(reps, dtype=np.uint32), (reps,))
        axis = len(cells.shape)
        spread = jax.tree.map(lambda x: x[(slice(None),) * axis + (None,)], cells.value)
        cells = Batched(spread, (*cells.shape, 1))
    arguments = cells, Batched(regressors), Batched(as_seed(seed)), numbers
    y = map_batch(process, *arguments, cost=process.shocks.length)
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError("The series overflowed; use a d nearer to zero, and finite innovations.")
    return y
