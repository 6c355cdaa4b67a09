"""Missing values under the conditional likelihood, against dense versions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize

import direct
import jaxfrac as jf

N, POLYS, HOLES = 80, [direct.lagged(4)], [2, 30, 31, 32, 78]
WHOLE = pd.Series(
    direct.apply(POLYS, -0.6, direct.shocks(N)) + 9, pd.period_range("1990Q1", periods=N, freq="Q")
)
Y = WHOLE.mask(np.isin(np.arange(N), HOLES))
SEEN, MODEL, Z = Y.notna().to_numpy(), jf.Model("1-L^4", trend="ct"), direct.terms("ct", N)


def covariance(d, n=N, ar=0.0):
    return direct.covariance_from_rest(POLYS, d, n, ar)


def loglik(d, restricted):
    if restricted:
        return direct.restricted_loglik(
            covariance(d)[SEEN][:, SEEN], Y[SEEN].to_numpy(), Z[:, SEEN]
        )
    return direct.gaussian_loglik(covariance(d), Y.to_numpy(), Z)[0]


@pytest.mark.slow
@pytest.mark.parametrize("restricted", [False, True])
def test_the_likelihood_is_that_of_the_observed_values(restricted):
    found = jf.conditional_loglik(Y, MODEL, jf.Params(0.4), restricted=restricted)
    assert_allclose(found, loglik(0.4, restricted))
    options = {"bounds": (0, 1.5), "options": {"xatol": 1e-9}}
    best = optimize.minimize_scalar(lambda d: -loglik(d, restricted), **options)
    fitted = jf.fit(Y, MODEL, restricted=restricted)
    assert_allclose(fitted.params.d, best.x, atol=1e-5)
    assert_allclose([fitted.loglik, fitted.nobs], [loglik(fitted.params.d, False), 75])
    assert "(75 observations; 5 missing, integrated out)" in fitted.summary().facts["Data"]
    ratio = jf.lr_test(Y, MODEL, 0.4, restricted=restricted).statistic
    assert_allclose(ratio, -2 * (best.fun + loglik(0.4, restricted)))


@pytest.mark.parametrize("restricted", [False, True])
def test_the_score_test(restricted):
    y, *z = direct.apply(POLYS, 0.4, np.vstack([WHOLE, np.eye(N)[HOLES], Z]))
    z = np.array(z)
    if not restricted:
        y, z = direct.ols(y, z)[0], z[: len(HOLES)]
    expected = direct.restricted_lm(y, z, [direct.omega(POLYS[0], N)], 1)
    assert_allclose(jf.lm_test(Y, MODEL, 0.4, restricted=restricted).statistic, expected)


@pytest.mark.slow
def test_interpolations_forecasts_and_residuals():
    fitted = jf.fit(Y, jf.Model("1-L^4", jf.ARMA(1), "ct"))
    params = fitted.params
    matrix = params.sigma2 * covariance(params.d, N + 4, params.noise[0])
    trend = params.beta @ direct.terms("ct", N + 4)
    x = np.r_[Y, [np.nan] * 4] - trend
    mean, stderr = direct.conditional_normal(matrix, x)
    found = pd.concat([fitted.interpolate().to_frame(), fitted.forecast(4).to_frame()])
    assert list(found.index[:5]) == list(Y.index[HOLES])
    assert_allclose(found[["mean", "stderr"]].T, [mean + trend[np.isnan(x)], stderr])
    root = np.linalg.cholesky(matrix[:N, :N][SEEN][:, SEEN])
    assert_allclose(fitted.residuals.dropna(), np.linalg.solve(root, x[:N][SEEN]) * np.diag(root))
    assert len(jf.plots.forecast(fitted.interpolate()).lines[1].get_xdata()) == 5
    pyplot.close("all")


@pytest.mark.slow
def test_each_series_of_a_batch_has_its_own_gaps():
    frame = pd.DataFrame({"a": Y, "b": WHOLE, "c": WHOLE.mask(np.isin(np.arange(N), [0, 1, 50]))})
    alone = [jf.lm_test(frame[name], MODEL, 0.4).statistic for name in frame]
    assert_allclose(jf.lm_test(frame, MODEL, 0.4).statistic, alone)
    filled = jf.fit(frame, MODEL).interpolate()
    assert filled.to_frame().series.tolist() == [*"aaaaa", "c"]
    assert_allclose(filled.mean.a.dropna(), jf.fit(Y, MODEL).interpolate().mean, rtol=1e-6)
    assert filled.mean.c.dropna().index.tolist() == [Y.index[50]]


@pytest.mark.slow
def test_a_set_and_a_bootstrap():
    found = jf.confidence_set(Y, MODEL, test=jf.lm_test, grid=np.linspace(0, 1.4, 8))
    ends = jf.lm_test(Y, MODEL, found.intervals.T, pvalue="simulated")
    assert_allclose(ends.statistic, 3.8415, atol=1e-3)
    assert (np.abs(ends.pvalue - 0.05) < direct.band(0.05, 999)).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jf.fit(Y, MODEL, "whittle"),
        lambda: jf.robinson_test(Y, MODEL, 1),
        lambda: jf.regression_test(Y, MODEL, 1),
        lambda: jf.lm_test(Y, MODEL, 1, information="expected"),
        lambda: jf.confidence_set(Y, MODEL),
        lambda: jf.local_whittle(Y),
        lambda: jf.hegy_test(Y, 4),
        lambda: jf.scores(Y, MODEL, jf.Params(1)),
        lambda: jf.Filter("1-L").apply(Y, 1),
    ],
)
def test_other_methods_name_those_that_can(call):
    with pytest.raises(ValueError, match=r"5 missing.*1990Q3.*fit, lm_test and lr_test can"):
        call()


def test_limits():
    with pytest.raises(ValueError, match="Add the missing periods as NaN"):
        jf.fit(Y.dropna(), MODEL)
    y = np.where(np.arange(20_001) % 10 == 5, np.nan, direct.shocks(20_001))
    with pytest.raises(ValueError, match=r"2,000 missing values.*limit of 1,499"):
        jf.fit(y, "1-L")


@pytest.mark.slow
def test_exog_may_be_missing_where_y_is():
    exog = pd.Series(direct.shocks(N, seed=2), Y.index)
    whole, holed = (jf.fit(Y, MODEL, exog=x) for x in (exog, exog.mask(exog.index == Y.index[30])))
    assert_allclose(holed.to_frame(), whole.to_frame(), rtol=1e-6)
    assert holed.interpolate().mean.isna().tolist() == [False, True, False, False, False]
    assert "exog is missing too" in str(holed.interpolate())
