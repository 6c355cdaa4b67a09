"""Hassler, Rodrigues and Rubia, "Testing for general fractional integration in the time domain":
Tables 1-5, the rejection rates of the regression test."""

import numpy as np

import jaxfrac as jf
from common import Replication, printed, sampling_error, show

NOISE = {
    "white": (jf.ARMA(), []),
    "ar=0.5 ma=0.5": (jf.ARMA(1, 1), [0.5, 0.5]),
    "ar=0.5": (jf.ARMA(1), [0.5]),
    "ar=0.9": (jf.ARMA(1), [0.9]),
}

run = Replication(__doc__)
cells, reps = printed("hassler_rodrigues_rubia"), 5000
if run.quick:
    cells = cells.query("n == 100 and (table != '1' or frequency_over_pi == 0.3)").iloc[::5].copy()

design = ["n", "frequency_over_pi", "noise", "test"]
for (n, frequency, noise_name, kind), group in cells.groupby(design, dropna=False):
    single = kind == "single"
    f = jf.cycle(frequency * np.pi) if single else jf.cycle(0.15) * jf.cycle(np.pi / 2)
    noise, tau = NOISE[noise_name]
    study = jf.monte_carlo(
        jf.regression_test,
        jf.Model(f, noise, trend="n"),
        np.ones(len(f)),
        jf.Params(1 + group[["theta1", "theta2"][: len(f)]].to_numpy(), tau),
        n=n,
        reps=reps,
        lags=0 if noise_name == "white" else "schwert",
        cov="ols",
        rigid=kind == "restricted",
    )
    cells.loc[group.index, "ours"] = study.rejection_rate(0.05)

for table, group in cells.groupby("table"):
    show(f"Table {table}", group.drop(columns="table"))
    error = (group.ours - group.printed).abs()
    if run.quick:
        # The paper gives no count of replications; the scatter of its sizes suggests 5,000.
        worst = (error / sampling_error(group.printed, reps, 5000)).max()
        run.check(worst <= 4, f"Table {table}: largest error {worst:.1f} standard errors")
    else:
        run.check(
            error.mean() <= 0.015 and error.max() <= 0.05,
            f"Table {table}: {len(group)} cells, mean error {error.mean():.4f}, "
            f"largest {error.max():.3f}",
        )
run.finish()
