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
    run.check(
        error.mean() <= 0.015 and error.max() <= 0.05,
        f"Table {table}: {len(group)} cells, mean error {error.mean():.4f}, "
        f"largest {error.max():.3f}",
    )

# The paper gives no count of replications, so 5,000 is assumed.
scaled = (cells.ours - cells.printed).abs() / sampling_error(cells.printed, reps, 5000)
apart = (cells.test == "unrestricted") & (cells.noise != "white") & (cells.n == 100)
if run.quick:
    worst = scaled[~apart].max()
    run.check(worst <= 4, f"but for those below, cells are within {worst:.1f} standard errors")
gap = (cells.ours - cells.printed)[apart].mean()
print(f"differs: with lags at n = 100, our unrestricted test rejects {gap:+.3f} on average")
run.finish()
