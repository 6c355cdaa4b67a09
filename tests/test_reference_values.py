"""Figures from a separate NumPy implementation, on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf
from processes import ROOT

ROWS = list(pd.read_csv(ROOT / "tests/fixtures/reference_values.csv").itertuples())


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.filter} {row.test}")
def test_statistic(row, real):
    if row.data.startswith("uk"):
        y = real("uk_consumption_income").log_consumption
    else:
        y = np.log(real("us_money").M2NS["1980-01":"1999-12"])
    name, *settings = row.test.split()
    options = {key: int(v) if v.isdigit() else v for key, v in (s.split("=") for s in settings)}
    model = jf.Model(row.filter, jf.ARMA(1) if options.pop("noise", None) else None, row.trend)
    # These figures are those of the plain likelihood.
    options |= {"restricted": False} if name == "lm_test" else {}
    result = getattr(jf, name)(y, model, [float(d) for d in row.d.split()], **options)
    assert_allclose(result.statistic, row.statistic, rtol=1e-5)


SECOND = pd.read_csv(ROOT / "tests/fixtures/reference_values_2.csv")


@pytest.mark.parametrize(
    "row",
    list(SECOND[SECOND.quantity.str.startswith("restricted")].itertuples()),
    ids=lambda row: f"{row.filter} {row.quantity}",
)
def test_restricted_likelihood(row, real):
    name, *column = row.data.split()
    y = real(name)[column[0] if column else "level"]
    model = jf.Model(row.filter, trend="ct", seasons=4 if "dummies" in row.regressors else None)
    if row.quantity.endswith("fit"):
        found = jf.fit(y, model).params.d
    else:
        null = np.array(row.at.split()[2:], float)
        found = getattr(jf, row.quantity.split()[1])(y, model, null).statistic
    assert_allclose(found, np.array(row.value.split(), float), rtol=1e-5)


@pytest.mark.parametrize(
    "row",
    list(SECOND[SECOND.quantity.str.startswith("exact")].itertuples()),
    ids=lambda row: f"{row.data} {row.quantity}",
)
def test_exact_likelihood(row, real):
    name, *words = row.data.split()
    y = real(name).iloc[:, 0].to_numpy(float, copy=True)
    y[[int(word) for word in words if word.isdecimal()]] = np.nan
    if row.quantity.endswith("fit"):
        found = jf.fit(y, row.filter, "exact", restricted=False).params.d
    else:
        d, *ar = (float(part.split("=")[1]) for part in row.at.split(";"))
        filter = jf.cycle(float(row.filter[6:-1])) if "cycle" in row.filter else row.filter
        found = jf.exact_loglik(y, jf.Model(filter, jf.ARMA(len(ar))), jf.Params(d, ar))
    assert_allclose(found, float(row.value), rtol=0, atol=2e-6)
