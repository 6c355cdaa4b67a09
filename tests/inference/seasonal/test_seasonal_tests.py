import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import direct
import jaxfrac as jf
from processes import ROOT

R = pd.read_csv(ROOT / "tests/fixtures/uroot.csv", keep_default_na=False)
R["values"] = [np.array(text.split(), float) for text in R.statistics]


SHOCKS = [pow(16807, i, 2147483647) / 2147483647 - 0.5 for i in range(1, 211)]


def series(seasons):
    return signal.lfilter([1], [1, -0.3, *[0] * (seasons - 2), -0.6], SHOCKS) + 3


@pytest.mark.parametrize(
    "row",
    list(R[R.test.str.endswith("_test")].itertuples()),
    ids=lambda r: f"{r.test} {r.seasons} {r.options}",
)
def test_statistics_agree_with_uroot(row):
    words = {"True": True, "False": False}
    pairs = (option.split("=") for option in row.options.split())
    options = {
        key: int(value) if value.isdigit() else words.get(value, value) for key, value in pairs
    }
    result = getattr(jf, row.test)(series(row.seasons), row.seasons, reps=19, **options)
    assert_allclose(result.statistics, row.values, rtol=1e-7)
    assert len(result.names) == len(result.to_frame()) == len(row.values)


def test_hegy_pvalues_agree_with_a_simulation_in_r():
    expected = R.set_index("test").loc["hegy_pvalues", "values"]
    result = jf.hegy_test(signal.lfilter([1], direct.lagged(4), SHOCKS), 4)
    assert (np.abs(result.pvalues - expected) < direct.band(expected, 9999, 5000)).all()


def test_log_periodogram_agrees_with_fracdiff():
    result = jf.log_periodogram(series(4))
    assert_allclose([result.d, result.stderr], R.set_index("test").loc["log_periodogram", "values"])


def test_hegy_on_uk_consumption(real):
    result = jf.hegy_test(real("uk_consumption_income").log_consumption, 4, "ct", lags=4, reps=999)
    expected = [-2.0108091, -2.2680671, 5.6787289, 5.8731523, 5.3449467]
    assert_allclose(result.statistics, expected, rtol=1e-7)
    assert result.names == ("t[0]", "t[pi]", "F[pi/2]", "F[seasonal]", "F[all]")
    assert "F[seasonal]" in str(result)


def test_dhf_is_a_two_step_regression():
    y, dummies = series(4), direct.terms("c", 206, 4)
    x = y[4:] - y[:-4]
    past = [np.r_[0, x[:-1]], np.r_[0, 0, x[:-2]]]
    ar = direct.ols(x[2:], np.vstack([past, dummies])[:, 2:])[1][:2]
    beta, cov, _ = direct.lag_regression(
        x, [signal.lfilter([1, *-ar], 1, y[:-4]), *dummies], 2, "ols"
    )
    assert_allclose(jf.dhf_test(y, 4, lags=2, reps=19).statistics, beta[0] / np.sqrt(cov[0, 0]))


@pytest.mark.parametrize(
    ("test", "d", "options"),
    [(jf.hegy_test, 1, {"lags": "bic"}), (jf.dhf_test, 1, {}), (jf.canova_hansen_test, 0, {})],
)
def test_size_and_power_inside_a_study(test, d, options):
    truth = jf.Params([[d], [1 - d]])
    result = jf.replicate(lambda y: test(y, 4, **options), "1-L^4", truth, n=80, reps=4000)
    size, power = (result.pvalues <= 0.05).mean(1)
    assert (np.abs(size - 0.05) < direct.band(0.05, 4000, 9999)).all()
    assert (power > 0.5).all()
    beyond = np.abs(result.statistics) > np.abs(result.critical_values)
    assert (beyond == (result.pvalues <= 0.05)).mean() > 0.999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.hegy_test(series(4)[:20], 12), "needs at least 39"),
        (lambda: jf.hegy_test(series(4), 4, lags=120), "fewer lags"),
        (lambda: jf.hegy_test(series(4), 1), "seasons must"),
        (lambda: jf.dhf_test(np.tile([1.0, 4, 2, 3], 20), 4, reps=19), "perfectly fitted"),
        (lambda: jf.canova_hansen_test(series(4), 4, form="trig"), "'trigonometric', 'dummy'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
