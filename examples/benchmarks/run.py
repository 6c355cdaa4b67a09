"""Time jaxfrac beside NumPy, SciPy and other packages. Run it on an otherwise idle machine."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from jobs import JOBS

IMPORT = "import jax, pandas"
WHOLE_TEST = """import numpy as np, pandas as pd, jaxfrac as jf
y = pd.Series(np.sin(np.arange(120.0) ** 2).cumsum())
print(jf.robinson_test(y, jf.seasonal(4), [1, 0, 0]))"""


def measure(*arguments: str, one_core: bool = False) -> dict[str, Any]:
    def pin() -> None:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    command = [sys.executable, Path(__file__).with_name("measure.py"), *arguments]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, check=True, preexec_fn=pin if one_core else None
    )
    return json.loads(done.stdout)


def process_seconds(code: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def waiting() -> dict[str, float]:
    rounds = []
    for _ in range(5):
        unit = process_seconds(IMPORT)
        ratios = {"a whole process with one test": process_seconds(WHOLE_TEST)}
        ratios |= {
            f"the first {name}": measure("first_call", name)["s"]
            for name in ("fit", "confidence_set")
        }
        rounds.append(
            {f"{IMPORT}, s": unit}
            | {f"{name} / that import": s / unit for name, s in ratios.items()}
        )
    return {name: statistics.median(row[name] for row in rounds) for name in rounds[0]}


def main() -> int:
    # A first call is timed as a newcomer meets it.
    os.environ["JAXFRAC_CACHE"] = "off"
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, JAX {version('jax')}, NumPy "
        f"{version('numpy')}"
    )
    rows = {}
    for name in JOBS:
        rows[name] = measure("job", name)
        if len(name) == 1 and hasattr(os, "sched_setaffinity"):
            rows[name]["one-core ratio"] = measure("job", name, one_core=True)["ratio"]
    table = pd.DataFrame(rows).T.infer_objects()
    print(
        table.drop(columns="agrees").to_string(float_format="{:.3g}".format, na_rep=""), flush=True
    )
    others = ("fracdiff", "one_test", "windows", "scaling", "peak", "float32")
    for figures in waiting(), *map(measure, others):
        for name, value in figures.items():
            print(f"{value:10.3g}  {name}", flush=True)
    return int(not table["agrees"].all())


if __name__ == "__main__":
    sys.exit(main())
