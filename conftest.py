"""What the tests and the package's doctests share."""

import os
import shutil
import tempfile

import pytest

from jaxfrac.runtime import compiling


def pytest_configure(config):
    """Workers and their subprocesses share compiled code, but not with the user or a later run."""
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxfrac-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Most tests wait far longer for optimised code than it saves them. Those marked `optimised`,
    and every subprocess, compile as the package does."""
    if not request.node.get_closest_marker("optimised"):
        monkeypatch.setattr(compiling, "_THOROUGH", compiling._QUICK)
