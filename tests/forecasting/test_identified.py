import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

MONTHS = pd.period_range("2001-01", periods=96, freq="M")
Y = pd.Series(100 + np.tile(10 * direct.shocks(12), 8) + direct.shocks(96, seed=1), MONTHS)
SEASONAL = jf.Model("1-L", seasons=12)


def blank_months(values):
    return values.index[values.isna()].month.unique().tolist()


@pytest.mark.parametrize("month", [2, 7, 12])
def test_a_month_that_was_never_observed_is_not_forecast(month):
    fitted = jf.fit(Y.mask(MONTHS.month == month), SEASONAL)
    ahead = fitted.forecast(14)
    assert blank_months(ahead.mean) == blank_months(ahead.upper) == [month]
    assert "never showed" in " ".join(ahead.summary().notes)
    assert blank_months(fitted.forecast(14, y=Y["2003-05":"2006-09"]).mean) == [month]
    assert fitted.interpolate().mean.isna().all()
    with pytest.warns(UserWarning, match="never showed"):
        assert blank_months(fitted.simulate(14, 2)[0]) == [month]


@pytest.mark.slow
def test_each_series_of_a_batch_has_its_own():
    table = pd.DataFrame({"whole": Y, "no July": Y.mask(MONTHS.month == 7)})
    for fitted in jf.fit(table, SEASONAL), jf.auto(table):
        ahead = fitted.forecast(12).mean
        assert [blank_months(ahead[name]) for name in table] == [[], [7]]


def test_a_regressor_is_unknown_only_where_it_leaves_its_past():
    x = direct.shocks(96, seed=2)
    fitted = jf.fit(Y.to_numpy(), "1-L", exog=np.c_[np.full(96, 5.0), x, 2 * x, 0 * x])
    future = np.array([[5, 1, 2, 0], [6, 1, 2, 0], [5, 1, 3, 0], [5, 1, 2, 1], [5, -9, -18, 0.0]])
    ahead = fitted.forecast(5, exog=future).mean
    assert np.isnan(ahead).tolist() == [False, True, True, True, False]
    plain = jf.fit(Y.to_numpy(), "1-L", exog=x).forecast(5, exog=future[:, 1]).mean
    assert_allclose(ahead[[0, 4]], plain[[0, 4]])
