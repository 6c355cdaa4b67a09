"""The exact likelihood's fit of one d, beside R's arfima if that is installed."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxfrac as jf
from measure import peak_megabytes, seconds

ARFIMA = """suppressMessages(library(arfima)); y <- scan(commandArgs(TRUE), quiet = TRUE)
cat(system.time(f <- arfima(y, numeach = c(1, 1), quiet = TRUE))[[3]], f$modes[[1]]$dfrac)"""


def series(n: int) -> np.ndarray:
    return jf.simulate("1-L", jf.Params(0.3), n, stationary=True)


def ours(n: int) -> dict[str, float]:
    """In a process of its own."""
    y, start = series(n), time.perf_counter()
    (d,) = jf.fit(y, "1-L", "exact").params.d
    first = time.perf_counter() - start
    warm = seconds(lambda: jf.fit(y, "1-L", "exact"))
    return {"d": d, "first s": first, "warm s": warm, "peak MB": peak_megabytes()}


def with_gaps() -> dict[str, float]:
    y = series(20_000)
    y[np.random.default_rng(0).choice(np.arange(1, 19_999), 1000, replace=False)] = np.nan
    test = seconds(lambda: jf.lm_test(y, "1-L", 0.3))
    return {
        "lm_test s": test,
        "fit s": seconds(lambda: jf.fit(y, "1-L")),
        "peak MB": peak_megabytes(),
    }


def arfima(n: int) -> dict[str, float]:
    if not shutil.which("Rscript") or n > 20_000:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "y.txt", series(n))
        done = subprocess.run(["Rscript", "-e", ARFIMA, path], capture_output=True, text=True)
    return (
        {}
        if done.returncode
        else dict(zip(("arfima s", "arfima d"), map(float, done.stdout.split()), strict=True))
    )


def main() -> None:
    for n in 5000, 20_000, 100_000:
        done = subprocess.run(
            [sys.executable, __file__, str(n)], stdout=subprocess.PIPE, check=True
        )
        figures = json.loads(done.stdout) | arfima(n)
        if "arfima s" in figures:
            figures["speed-up"] = figures["arfima s"] / figures["warm s"]
        print(
            f"n = {n:,}:",
            ", ".join(f"{name} {value:.4g}" for name, value in figures.items()),
            flush=True,
        )
    print("1,000 gaps in 20,000:", ", ".join(f"{k} {v:.4g}" for k, v in with_gaps().items()))


if __name__ == "__main__":
    print(json.dumps(ours(int(sys.argv[1])))) if sys.argv[1:] else main()
