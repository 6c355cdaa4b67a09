"""JAX does not survive a fork: the child has none of its threads, and waits for them for ever."""

import contextlib
import multiprocessing
import os
import time
from pathlib import Path

import jax

# The process in which JAX was first found to work.
_started_in: list[int] = []


def _has_xla_threads(process: int) -> bool:
    """Return whether a process has XLA's threads. Only Linux shows the names of threads."""
    names = []
    for path in Path(f"/proc/{process}/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            names.append(path.read_text())
    return any("XLA" in name for name in names)


def _lost_its_threads() -> bool:
    """Detect a worker whose parent used JAX but not this package. Starting JAX starts its threads,
    so a worker that still lacks them has inherited a JAX that was already started."""
    if multiprocessing.parent_process() is None or not _has_xla_threads(os.getppid()):
        return False
    jax.local_devices()
    # A new thread takes a moment to name itself.
    for _ in range(20):
        if _has_xla_threads(os.getpid()):
            return False
        time.sleep(0.05)
    return True


def refuse_forked_process() -> None:
    """Raise where going on would hang."""
    if not _started_in and not _lost_its_threads():
        _started_in.append(os.getpid())
    if os.getpid() not in _started_in:
        raise RuntimeError(
            "This process was forked from one that had started JAX, which cannot run here. Spawn "
            "the workers, as with multiprocessing.get_context('spawn').Pool(); or pass all the "
            "series in one call, which already uses every core."
        )
