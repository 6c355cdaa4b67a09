"""Smooth trends and breaks as regressors, against the same columns given as exog."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

MONTHS = pd.period_range("1970-01", periods=120, freq="M")
Y = pd.Series(direct.apply([[1, -1]], -0.3, direct.shocks(120)), MONTHS)
MODEL = jf.Model("1-L", trend="ct", waves=[5], chebyshev=2, breaks=["1973-10"])
PLAIN = jf.Model("1-L", trend="ct", waves=[5])


def columns(n, span=120, date=45):
    t = np.arange(1, n + 1)
    smooth = [np.sqrt(2) * np.cos(i * np.pi * (t.clip(max=span) - 0.5) / span) for i in (1, 2)]
    return np.column_stack([*smooth, t > date, np.maximum(t - date - 1, 0)])


def test_fits_tests_and_forecasts():
    fitted, expected = jf.fit(Y, MODEL), jf.fit(Y, PLAIN, exog=columns(120))
    assert_allclose(fitted.params.beta, expected.params.beta, atol=1e-7)
    assert fitted.names[-3:-1] == ("shift[1973-10]", "slope[1973-10]")
    assert fitted.model == MODEL
    ahead = fitted.forecast(6)
    assert_allclose(ahead.mean, expected.forecast(6, exog=columns(126)[120:]).mean, atol=1e-7)
    assert "held at its last value" in str(ahead)
    later = expected.forecast(6, y=Y[30:110], exog=columns(116)[30:]).mean
    assert_allclose(fitted.forecast(6, y=Y[30:110]).mean, later, atol=1e-7)
    assert_allclose(
        jf.lm_test(Y, MODEL, 0.3).statistic, jf.lm_test(Y, PLAIN, 0.3, exog=columns(120)).statistic
    )


def test_a_fitted_model_simulates_without_its_dates():
    fitted = pickle.loads(pickle.dumps(jf.fit(Y, MODEL)))
    y = jf.simulate(fitted.model, fitted.params, 120, 8)
    assert_allclose(y, jf.simulate(PLAIN, fitted.params, 120, 8, exog=columns(120)))
    study = jf.monte_carlo(jf.lm_test, fitted.model, fitted.params.d, n=120, reps=8)
    assert_allclose(study.statistics, jf.lm_test(y, fitted.model, fitted.params.d).statistic)


@pytest.mark.slow
def test_each_series_of_a_table_has_its_own_span():
    table = pd.DataFrame({"whole": Y, "part": Y[10:100]})
    fitted, alone = jf.fit(table, MODEL), jf.fit(Y[10:100], MODEL)
    assert_allclose(fitted.params.beta[1], alone.params.beta, atol=1e-6)
    assert_allclose(fitted.forecast(3).mean["part"].dropna(), alone.forecast(3).mean, atol=1e-6)
    given = fitted.forecast(3, y=table[["part"]][20:]).mean
    assert_allclose(given, alone.forecast(3, y=Y[20:100]).mean, atol=1e-6)


def test_years_positions_and_times_name_the_same_break():
    yearly = Y.set_axis(range(1900, 2020))
    cases = (yearly, 1945), (yearly, 45), (Y.to_timestamp(), np.datetime64("1973-10-01"))
    cases += ((yearly.set_axis(pd.period_range("0050", periods=120, freq="Y")), 95),)
    months = xr.date_range("1970", periods=120, freq="MS", calendar="noleap", use_cftime=True)
    cases += ((xr.DataArray(Y.to_numpy(), {"time": months}), "1973-10"),)
    days = pd.date_range("1972-12-18", periods=120)
    cases += (
        (Y.set_axis(range(100, 220)), 145),
        (Y.set_axis(days.strftime("%d/%m/%Y")), "01/02/1973"),
    )
    cases += (
        (Y.set_axis(days), days[45].date()),
        (Y.set_axis([MONTHS.year, MONTHS.month]), (1973, 10)),
    )
    values = [jf.lm_test(y, jf.Model("1-L", breaks=[date]), 0).statistic for y, date in cases]
    assert_allclose(values, jf.lm_test(Y, "1-L", 0, exog=columns(120)[:, 2]).statistic)


@pytest.mark.slow
def test_a_backtest_ignores_a_break_that_is_still_to_come():
    found = jf.backtest(Y, jf.Model("1-L", breaks=["1978-01"]), 2, origins=[90, 110])
    alone = jf.fit(Y[:90], "1-L", restricted=True).forecast(2).mean
    assert_allclose(found.mean[0], alone, atol=1e-6)


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        (["1990-01"], "not a period of y"),
        ([0], "must begin from 1970-02"),
        ([-1], "must begin from"),
        (["1973", "1973-01"], "repeats"),
        (["01/02/1973"], "reads two ways"),
        ([np.nan], "must be dates"),
    ],
)
def test_bad_breaks(breaks, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(Y, jf.Model("1-L", breaks=breaks))


def test_a_number_that_could_be_a_year_or_a_position_is_refused():
    y = pd.Series(direct.shocks(2100), pd.period_range("1850-01", periods=2100, freq="M"))
    with pytest.raises(ValueError, match="both a year"):
        jf.fit(y, jf.Model("1-L", breaks=[1976]))
