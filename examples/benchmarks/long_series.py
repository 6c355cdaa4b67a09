"""Long and high-frequency series: each job in a fresh process, at its size and at ten times that;
Linux only.

    python examples/benchmarks/long_series.py

Times are CPU seconds, with the imports and an empty cache. The hourly series is Victoria's demand
for electricity if JAXFRAC_DATA names the folder that has it; the others are simulated.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfrac as jf

HOURLY = jf.Model("(1-L)(1-L^24)(1-L^168)", trend="ct", seasons=168)
# The length, the target in seconds, the process that is drawn, and the job.
JOBS = {
    "hourly fit": (26_304, 15, (HOURLY, [0.9, 0.3, 0.3]), lambda y: jf.fit(y, HOURLY)),
    "unknown cycle": (20_000, 15, (jf.cycle(period=365.25), 0.3), lambda y: jf.fit(y, jf.cycle())),
    "seasonal(52)": (1040, 5, (jf.seasonal(52), [0.3] * 27), lambda y: jf.fit(y, jf.seasonal(52))),
    "Canova-Hansen": (3000, 10, ("1-L", 0), lambda y: jf.canova_hansen_test(y, 365)),
    "HEGY": (100_000, 10, ("1-L^12", 1), lambda y: jf.hegy_test(y, 12, lags="aic")),
}


def measure(name: str, path: str) -> dict[str, float]:
    y, run = np.load(path), JOBS[name][-1]
    assert run(y).status == 0
    whole, memory = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    run(y)
    return {"process": whole, "again": time.process_time() - whole, "MB": memory}


def series(name: str, n: int) -> np.ndarray:
    path = Path(os.environ.get("JAXFRAC_DATA", ".")) / "vic_elec_hourly.csv"
    if name == "hourly fit" and n == JOBS[name][0] and path.exists():
        return pd.read_csv(path).demand.to_numpy()
    model, d = JOBS[name][2]
    return jf.simulate(model, jf.Params(d), n)


def in_fresh_process(name: str, n: int) -> dict[str, float]:
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAXFRAC_CACHE": "off"}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "y.npy"), series(name, n))
        command = [sys.executable, __file__, name, path]
        return json.loads(
            subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout
        )


def main() -> int:
    rows = {}
    for name, (n, target, *_) in JOBS.items():
        usual, longer = in_fresh_process(name, n), in_fresh_process(name, 10 * n)
        rows[name] = {"n": n, "target": target} | usual | {f"10n {k}": v for k, v in longer.items()}
    table = pd.DataFrame(rows).T
    print(table.round(2).to_string())
    return int(((table.process > table.target) | (table.MB > 2000)).any())


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        sys.exit(main())
