from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import direct
import jaxfrac as jf

N = 90
POLYS, TEXT = [[1, -1], direct.gegenbauer(0.9)], "(1-L)(1-2cos(0.9)L+L^2)"
Y = direct.apply(POLYS, [-0.8, -0.3], direct.shocks(N)) + 5


@dataclass(frozen=True)
class OwnAR(jf.Noise):
    size = 1
    bounds = ((-1, 1),)

    def spectrum(self, frequencies, tau):
        return 7 / (1 - 2 * tau[0] * jnp.cos(frequencies) + tau[0] ** 2)


def test_conditional_likelihood_of_a_seasonal_arma_with_regressors():
    exog = direct.shocks(N, seed=1)
    model = jf.Model(TEXT, jf.ARMA(1, 1, (1, 1, 4)), "ct", seasons=4)
    ar, ma = np.convolve([1, -0.5], [1, 0, 0, 0, 0.3]), np.convolve([1, 0.9], [1, 0, 0, 0, -0.6])
    columns = np.vstack([Y, direct.terms("ct", N, 4), exog])
    y, *z = signal.lfilter(ar, ma, direct.apply(POLYS, [0.7, 0.2], columns))
    e, beta = direct.ols(y, np.array(z))
    noise = [0.5, 0.9, -0.3, -0.6]
    concentrated = jf.conditional_loglik(Y, model, jf.Params([0.7, 0.2], noise), exog=exog)
    assert_allclose(concentrated, stats.norm.logpdf(e, scale=np.sqrt(e @ e / N)).sum())
    given = jf.Params([0.7, 0.2], noise, beta=beta + 1, sigma2=4.0)
    expected = stats.norm.logpdf(y - (beta + 1) @ z, scale=2)
    assert_allclose(jf.conditional_loglik(Y, model, given, exog=exog, terms=True), expected)


def test_bloomfield_filter_is_the_exponential_of_its_polynomial():
    weights = np.cumprod(np.r_[1, -0.4 / np.arange(1, N)])
    e = signal.lfilter(weights, [1], direct.apply(POLYS, [0.7, 0.2], Y))
    model, params = jf.Model(TEXT, jf.Bloomfield(1), "n"), jf.Params([0.7, 0.2], 0.4, sigma2=1)
    assert_allclose(jf.conditional_loglik(Y, model, params), stats.norm.logpdf(e).sum())


@pytest.mark.parametrize("prefilter", [[0, 0], [1, 0.5]])
@pytest.mark.parametrize("known", [True, False])
def test_whittle_likelihood(prefilter, known):
    grid, periodogram, psi, kept = direct.spectral(
        POLYS, direct.residuals(POLYS, prefilter, Y, "c")
    )
    assert (~kept).sum() == 4
    log_g = direct.arma_log_spectrum(grid[kept], [0.5], [0.2])
    f = 1.3 / (2 * np.pi) * np.exp(log_g - 2 * psi @ (np.array([0.7, 0.2]) - prefilter))
    model = jf.Model(TEXT if known else "1-L" * jf.cycle(), jf.ARMA(1, 1))
    params = jf.Params([0.7, 0.2], [0.5, 0.2], () if known else [0.9], sigma2=1.3)
    expected = -np.sum(np.log(f) + periodogram[kept] / f) / 2
    assert_allclose(jf.whittle_loglik(Y, model, params, prefilter), expected)


@pytest.mark.parametrize("loglik", [jf.conditional_loglik, jf.whittle_loglik])
def test_a_users_noise_class_matches_the_built_in_one(loglik):
    params = jf.Params([0.7, 0.2], 0.8, sigma2=2)
    own, built_in = (loglik(Y, jf.Model(TEXT, noise), params) for noise in (OwnAR(), jf.ARMA(1)))
    assert_allclose(own, built_in)


@pytest.mark.slow
@pytest.mark.parametrize("loglik", [jf.conditional_loglik, jf.whittle_loglik])
def test_transformations(loglik, x64):
    model = jf.Model("1-L" * jf.cycle(), jf.ARMA(0, 1))
    value = lambda x: loglik(Y, model, jf.Params(x[:2], x[2:3], x[3:]))
    x = np.array([1.0, 0.0, 0.3, 0.9])
    gradient = jax.jit(jax.grad(value))
    assert_allclose(gradient(x), direct.slopes(value, x), rtol=1e-5, atol=1e-6)
    assert_allclose(
        jax.jit(jax.hessian(value))(x), direct.slopes(gradient, x), rtol=1e-5, atol=1e-5
    )
    assert_allclose(jax.jit(jax.vmap(value))(np.array([x, x + 0.1])), [value(x), value(x + 0.1)])


def test_conditional_scores_and_information_have_the_closed_form():
    model, params = jf.Model(TEXT, trend="n"), jf.Params([1, 0], sigma2=1)
    x = direct.apply(POLYS, [1, 0], Y)
    omega = np.array([direct.omega(poly, N) for poly in POLYS])
    scores = np.array([*(x * signal.lfilter(w, [1], x) for w in omega), (x**2 - 1) / 2]).T
    assert_allclose(jf.scores(Y, model, params), scores, atol=1e-10)
    assert_allclose(jf.information(Y, model, params, "opg"), scores.T @ scores)
    expected = jf.information(Y, model, params)
    assert_allclose(expected[:2, :2], omega * (N - np.arange(N)) @ omega.T)
    assert_allclose(expected[2], [0, 0, N / 2])


def test_expected_information_is_the_mean_hessian_at_the_truth():
    model, reps = jf.Model("1-L", jf.ARMA(1)), 4000
    y = 2 + direct.apply([[1, -1]], -0.3, signal.lfilter([1], [1, -0.5], direct.shocks(reps, 40)))
    params = jf.Params(0.3, 0.5, beta=2, sigma2=1)
    hessians = jf.information(y, model, params, "hessian")
    gap = hessians.mean(0) - jf.information(y[0], model, params)
    assert (np.abs(gap) <= 4 * hessians.std(0) / np.sqrt(reps) + 1e-9).all()


def test_whittle_scores_and_information_have_the_closed_form():
    options = {"likelihood": "whittle", "prefilter": [1, 0]}
    _, periodogram, psi, kept = direct.spectral(POLYS, direct.residuals(POLYS, [1, 0], Y, "c"))
    score = -psi.T @ (periodogram[kept] / periodogram[kept].mean() - 1)
    assert_allclose(jf.scores(Y, TEXT, jf.Params([1, 0]), **options).sum(0), [*score, 0], atol=1e-9)
    assert_allclose(jf.information(Y, TEXT, jf.Params([1, 0]), **options)[:2, :2], 2 * psi.T @ psi)


def test_collinear_regressors_change_nothing(x64):
    exog = np.c_[np.ones(N), np.zeros(N), 3 - np.arange(N) / 7]
    value = lambda d, exog: jf.conditional_loglik(
        Y, jf.Model(TEXT, trend="ct"), jf.Params(d), exog=exog
    )
    both = jax.jit(jax.value_and_grad(value))
    for got, expected in zip(both(np.ones(2), exog), both(np.ones(2), None), strict=True):
        assert_allclose(got, expected)


def test_score_test_of_a_regression_is_n_r_squared(x64):
    x, y = direct.shocks(2, N), direct.shocks(N, seed=2)
    e = y - y.mean()
    variance = e @ e / N
    terms = lambda b, y=y: -((y - b[0] - b[1:] @ x) ** 2) / (2 * variance)
    result = jf.score_test(terms, [y.mean(), 0, 0], [1, 2], information="hessian")
    rest = direct.ols(e, np.vstack([np.ones(N), x]))[0]
    assert_allclose(result.statistic, N * (1 - rest @ rest / (e @ e)))
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, 2))
    assert "theta[1], theta[2]" in str(result)
    ones = direct.ols(np.ones(N), np.vstack([e, e * x]))[0]
    opg = lambda y: jf.score_test(lambda b: terms(b, y), [0, 0, 0], slice(1, 3)).statistic
    assert_allclose(jax.vmap(opg)(e[None]), N - ones @ ones)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.conditional_loglik(Y, "1-L", 0.4), "must be a Params"),
        (lambda: jf.conditional_loglik(Y, "1-L", jf.Params(0, 0.5)), "noise has length 1"),
        (lambda: jf.conditional_loglik(Y, "1-L", jf.Params(0, beta=[1, 2])), "const"),
        (lambda: jf.conditional_loglik(Y, "1-L", jf.Params(0, sigma2=0)), "positive"),
        (
            lambda: jf.whittle_loglik(Y, jf.Model("1-L", jf.ARMA(2)), jf.Params(0, [0.6, 0.6])),
            "stationary",
        ),
        (lambda: jf.score_test(lambda t: (t * Y).sum(), [0.0], 0), "without summing"),
        (lambda: jf.score_test(lambda t: t * Y, [0.0], 3), "tested must"),
        (lambda: jf.score_test(lambda t: 0 * t * Y, [0.0], 0), "singular"),
        (
            lambda: jf.conditional_loglik(
                np.arange(N), jf.Model("1-L", trend="ct"), jf.Params(0.4)
            ),
            "perfectly",
        ),
        (lambda: jf.simulate(jf.Model("1-L", jf.ARMA(2)), jf.Params(0, [0.5, 1]), 9), "stationary"),
        (lambda: jf.Model("1-L", trend="t"), "'n', 'c', 'ct'"),
        (lambda: jf.Model("1-L", noise="ar1"), "noise must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
