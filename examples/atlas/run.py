"""The atlas: size, bias and coverage over everyday models. It fails if a target is missed.

python examples/atlas/run.py            # measure, then report; figures go to build/atlas/
python examples/atlas/run.py fit noisy  # measure those parts, and keep the others' saved figures
python examples/atlas/run.py --saved    # report on the saved figures
"""

import argparse
import collections
import multiprocessing
import os
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from tqdm import tqdm

import noisy
import report
import shocks
import stability
from designs import CLASSICAL, TESTS, Design, applies, every_design, further_designs, is_sampled
from trials import REMEDIES, measure, power

FOLDER = Path("build/atlas")
METHODS = (*TESTS, *CLASSICAL, "exact lr", "fit", "exact fit", "frequency", "confidence set")
PARTS = (*METHODS, "remedies", "power", "stability", "noisy", "shocks")
SETS = [
    Design("1-L", "constant", 240, memory="0.4"),
    Design("1-L", "constant", 240, "AR(1)", "0.4"),
    Design("1-L^4", "dummies", 240, memory="0.2"),
    Design("1-L^12", "dummies", 240, memory="0.2"),
    Design("cycle", "waves", 240, memory="1", past=True),
]
POWER = {
    "1-L": Design("1-L", "constant", 240),
    "1-L, AR(1)": Design("1-L", "constant", 240, "AR(1)"),
    "1-L^4": Design("1-L^4", "constant", 240),
    "seasonal(4)": Design("seasonal(4)", "constant", 240),
    "seasonal(12)": Design("seasonal(12)", "constant", 240),
}


def by_model(method: str) -> list[list[Design]]:
    """The sampled designs, in groups that share their compiled code."""
    groups = collections.defaultdict(list)
    for design in every_design():
        if applies(method, design) and is_sampled(method, design):
            groups[design.model, design.n].append(design)
    return list(groups.values())


def powers(method: str) -> list[dict]:
    return [
        {"method": method, "design": name, "power": power(method, design)}
        for name, design in POWER.items()
        if applies(method, design)
    ]


def _apply(job: tuple) -> list[dict]:
    return job[0](*job[1:])


def in_parallel(function: Callable[..., list[dict]], jobs: list[tuple]) -> pd.DataFrame:
    """Compiling uses one core, so there is a process for each."""
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), maxtasksperchild=20) as pool:
        done = pool.imap(_apply, [(function, *job) for job in jobs])
        return pd.DataFrame([row for rows in tqdm(done, total=len(jobs)) for row in rows])


def remedies(figures: pd.DataFrame) -> list[tuple]:
    """The remedies that the result names wherever it misses a target; and bootstraps of each other
    test's worst stationary designs, with a constant variance and without."""
    off = figures[figures.specified & report.is_off(figures)]
    chosen = [
        (row, remedy)
        for row in off[off.target].to_dict("records")
        for remedy in row["advice"].split()
        if remedy in REMEDIES
    ]
    others = off[off.method.isin(TESTS) & off.memory.isin(["0", "0.2", "0.4"]) & ~off.target]
    worst = others.loc[others.groupby(["method", others.noise == "GARCH"]).value.idxmax()]
    for row in worst.to_dict("records"):
        chosen.append((row, "pvalue='wild'" if row["noise"] == "GARCH" else "pvalue='simulated'"))
    groups = collections.defaultdict(dict)
    for row, remedy in chosen:
        design = Design(**{name: row[name] for name in Design._fields})
        groups[row["method"], design.model, design.n, remedy][design] = None
    return [(method, list(designs), remedy) for (method, *_, remedy), designs in groups.items()]


def saved(*parts: str) -> pd.DataFrame:
    text = {"memory": str, "noise": str}
    tables = [pd.read_csv(FOLDER / f"{part}.csv", dtype=text) for part in parts]
    return pd.concat(tables, ignore_index=True).fillna({"advice": ""})


def measured(part: str) -> pd.DataFrame:
    if part == "remedies":
        return in_parallel(measure, remedies(saved(*METHODS)))
    if part == "power":
        compared = [name for name in (*TESTS, "hegy", "dhf") if "," not in name]
        return in_parallel(powers, [(name,) for name in compared])
    if part == "stability":
        return in_parallel(stability.measure, [(name,) for name in stability.METHODS])
    if part == "noisy":
        return in_parallel(noisy.measure, noisy.JOBS)
    if part == "shocks":
        return in_parallel(shocks.measure, shocks.JOBS)
    jobs = [job for job in further_designs() if job[0] == part]
    if part == "confidence set":
        jobs += [(part, [design]) for design in SETS]
    elif part in (*TESTS, *CLASSICAL, "fit"):
        jobs += [(part, group) for group in by_model(part)]
    return in_parallel(measure, jobs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of: {'; '.join(PARTS)}")
    parser.add_argument("--saved", action="store_true", help="report on the saved figures")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()!r}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for part in () if options.saved else options.parts or PARTS:
        measured(part).to_csv(FOLDER / f"{part}.csv", index=False)
    if missing := [part for part in PARTS if not (FOLDER / f"{part}.csv").exists()]:
        sys.exit(f"The report needs these parts too: {'; '.join(missing)}.")
    figures = saved(*METHODS, "remedies")
    report.show(figures, saved("power"))
    report.picture(figures).savefig(FOLDER / "atlas.png", dpi=110)
    held = [part.verdict(saved(part.__name__)) for part in (stability, noisy, shocks)]
    return int(not (report.verdict(figures) and all(held)))


if __name__ == "__main__":
    sys.exit(main())
