"""What the tests and the package's doctests share."""

import os
import shutil
import tempfile


def pytest_configure(config):
    """Workers and their subprocesses share compiled code, but not with the user or a later run."""
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxfrac-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
