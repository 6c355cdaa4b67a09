"""Long work as blocks, spread over every core and device."""

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, cast

import jax

from jaxfrac.runtime.precision import scope

T = TypeVar("T")

# Observations in one vmap: on a CPU few enough that the FFT buffers stay in cache.
_CPU_BLOCK = 2**14
_ACCELERATOR_BLOCK = 2**22
_QUIET_SECONDS = 2.0


def usable_devices() -> list[jax.Device]:
    """Every local device, unless the caller has chosen a default one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def workers() -> list[jax.Device]:
    """The device of each worker thread: a thread per core on CPUs, two per accelerator."""
    devices = usable_devices()
    if devices[0].platform != "cpu":
        return devices * 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return list(itertools.islice(itertools.cycle(devices), max(cores or 1, len(devices))))


def round_up(count: int) -> int:
    """The next power of two. Rounded shapes let similar requests share a compilation."""
    return 1 << (count - 1).bit_length()


def block_size(cost: int, total: int) -> int:
    """How many of `total` items, each worth `cost` observations, to put under one vmap."""
    budget = _CPU_BLOCK if workers()[0].platform == "cpu" else _ACCELERATOR_BLOCK
    return min(round_up(budget // max(cost, 1) + 1) // 2 or 1, round_up(total))


def run_blocks(
    task: Callable[[int, jax.Device | None], T], starts: Sequence[int], x64: bool = True
) -> Iterator[T]:
    """Yield `task(start, device)` in order, with a bounded number of blocks in flight.

    Threads suffice, because compiled code releases the interpreter lock; and unlike extra CPU
    devices they need no setting before JAX starts.
    """
    devices = workers()
    # Placing inputs costs time, and is needless when all would go to the default device.
    places = [None] if set(devices) == {jax.local_devices()[0]} else devices

    def run(number: int) -> T:
        with scope(x64):
            return cast(T, jax.device_get(task(starts[number], places[number % len(places)])))

    if len(starts) <= 1 or len(devices) == 1:
        yield from map(run, range(len(starts)))
        return
    pool = ThreadPoolExecutor(len(devices))
    pending: deque[Future[T]] = deque()
    try:
        for number in range(len(starts)):
            pending.append(pool.submit(run, number))
            if len(pending) > 2 * len(devices):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def progress(total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """A function to report finished work to. A bar appears if a person is left waiting."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or jax.process_index() != 0:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False) as bar:
        yield bar.update


def _memory() -> float:
    limits = [2.0**40]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS))
        limits += [cap for cap in caps if cap > 0]
    try:
        with open("/sys/fs/cgroup/memory.max") as container:
            limits.append(int(container.read()))
    except (OSError, ValueError):
        pass
    return min(limits)


def check_storable(size: float, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that would take more than half of this machine's memory."""
    if size > 2**28 and size > _memory() / 2:
        raise ValueError(
            f"Storing {what} takes {size / 1e9:,.1f} GB, more than half of this machine's "
            f"{_memory() / 1e9:,.1f} GB of memory. {remedy}"
        )
