import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import direct
import jaxfrac as jf

N, TEXT, D = 110, "(1-L)(1+L)(1+L^2)", [1, 0.5, 0.5]
NOISE = signal.lfilter([1], [1, -0.5, 0.3], direct.shocks(N))
Y = 4 + direct.apply(direct.QUARTERLY, -np.array(D), NOISE)
WALK = 4 + NOISE.cumsum()
X = direct.residuals(direct.QUARTERLY, D, Y, "c")
STARS = np.array([signal.lfilter(direct.omega(poly, N), 1, X) for poly in direct.QUARTERLY])
TESTS = [jf.lm_test, jf.regression_test, jf.efficient_wald_test, jf.fdf_test]


def back(x):
    return np.r_[0, x[:-1]]


@pytest.mark.slow
def test_lm_statistic_with_each_information():
    scores, variance = X * STARS, X @ X / N
    score = scores.sum(1) / variance
    twice = [
        [X @ signal.lfilter(direct.omega(p, N), 1, star) for p in direct.QUARTERLY]
        for star in STARS
    ]
    matrices = {
        "opg": scores @ scores.T / variance**2,
        "hessian": (STARS @ STARS.T + twice) / variance,
        "expected": N * jf.Filter(TEXT).information(),
    }
    for kind, matrix in matrices.items():
        result = jf.lm_test(Y, TEXT, D, information=kind)
        assert_allclose(result.statistic, score @ np.linalg.solve(matrix, score))


def test_lm_partials_out_the_noise():
    e, (ar,) = direct.ols(X, back(X)[None])
    scores = e * np.vstack([back(X), signal.lfilter([1, -ar], 1, STARS)])
    rest = direct.ols(np.ones(N), scores)[0]
    result = jf.lm_test(Y, jf.Model(TEXT, jf.ARMA(1)), D)
    assert_allclose([result.statistic, *result.noise], [N - rest @ rest, ar])


def test_the_robinson_tanaka_statistic():
    x = np.diff(WALK) - np.diff(WALK).mean()
    total = sum(x[j:] @ x[:-j] / (x @ x) / j for j in range(1, len(x)))
    z = jf.lm_test(np.diff(WALK), "1-L", 0, information="expected").z
    assert_allclose(z, np.sqrt(len(x) * 6) / np.pi * total)


@pytest.mark.parametrize(
    ("lags", "cov", "rigid"), [(0, "white", False), (3, "ols", False), (2, "white", True)]
)
def test_regression_statistic(lags, cov, rigid):
    beta, covariance, _ = direct.lag_regression(
        X, STARS.sum(0)[None] if rigid else STARS, lags, cov
    )
    result = jf.regression_test(Y, jf.Model(TEXT, jf.ARMA(lags)), D, cov=cov, rigid=rigid)
    assert_allclose(result.statistic, beta @ np.linalg.solve(covariance, beta))
    assert_allclose(result.factor_z, beta / np.sqrt(np.diag(covariance)))
    assert result.lags == lags


def test_likelihood_ratio_form():
    short, long = (direct.lag_regression(X, stars, 4, "ols")[2] for stars in ([], STARS))
    result = jf.regression_test(Y, TEXT, D, "schwert", "ols", form="lr")
    assert_allclose(result.statistic, (N - 4) * np.log(short @ short / (long @ long)))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_lags_by_a_criterion(criterion):
    y = Y + direct.apply(direct.QUARTERLY, -np.array(D), direct.shocks(12, N, seed=1))
    result = jf.regression_test(y, TEXT, D, criterion, max_lags=5)
    assert len(set(result.lags)) > 1
    for series, lags, statistic in zip(y, result.lags, result.statistic, strict=True):
        x = direct.residuals(direct.QUARTERLY, D, series, "c")
        stars = [signal.lfilter(direct.omega(poly, N), 1, x) for poly in direct.QUARTERLY]
        rss = [np.sum(direct.lag_regression(x, stars, p, "ols", first=5)[2] ** 2) for p in range(6)]
        penalty = 2 if criterion == "aic" else np.log(N - 5)
        assert lags == np.argmin((N - 5) * np.log(rss) + penalty * np.arange(6))
        beta, covariance, _ = direct.lag_regression(x, stars, lags, "white")
        assert_allclose(statistic, beta @ np.linalg.solve(covariance, beta))


@pytest.mark.parametrize("lags", [0, 2])
def test_wald_statistics_follow_the_papers_equations(lags):
    x = direct.residuals([[1, -1]], 1, WALK, "ct")
    at_input = direct.apply([[1, -1]], 0.7 - 1, x)
    ar = direct.ols(at_input[2:], np.array([at_input[1:-1], at_input[:-2]]))[1][:lags]
    regressors = {
        jf.efficient_wald_test: signal.lfilter([1, *-ar], 1, (at_input - x) / (1 - 0.7)),
        jf.fdf_test: back(at_input),
    }
    for test, regressor in regressors.items():
        beta, covariance, _ = direct.lag_regression(x, [regressor], lags, "ols")
        result = test(WALK, jf.Model("1-L", jf.ARMA(lags), "ct"), 1, 0.7)
        assert_allclose(result.z, beta[0] / np.sqrt(covariance[0, 0]))


@pytest.mark.slow
def test_the_efficient_test_is_smooth_where_the_input_is_the_null(x64):
    z = lambda d_input: jf.efficient_wald_test(WALK, "1-L", 1, d_input).z
    assert_allclose(
        z(1 + np.array([-1e-12, 0, 1e-12])), jf.regression_test(WALK, "1-L", 1, cov="ols").z
    )
    assert_allclose(jax.grad(z)(1.0), (z(1 + 1e-5) - z(1 - 1e-5)) / 2e-5, rtol=1e-6)


def test_the_default_input_is_local_whittle_kept_in_range():
    estimate = jf.local_whittle(np.diff(WALK, prepend=0), m=int(N**0.55)).d
    inputs = jf.efficient_wald_test(WALK, jf.Model("1-L", trend="n"), [[1], [3]]).d_input
    assert_allclose(inputs[0], 1 + estimate, atol=1e-7)
    assert inputs[1] > 2.5


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_invariance_and_agreement_with_a_study(test):
    model, truth = jf.Model("1-L", jf.ARMA(1), "ct"), jf.Params(0.9, 0.3)
    study = jf.monte_carlo(test, model, 1, truth, n=N, reps=8)
    y = 1e80 * (jf.simulate(model, truth, N, 8) + 100 - 3 * np.arange(N))
    assert_allclose(test(y, model, 1).z, study.z, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_finite_sample_pvalues_have_the_right_size(test):
    study = jf.monte_carlo(test, "1-L", 1, n=32, reps=2000, pvalue="simulated", pvalue_reps=19)
    assert abs(study.rejection_rate() - 0.05) < direct.band(0.05, 2000)


@pytest.mark.slow
@pytest.mark.parametrize(("f", "d"), [("1-L^4", 0.4), (jf.cycle(0.9), 1), ("1+L", -0.2)])
def test_the_efficient_test_keeps_its_size_for_other_factors(f, d):
    model, truth = jf.Model(f, jf.ARMA(1)), jf.Params([[d], [d - 0.25]], 0.3)
    study = jf.monte_carlo(jf.efficient_wald_test, model, d, truth, n=500, reps=2000)
    size, power = study.rejection_rate()
    assert abs(size - 0.05) < direct.band(0.05, 2000)
    assert power > 0.5


@pytest.mark.slow
def test_white_errors_survive_garch_where_ols_errors_do_not():
    options = {"n": 500, "reps": 4000, "innovations": jf.GARCH(0.3, 0.65)}
    white, ols = (
        jf.monte_carlo(jf.regression_test, "1-L", 1, cov=cov, **options).rejection_rate()
        for cov in ("white", "ols")
    )
    assert abs(white - 0.05) < direct.band(0.05, 4000)
    assert ols > 0.05 + 3 * direct.band(0.05, 4000)


def test_local_power_has_the_drifts_of_lobato_and_velasco():
    j, inputs = np.arange(1, 300_000), np.array([0.8, 1.0, 1.6])
    pi = np.cumprod((j - 1 - (inputs[[0, 2], None] - 1)) / j, axis=1)
    h = np.abs(pi @ (1 / j)) / np.sqrt((pi**2).sum(1))
    drift = jf.local_power("1-L", 1, jf.Params(0.9), n=100, d_input=inputs).drift
    assert_allclose(drift, [h[0], np.pi / np.sqrt(6), h[1]], rtol=1e-3)
    ar = np.array([-0.5, 0.3, 0.8])
    omega = np.sqrt(np.pi**2 / 6 - (np.log(1 - ar) / ar) ** 2 * (1 - ar**2))
    result = jf.local_power(jf.Model("1-L", jf.ARMA(1)), 1, jf.Params(0.9, ar[:, None]), n=500)
    assert_allclose([result.drift, result.noncentrality], [omega, 5 * omega**2])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rigid": True, "alternative": "greater"}])
def test_local_power_predicts_a_large_study(options):
    model, truth = jf.Model(TEXT, trend="n"), jf.Params([0.012, 0, 0.012])
    predicted = jf.local_power(model, [0, 0, 0], truth, n=8000, **options).power
    study = jf.monte_carlo(jf.lm_test, model, [0, 0, 0], truth, n=8000, reps=1000, **options)
    assert abs(study.rejection_rate() - predicted) < direct.band(predicted, 1000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.regression_test(Y, TEXT, D, lags=60), "needs at least .*fewer lags"),
        (lambda: jf.regression_test(Y, TEXT, D, lags=10**6), "needs at least .*fewer lags"),
        (lambda: jf.regression_test(Y, TEXT, D, lags="hqic"), "'schwert', 'aic', 'bic'"),
        (lambda: jf.regression_test(Y, TEXT, D, lags=2, max_lags=4), "max_lags only"),
        (lambda: jf.regression_test(Y, TEXT, D, form="lr"), "cov='ols'"),
        (lambda: jf.regression_test(Y, TEXT, [1, None, 0]), "every factor"),
        (lambda: jf.efficient_wald_test(Y, TEXT, D), "takes one factor"),
        (lambda: jf.fdf_test(Y, "1-L^4", 1), "efficient_wald_test"),
        (lambda: jf.fdf_test(Y, "1-L", 1, 0.3), "at least the null minus 0.5"),
        (
            lambda: jf.monte_carlo(
                jf.fdf_test, "1-L", 1, jf.Params(0.3), n=50, reps=9, d_input="true"
            ),
            "at least the null",
        ),
        (lambda: jf.lm_test(Y, "1-L", 1, pvalue="exact"), "exists only for robinson_test"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
