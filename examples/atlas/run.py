"""The atlas: size, bias and coverage over everyday models. It fails if a target is missed.

python examples/atlas/run.py           # measure, then report; figures go to build/atlas.csv
python examples/atlas/run.py --saved   # report on the saved figures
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

import report
import stability
from designs import CLASSICAL, TESTS, Design, applies, every_design, further_designs, is_sampled
from trials import measure, power

SETS = [
    Design("1-L", "constant", 240, memory="0.4"),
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
    """Bootstraps of each test's worst stationary designs: with a constant variance, and without."""
    sizes = figures[figures.method.isin(TESTS) & figures.specified & report.is_off(figures)]
    sizes = sizes[sizes.memory.isin(["0", "0.2", "0.4"]) & (sizes.method != "lm")]
    worst = sizes.loc[sizes.groupby(["method", sizes.noise == "GARCH"]).value.idxmax()]
    return [
        (
            row["method"],
            [Design(**{name: row[name] for name in Design._fields})],
            "wild" if row["noise"] == "GARCH" else "simulated",
        )
        for row in worst.to_dict("records")
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--saved", action="store_true", help="report on the saved figures")
    folder = Path("build")
    if not parser.parse_args().saved:
        folder.mkdir(exist_ok=True)
        jobs = [(name, group) for name in (*TESTS, *CLASSICAL, "fit") for group in by_model(name)]
        jobs += further_designs()
        figures = in_parallel(measure, [("confidence set", [design]) for design in SETS] + jobs)
        figures.to_csv(folder / "atlas.csv", index=False)
        figures = pd.concat([figures, in_parallel(measure, remedies(figures))])
        figures.to_csv(folder / "atlas.csv", index=False)
        compared = [(name,) for name in (*TESTS, "hegy", "dhf") if "," not in name]
        in_parallel(powers, compared).to_csv(folder / "atlas_power.csv", index=False)
        asked = in_parallel(stability.measure, [(name,) for name in stability.METHODS])
        asked.to_csv(folder / "atlas_stability.csv", index=False)
    figures = pd.read_csv(folder / "atlas.csv", dtype={"memory": str}).fillna({"advice": ""})
    report.show(figures, pd.read_csv(folder / "atlas_power.csv"))
    report.picture(figures).savefig(folder / "atlas.png", dpi=110)
    real = stability.verdict(pd.read_csv(folder / "atlas_stability.csv", dtype={"memory": str}))
    return int(not (report.verdict(figures) and real))


if __name__ == "__main__":
    sys.exit(main())
