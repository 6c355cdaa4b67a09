"""Running a job over replications and cells, on every core, device and process."""

import functools
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Literal, TypeAlias, cast

import jax
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.types import FilePath, SeedLike
from jaxfrac.runtime import cluster
from jaxfrac.runtime.batching import Batched
from jaxfrac.runtime.blocks import (
    Halving,
    accelerator_memory,
    block_size,
    check_storable,
    even_share,
    progress,
    round_up,
    run_blocks,
    workers,
)
from jaxfrac.runtime.compiling import Compiled, as_views
from jaxfrac.runtime.fingerprint import is_ours
from jaxfrac.runtime.precision import is_traced, scope, trace_in_this_precision
from jaxfrac.runtime.pytrees import Array, Bound, Shape, Tree
from jaxfrac.simulation import checkpoint as checkpoints
from jaxfrac.simulation import kernels
from jaxfrac.simulation.checkpoint import Checkpoint
from jaxfrac.simulation.description import describe
from jaxfrac.simulation.kernels import Cell, R, Shared
from jaxfrac.simulation.process import Shocks
from jaxfrac.simulation.randomness import MAX_REPS, as_seed

Precision: TypeAlias = Literal["float64", "float32"] | type[np.floating] | np.dtype

# Chunks of one cell in a call, with the draws counted as seven: enough that Python's share of the
# time is small, and few enough that the shocks stay in cache.
_CHUNKS = 512
# A study of at most this many observations is over before optimised code could repay its wait.
_BRIEF = 2**18
# An accelerator runs as many cells side by side as leave room for this many replications of each.
_FEWEST_TOGETHER = 256
_LONG_ROW = 2**12
_LARGEST_ROW = 999_000_000
# Calls per worker between exchanges of results in a cluster.
_ROUND = 4
# On resuming, this share of the saved work is redone as a check, up to this many replications.
_PROBED_SHARE, _PROBED = 0.1, 2048
_PROBED_OUTPUTS = 4


@dataclass(frozen=True)
class Plan:
    """The options of a run, checked."""

    reps: int
    seed: np.ndarray
    dtype: str
    block: int | None
    checkpoint: FilePath | None

    @staticmethod
    def of(
        reps: int, seed: SeedLike, dtype: Precision, block: int | None, checkpoint: FilePath | None
    ) -> "Plan":
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        reps, key = checks.whole("reps", reps, 1), np.array(as_seed(seed))
        name = checks.choice("dtype", name, ("float64", "float32"))
        block = None if block is None else checks.whole("block", block, 1)
        return Plan(reps, key, name, block, checkpoint)


def refuse_tracers(function: str, *arguments: object) -> None:
    """Raise under a trace, because studies are driven from Python, a block at a time."""
    if is_traced(arguments):
        raise ValueError(
            f"{function} cannot run under jit, vmap or grad: it compiles and batches by itself. "
            "Pass a batch of parameters, or use simulate(), which can."
        )


def _by_cell(shape: Shape, table: Array) -> np.ndarray:
    """Return a row for each cell, or one if they are long and alike, which spares copies."""
    rows = np.reshape(np.asarray(table), (math.prod(shape), *np.shape(table)[len(shape) :]))
    return rows[:1] if rows[0].size > _LONG_ROW and (rows == rows[0]).all() else rows


class Run(Generic[R]):
    """One study: its compiled stages, and the arrays that its results go into."""

    def __init__(
        self,
        shocks: Shocks,
        plan: Plan,
        job: kernels.Job[Cell, Shared, R],
        cells: Batched,
        shared: Shared,
        cost: int,
        users_code: bool,
        footprint: int = 0,
        theta: Array | tuple[()] = (),
    ) -> None:
        """Set up a study. `users_code` says that the job calls a user's function. A replication
        holds `cost` series at once, each with this `footprint`. `theta` is that of any density."""
        if shocks.differ_by_cell:
            job = Bound(kernels.with_own_shocks, job, shocks)
            spread = np.broadcast_to(theta, (*cells.shape, np.shape(theta)[-1]))
            cells = Batched((cells.value, spread), cells.shape)
        self.plan, self.shape, self._shocks, self._job = plan, cells.shape, shocks, job
        self._users_code = users_code or shocks.users_code
        count = math.prod(cells.shape)
        together, size, held = 1, shocks.length * cost, footprint * cost
        if accelerator_memory() is not None and not plan.block:
            fewest = min(plan.reps, _FEWEST_TOGETHER)
            together = even_share(count, block_size(size * fewest, count, held * fewest))
        width = block_size(size * together, plan.reps, held * together)
        width = min(plan.block, plan.reps) if plan.block else width
        most = min(_CHUNKS // ((count + 7) * cost), round_up(plan.reps) // (8 * width))
        chunks = 1 if plan.block else max(1, most)
        # A block that was not asked for is halved if it does not fit.
        least = width if plan.block else 1
        check_storable(64 * least * shocks.length, "one block", "Use a smaller block.")
        self.step = chunks * width
        self._chunks, self._halving = chunks, Halving(width)
        quick = plan.reps * count * size <= _BRIEF

        @functools.cache
        def drawing(width: int) -> Compiled[tuple[jax.Array, jax.Array]]:
            draw = Bound(kernels.draw, shocks, (chunks, width), plan.dtype)
            return Compiled(draw, quick=quick, users_code=shocks.users_code)

        self._drawing = drawing
        apply = Bound(kernels.apply_job, job, count, together)
        self.apply: Compiled[R] = Compiled(apply, quick=quick, users_code=users_code)
        flat = jax.tree.map(functools.partial(_by_cell, self.shape), cells.value)
        with scope(self.x64):
            inputs = flat, shared
            self.inputs = functools.cache(lambda device: jax.device_put(as_views(inputs), device))
            seeds = jax.ShapeDtypeStruct((chunks, width, 2), np.uint32)
            drawn = jax.ShapeDtypeStruct((chunks, width, shocks.length), plan.dtype)
            drawn = seeds if shocks.differ_by_cell else drawn
            layout = self.apply.output_shapes(drawn, seeds, *self.inputs(None))
        named, self.structure = jax.tree.flatten_with_path(layout)
        if not named:
            raise ValueError(
                "The function returned no numbers; return an array or a tuple of them."
            )
        keystr = jax.tree_util.keystr
        self.outputs = [[keystr(path), x.dtype.name, list(x.shape[2:])] for path, x in named]
        each = sum(x.dtype.itemsize * math.prod(x.shape[2:]) for _, x in named)
        check_storable(
            float(each) * count * plan.reps,
            f"{plan.reps:,} replications of {count:,} cell(s)",
            "Use fewer replications or cells, keep fewer numbers from each, or run parts with "
            "different seeds and pool their summaries.",
        )
        checks.whole("reps", plan.reps, 1, MAX_REPS)
        if plan.checkpoint is not None and each * count > _LARGEST_ROW:
            raise ValueError(
                f"One replication gives {each * count / 1e9:.1f} GB, more than a checkpoint can "
                "hold in a row. Keep fewer numbers from each, or split the cells between studies."
            )
        self.stored = [np.empty((count, plan.reps, *x.shape[2:]), x.dtype) for _, x in named]

    @property
    def x64(self) -> bool:
        return self.plan.dtype == "float64"

    def block(self, start: int, device: jax.Device | None) -> list[Array]:
        """Return the outputs of the replications from `start`."""

        def part(offset: int, width: int) -> list[Array]:
            first = np.uint32(start + offset * self._chunks)
            with scope():
                drawn = self._drawing(width)(self.plan.seed, first, device=device)
            return jax.tree.leaves(self.apply(*drawn, *self.inputs(device), device=device))

        return [leaf[:, : self.step] for leaf in self._halving(part, axis=1)]

    def _span(self, start: int, stop: int | None = None) -> list[np.ndarray]:
        stop = start + self.step if stop is None else stop
        return [array[:, start:stop] for array in self.stored]

    def _compute(self, starts: range) -> Iterator[int]:
        """Fill in the blocks at these starts, yielding each start when it is done."""
        for start, leaves in zip(starts, run_blocks(self.block, starts, self.x64), strict=True):
            for target, leaf in zip(self._span(start), leaves, strict=True):
                target[...] = leaf[:, : target.shape[1]]
            yield start

    def _finished(self, done: int) -> Iterator[int]:
        """Compute the rest, yielding how far the results are complete in every process."""
        starts, count = range(done, self.plan.reps, self.step), jax.process_count()
        if count == 1:
            yield from (min(start + self.step, self.plan.reps) for start in self._compute(starts))
            return
        per_round = count * _ROUND * max(map(int, cluster.gather(b"%d" % len(workers()))))
        for first in range(0, len(starts), per_round):
            batch = starts[first : first + per_round]
            computed = self._compute(batch[jax.process_index() :: count])
            mine = [a for s in computed for a in self._span(s)]
            for rank, message in enumerate(cluster.gather(cluster.pack(mine))):
                cluster.unpack(message, [a for s in batch[rank::count] for a in self._span(s)])
            yield min(batch[-1] + self.step, self.plan.reps)

    def _load(self, checkpoint: Checkpoint) -> int:
        done = 0
        for start, stop, data in checkpoint.blocks():
            if start < self.plan.reps:
                length = stop - start
                block = [np.empty((len(a), length, *a.shape[2:]), a.dtype) for a in self.stored]
                cluster.unpack(data, block)
                done = min(stop, self.plan.reps)
                for target, saved in zip(self._span(start, done), block, strict=True):
                    target[...] = saved[:, : done - start]
        if done and not self._reproduces(done):
            raise checkpoint.changed_results()
        return done

    def _probed(self, done: int) -> list[int]:
        """Return the blocks to run again: the first few, and those with each output's extremes,
        where a changed threshold would show."""
        count = min(done, max(self.step, min(_PROBED, int(_PROBED_SHARE * done))))
        starts = set(range(0, count, self.step))
        for saved in self._span(0, done)[:_PROBED_OUTPUTS]:
            others = (0, *range(2, saved.ndim))
            if saved.size and saved.dtype.kind != "c":
                highest, lowest = np.fmax.reduce(saved, others), np.fmin.reduce(saved, others)
                ends = highest.argmax(), lowest.argmin()
                starts |= {int(end) // self.step * self.step for end in ends}
        return sorted(starts)

    def _reproduces(self, done: int) -> bool:
        """Redo some saved replications. They can show a change that neither the description nor a
        trace does: one made across an upgrade, or inside a callback."""
        tolerance, starts = 1e-6 if self.x64 else 1e-2, self._probed(done)
        numbers = np.add.outer(starts, np.arange(self.step)).ravel()
        blocks = run_blocks(self.block, starts, self.x64)
        by_output = zip(*blocks, strict=True)
        again = [np.concatenate(leaves, 1)[:, numbers < done] for leaves in by_output]
        saved = [array[:, numbers[numbers < done]] for array in self.stored]
        # On another device an optimiser may now and then end on another peak, but a changed
        # threshold must be seen even if it moves one rare result.
        return all(
            (~np.isclose(new, old, tolerance, tolerance * 1e-3, equal_nan=True)).sum()
            <= (0.005 * len(np.unique(old)) if old.dtype.kind == "f" else 0)
            for new, old in zip(again, saved, strict=True)
        )

    def _trace(self) -> str | None:
        """Return a digest of all that one replication computes, if that involves a user's code."""
        with scope(self.x64):
            cells, shared = self.inputs(None)
            if not self._users_code and is_ours((self._job, jax.tree.structure((cells, shared)))):
                return None

            def one(seed: jax.Array, cells: Tree, shared: Tree) -> object:
                drawn = kernels.draw(self._shocks, (1, 1), self.plan.dtype, seed, seed[0])
                return kernels.apply_job(self._job, math.prod(self.shape), 1, *drawn, cells, shared)

            given = self.plan.seed, cells, shared
            traced = trace_in_this_precision(lambda: jax.jit(lambda *x: one(*x)).trace(*given))
            return hashlib.sha256(traced.lower().as_text().encode()).hexdigest()

    def _save(self, checkpoint: Checkpoint, saved: int, done: int) -> int:
        """Write what is new, and return how far the file reaches. While another program holds it
        the study goes on, and only its end waits."""
        each = sum(array[:, :1].nbytes for array in self.stored)
        most, last = max(checkpoints.MOST_BYTES // max(each, 1), 1), done == self.plan.reps
        try:
            while saved < done:
                stop = min(saved + most, done)
                data = cluster.pack(self._span(saved, stop))
                checkpoint.save(saved, stop, data, checkpoints.LOCK_TIMEOUT * last)
                saved = stop
        except checkpoints.LockedError:
            if last:
                warnings.warn(
                    f"The checkpoint {checkpoint.path} is locked by another program, so it has "
                    f"only the first {saved:,} replications. The result returned has all of them.",
                    stacklevel=6,
                )
        return saved

    def _resume(self, checkpoint: Checkpoint) -> int:
        """Read the file in the first process, and tell the others what was found."""
        if jax.process_count() == 1:
            return self._load(checkpoint)
        found: int | str = 0
        if jax.process_index() == 0:
            try:
                found = self._load(checkpoint)
            except ValueError as error:
                found = str(error)
        if isinstance(done := json.loads(cluster.gather(json.dumps(found).encode())[0]), str):
            raise ValueError(done)
        for start in range(0, done, 64 * self.step):
            span = self._span(start, min(start + 64 * self.step, done))
            packed = cluster.pack(span if jax.process_index() == 0 else [])
            cluster.unpack(cluster.gather(packed)[0], span)
        return int(done)

    def execute(self, identity: Callable[[], dict[str, object]]) -> R:
        """Return the outputs as (cells..., reps, ...). `identity` gives all that they depend on."""
        plan, checkpoint, done = self.plan, None, 0
        if plan.checkpoint is not None or jax.process_count() > 1:
            seed = str(int(plan.seed[0]) << 32 | int(plan.seed[1]))
            description = {name: describe(part) for name, part in identity().items()}
            description |= {"seed": seed, "dtype": plan.dtype, "outputs": self.outputs}
            request = json.dumps([description, plan.reps, self.step, plan.checkpoint is None])
            if len(set(cluster.gather(request.encode()))) > 1:
                raise ValueError(
                    "The processes asked for different studies. Give each the same arguments, seed "
                    "included, and the same kind of device; they share out the replications."
                )
            if plan.checkpoint is not None:
                checkpoint = Checkpoint(plan.checkpoint, description, self._trace())
                done = self._resume(checkpoint)
        saved = done
        with progress(plan.reps, "replications", done) as advance:
            for stop in self._finished(done):
                if checkpoint and jax.process_index() == 0:
                    saved = self._save(checkpoint, saved, stop)
                advance(stop - done)
                done = stop
        leaves = [a.reshape(self.shape + a.shape[1:]) for a in self.stored]
        return cast(R, jax.tree.unflatten(self.structure, leaves))
