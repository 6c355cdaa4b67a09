"""Run a quick part of the tests with the lowest declared versions, and with the newest.

    python tests/versions.py [lowest] [newest]

Each gets a virtual environment of its own, and they run side by side. The newest libraries may need
a later Python than this one; NEWEST_PYTHON names it.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The extras whose interfaces the package itself calls.
OPTIONAL = ("cftime", "dask", "matplotlib", "openpyxl", "polars", "pyarrow", "xarray")
TOOLS = ("pytest", "statsmodels")
QUICK = (
    "tests/data/test_calendars.py",
    "tests/data/test_labels.py",
    "tests/data/test_tables.py",
    "tests/reader/test_reader.py",
    "tests/runtime/test_disk_cache.py::test_a_spoilt_file_is_compiled_again",
    "tests/estimation/test_intervals.py::test_with_nothing_else_to_estimate_they_are_a_regressions",
)


def requirements(lowest: bool) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [r for r in project["optional-dependencies"]["dev"] if r.startswith(OPTIONAL)]
    declared = [r.replace(",distributed", "") for r in (*project["dependencies"], *extras)]
    return [r.replace(">=", "==") if lowest else r for r in declared] + list(TOOLS)


def passes(which: str) -> bool:
    python = sys.executable if which == "lowest" else os.environ.get("NEWEST_PYTHON")
    with tempfile.TemporaryDirectory() as folder:
        own = str(Path(folder) / ("Scripts" if os.name == "nt" else "bin") / "python")
        install = [own, "-m", "pip", "install", "--quiet", "--no-compile"]
        steps = [
            [python or sys.executable, "-m", "venv", folder],
            [*install, "--editable", ".", *requirements(which == "lowest")],
            [own, "-m", "pip", "freeze", "--exclude-editable"],
            [own, "-m", "pytest", "-q", "-p", "no:cacheprovider", *QUICK],
        ]
        shown = [f"== {which}"]
        for step in steps:
            done = subprocess.run(step, cwd=ROOT, capture_output=True, text=True)
            if "freeze" in step:
                shown += re.findall(r"(?m)^(?:jax|numpy|pandas|narwhals|polars)==.*", done.stdout)
            elif done.returncode or "pytest" in step:
                shown += [done.stdout, done.stderr]
            if done.returncode:
                break
    print(*shown, sep="\n", flush=True)
    return not done.returncode


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        sys.exit(int(not all(list(pool.map(passes, sys.argv[1:] or ["lowest", "newest"])))))
