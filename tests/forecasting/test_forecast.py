import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.arima_process import arma2ma

import direct
import jaxfrac as jf

N = 120
MODEL = jf.Model("1-L", jf.ARMA(1))
Y = pd.Series(
    jf.simulate(MODEL, jf.Params(0.8, -0.4, beta=10), N),
    pd.period_range("1990Q1", periods=N, freq="Q"),
)


def test_future_regressors_are_matched_by_name_and_date():
    exog = pd.DataFrame(
        direct.shocks(N + 4, 2), pd.period_range("1990Q1", periods=N + 4, freq="Q"), ["a", "b"]
    )
    fitted = jf.fit(Y, "1-L", exog=exog[:N])
    expected = fitted.forecast(2, exog=exog[N:-2].to_numpy()).mean
    assert_allclose(fitted.forecast(2, exog=exog[N:-2][["b", "a"]]).mean, expected)
    assert_allclose(fitted.forecast(2, y=Y.reindex(exog.index), exog=exog[:-2]).mean, expected)
    with pytest.raises(ValueError, match="periods from 2020Q1"):
        fitted.forecast(2, exog=exog[-2:])


@pytest.mark.slow
def test_forecasts_of_an_integrated_autoregression():
    exog = direct.shocks(N + 3)
    fitted = jf.fit(Y, jf.Model("1-L", jf.ARMA(1), "ct"), exog=exog[:N], fixed={"d": 1})
    (ar,), beta = fitted.params.noise, fitted.params.beta
    mean = beta @ np.vstack([direct.terms("ct", N + 3), exog])
    x = list(Y - mean[:N])
    for _ in range(3):
        x.append(x[-1] + ar * (x[-1] - x[-2]))
    stderr = np.sqrt(
        fitted.params.sigma2 * np.cumsum(arma2ma(np.convolve([1, -1], [1, -ar]), [1], 3) ** 2)
    )
    ahead = fitted.forecast(3, 0.9, exog=exog[N:])
    assert_allclose(ahead.mean, x[N:] + mean[N:])
    assert_allclose(ahead.upper - ahead.mean, stats.norm.ppf(0.95) * stderr)
    assert list(ahead.to_frame().index.astype(str)) == ["2020Q1", "2020Q2", "2020Q3"]
    shorter = fitted.forecast(1, y=Y[:-1], exog=exog[:N])
    assert_allclose(shorter.mean, Y.iloc[-1] - fitted.residuals.iloc[-1])
    assert shorter.mean.index[0] == Y.index[-1]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000-01-31", periods=N + 2, freq="ME"),
        pd.date_range("2000-01-01", periods=N + 2, freq="QS") + pd.Timedelta(days=14),
        pd.bdate_range("2000-01-03", periods=N + 2),
        pd.date_range("2000-01-03", periods=N + 2, freq="4W"),
        pd.date_range("2000-01-03", periods=N + 2, freq="6h"),
        pd.RangeIndex(1800, 1800 + N + 2),
    ],
)
def test_forecasts_continue_the_index(index):
    frame = pd.DataFrame({"a": Y.to_numpy(), "b": Y.to_numpy()[::-1]}, list(index[:N]))
    ahead = jf.fit(frame, MODEL).forecast(2)
    assert list(ahead.mean.index) == list(index[N:])
    assert list(ahead.to_frame().series) == ["a", "a", "b", "b"]
