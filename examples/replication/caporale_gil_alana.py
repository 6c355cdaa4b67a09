"""Caporale and Gil-Alana (2006), "Testing for unit and fractional orders of integration in the
trend and seasonal components of US monetary aggregates": Tables 1-8, with both variants."""

import numpy as np

import jaxfrac as jf
from common import Replication, distance, memory, printed, show

FILTER = "(1-L)(1-L^4)(1-L^12)"
NOISE = {"7": jf.ARMA(1), "8": jf.ARMA(seasonal=(1, 0, 12))}
MODEL = jf.Model(FILTER, trend="n")

run = Replication(__doc__)
cells, reps = printed("caporale_gil_alana_2006"), 50_000
if run.quick:
    cells, reps = cells.query("n == 120 or table == '4'").copy(), 2000
money = run.series("us_money.csv")

for variant in "robinson", "centred":
    for n, group in cells[cells.table.isin(["1", "2"])].groupby("n"):
        # The true d is (1, 1, 1) throughout, and each row of Table 2 tests another null.
        options = {"n": n, "reps": reps, "variant": variant}
        size = jf.monte_carlo(jf.robinson_test, MODEL, [1, 1, 1], **options)
        first, raw, adjusted = (
            group[group.quantity == name]
            for name in ("critical_value", "rejection_rate", "size_adjusted")
        )
        study = jf.monte_carlo(
            jf.robinson_test, MODEL, memory(raw), jf.Params([1, 1, 1]), **options
        )
        cells.loc[first.index, variant] = [size.critical_value(level) for level in first.level]
        cells.loc[raw.index, variant] = study.rejection_rate()
        cells.loc[adjusted.index, variant] = study.size_adjusted_power(null=size)
    for table, group in cells[cells.quantity == "statistic"].groupby("table"):
        if money is not None:
            y = np.log(money.loc["1980-01":"1999-12", group.series.iloc[0]])
            model = jf.Model(FILTER, NOISE.get(table), trend="n")
            result = jf.robinson_test(y, model, memory(group), variant)
            cells.loc[group.index, variant] = result.statistic

for table, group in cells.dropna(subset="robinson").groupby("table"):
    show(f"Table {table}", group.drop(columns="table"))
    print(f"differs: Table {table}, {distance(group, relative=table != '2')}")
sizes = cells.query("quantity == 'rejection_rate' and d == '1 1 1'")
show("Size at 5%", sizes[["n", "printed", "robinson", "centred"]])
run.check(sizes.centred.between(0.03, 0.07).all(), "the centred test's size is near 5% at every n")
run.finish()
