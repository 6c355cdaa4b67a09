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
    result = getattr(jf, name)(y, model, [float(d) for d in row.d.split()], **options)
    assert_allclose(result.statistic, row.statistic, rtol=1e-5)
