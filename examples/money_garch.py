"""The growth of US money has seasonal memory, and a volatility that changes.

    JAXFRAC_DATA=folder python examples/money_garch.py [replications]

With a number of replications it also checks the intervals, by simulating from the fitted model.
"""

import os
import sys
from pathlib import Path

import numpy as np

import jaxfrac as jf

SHOCKS = jf.GARCH(density=jf.StudentT())
MODEL = jf.Model("(1-L)(1-L^3)(1-L^12)", jf.ARMA(1), seasons=12, density=SHOCKS)


def of_interest(params):
    memory = {f"d[{name}]": params.d[i] for i, name in enumerate(MODEL.filter.names)}
    _, alpha, beta, df = params.density
    return memory | {"alpha": alpha, "beta": beta, "df": df}


def check(fitted, reps):
    """Print how often the intervals hold the truth, when that is the fitted model."""
    y = jf.simulate(MODEL, fitted.params, int(fitted.nobs), reps)
    found, truth = jf.fit(y, MODEL).interval(of_interest), list(of_interest(fitted.params).values())
    covered = ((found.pieces[..., 0] <= truth) & (truth <= found.pieces[..., 1])).any(1).mean(0)
    print(
        f"\nCoverage of 95% intervals, with a standard error of {100 * (0.0475 / reps) ** 0.5:.1f}:"
    )
    print(
        ", ".join(
            f"{name} {100 * rate:.1f}" for name, rate in zip(found.names, covered, strict=True)
        )
    )


if "JAXFRAC_DATA" not in os.environ:
    sys.exit("This needs us_money.csv: set JAXFRAC_DATA to its folder (docs/replication.md).")
money = jf.read_series(Path(os.environ["JAXFRAC_DATA"]) / "us_money.csv", column="M2NS")
growth = (100 * np.log(money).diff()).dropna().rename("growth of M2, %")
fitted = jf.fit(growth, MODEL)
print(fitted.interval(of_interest))
print(f"\nLjung-Box p-value of the standardised residuals: {fitted.ljung_box().pvalue:.3f}\n")
print(fitted.forecast(3))
path = Path("build/volatility.png").resolve()
path.parent.mkdir(exist_ok=True)
jf.plots.volatility(fitted).figure.savefig(path, dpi=130)
print(f"\nSaved a plot of the volatility: {path}")
if sys.argv[1:]:
    check(fitted, int(sys.argv[1]))
