"""Every test on the same draws, with default options: its size at 5% when each d is 1, and its
size-adjusted power when each is 0.8."""

import itertools

import numpy as np
import pandas as pd

import jaxfrac as jf
from common import Replication, show

# Each filter has the number of seasons that its dummies are for.
FILTERS = {
    "1-L": ("1-L", None),
    "1-L^4": ("1-L^4", 4),
    "quarterly": (jf.seasonal(4), 4),
    "monthly": (jf.seasonal(12), 12),
}
DESIGNS = ("constant", "trend", "AR(1)", "GARCH")


def hegy(y, model, d):
    result = jf.hegy_test(y, 4, model.trend, bool(model.seasons), model.noise.size)
    return result.statistics[-1], result.pvalues[-1]


def dhf(y, model, d):
    result = jf.dhf_test(y, 4, model.trend, bool(model.seasons), model.noise.size)
    return -result.statistics[0], result.pvalues[0]


TESTS = {
    "robinson": (jf.robinson_test, FILTERS),
    "lm": (jf.lm_test, FILTERS),
    "lr": (jf.lr_test, ["1-L", "1-L^4", "quarterly"]),
    "regression": (jf.regression_test, FILTERS),
    "wald": (jf.efficient_wald_test, ["1-L", "1-L^4"]),
    "fdf": (jf.fdf_test, ["1-L"]),
    "hegy": (hegy, ["1-L^4"]),
    "dhf": (dhf, ["1-L^4"]),
}

# The worst cases of each kind, with the p-value that their results advise.
REMEDIES = [
    ("regression", "monthly", "trend", 100, "wild"),
    ("wald", "1-L", "trend", 100, "simulated"),
    ("lr", "1-L", "trend", 100, "simulated"),
    ("robinson", "monthly", "GARCH", 500, "wild"),
    ("fdf", "1-L", "GARCH", 500, "wild"),
]


def setting(name, design):
    """The model, its noise parameters and the shocks."""
    f, seasons = FILTERS[name]
    terms = ("ct", seasons) if design == "trend" else ("c", None)
    model = jf.Model(f, jf.ARMA(1) if design == "AR(1)" else None, *terms)
    return model, [0.5] * model.noise.size, jf.GARCH(0.15, 0.8) if design == "GARCH" else "normal"


def study(label, name, design, n, true=(1, 0.8), **options):
    model, noise, shocks = setting(name, design)
    null = np.ones(len(model.filter))
    truth = jf.Params(np.outer(true, null), noise)
    return jf.monte_carlo(TESTS[label][0], model, null, truth, n=n, innovations=shocks, **options)


def advises(label, name, design, n):
    """Whether the test's own result points to a finite-sample p-value for this reason."""
    model, noise, _ = setting(name, design)
    null = np.ones(len(model.filter))
    result = TESTS[label][0](jf.simulate(model, jf.Params(null, noise), n), model, null)
    text = " ".join(str(result).split())
    return "pvalue='wild'" in text if design == "GARCH" else "Use pvalue=" in text


def main():
    run, rows = Replication(__doc__), []
    cases = itertools.product(FILTERS, DESIGNS, (48, 100, 240, 500))
    for name, design, n in [("monthly", "constant", 100)] if run.quick else cases:
        for label in (label for label, (_, filters) in TESTS.items() if name in filters):
            found = study(label, name, design, n, reps=1000 if run.quick else 4000)
            size, power = found.rejection_rate()[0], found.size_adjusted_power()[1]
            rows.append((label, name, design, n, 100 * size, 100 * power, found.failures.sum()))
    keys = ["filter", "design", "n"]
    table = pd.DataFrame(rows, columns=["test", *keys, "size", "power", "failures"])
    for quantity in "size", "power":
        wide = table.pivot(index=keys, columns="test", values=quantity)
        show(f"{quantity.capitalize()}, in percent", wide.reset_index(), 1)

    off = table[(table.n >= 100) & ~table["size"].between(2, 8)]
    show("Sizes outside 2-8% at n >= 100", off, 1)
    silent = [case for case in off.iloc[:, :4].itertuples(index=False) if not advises(*case)]
    run.check(not silent, f"each of these {len(off)} results advises a finite-sample p-value")
    run.check(not table.failures.any(), "no replication failed")
    for *case, pvalue in [] if run.quick else REMEDIES:
        found = study(*case, true=[1], reps=2000, pvalue=pvalue, pvalue_reps=39)
        size = 100 * found.rejection_rate()[0]
        run.check(2 <= size <= 8, f"{case} with pvalue={pvalue!r} has a size of {size:.1f}%")
    run.finish()


if __name__ == "__main__":
    main()
