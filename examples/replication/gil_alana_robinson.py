"""Gil-Alana and Robinson (2001), "Testing of seasonal fractional integration in UK and Japanese
consumption and income": Tables I-V for the UK, and VI-X for anyone who has the Japanese data."""

import numpy as np
from scipy import stats

import jaxfrac as jf
from common import Replication, memory, printed, show

FILES = {"UK": "uk_consumption_income.csv", "JP": "japan_consumption_income.csv"}

run = Replication(__doc__)
for country, cells in list(printed("gil_alana_robinson_2001").groupby("country"))[::-1]:
    if (data := run.series(FILES[country])) is None:
        continue
    c, y = data.log_consumption, data.log_income
    series = {"c": c, "y": y, "c-y": c - y}
    if run.quick:
        cells = cells.query(
            "(terms == 'cts' and ar_order < 2) or (statistic == 'R' and terms == 'c')"
        )
    cells = cells.copy()
    for (f, terms, order), group in cells.groupby(["filter", "terms", "ar_order"]):
        model = jf.Model(f, jf.ARMA(order), terms.rstrip("s"), 4 if "s" in terms else None)
        values = np.array([series[name] for name in group.series])
        for variant in "robinson", "centred":
            result = jf.robinson_test(values, model, memory(group), variant)
            cells.loc[group.index, variant] = result.statistic if result.z is None else result.z

    # Except for the filter 1-L, the printed figures equal R/2 and r/sqrt(2).
    signed = cells.statistic == "r"
    divisor = np.where(cells["filter"] == "1-L", 1, np.where(signed, np.sqrt(2), 2))
    cells["halved"] = cells.robinson / divisor
    critical = stats.chi2.isf(0.05, cells.d.str.split().str.len())
    rejects = {
        name: cells[name] ** np.where(signed, 2, 1) > critical
        for name in ("printed", "robinson", "centred")
    }
    for variant in "robinson", "centred":
        changed = rejects[variant] != rejects["printed"]
        cells[f"{variant}_verdict"] = np.where(
            changed, np.where(rejects[variant], "now rejects", "now accepts"), ""
        )
    for table, group in cells.groupby("table"):
        show(f"Table {table}", group.drop(columns=["table", "country", "statistic"]), 2)

    off = cells[(cells.halved - cells.printed).abs() > 0.015]
    show("Cells more than 0.015 from the printed figure", off.iloc[:, :12], 2)
    claim = f"{country}: {len(cells) - len(off)} of {len(cells)} cells agree to 0.015"
    if country == "UK":
        misprint = [["Ia", "y", "cts", "1"]]
        run.check(off[["table", "series", "terms", "d"]].to_numpy().tolist() == misprint, claim)
    else:
        print(claim)
    print(f"printed: {(~rejects['printed']).sum()} nulls are not rejected at 5%, two-sided")
    for variant in "robinson", "centred":
        verdicts = cells[f"{variant}_verdict"]
        print(
            f"verdicts, {variant}: {(verdicts == 'now rejects').sum()} become rejections and "
            f"{(verdicts == 'now accepts').sum()} cease to be"
        )
run.finish()
