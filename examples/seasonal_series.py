"""The memory of monthly CO2 at Mauna Loa, in the long run and at each seasonal frequency."""

from pathlib import Path

from statsmodels.datasets import co2

import jaxfrac as jf

y = co2.load_pandas().data["co2"].resample("MS").mean()["1965":]
model = jf.Model(jf.seasonal(12), trend="ct", seasons=12)

# Would differencing by 1-L^12 be right? That is a unit root at all seven frequencies.
print(jf.robinson_test(y, model, d=[1] * 7), end="\n\n")

fitted = jf.fit(y, model)
print(fitted)

path = Path("build/memory.png").resolve()
path.parent.mkdir(exist_ok=True)
jf.plots.memory(fitted).figure.savefig(path, dpi=130)
print(f"\nSaved a plot of the memory by frequency: {path}")
