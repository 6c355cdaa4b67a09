import gc
import os
from contextlib import contextmanager
from pathlib import Path

import jax
import pandas as pd
import pytest

from jaxfrac.runtime import compiling

# JAX's caches grow through the run, and the collector would keep walking them while JAX traces.
gc.set_threshold(100_000, 50, 1000)


@pytest.fixture
def nothing_compiled(monkeypatch):
    """Start with no compiled code in memory or on disk."""
    compiling.accepted_options(compiling._QUICK)
    monkeypatch.setenv("JAXFRAC_CACHE", "off")
    monkeypatch.setattr(compiling, "_SHARED", compiling._Programs())


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXFRAC_DATA"):
        pytest.skip("needs real series: set JAXFRAC_DATA to their folder (docs/replication.md)")
    return Path(os.environ["JAXFRAC_DATA"])


@pytest.fixture(scope="session")
def real(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv", index_col=0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def compilations():
    """A context that yields a list with an entry for each compilation inside it."""
    listening = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            for seen in listening:
                seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)

    @contextmanager
    def counting():
        listening.append(seen := [])
        yield seen
        listening.pop()

    return counting
