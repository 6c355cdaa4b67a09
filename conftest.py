"""What the tests and the package's doctests share."""

import os
import shutil
import tempfile

import jax
import pytest

from jaxfrac.runtime import compiling

_QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_optimization_level=0",
)


def pytest_configure(config):
    """Workers and their subprocesses share compiled code, but not with the user or a later run."""
    # Most of the suite's time is compilation. These shorten it for the tests' own uses of jit; an
    # XLA that lacks a flag would abort, hence the version check.
    if jax.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK_FLAGS))
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxfrac-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Most tests wait far longer for optimised code than it saves them. Those marked `optimised`,
    and every subprocess, compile as the package does."""
    if not request.node.get_closest_marker("optimised"):
        monkeypatch.setattr(compiling, "_THOROUGH", compiling._QUICK)
