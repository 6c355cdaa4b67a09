"""The memory of monthly sea-surface temperatures in the Pacific, at each seasonal frequency."""

import pandas as pd
from statsmodels.datasets import elnino

import jaxfrac as jf

table = elnino.load_pandas().data.set_index("YEAR")
months = pd.period_range("1950-01", periods=table.size, freq="M")
y = pd.Series(table.to_numpy().ravel(), months, name="temperature")

model = jf.Model(jf.seasonal(12), noise=jf.ARMA(1, 0), seasons=12)
print(jf.robinson_test(y, model, d=[0] * 7))
