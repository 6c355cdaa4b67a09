"""Size and power studies of any test."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.labels import Labels
from jaxfrac.data.types import ExogLike, FilePath, MemoryLike, SeedLike
from jaxfrac.inference.shared.callers import TestCall, TestFunction, Verdict
from jaxfrac.inference.shared.distributions import asymptotic_pvalue
from jaxfrac.inference.shared.driver import Kernel, TestPlan
from jaxfrac.inference.shared.procedure import Procedure
from jaxfrac.inference.studies.shortcuts import Shortcut, has_shortcut
from jaxfrac.inference.studies.study import Study, collect_study
from jaxfrac.model.equation import Equation, equation_of
from jaxfrac.model.filters.filter import check_null
from jaxfrac.model.model import ModelLike, as_model, placed_regressors, regressors_of
from jaxfrac.model.params import Params
from jaxfrac.model.prepare import require_room
from jaxfrac.model.regressors.design import Design
from jaxfrac.model.sample import RawSeries, Sample, footprint, unfiltered
from jaxfrac.model.window import Window, window
from jaxfrac.numerics.fourier import Spectra, spectra
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.precision import precise
from jaxfrac.runtime.pytrees import Array, Bound, Shape
from jaxfrac.simulation.engine import Plan, Precision, Run, refuse_tracers
from jaxfrac.simulation.kernels import Recipe, recipe
from jaxfrac.simulation.process import Source, check_process
from jaxfrac.simulation.randomness import AS_MODELLED, Innovations
from jaxfrac.simulation.replicate import identity
from jaxfrac.simulation.stationary import Embedding

# The most values that the shortcuts of all the cells may hold.
_MOST_TABLED = 2**25


class _Tested(NamedTuple):
    """What all cells share: the tested model, and any seed that the test was given."""

    z: Array
    window: Window
    equation: Equation
    seed: Array | None


class _AtNull(NamedTuple):
    """A cell's series after filtering at its null, in units of the shocks."""

    response: Spectra
    mean: jax.Array | None
    design: Design


class _Cell(NamedTuple):
    source: Recipe | _AtNull | Shortcut
    d: jax.Array
    inputs: dict[str, jax.Array]


def _cell(
    merged: bool,
    with_shortcut: Procedure | None,
    source: Source,
    tested: _Tested,
    params: Params,
    exact: Embedding | None,
    d: jax.Array,
    inputs: dict[str, jax.Array],
) -> _Cell:
    """Compute all that depends on the cell alone. If `merged`, the null's filter is merged with the
    generating one, and then a procedure that is given as `with_shortcut` takes its shortcut."""
    if not merged:
        return _Cell(recipe(source, params, exact), d, inputs)
    mean = jnp.zeros(source.length) + source.mean(params) / source.sigma(params)
    design = tested.equation.layout.design(mean, jnp.asarray(tested.z), tested.window)
    fixed = Sample(mean, design, 0 * d, tested.window, tested.equation).filtered(d)
    response = source.response(params, d)
    if with_shortcut is not None:
        return _Cell(Shortcut.of(with_shortcut, replace(fixed, y=response)), d, inputs)
    at_null = _AtNull(spectra(response), None if params.beta is None else fixed.y, fixed.design)
    return _Cell(at_null, d, inputs)


@dataclass(frozen=True)
class _BuiltInJob:
    kernel: Kernel
    burn: int

    def __call__(self, shocks: Spectra, cell: _Cell, tested: _Tested, seed: jax.Array) -> Verdict:
        procedure, source = self.kernel.procedure, cell.source
        df, alternative = procedure.hypothesis.df, procedure.hypothesis.alternative
        if isinstance(source, Recipe | _AtNull):
            sample = self._sample(shocks, source, cell.d, tested)
            seed = seed if tested.seed is None else jnp.asarray(tested.seed)
            fields = self.kernel.on_sample(sample, seed, *cell.inputs.values())
            value, pvalue, z = fields["statistic"], fields["pvalue"], fields["factor_z"]
        else:
            value, z, status = source(shocks)
            valid = (status == 0) & jnp.isfinite(value)
            value, z = jnp.where(valid, value, jnp.nan), jnp.where(valid, z, jnp.nan)
            pvalue = asymptotic_pvalue(value, z[0], df, alternative)
        return Verdict(value, pvalue, z[0] if df == 1 else None, procedure.title, alternative)

    def _sample(
        self, shocks: Spectra, source: Recipe | _AtNull, d: jax.Array, tested: _Tested
    ) -> Sample:
        z, window, equation, _ = tested
        if isinstance(source, Recipe):
            y = source.series(shocks, z.shape[-1], self.burn)
            return unfiltered(RawSeries(y, jnp.asarray(z), window, equation)).filtered(d)
        y = shocks.convolve(source.response)[0]
        y = y if source.mean is None else y + source.mean
        return Sample(y, source.design, d, window, equation)


@dataclass(frozen=True)
class _UsersJob:
    test: TestCall
    burn: int

    def __call__(self, shocks: Spectra, cell: _Cell, tested: _Tested, seed: jax.Array) -> Verdict:
        assert isinstance(cell.source, Recipe)
        y = cell.source.series(shocks, tested.z.shape[-1], self.burn)
        exog = tested.z[len(regressors_of(self.test.model)) :]
        return self.test(y, cell.d, seed, **cell.inputs, **({"exog": exog.T} if len(exog) else {}))


def _with_shortcut(plan: TestPlan | None, truth: Params, cells: Shape) -> Procedure | None:
    """Return the procedure, if it has a shortcut here and the cells' tables are not large."""
    if plan is None or not plan.kernel.method.is_asymptotic or truth.beta is not None:
        return None
    values = math.prod(cells) * (4 + 3 * plan.data.regressors) * plan.data.labels.longest
    is_suited = values <= _MOST_TABLED and has_shortcut(plan.procedure, plan.model)
    return plan.procedure if is_suited else None


def _per_cell(options: dict[str, object], truth: Params) -> dict[str, Array]:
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
    test: TestFunction,
    model: ModelLike,
    d: MemoryLike,
    truth: Params | None = None,
    *,
    n: int,
    reps: int,
    seed: SeedLike = 0,
    generator: ModelLike | None = None,
    innovations: Innovations = AS_MODELLED,
    burn: int = 0,
    stationary: bool = False,
    exog: ExogLike | None = None,
    pvalue_reps: int | None = None,
    checkpoint: FilePath | None = None,
    dtype: Precision = "float64",
    block: int | None = None,
    **options: object,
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
        stationary: As in `simulate`.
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
    require_room(Labels(n := checks.whole("n", n, 1), 0, n), model, "this study")
    nulls, free = check_null(model.filter, d)
    if truth is None and (any(free) or generator is not None or model.noise.size):
        raise ValueError("The null does not settle the true parameters; give truth=Params(...).")
    source = model if generator is None else generator, Params(nulls) if truth is None else truth
    process, cells, regressors = check_process(*source, n, burn, innovations, exog, stationary)
    inputs = _per_cell(options, cells.value)
    options |= {} if pvalue_reps is None else {"reps": pvalue_reps}
    caller = TestCall.of(test, model, free, options)
    input_shape = np.shape(inputs.get("d_input", 0))
    shape = checks.common_shape(truth=cells.shape, d=nulls.shape[:-1], d_input=input_shape)
    z = placed_regressors(model, Labels(n, 0, n)).beside(regressors)
    size = 8 * (5 + len(z)) * process.shocks.length * np.prod(shape, dtype=float)
    check_storable(size, "the filters of these cells", "Split the cells between several studies.")
    # A built-in test checks its arguments on a stand-in series, while their values can be seen.
    stand_in, given = np.arange(process.n), regressors.T if len(regressors) else None
    planned = caller.plan(stand_in, nulls, given, **inputs)
    own_seed = planned.seed if planned and caller.options.get("seed") is not None else None
    equation = planned.data.equation if planned else equation_of(model)
    # A lagged design is given only the regressors that do not repeat.
    periodic = equation.layout.periodic
    given_rows = z if periodic is None else z[np.array(periodic.others, int)]
    tested = _Tested(given_rows, window(model.filter, process.n), equation, own_seed)
    starts_at_rest = not (process.burn or process.stationary)
    merged = planned is not None and starts_at_rest and process.model.filter == model.filter
    varying = Batched(inputs, input_shape)
    if planned and planned.inputs and not inputs:
        varying = Batched({"d_input": planned.inputs[0]}, planned.inputs[0].shape)
    shared = Batched(process.source(cells.value, regressors)), Batched(tested)
    kernel = Bound(_cell, merged, _with_shortcut(planned, cells.value, shape) if merged else None)
    of_cells = cells, process.embedding(cells), rows(nulls), varying
    table = map_batch(kernel, *shared, *of_cells, cost=process.shocks.length)
    job = _BuiltInJob(planned.kernel, process.burn) if planned else _UsersJob(caller, process.burn)
    held = footprint(process.n, len(z), equation, planned is None or planned.procedure.searches)
    cost, by_cell = caller.cost(process.n, held), Batched(table, shape)
    sizes, theta = (cost, planned is None, held), cells.value.density
    run: Run[Verdict] = Run(process.shocks, plan, job, by_cell, tested, *sizes, theta)
    shown = np.where(free, np.nan, nulls)
    described = {name: value for name, value in caller.options.items() if name != "restricted"}
    described |= inputs | ({"restricted": True} if caller.restricted(planned) else {})
    what = {"test": caller.function, "options": described, "tested model": model, "null": shown}
    verdicts = run.execute(lambda: what | identity(process, cells.value, regressors))
    return collect_study(verdicts, model, process, shown, cells, inputs.get("d_input"))
