"""New data for a forecast is matched with the fit's by its labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

N = 96
MONTHS = pd.date_range("2001-01-01", periods=N + 6, freq="MS")
X = pd.DataFrame(direct.shocks(N + 6, 2, seed=1), MONTHS, ["x1", "x2"])
Y = pd.Series(0.5 * np.arange(N) + np.resize([9, 4, 0, -3], N) + direct.shocks(N), MONTHS[:N])
NO_MEMORY = {"fixed": {"d": [0]}}


@pytest.mark.parametrize(
    "model",
    [
        jf.Model("1-L", trend="ct", seasons=12),
        jf.Model("1-L", trend="n", seasons=4),
        jf.Model("1-L", waves=[2, 4.5]),
        jf.Model(jf.cycle(), waves="poles"),
    ],
)
def test_a_later_window_keeps_the_deterministic_terms(model):
    fitted = jf.fit(Y, model, **NO_MEMORY)
    expected = fitted.forecast(4).mean.to_numpy()
    for later in Y[41:], Y.where(Y.index.year > 2002), Y[7:].to_period("M"):
        assert_allclose(fitted.forecast(4, y=later).mean, expected, atol=1e-9)
    assert_allclose(fitted.forecast(4, y=Y[30:-4]).mean, fitted.fitted[-4:], atol=1e-9)


def test_earlier_windows_row_numbers_and_other_calendars():
    model = jf.Model("1-L", trend="ct", seasons=12)
    for y in Y, Y.reset_index(drop=True):
        fitted = jf.fit(y.iloc[5:], model, **NO_MEMORY)
        for other in y, y.iloc[50:]:
            assert_allclose(fitted.forecast(2, y=other).mean, fitted.forecast(2).mean)
    daily = Y.set_axis(pd.date_range("2001-01-01", periods=N))
    with pytest.raises(ValueError, match="not on the calendar of the fit"):
        jf.fit(Y, model, **NO_MEMORY).forecast(2, y=daily)


def test_a_batch_is_matched_by_name():
    frame = pd.DataFrame({"a": Y.where(Y.index > MONTHS[4]), "b": 500 - Y})
    fitted = jf.fit(frame, jf.Model("1-L", trend="ct", seasons=12), **NO_MEMORY)
    expected = fitted.forecast(2).mean
    pd.testing.assert_frame_equal(fitted.forecast(2, y=frame[["b", "a"]][20:]).mean, expected)
    assert_allclose(fitted.forecast(2, y=frame.a[9:]).mean, expected.a)
    with pytest.raises(ValueError, match="'c' along 'series'"):
        fitted.forecast(2, y=frame.rename(columns={"b": "c"}))


@pytest.fixture(scope="module")
def fitted():
    return jf.fit(Y + 5 * X.x1[:N], "1-L", exog=X[:N])


@pytest.mark.parametrize(
    "future",
    [
        X[N : N + 3][["x2", "x1"]],
        X[N : N + 3][::-1],
        X,
        X[N : N + 3].reset_index(drop=True),
        pl.DataFrame({name: X[name].to_numpy()[N : N + 3] for name in ("x2", "x1")}),
        X[N:].set_axis(MONTHS[N:] + pd.Timedelta(days=15)),
    ],
)
def test_future_regressors(fitted, future):
    expected = fitted.forecast(3, exog=X.to_numpy()[N : N + 3]).mean
    assert_allclose(fitted.forecast(3, exog=future).mean, expected)


def test_regressors_with_other_names_or_dates_are_refused(fitted):
    with pytest.raises(ValueError, match="columns of the fit: 'x1', 'x2'"):
        fitted.forecast(3, exog=X[N : N + 3].set_axis(["a", "b"], axis=1))
    with pytest.raises(ValueError, match="one row for 2008-01-01"):
        fitted.forecast(3, y=Y, exog=pd.concat([X[:N].shift(-12, freq="MS"), X[N : N + 3]]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index((2001 + (np.arange(N + 6) + 0.5) / 12).round(3)),
        MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
        pd.RangeIndex(N + 6),
    ],
)
def test_regressors_on_decimal_years_mid_months_and_row_numbers(index):
    x = X.set_axis(index)
    fitted = jf.fit(Y.set_axis(index[:N]), "1-L", exog=x.iloc[:N])
    expected = fitted.forecast(6, exog=x.to_numpy()[N:]).mean
    assert_allclose(fitted.forecast(6, exog=x.iloc[N:]).mean, expected)
    with pytest.raises(ValueError, match="must cover"):
        fitted.forecast(5, exog=x.iloc[N + 1 :])


@pytest.mark.slow
def test_fitted_values_are_one_step_forecasts():
    fitted = jf.fit(Y, jf.Model("1-L", jf.ARMA(1), "ct", 4))
    assert fitted.fitted.index.equals(Y.index)
    assert_allclose(fitted.fitted.iloc[50], fitted.forecast(1, y=Y[:50]).mean)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(950, 950 + N),
        pd.Index(MONTHS[:N].strftime("%Y%m").astype(int)),
        pd.Index([f"w{i}" for i in range(N)]),
    ],
)
def test_other_labels_place_a_window_too(index):
    y = Y.set_axis(index)
    fitted = jf.fit(y.iloc[60:], jf.Model("1-L", trend="ct", seasons=12), **NO_MEMORY)
    for other in y, y.iloc[70:]:
        assert_allclose(fitted.forecast(2, y=other).mean, fitted.forecast(2).mean)


def test_a_fit_does_not_change_with_its_data():
    y, x = Y.to_numpy(copy=True), X.to_numpy(copy=True)
    fitted = jf.fit(y, "1-L", exog=x[:N])
    before, y[:], x[:N] = fitted.forecast(6, exog=x[N:]).mean, 0, 0
    assert (fitted.forecast(6, exog=x[N:]).mean == before).all()


def test_numbered_regressors_for_more_steps_than_the_sample_has():
    fitted = jf.fit(Y.reset_index(drop=True), "1-L", exog=X[:N].reset_index(drop=True))
    assert len(fitted.forecast(N + 6, exog=X.reset_index(drop=True)).mean) == N + 6
