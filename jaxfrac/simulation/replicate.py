"""Any function of a series, over replications."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfrac.model.model import Params
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.fourier import Spectra
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.simulation.engine import Plan, Run, refuse_tracers
from jaxfrac.simulation.kernels import Recipe, recipe
from jaxfrac.simulation.process import Process, check_process, require_effect


def identity(process: Process, params: Params, exog: Any) -> dict[str, Any]:
    """What the simulated series depend on, apart from the seed."""
    return {
        "generating model": process.model,
        "true parameters": params,
        "n": process.n,
        "burn": process.burn,
        "innovations": process.shocks.sampler,
        "exog": exog,
    }


def recipes(process: Process, cells: Batched, exog: Any) -> Batched:
    """The recipe of each cell."""
    kernel = Bound(recipe, process)
    return Batched(map_batch(kernel, cells, Batched(exog), cost=process.shocks.length), cells.shape)


@precise
def replicate(
    fn: Callable[[jax.Array], Any],
    model: Any,
    params: Params,
    *,
    n: int,
    reps: int,
    seed: Any = 0,
    innovations: Any = "normal",
    burn: int = 0,
    exog: Any = None,
    checkpoint: Any = None,
    dtype: Any = "float64",
    block: int | None = None,
) -> Any:
    """Apply a function to simulated series, keeping only what it returns.

    Args:
        fn: A function of one series that JAX can trace. It may return arrays in any pytree,
            such as a dict or one of this package's results.
        model: The generating `Model`, or a filter.
        params: The true parameters. Each of a batch is a cell, and cells share their shocks.
        n: The length of each series.
        reps: The number of replications.
        seed: A whole number or a JAX key.
        innovations: As in `simulate`.
        burn: As in `simulate`.
        exog: As in `simulate`.
        checkpoint: A file that keeps finished blocks. The same call resumes from it, and a
            larger `reps` extends it.
        dtype: `"float32"` trades accuracy for speed on a GPU.
        block: The replications under one `vmap`; by default sized for the device. Lower it if
            `fn` needs much memory.

    Returns:
        What `fn` returns, with the axes (cells..., reps) in front of each array.

    Examples:
        >>> import jaxfrac as jf
        >>> jf.replicate(lambda y: y.var(), "1-L", jf.Params([[0], [0.4]]), n=50, reps=100).shape
        (2, 100)
    """
    refuse_tracers("replicate", params, seed, exog)
    if not callable(fn):
        raise ValueError(f"fn must be a function of one series, not {fn!r:.60}.")
    plan = Plan.of(reps, seed, dtype, block, checkpoint)
    process, cells, regressors = check_process(model, params, n, burn, innovations, exog)
    require_effect(exog, params)

    def job(shocks: Spectra, cell: Recipe, shared: Any, seed: jax.Array) -> Any:
        return jax.tree.map(jnp.asarray, fn(cell.series(process, shocks)))

    run = Run(process, plan, job, recipes(process, cells, regressors), None, cost=1, own_code=True)
    return run.execute(lambda: {"function": fn, **identity(process, cells.value, regressors)})
