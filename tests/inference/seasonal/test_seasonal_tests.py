import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import direct
import jaxfrac as jf
from jaxfrac.inference.seasonal import classical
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "d", "options"),
    [
        (jf.hegy_test, 1, {"lags": "bic"}),
        (jf.dhf_test, 1, {}),
        (jf.canova_hansen_test, 0, {}),
        (jf.tam_reinsel_test, 0, {"trend": "ct"}),
    ],
)
def test_size_and_power_inside_a_study(test, d, options):
    truth = jf.Params([[d], [1 - d]])
    result = jf.replicate(lambda y: test(y, 4, **options), "1-L^4", truth, n=80, reps=4000)
    size, power = (result.pvalues <= 0.05).mean(1)
    assert (np.abs(size - 0.05) < direct.band(0.05, 4000, 9999)).all()
    assert (power > 0.5).all()
    beyond = np.abs(result.statistics) > np.abs(result.critical_values)
    assert (beyond == (result.pvalues <= 0.05)).mean() > 0.999


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("test", "seasons", "options"),
    [
        (jf.hegy_test, 6, {"trend": "ct"}),
        (jf.dhf_test, 4, {"dummies": False}),
        (jf.canova_hansen_test, 3, {"trend": "ct", "form": "dummy", "lags": 2}),
        (jf.canova_hansen_test, 4, {"lags": 2}),
        (jf.tam_reinsel_test, 4, {"lags": 1}),
    ],
)
def test_the_limits_agree_with_a_simulation_at_full_length(test, seasons, options, monkeypatch):
    y = direct.shocks(4000, 1000)
    if test in (jf.hegy_test, jf.dhf_test):
        y = signal.lfilter([1], direct.lagged(seasons), y)
    monkeypatch.setattr(classical, "_MOST_WORK", 0)
    result = test(y, seasons, **options)
    assert "limiting distribution" in str(result)
    for level in 0.05, 0.5:
        rates = (result.pvalues <= level).mean(0)
        assert (np.abs(rates - level) < direct.band(level, 4000, 9999)).all()


def test_a_slow_simulation_is_cut_short_unless_its_size_was_given(monkeypatch):
    monkeypatch.setattr(classical, "_MOST_WORK", 0)
    monkeypatch.setattr(classical, "_REDUCED_WORK", 0)
    usual = jf.dhf_test(series(4), 4)
    assert usual.pvalues == jf.dhf_test(series(4), 4, reps=199).pvalues == 0.005
    assert "no p-value can be under 0.005" in str(usual)
    assert "9,999 Gaussian series" in str(jf.dhf_test(series(4), 4, reps=9999))


@pytest.mark.parametrize("trend", ["c", "ct"])
def test_tam_reinsel_is_the_locally_best_test_of_the_seasonal_differences(trend):
    y, difference = series(4)[:103], np.eye(99, 103, 4) - np.eye(99, 103)
    w, inverse = difference @ y, np.linalg.inv(difference @ difference.T)
    if trend == "ct":
        w -= inverse.sum(0) @ w / inverse.sum()
    expected = w @ inverse @ inverse @ w / (w @ inverse @ w) / (103 / 4)
    assert_allclose(jf.tam_reinsel_test(y, 4, trend, reps=0).statistic, expected)


def test_the_statistics_alone():
    alone = jf.hegy_test(series(4), 4, reps=0)
    assert_allclose(alone.statistics, jf.hegy_test(series(4), 4, reps=19).statistics)
    assert np.isnan(alone.pvalues).all()
    assert "reps=0" in str(alone)


@pytest.mark.parametrize(("seasons", "lags"), [(5, 13), (12, 0), (6, 150)])
def test_canova_hansen_is_its_definition(seasons, lags):
    y, t = series(4)[:203], np.arange(203)
    e = direct.ols(y, direct.terms("ct", 203, seasons))[0]
    angles = 2 * np.pi * np.outer(np.arange(1, seasons // 2 + 1), t) / seasons
    scores = e * np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, 203)[: seasons - 1]
    covariance = scores @ np.maximum(1 - np.abs(t[:, None] - t) / (lags + 1), 0) @ scores.T
    sums = scores.cumsum(1) @ scores.cumsum(1).T
    parts = [*(slice(i, i + 2) for i in range(0, seasons - 1, 2)), slice(None)]
    expected = [np.trace(np.linalg.solve(covariance[p, p], sums[p, p])) / 203 for p in parts]
    assert_allclose(jf.canova_hansen_test(y, seasons, "ct", lags=lags, reps=0).statistics, expected)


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
