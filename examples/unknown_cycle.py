"""The period and the memory of the sunspot cycle."""

from statsmodels.datasets import sunspots

import jaxfrac as jf

data = sunspots.load_pandas().data
y = data.set_index(data["YEAR"].astype(int))["SUNACTIVITY"]

fitted = jf.fit(y, jf.Model(jf.cycle(), noise=jf.ARMA(1, 0), waves="poles"))
print(fitted, fitted.forecast(5), sep="\n\n")
