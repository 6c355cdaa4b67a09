"""Measurements that each need a fresh process. `run.py` starts them, and each prints JSON."""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import pandas as pd
from scipy import stats

import baselines
import jaxfrac as jf

ROUNDS = 5
FRACDIFF = """library(fracdiff); y <- as.matrix(read.table(commandArgs(TRUE)))
cat(system.time(for (i in seq_len(nrow(y))) suppressWarnings(fracdiff(y[i, ], nar = 1)))[[3]])"""


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turns(*functions: Callable[[], Any], rounds: int = ROUNDS) -> list[float]:
    """Median warm times. Taking turns spreads a change in the machine's load over all of them."""
    for function in functions:
        function()
    return np.median([[seconds(f) for f in functions] for _ in range(rounds)], axis=0).tolist()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def job(name: str) -> dict[str, Any]:
    try:
        ours, baseline, agree = jobs.JOBS[name]()
    except ImportError as error:
        return {"agreement": f"skipped: {error}", "agrees": True}
    first, memory = seconds(ours), peak_megabytes()
    verdict, agrees = agree(ours(), baseline())
    warm, theirs = in_turns(ours, baseline, rounds=3 if name == "D" else ROUNDS)
    times = {"baseline s": theirs, "warm s": warm, "ratio": theirs / warm, "first s": first}
    return times | {"peak MB": memory, "agreement": verdict, "agrees": bool(agrees)}


def fracdiff() -> dict[str, float]:
    if not shutil.which("Rscript"):
        return {}
    ours, times = jobs.job_d().ours, []
    ours()
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "y.txt", baselines.fit_input())
        for _ in range(3):
            done = subprocess.run(["Rscript", "-e", FRACDIFF, path], capture_output=True, text=True)
            if done.returncode:
                return {}
            times.append([float(done.stdout), seconds(ours)])
    theirs, warm = np.median(times, axis=0)
    return {"R fracdiff on job D, s": theirs, "R fracdiff / ours": theirs / warm}


def one_test() -> dict[str, float]:
    y = baselines.grid_input(120)
    dated = pd.Series(y, pd.period_range("1990Q1", periods=120, freq="Q"))
    model, d = jf.Model(jobs.QUARTERLY), [1, 0.5, 0.5]

    def plain() -> float:
        j, columns = np.arange(1, 120), np.stack([y, np.ones(120)])
        for memory, sign, step in zip(d, (1, -1, -1), (1, 1, 2), strict=True):
            weights = np.zeros(120)
            weights[::step] = np.r_[1, np.cumprod(sign * (j - 1 - memory) / j)][: 120 // step]
            columns = baselines.convolve(columns, weights)
        u, z = columns
        return stats.chi2.sf(
            baselines.quarterly_statistic(120)((u - z * (u @ z) / (z @ z))[None])[0], 3
        )

    np.testing.assert_allclose(jf.robinson_test(dated, model, d).pvalue, plain())
    ours, theirs = in_turns(lambda: jf.robinson_test(dated, model, d), plain, rounds=1000)
    return {"one warm test, ms": 1e3 * ours, "one warm test / NumPy": ours / theirs}


def first_call(name: str) -> dict[str, float]:
    y = baselines.grid_input(120)
    return {"s": seconds(lambda: getattr(jf, name)(y, "1-L"))}


def windows() -> dict[str, float]:
    y = baselines.grid_input(300)
    jf.robinson_test(y, "1-L", 1)

    def loop(lengths: range) -> float:
        return seconds(lambda: [jf.robinson_test(y[:n], "1-L^4", 1) for n in lengths])

    first, rest = loop(range(100, 101)), loop(range(101, 300))
    return {"200 expanding windows / the first": (first + rest) / first}


def scaling() -> dict[str, float]:
    y, grid = np.random.default_rng(0).standard_normal(10**6).cumsum(), baselines.grid_input()
    pairs = {
        "n from 100,000 to 1,000,000": [
            lambda n=n: jf.robinson_test(y[:n], jobs.QUARTERLY, [1, 0, 0]) for n in (10**5, 10**6)
        ],
        "ten times the replications": [lambda r=r: jobs.robinson_power(r) for r in (10**4, 10**5)],
        "ten times the grid": [
            lambda k=k: jobs.robinson_grid(grid, (k, 41, 41)) for k in (41, 410)
        ],
    }
    times = {name: in_turns(*pair, rounds=3) for name, pair in pairs.items()}
    return {f"growth in time, {name}": large / small for name, (small, large) in times.items()}


def peak() -> dict[str, float]:
    """Job A's work, counted as one real FFT of length 2n and one of n for each statistic at
    2.5 n log2(n) operations each, against a large float64 matrix product on every core."""
    matrix = np.random.default_rng(0).standard_normal((3000, 3000))
    study = in_turns(jobs.robinson_power)[0]
    rate = 2 * 3000**3 / in_turns(lambda: matrix @ matrix)[0]
    useful = 270_000 * sum(2.5 * n * np.log2(n) for n in (480, 240))
    return {
        "matrix-product peak, GFLOP/s": rate / 1e9,
        "job A's FFT rate / that peak": useful / study / rate,
        "job A / one 240 x 240 product a statistic at that peak": study
        / (270_000 * 2 * 240**2 / rate),
    }


def float32() -> dict[str, float]:
    errors = {}
    for name, run in ("A", jobs.robinson_power), ("B", jobs.regression_power):
        single, double = run(dtype="float32"), run()
        errors[f"float32, job {name}: largest error in a p-value"] = np.nanmax(
            np.abs(single.pvalues - double.pvalues)
        )
        errors[f"float32, job {name}: largest error in a rate"] = np.abs(
            single.rejection_rate() - double.rejection_rate()
        ).max()
        errors[f"float32, job {name}: failures"] = float(single.failures.sum())
    return errors


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
