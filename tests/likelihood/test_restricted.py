"""The restricted likelihood, against dense versions and in simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import direct
import jaxfrac as jf

N, POLYS = 80, [direct.lagged(4)]
Y = direct.apply(POLYS, -0.3, direct.shocks(N))
MODEL = jf.Model("1-L^4", trend="ct", seasons=4)
WITH_AR = jf.Model("1-L^4", jf.ARMA(1), "ct", 4)
Z = direct.terms("ct", N, 4)
# An outlier's dummy is fitted exactly at d = 0, and the last column repeats the trend.
EXOG = np.column_stack([direct.shocks(N, seed=1), np.arange(N) == 30, 2 * np.arange(N)])


def dense_loglik(d, ar=0.0, z=Z):
    return direct.restricted_loglik(direct.covariance_from_rest(POLYS, d, N, ar), Y, z)


def best(function, low, high):
    found = optimize.minimize_scalar(
        lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-9}
    )
    return found.x, -found.fun


def test_the_likelihood_is_that_of_the_contrasts():
    params = jf.Params([[0.2], [1.1]], 0.4)
    found = jf.conditional_loglik(Y, WITH_AR, params, exog=EXOG, restricted=True)
    assert_allclose(found, [dense_loglik(d, 0.4, np.vstack([Z, EXOG.T])) for d in (0.2, 1.1)])


def test_fit_and_lr_test_maximise_it():
    d, top = best(dense_loglik, -0.5, 1.5)
    fitted = jf.fit(Y, MODEL)
    assert_allclose(fitted.params.d, d, atol=1e-6)
    assert_allclose(jf.lr_test(Y, MODEL, 0.6).statistic, 2 * (top - dense_loglik(0.6)))
    e = direct.residuals(POLYS, d, Y, "ct", 4)
    assert_allclose(fitted.params.sigma2, e @ e / (N - 5), rtol=1e-6)
    assert_allclose(fitted.loglik, jf.conditional_loglik(Y, MODEL, jf.Params(fitted.params.d)))


@pytest.mark.parametrize("d", [0.0, 0.3, 1.0])
def test_the_score_test_with_collinear_and_exactly_fitted_regressors(d):
    y, *z = direct.apply(POLYS, d, np.vstack([Y, Z, EXOG.T[:2]]))
    expected = direct.restricted_lm(y, np.array(z), [direct.omega(POLYS[0], N)], 1)
    assert_allclose(jf.lm_test(Y, MODEL, d, exog=EXOG).statistic, expected)


def test_the_score_test_partials_out_the_noise():
    polys = direct.QUARTERLY
    model, d = jf.Model("(1-L)(1+L)(1+L^2)", jf.ARMA(1), "ct", 4), [0.5, 0.2, 0.1]
    loglik = lambda ar: direct.restricted_loglik(direct.covariance_from_rest(polys, d, N, ar), Y, Z)
    ar = best(loglik, -0.99, 0.99)[0]
    y, *z = signal.lfilter([1, -ar], [1], direct.apply(polys, d, np.vstack([Y, Z])))
    weights = [np.r_[0, ar ** np.arange(N - 1)], *(direct.omega(poly, N) for poly in polys)]
    result = jf.lm_test(Y, model, d)
    assert_allclose(result.noise, ar, atol=1e-6)
    assert_allclose(result.statistic, direct.restricted_lm(y, np.array(z), weights, 3), rtol=1e-5)


def test_free_memory_is_estimated_by_it_too():
    polys, model = [[1, -1], *POLYS], jf.Model("(1-L)(1-L^4)", trend="ct", seasons=4)
    loglik = lambda d: direct.restricted_loglik(
        direct.covariance_from_rest(polys, [d, 0.2], N), Y, Z
    )
    assert_allclose(jf.lm_test(Y, model, [None, 0.2]).d[0], best(loglik, -1, 1)[0], atol=1e-4)


def test_without_regressors_it_changes_nothing():
    model = jf.Model("1-L^4", trend="n")
    both = [jf.lm_test(Y, model, 0.2, restricted=flag).statistic for flag in (True, False)]
    assert_allclose(*both)


@pytest.mark.slow
def test_switched_off_it_gives_the_numbers_of_the_first_release():
    assert_allclose(jf.lm_test(Y, MODEL, 0.2, restricted=False).statistic, 0.12165470274234716)
    assert_allclose(jf.lr_test(Y, MODEL, 0.2, restricted=False).statistic, 0.19314433300433365)
    fitted = jf.fit(Y, MODEL, restricted=False)
    assert_allclose(
        [*fitted.params.d, *fitted.stderr.d, fitted.loglik, fitted.params.sigma2],
        [0.1401283100677967, 0.10038949464024328, -107.76190871633241, 0.8660355257102273],
        rtol=1e-6,
    )


def test_when_it_is_on_and_that_summaries_say_so():
    on = lambda result: "restricted" in result.summary().title.lower()
    assert on(jf.lm_test(Y, MODEL, 0.2))
    assert on(jf.lr_test(Y, MODEL, 0.2))
    assert on(jf.fit(Y, MODEL))
    assert on(jf.lm_test(Y, "1-L^4", 0.2, exog=EXOG[:, 0]))
    assert not on(jf.lm_test(Y, "1-L^4", 0.2))
    assert not on(jf.lm_test(Y, MODEL, 0.2, information="expected"))
    with pytest.raises(ValueError, match="does not apply with information='hessian'"):
        jf.lm_test(Y, MODEL, 0.2, information="hessian", restricted=True)
    with pytest.raises(ValueError, match="does not apply with likelihood='whittle'"):
        jf.fit(Y, MODEL, "whittle", restricted=True)


def test_series_of_different_lengths():
    table = pd.DataFrame({"whole": Y, "short": np.r_[Y[:60], np.full(20, np.nan)]})
    alone = [jf.lm_test(y, MODEL, 0.2).statistic for y in (Y, Y[:60])]
    assert_allclose(jf.lm_test(table, MODEL, 0.2).statistic, alone)


def test_tracing(x64):
    loglik = lambda d: jf.conditional_loglik(Y, MODEL, jf.Params(d), restricted=True)
    assert_allclose(jax.jit(jax.grad(loglik))(0.2), direct.slopes(dense_loglik, [0.2])[0], 1e-5)
    statistic = lambda y: jf.lm_test(y, MODEL, 0.2).statistic
    assert_allclose(jax.jit(jax.vmap(statistic))(Y[None])[0], statistic(Y))


def test_a_set_inverts_the_restricted_test():
    found = jf.confidence_set(Y, MODEL, test=jf.lm_test)
    assert_allclose(jf.lm_test(Y, MODEL, found.intervals.T).pvalue, 0.05, atol=1e-5)
    assert "restricted" in str(found)


def test_memory_grows_like_the_series_and_not_its_square(x64):
    statistic = jax.jit(lambda y: jf.lm_test(y, MODEL, 0.2).statistic)
    n = 10**6
    needs = statistic.lower(jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
    assert needs.temp_size_in_bytes < 200 * 8 * n


def test_a_study_has_the_right_size_where_the_plain_likelihood_has_not():
    model, options = jf.Model("1-L^12", seasons=12), {"n": 240, "reps": 2000}
    size = jf.monte_carlo(jf.lm_test, model, 0.2, **options).rejection_rate()
    assert abs(size - 0.05) < direct.band(0.05, 2000)
    plain = jf.monte_carlo(jf.lm_test, model, 0.2, restricted=False, **options)
    assert plain.rejection_rate() > 0.4


def test_restricted_scores_and_information_are_those_of_the_contrasts():
    params, x = jf.Params(0.3, 0.4), np.array([0.3, 0.4])
    scores = jf.scores(Y, WITH_AR, params, restricted=True).sum(0)
    assert_allclose(scores[:2], np.ravel(direct.slopes(lambda x: dense_loglik(*x), x)), rtol=1e-5)
    assert_allclose(scores[2:], 0, atol=1e-8)

    contrasts = np.linalg.svd(Z)[2][len(Z) :]

    def covariance(x):
        return x[2] * contrasts @ direct.covariance_from_rest(POLYS, x[0], N, x[1]) @ contrasts.T

    x = np.array([0.3, 0.4, 2.0])
    changes = [(covariance(x + h) - covariance(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    relative = np.linalg.solve(covariance(x), np.array(changes))
    found = jf.information(Y, WITH_AR, jf.Params(0.3, 0.4, sigma2=2), restricted=True)
    expected = np.einsum("rab,sba->rs", relative, relative) / 2
    assert_allclose(found[np.ix_([0, 1, -1], [0, 1, -1])], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="does not apply with likelihood='whittle'"):
        jf.scores(Y, WITH_AR, params, likelihood="whittle", restricted=True)
