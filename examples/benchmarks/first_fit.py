"""What a person waits for in a fresh process, beside statsmodels' SARIMAX.

    python examples/benchmarks/first_fit.py

The series is the logarithm of the 144 airline passengers, if JAXFRAC_DATA names the folder that
has them, and else a simulated one like it. Times are CPU seconds, with one BLAS thread because idle
ones count.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROUNDS = 5
PROCESS = """
import json, sys, time, warnings
import numpy as np
{imports}
warnings.simplefilter("ignore")
y, before = np.array(json.loads(sys.argv[1])), time.process_time()
for p, q in json.loads(sys.argv[2]):
    {fit}
print(json.dumps([time.process_time() - before, time.process_time()]))
"""
OURS = PROCESS.format(
    imports="from jaxfrac import ARMA, Model, fit",
    fit='fit(y, Model("(1-L)(1-L^12)", ARMA(p, q), "ct", seasons=12))',
)
SARIMAX = PROCESS.format(
    imports="from statsmodels.tsa.statespace.sarimax import SARIMAX",
    fit="SARIMAX(y, order=(p, 1, q), seasonal_order=(0, 1, 1, 12)).fit(disp=False)",
)
ONE, NINE = [(1, 1)], [(p, q) for p in range(3) for q in range(3)]


def series() -> list[float]:
    path = Path(os.environ.get("JAXFRAC_DATA", ".")) / "airline_passengers.csv"
    if path.exists():
        return np.log(pd.read_csv(path, index_col=0).iloc[:, 0]).tolist()
    import jaxfrac as jf

    print("The airline data was not found, so a simulated series stands in.")
    return jf.simulate("(1-L)(1-L^12)", jf.Params([0.65, 0.5], sigma2=1e-3), 144).tolist()


def seconds(code: str, y: list[float], orders: list[tuple[int, int]], cache: str) -> list[float]:
    """Those of the fits alone, and of the whole process."""
    settings = {"OPENBLAS_NUM_THREADS": "1", "XDG_CACHE_HOME": cache, "JAXFRAC_CACHE": "on"}
    command = [sys.executable, "-c", code, json.dumps(y), json.dumps(orders)]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def one_round(y: list[float]) -> list[dict]:
    rows = []
    for name, orders in ("one fit", ONE), ("nine orders", NINE):
        with tempfile.TemporaryDirectory() as cache:
            empty, theirs, later = (
                seconds(code, y, orders, cache) for code in (OURS, SARIMAX, OURS)
            )
        for state, ours in ("empty", empty), ("filled", later):
            for span, a, b in zip(("fits", "process"), ours, theirs, strict=True):
                times = {"jaxfrac": a, "SARIMAX": b, "ratio": a / b}
                rows.append({"job": name, "cache": state, "timed": span} | times)
    return rows


def main() -> None:
    y = series()
    table = pd.DataFrame([row for _ in range(ROUNDS) for row in one_round(y)])
    print(table.groupby(["job", "cache", "timed"], sort=False).median().round(2).to_string())


if __name__ == "__main__":
    main()
