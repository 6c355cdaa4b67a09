"""The part of the atlas that asks whether memory is real: size under true memory, and power.

python examples/atlas/stability.py
"""

import sys
import zlib

import numpy as np
import pandas as pd
from scipy import linalg

import jaxfrac as jf
from designs import FILTERS, Design
from trials import MARGIN

TARGET = (3.0, 7.0)
SHIFTS_EXPECTED = 5
# Each method with its remedy, and the noise that the remedy is for.
MENDS = {"qu_test, prewhiten": ("AR(1)",), "find_breaks, robust": ("t(5)", "GARCH")}


def rejections(method: str, y: np.ndarray, design: Design) -> np.ndarray:
    """One for each series that rejects at 5%, or in which a break is found; NaN if it failed."""
    model, seasons = design.model, FILTERS[design.filter][1]
    method, _, remedy = method.partition(", ")
    options = {remedy: True} if remedy else {}
    if method == "find_breaks":
        return (
            jf.find_breaks(y, model, **options)
            .candidates.groupby("series")
            .breaks.first()
            .to_numpy()
            > 0
        )
    if method == "qu_test":
        frequency = {"1-L": 0, "cycle": 2 * np.pi / 11}.get(
            design.filter, 2 * np.pi / (seasons or 1)
        )
        pvalue = jf.qu_test(y, frequency=frequency, seasons=seasons, **options).pvalue
    elif method == "tam_reinsel_test":
        pvalue = jf.tam_reinsel_test(y, seasons or 4, model.trend, lags=model.noise.size).pvalue
    else:
        pvalue = jf.memory_break_test(y, model).pvalue
    return np.where(np.isnan(pvalue), np.nan, pvalue <= 0.05)


def rival(story: str, design: Design, reps: int) -> np.ndarray:
    """White noise about a mean that moves, at the design's first pole; or memory that changes."""
    chance, n = np.random.default_rng(zlib.crc32(repr((story, design)).encode())), design.n
    shocks, time = chance.standard_normal((reps, n)), np.arange(n)
    if story == "d from 0.1 to 0.4":
        early, late = (
            linalg.toeplitz(design.model.filter.coefficients(d, n), 0 * time) for d in (0.1, 0.4)
        )
        whitening = np.vstack([early[: n // 2], late[n // 2 :]])
        return linalg.solve_triangular(whitening, shocks.T, lower=True).T
    if story == "smooth trend":
        mean = np.cos(3 * np.pi * time / n) / 2
    else:
        jumps = chance.standard_normal((reps, n)) * (chance.random((reps, n)) < SHIFTS_EXPECTED / n)
        mean = jumps.cumsum(1)
    seasons = FILTERS[design.filter][1]
    return shocks + mean * (np.sqrt(2) * np.cos(2 * np.pi * time / seasons) if seasons else 1)


def null_designs(method: str) -> list[Design]:
    """True memory, with a past. Tam and Reinsel's null is no memory at all."""
    if method == "tam_reinsel_test":
        kinds = ("1-L^4", "dummies", "white"), ("1-L^12", "trend, dummies", "white")
        kinds += ("1-L^4", "dummies", "AR(1)"), ("1-L^4", "dummies", "GARCH")
        return [Design(name, terms, 500, noise, "0") for name, terms, noise in kinds]
    kinds = [("1-L", "constant", n, "white") for n in (500, 2000)]
    kinds += [("1-L", "constant", 500, noise) for noise in ("t(5)", "GARCH", "AR(1)")]
    if method.startswith("find_breaks"):
        kinds = [kinds[0], *kinds[2:], ("1-L", "trend", 500, "white")]
    else:
        kinds += [("1-L^4", "dummies", 500, "white"), ("cycle", "waves", 500, "white")]
        kinds += [("1-L^12", "dummies", 500, "white")]
    if method == "memory_break_test":
        kinds += [("(1-L)(1-L^12)", "trend, dummies", 500, "white")]
    return [Design(*kind, d, past=True) for kind in kinds for d in ("0.2", "0.4")]


def measure(method: str) -> list[dict]:
    searches = method.startswith("find_breaks")
    reps, rows = 400 if searches else 2000, []
    cases = [("null", design, design.draw(reps)) for design in null_designs(method)]
    plain, seasonal = Design("1-L", "constant", 500), Design("1-L^4", "dummies", 500)
    for design in [plain] + [seasonal] * (not searches):
        stories = "random shifts", "smooth trend", "d from 0.1 to 0.4"
        cases += [(story, design, rival(story, design, reps // 2)) for story in stories]
    for story, design, y in cases:
        hits = rejections(method, y, design)
        row = {"method": method, "truth": story, **design._asdict(), "rate": 100 * np.nanmean(hits)}
        rows.append(
            row | {"failed": 100 * np.isnan(hits).mean(), "stderr": 100 * np.sqrt(0.0475 / reps)}
        )
    return rows


def verdict(figures: pd.DataFrame) -> bool:
    """Print the figures, and whether the sizes meet their target: every method's with white
    noise, and each remedy's with the noise that it is for."""
    columns = ["method", "truth", "filter", "terms", "n", "noise", "memory", "rate", "failed"]
    null = figures.truth == "null"
    print(
        figures.assign(memory=figures.memory.where(null, ""))[columns]
        .round(1)
        .to_string(index=False)
    )
    mends = [
        noise in MENDS.get(method, ()) for method, noise in figures[["method", "noise"]].values
    ]
    judged = figures[null & ((figures.noise == "white") | mends)]
    # A search has no nominal size, and a remedy may err on the safe side.
    lowest = np.where(
        judged.method.str.startswith("find") | (judged.noise != "white"), 0, TARGET[0]
    )
    missed = np.maximum(lowest - judged.rate, judged.rate - TARGET[1]) >= MARGIN * judged.stderr
    print(f"\n{'FAILS' if missed.any() else 'holds'}: a size of 3 to 7% under true memory")
    return not missed.any()


METHODS = (*MENDS, "qu_test", "memory_break_test", "tam_reinsel_test", "find_breaks")

if __name__ == "__main__":
    chosen = sys.argv[1:] or METHODS
    sys.exit(int(not verdict(pd.DataFrame([row for name in chosen for row in measure(name)]))))
