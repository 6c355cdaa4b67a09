"""`auto` on 300 series of the M3 competition, beside R's auto.arima, ETS and Theta.

    JAXFRAC_DATA=folder python examples/selection/m3.py

The peers' errors are read from a file. If R's forecast package is installed, auto.arima is timed on
every fifth series. Our time is CPU time with an empty cache, for the fits and the forecasts.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfrac as jf

EVERY = 5
AUTO_ARIMA = """suppressMessages(library(forecast)); lines <- readLines(file("stdin"))
cat(sum(system.time(for (line in lines) {
  v <- as.numeric(strsplit(line, " ")[[1]])
  forecast(auto.arima(ts(v[-(1:2)], frequency = v[1])), v[2])
})[1:2]))"""


def scores(train: np.ndarray, test: np.ndarray, period: int, ahead: jf.Forecast) -> dict:
    """Errors are scaled by those of the seasonal naive forecast inside the sample."""
    scale = np.abs(train[period:] - train[:-period]).mean()
    outside = np.maximum(ahead.lower - test, 0) + np.maximum(test - ahead.upper, 0)
    return {
        "mase": np.abs(test - ahead.mean).mean() / scale,
        "covered80": np.mean(outside[0] == 0),
        "covered95": np.mean(outside[1] == 0),
        "msis95": np.mean(ahead.upper[1] - ahead.lower[1] + 40 * outside[1]) / scale,
    }


def auto_arima_seconds(series: list[tuple]) -> float | None:
    if not shutil.which("Rscript"):
        return None
    lines = [" ".join(map(str, [p, len(test), *train])) for train, test, p in series[::EVERY]]
    done = subprocess.run(
        ["Rscript", "-e", AUTO_ARIMA], input="\n".join(lines) + "\n", capture_output=True, text=True
    )
    return None if done.returncode else float(done.stdout) * len(series) / len(lines)


def main() -> int:
    if "JAXFRAC_DATA" not in os.environ:
        sys.exit("Set JAXFRAC_DATA to the folder that has m3_sample.csv; see docs/replication.md.")
    folder, os.environ["JAXFRAC_CACHE"] = Path(os.environ["JAXFRAC_DATA"]), "off"
    series = [
        (*(rows.value[rows.part == part].to_numpy(float) for part in ("train", "test")), period)
        for (_, period), rows in pd.read_csv(folder / "m3_sample.csv").groupby(["id", "period"])
    ]
    start = time.process_time()
    forecasts = [jf.auto(y, period).forecast(len(test), [0.8, 0.95]) for y, test, period in series]
    seconds = time.process_time() - start
    rows = [
        {"method": "jaxfrac", "period": each[2]} | scores(*each, ahead)
        for each, ahead in zip(series, forecasts, strict=True)
    ]
    table = pd.concat([pd.DataFrame(rows), pd.read_csv(folder / "m3_sample_peers.csv")])
    print(table.groupby(["period", "method"]).mean(numeric_only=True).round(3), end="\n\n")
    means = table.drop(columns="period").groupby("method").mean(numeric_only=True)
    print(means.round(3), f"\njaxfrac took {seconds:.0f} s.", sep="\n", flush=True)
    ours, theirs = means.loc["jaxfrac"], means.loc["auto.arima"]
    targets = {
        "a mean MASE no worse than auto.arima's": ours.mase <= theirs.mase,
        "an interval score no worse than its": ours.msis95 <= theirs.msis95,
        "95% intervals that cover at least 90%": ours.covered95 >= 0.9,
    }
    if (peer := auto_arima_seconds(series)) is not None:
        print(f"auto.arima would take {peer:.0f} s, {peer / seconds:.1f} times as long.")
        targets["a fifth of its time"] = 5 * seconds <= peer
    for target, met in targets.items():
        print(f"{'holds' if met else 'FAILS'}: {target}")
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
