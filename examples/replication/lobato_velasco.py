"""Lobato and Velasco (2007), "Efficient Wald tests for fractional unit roots": Tables I-III (size
at d = 1 and size-adjusted power below it, in percent) and Figure 1."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfrac as jf
from common import Replication, printed, show

TESTS = {
    "LM": (jf.lm_test, {"information": "expected"}),
    "DGM": (jf.fdf_test, {"d_input": "true"}),
    "ADGM": (jf.fdf_test, {"d_input": "true"}),
    "EFF-W": (jf.efficient_wald_test, {"d_input": "true"}),
    "2S": (jf.efficient_wald_test, {"d_input": "true"}),
    "2SSP": (jf.efficient_wald_test, {}),
}


def without_alpha(y, model, d, d_input):
    """Minus the t ratio in equation (16) when the regressor is not filtered by alpha(L)."""
    x = model.filter.apply(y, d)
    gap = jnp.minimum(d_input - d[0], -1e-6)
    z = (x - model.filter.apply(x, gap)) / gap
    z, x = (v[1:] - x[:-1] * (v[1:] @ x[:-1]) / (x[:-1] @ x[:-1]) for v in (z, x))
    return -(z @ x) / jnp.sqrt((z @ z * (x @ x) - (z @ x) ** 2) / (len(x) - 2))


run = Replication(__doc__)
cells = printed("lobato_velasco_2007").rename(columns={"printed_percent": "printed"})
cells["d"] = cells.d.astype(float)
if run.quick:
    cells = cells.query("table != 'III' or (n == 100 and ar in [0.3, 0.8])")
    cells = cells.query("d in [0.7, 0.9, 1]").copy()

for (table, n, name), group in cells.groupby(["table", "n", "test"]):
    test, options = TESTS[name]
    noise, tau = (jf.ARMA(1), group[["ar"]].to_numpy()) if table == "III" else (None, ())
    d = group[["d"]].to_numpy()
    # Their LM statistic uses the autocorrelations of the demeaned differences.
    trend, null = ("c", 0) if name == "LM" else ("n", 1)
    model, truth = jf.Model("1-L", noise, trend), jf.Params(d - 1 + null, tau)
    reps = 10_000 if n == 500 or run.quick else 50_000
    study = jf.monte_carlo(test, model, null, truth, n=n, reps=reps, alternative="less", **options)
    rates = np.where(group.d == 1, study.rejection_rate(), study.size_adjusted_power())
    cells.loc[group.index, "ours"] = 100 * rates
    if name.startswith("2S"):
        limit = jf.local_power(model, 1, truth, n=n, alternative="less")
        cells.loc[group.index, "theorem_2"] = 100 * limit.power
    if name == "2S":
        plain = jf.monte_carlo(without_alpha, model, 1, truth, n=n, reps=10_000, **options)
        rates = np.where(group.d == 1, np.nan, plain.size_adjusted_power())
        cells.loc[group.index, "without_alpha"] = 100 * rates

cells["error"] = (cells.ours - cells.printed).abs()
for table, group in cells.groupby("table"):
    show(f"Table {table}", group.drop(columns=["table", "error"]).astype({"d": str}), 1)
print()
for table in "I", "II":
    error = cells.error[cells.table == table].mean()
    run.check(error <= 1, f"Table {table}: mean error {error:.2f} points")
third = cells[cells.table == "III"]
agrees = (third.test == "ADGM") | (third.ar <= 0.3)
for (n, name), group in third[agrees].groupby(["n", "test"]):
    rows = "every ar" if name == "ADGM" else "ar <= 0.3"
    error = group.error.mean()
    run.check(error <= 1.5, f"Table III, {name}, n = {n}, {rows}: mean error {error:.2f} points")
for (n, name), group in third[~agrees].groupby(["n", "test"]):
    gap = (group.ours - group.printed)[group.d < 1].mean()
    print(
        f"differs: Table III, {name}, n = {n}, ar >= 0.6: our power is {gap:+.1f} points on average"
    )
gap = (third.without_alpha - third.printed)[~agrees].abs().mean()
print(f"nearer: Table III, 2S, ar >= 0.6, without alpha(L): mean error {gap:.2f} points")

inputs = np.linspace(0.5, 2, 151)
drift = jf.local_power("1-L", 1, jf.Params(1), n=1, d_input=inputs).drift
show("Figure 1: the drift h", pd.DataFrame({"d_input": inputs, "h": drift}).iloc[::10])
run.check(
    inputs[drift.argmax()] == 1 and round(drift.max(), 2) == 1.28,
    f"Figure 1: h peaks at an input of {inputs[drift.argmax()]:g}, at {drift.max():.4f} (printed "
    "1.28)",
)
if not run.quick:
    axes = Figure(figsize=(5, 3), layout="constrained").subplots()
    axes.plot(inputs, drift)
    axes.axhline(np.pi / np.sqrt(6), color="grey", linestyle=":")
    axes.set(xlabel="input $d$", ylabel="drift $h$")
    Path("build").mkdir(exist_ok=True)
    axes.figure.savefig(path := Path("build/lobato_velasco_figure_1.png"), dpi=150)
    print(f"Saved {path}")
run.finish()
