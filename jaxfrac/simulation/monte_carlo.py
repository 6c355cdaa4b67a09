"""Size and power studies of any test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.model import Model, Params, as_model, regressors_of
from jaxfrac.model.sample import Sample
from jaxfrac.model.window import window
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.fourier import Spectra, spectra
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.simulation.callers import TestCall
from jaxfrac.simulation.engine import Plan, Run, refuse_tracers
from jaxfrac.simulation.kernels import Recipe, recipe
from jaxfrac.simulation.process import Process, check_process
from jaxfrac.simulation.replicate import identity
from jaxfrac.simulation.study import Study, collect_study


class _AtNull(NamedTuple):
    """A cell's series after filtering at its null, in units of the shocks."""

    response: Spectra
    mean: jax.Array | None
    z: jax.Array


class _Cell(NamedTuple):
    source: Recipe | _AtNull
    d: jax.Array
    inputs: dict[str, jax.Array]


def _cell(
    process: Process, at_null: Model | None, params: Params, d: jax.Array, inputs: Any, shared: Any
) -> _Cell:
    """All that depends on the cell alone. `at_null` is the tested model, if its filter can be
    merged with the generating one."""
    exog, window = shared
    if at_null is None:
        return _Cell(recipe(process, params, exog), d, inputs)
    mean = jnp.zeros(process.n) + process.mean(params, exog) / process.sigma(params)
    fixed = Sample(mean, regressors_of(at_null).beside(exog), 0 * d, window).filtered(at_null, d)
    response = spectra(process.response(params, d))
    return _Cell(_AtNull(response, None if params.beta is None else fixed.y, fixed.z), d, inputs)


@dataclass(frozen=True)
class _Job:
    process: Process
    test: TestCall

    def __call__(self, shocks: Spectra, cell: _Cell, shared: Any, seed: jax.Array) -> Any:
        (exog, window), source = shared, cell.source
        if isinstance(source, Recipe):
            given = {"exog": exog.T} if len(exog) else {}
            return self.test(
                source.series(self.process, shocks), cell.d, seed, **cell.inputs, **given
            )
        y, dft = shocks.convolve(source.response, self.process.n)
        sample = Sample(y if source.mean is None else y + source.mean, source.z, cell.d, window)
        if dft is not None and source.mean is None:
            sample = sample.with_dfts([dft, *jnp.fft.rfft(source.z)])
        return self.test(sample, cell.d, seed, **cell.inputs)


def _per_cell(options: dict[str, Any], truth: Params) -> dict[str, Any]:
    """Take out of `options` the one that may differ between cells."""
    value = options.pop("d_input", None)
    if isinstance(value, str):
        checks.choice("d_input", value, ("true",))
        if truth.d.shape[-1] != 1:
            raise ValueError("d_input='true' needs a generating filter with one factor.")
        value = truth.d[..., 0]
    return {} if value is None else {"d_input": checks.finite("d_input", value)}


@precise
def monte_carlo(
    test: Callable[..., Any],
    model: Any,
    d: Any,
    truth: Params | None = None,
    *,
    n: int,
    reps: int,
    seed: Any = 0,
    generator: Any = None,
    innovations: Any = "normal",
    burn: int = 0,
    exog: Any = None,
    pvalue_reps: int | None = None,
    checkpoint: Any = None,
    dtype: Any = "float64",
    block: int | None = None,
    **options: Any,
) -> Study:
    """Run a test on simulated series: a size or power table in one call.

    Args:
        test: A function `test(y, model, d, **options)` that JAX can trace. It returns a
            `TestResult`, anything with `statistic` and `pvalue`, that pair, or a statistic that is
            large under the alternative. If it has a `seed` argument, each replication gives it
            a different one.
        model: The tested `Model`, or a filter.
        d: The null. A batch of nulls broadcasts with `truth` to make the cells.
        truth: The true parameters; by default the null itself, for a study of size.
        n: The length of each series.
        reps: The number of replications. All cells share their shocks.
        seed: A whole number or a JAX key.
        generator: The generating model, if it is not the tested one.
        innovations: As in `simulate`.
        burn: As in `simulate`.
        exog: Regressors, for both the generating model and the test.
        pvalue_reps: The test's own `reps`, with `pvalue="simulated"` or `"wild"`.
        checkpoint: As in `replicate`.
        dtype: As in `replicate`.
        block: As in `replicate`.
        **options: Passed to the test. `d_input` may be an array over the cells, or `"true"` for
            each cell's true d.

    Examples:
        >>> import jaxfrac as jf
        >>> truth = jf.Params(d=[[0.5], [1.0]])
        >>> study = jf.monte_carlo(jf.robinson_test, "1-L^4", 1, truth, n=240, reps=2000)
        >>> study.rejection_rate(0.05).round(1)
        array([1., 0.])
    """
    refuse_tracers("monte_carlo", d, truth, seed, exog, options)
    plan, model = Plan.of(reps, seed, dtype, block, checkpoint), as_model(model)
    nulls, free = checks.partly_given("d", d, len(model.filter), model.filter._meaning())
    if truth is None and (any(free) or generator is not None or model.noise.size):
        raise ValueError("The null does not settle the true parameters; give truth=Params(...).")
    process, cells, regressors = check_process(
        model if generator is None else generator,
        Params(nulls) if truth is None else truth,
        n,
        burn,
        innovations,
        exog,
    )
    inputs = _per_cell(options, cells.value)
    caller = TestCall.of(
        test, model, free, options | ({} if pvalue_reps is None else {"reps": pvalue_reps})
    )
    input_shape = np.shape(inputs.get("d_input", 0))
    shape = checks.common_shape(truth=cells.shape, d=nulls.shape[:-1], d_input=input_shape)
    size = (
        8
        * (5 + len(regressors_of(model)) + len(regressors))
        * process.shocks.length
        * np.prod(shape, dtype=float)
    )
    check_storable(size, "the filters of these cells", "Split the cells between several studies.")
    restricted = caller.is_restricted(
        np.arange(process.n), nulls, **inputs, exog=regressors.T if len(regressors) else None
    )
    described = {name: value for name, value in caller.options if name != "restricted"}
    described |= inputs | ({"restricted": True} if restricted else {})
    job, shared = _Job(process, caller), (regressors, window(model.filter, process.n))
    arguments = cells, rows(nulls), Batched(inputs, input_shape), Batched(shared)
    merged = caller.built_in and not process.burn and process.model.filter == model.filter
    prepare = Bound(_cell, process, model if merged else None)
    table = Batched(map_batch(prepare, *arguments, cost=process.shocks.length), shape)
    run = Run(process, plan, job, table, shared, caller.cost, own_code=not caller.built_in)
    shown = np.where(free, np.nan, nulls)
    verdicts = run.execute(
        lambda: {
            "test": caller.function,
            "options": described,
            "tested model": model,
            "null": shown,
            **identity(process, cells.value, regressors),
        }
    )
    return collect_study(verdicts, model, process, shown, cells, inputs.get("d_input"))
