"""The exact likelihood against dense versions, and against R's arfima."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import direct
import jaxfrac as jf

N = 70
MODEL = jf.Model("1-L", trend="ct")
Y, Z = jf.simulate("1-L", jf.Params(0.2), N, stationary=True) + 5, direct.terms("ct", N)
HOLED = np.where(np.isin(np.arange(N), [3, 30, 31, 32, N - 2]), np.nan, Y)


def covariance(d, n=N):
    lags = np.arange(1, n)
    variance = direct.autocovariances({0.0: d}, [0])
    return linalg.toeplitz(variance * np.r_[1, np.cumprod((lags - 1 + d) / (lags - d))])


def peak(function, low=-0.4, high=0.49):
    options = {"bounds": (low, high), "options": {"xatol": 1e-9}}
    return optimize.minimize_scalar(lambda d: -function(d), **options).x


def restricted(d, y):
    seen = ~np.isnan(y)
    return direct.restricted_loglik(covariance(d)[seen][:, seen], y[seen], Z[:, seen])


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, HOLED], ids=["whole", "gaps"])
def test_the_likelihood_of_a_cycle_with_noise_and_regressors(y):
    model, seen = jf.Model("1-L" * jf.cycle(), jf.ARMA(1, 1), "ct"), ~np.isnan(y)
    params = {"d": [0.2, 0.35], "noise": [0.5, 0.3], "frequencies": [0.9]}
    matrix = linalg.toeplitz(jf.autocovariance(model, jf.Params(**params), N))
    found = jf.exact_loglik(y, model, jf.Params(**params))
    assert_allclose(found, direct.gaussian_loglik(matrix, y, Z)[0])
    given = stats.multivariate_normal(([4, 0.1] @ Z)[seen], 2 * matrix[seen][:, seen])
    found = jf.exact_loglik(y, model, jf.Params(**params, beta=[4, 0.1], sigma2=2))
    assert_allclose(found, given.logpdf(y[seen]))
    assert_allclose(jf.exact_loglik(y, MODEL, jf.Params(0.3), restricted=True), restricted(0.3, y))


@pytest.mark.slow
def test_its_gradient_and_that_it_needs_no_square_matrix(x64):
    loglik = lambda d, y: jf.exact_loglik(y, MODEL, jf.Params(d))
    dense = lambda d: direct.gaussian_loglik(covariance(d[0]), Y, Z)[0]
    gradient, n = jax.jit(jax.grad(loglik)), 100_000
    assert_allclose(gradient(0.3, Y), direct.slopes(dense, [0.3])[0], rtol=1e-6)
    needs = gradient.lower(0.3, jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
    assert needs.temp_size_in_bytes < 300 * 8 * n


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, HOLED], ids=["whole", "gaps"])
def test_a_fit_and_all_that_follows_from_it(y):
    fitted, seen = jf.fit(y, MODEL, "exact"), ~np.isnan(y)
    (d,), beta, sigma2 = fitted.params.d, fitted.params.beta, fitted.params.sigma2
    assert_allclose(d, peak(lambda d: restricted(d, y)), atol=1e-5)
    loglik, best, variance = direct.gaussian_loglik(covariance(d), y, Z)
    assert_allclose(
        [fitted.loglik, *beta, sigma2], [loglik, *best, variance / (1 - 2 / seen.sum())]
    )
    curvature = np.diff([restricted(d + h, y) for h in (-1e-3, 0, 1e-3)], 2) / 1e-6
    assert_allclose(fitted.stderr.d, (-curvature) ** -0.5, rtol=1e-4)
    matrix = sigma2 * covariance(d)[seen][:, seen]
    information = Z[:, seen] @ np.linalg.solve(matrix, Z[:, seen].T)
    assert_allclose(fitted.covariance[1:3, 1:3], np.linalg.inv(information), rtol=1e-6)

    trend = beta @ direct.terms("ct", N + 3)
    x = np.r_[y, [np.nan] * 3] - trend
    mean, stderr = direct.conditional_normal(sigma2 * covariance(d, N + 3), x)
    parts = fitted.interpolate(), fitted.forecast(3)
    assert_allclose(np.concatenate([part.mean for part in parts]), mean + trend[np.isnan(x)])
    assert_allclose(np.concatenate([part.stderr for part in parts]), stderr)
    root = np.linalg.cholesky(matrix)
    assert_allclose(fitted.residuals[seen], np.linalg.solve(root, x[:N][seen]) * np.diag(root))


@pytest.mark.slow
def test_a_prefilter_fits_and_forecasts_the_differences():
    levels = np.r_[0, Y].cumsum()
    fitted, changes = (
        jf.fit(levels, MODEL, "exact", prefilter=1),
        jf.fit(Y, "1-L", "exact", restricted=True),
    )
    assert_allclose(fitted.params.d, changes.params.d + 1, atol=1e-5)
    assert_allclose([fitted.loglik, fitted.nobs], [changes.loglik, N])
    assert_allclose(fitted.params.beta, [0, *changes.params.beta], atol=1e-5)
    assert_allclose(fitted.residuals, [np.nan, *changes.residuals], atol=1e-4)
    ahead, matrix = (
        fitted.forecast(3),
        changes.params.sigma2 * covariance(changes.params.d[0], N + 3),
    )
    assert_allclose(ahead.mean, levels[-1] + changes.forecast(3).mean.cumsum(), rtol=1e-6)
    left = matrix[N:, N:] - matrix[N:, :N] @ np.linalg.solve(matrix[:N, :N], matrix[:N, N:])
    assert_allclose(ahead.stderr**2, np.diag(left.cumsum(0).cumsum(1)), rtol=1e-4)


def test_a_gap_under_a_prefilter_joins_two_differences():
    levels = np.r_[0, Y].cumsum()
    levels[20] = np.nan
    joining = np.delete(np.eye(N), 20, 0)
    joining[19, 20] = 1
    expected = direct.gaussian_loglik(
        joining @ covariance(0.3) @ joining.T, joining @ Y, Z[:1] @ joining.T
    )
    assert_allclose(jf.exact_loglik(levels, MODEL, jf.Params(1.3), prefilter=1), expected[0])


def test_a_fit_that_presses_on_the_bound_says_so():
    fitted = jf.fit(Y.cumsum() ** 1.2, MODEL, "exact")
    assert fitted.on_boundary
    assert 0.47 < fitted.params.d < 0.5
    assert any("prefilter=1" in note for note in fitted.summary().notes)


@pytest.mark.slow
def test_an_unknown_frequency():
    y = jf.simulate(jf.cycle(1.0), jf.Params(0.4), 120, stationary=True)
    fitted = jf.fit(y, jf.cycle(), "exact", restricted=False)
    value = lambda x: jf.exact_loglik(y, jf.cycle(), jf.Params(x[:1], (), x[1:]))
    best = np.r_[fitted.params.d, fitted.params.frequencies]
    assert_allclose(value(best), fitted.loglik)
    assert_allclose(direct.slopes(value, best), 0, atol=0.02)
    assert abs(best[1] - 1) < 2 * np.pi / 120


@pytest.mark.slow
def test_the_likelihood_ratio_and_its_set():
    top = restricted(peak(lambda d: restricted(d, Y)), Y)
    found = jf.confidence_set(
        Y, MODEL, test=jf.lr_test, grid=np.linspace(-0.4, 0.6, 6), likelihood="exact"
    )
    assert_allclose(2 * (top - restricted(found.intervals[0, 0], Y)), stats.chi2.isf(0.05, 1), 1e-4)
    batch = jf.lr_test(Y, MODEL, [[0.1], [0.6]], likelihood="exact")
    assert_allclose(batch.statistic, [2 * (top - restricted(0.1, Y)), np.nan], rtol=1e-6)
    assert batch.to_frame().status.tolist() == ["ok", "not stationary"]


@pytest.mark.parametrize(
    ("data", "ar", "trend", "expected"),
    [
        ("nile_minima", 0, "c", [0.39264, -3757.961]),
        ("nile_minima", 1, "c", [0.35453, 0.06603, -3757.360]),
        ("nh_temperature", 0, "ct", [0.36916, 36.888]),
        ("nh_temperature", 1, "ct", [0.26832, 0.14966, 42.599]),
        ("campito_tree_rings", 0, "c", [0.44689, -18907.279]),
    ],
)
@pytest.mark.slow
def test_the_fits_of_arfima(real, data, ar, trend, expected):
    y = real(data).iloc[:, 0]
    fitted = jf.fit(y, jf.Model("1-L", jf.ARMA(ar), trend), "exact", restricted=False)
    # Its optimiser stops at about 1e-4, a little short of the top, which is quoted to 0.001.
    assert_allclose([*fitted.params.d, *fitted.params.noise], expected[:-1], atol=2e-4)
    assert -0.0005 < fitted.loglik - expected[-1] < 0.003
    if trend == "c" and not ar:
        assert_allclose(fitted.stderr.d, 0.0299 if "nile" in data else 0.0104, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.exact_loglik(Y, MODEL, jf.Params(0.5)), "memory of 0.5.*prefilter="),
        (lambda: jf.lr_test(Y, MODEL, 1.6, likelihood="exact", prefilter=1), "0.6 at a root after"),
        (lambda: jf.fit(Y, MODEL, "exact", fixed={"d": 1}), "prefilter="),
        (lambda: jf.fit(Y, MODEL, "exact", prefilter=0.5), "whole number of differences"),
        (lambda: jf.fit(Y, "1-L^35", "exact", prefilter=1), "too few observations"),
        (lambda: jf.lr_test(Y, MODEL, 0, prefilter=1), "belongs to the Whittle and the exact"),
        (lambda: jf.lr_test(Y, MODEL, 0, likelihood="whittle"), "'conditional', 'exact'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_explosive_autoregression_is_nan_under_jit(x64):
    y, model = direct.shocks(30), jf.Model("1-L", jf.ARMA(1))

    @jax.jit
    def values(ar):
        params = jf.Params(0.1, ar)
        logliks = jf.exact_loglik(y, model, params), jf.whittle_loglik(y, model, params)
        return (
            *logliks,
            jf.autocovariance(model, params, 2)[1],
            jf.spectral_density(model, params, 1.0),
        )

    assert np.isfinite(values(0.5)).all()
    assert np.isnan(values(1.2)).all()


@pytest.mark.slow
def test_a_constant_that_differencing_removes_leaves_the_sandwich_alone():
    y = direct.shocks(60).cumsum()
    y[[5, 30]] = np.nan
    fitted = jf.fit(np.stack([y, y + 100]), "1-L", "exact", prefilter=1, restricted=False)
    assert np.isinf(fitted.stderr.beta).all()
    assert_allclose(*fitted.sandwich_stderr.d, rtol=1e-6)
