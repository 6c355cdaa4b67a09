"""Does monthly CO2 at Mauna Loa need differencing, and if not, how much memory has it?"""

from pathlib import Path

from statsmodels.datasets import co2

import jaxfrac as jf

y = co2.load_pandas().data["co2"].resample("MS").mean()["1965":]
model = jf.Model("(1-L)(1-L^12)", trend="ct", seasons=12)

print("Would a first difference be right, with a fixed seasonal pattern? That is d = (1, 0).\n")
pvalue = jf.lm_test(y, model, [1, 0]).pvalue
print(f"No: lm_test gives p = {pvalue:.1g}. These are the values that it does not reject:\n")
found = jf.confidence_set(y, model, test=jf.lm_test)
print(found)

low, high = found.intervals.T
print(
    f"\nThe factor 1-L has memory from {low[0]:.2f} to {high[0]:.2f}, and 1-L^12 from {low[1]:.2f} "
    f"to {high[1]:.2f}.\nSo the seasonal pattern wanders, but far less than with a unit root."
)
path = Path("build/confidence-set.png").resolve()
path.parent.mkdir(exist_ok=True)
jf.plots.confidence_set(found).figure.savefig(path, dpi=130)
print(f"\nSaved a plot of the set: {path}")
