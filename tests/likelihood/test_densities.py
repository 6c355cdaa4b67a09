"""Other densities, against slow direct versions, fGarch's figures and the arch package."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import direct
import jaxfrac as jf
from jaxfrac.numerics.linalg import first_order_recursion

N = 200
GARCH_T = jf.GARCH(density=jf.StudentT())
T_MODEL = jf.Model("1-L", jf.ARMA(1), "ct", density=jf.StudentT())
G_MODEL = jf.Model("1-L", density=GARCH_T)
Z = direct.terms("ct", N)


class Logistic(jf.Density):
    def logpdf(self, e, theta):
        return jax.scipy.stats.logistic.logpdf(e)

    def sample(self, key, n, theta):
        return jax.random.logistic(key, (n,))


class Laplace(jf.Density):
    def logpdf(self, e, theta):
        return -jnp.abs(e) - jnp.log(2)


class OwnNormal(jf.Density):
    def logpdf(self, e, theta):
        return jax.scipy.stats.norm.logpdf(e)


class Gumbel(jf.Density):
    def logpdf(self, e, theta):
        return -e - jnp.exp(-e)

    def sample(self, key, n, theta):
        return jax.random.gumbel(key, (n,))


@pytest.fixture(scope="module")
def y():
    return jf.simulate(T_MODEL, jf.Params(0.3, 0.3, beta=[2, 0.01], sigma2=4, density=4), N, seed=3)


@pytest.fixture(scope="module")
def fitted(y):
    return jf.fit(y, T_MODEL)


@pytest.fixture(scope="module")
def returns():
    truth = jf.Params(0.2, beta=1, density=[0.2, 0.15, 0.8, 6])
    index = pd.period_range("1980-01", periods=500, freq="M")
    return pd.Series(jf.simulate(G_MODEL, truth, 500), index)


@pytest.fixture(scope="module")
def garch(returns):
    return jf.fit(returns, G_MODEL)


def whitened(x, d, ar):
    lags = np.arange(1, x.shape[-1])
    weights = np.cumprod(np.r_[1, (lags - 1 - d) / lags])
    return signal.lfilter(np.convolve(weights, [1, -ar]), [1], x)


def t_loglik(y, x, restricted=True):
    """At d, ar, the two coefficients, df and sigma2."""
    d, ar, *beta, df, sigma2 = x
    scale, z = np.sqrt(sigma2 * (df - 2) / df), whitened(Z, d, ar)
    total = stats.t.logpdf(whitened(y - beta @ Z, d, ar), df, scale=scale).sum()
    return total + restricted * (2 * np.log(scale) - np.linalg.slogdet(z @ z.T)[1] / 2)


def highest(loglik, start, held=None):
    """Return SciPy's minimum of minus the log-likelihood, with a (place, value) held."""

    def loss(x):
        return -loglik(x if held is None else np.insert(x, *held))

    start = start if held is None else np.delete(start, held[0])
    return optimize.minimize(loss, start)


def variances(e, omega, alpha, beta):
    h = [omega + (alpha + beta) * np.mean(e**2)]
    for each in e:
        h.append(omega + alpha * each**2 + beta * h[-1])
    return np.array(h)


@pytest.mark.parametrize(("n", "ratio"), [(1, 0.5), (16, 0.0), (17, 0.9), (300, 1.0)])
def test_the_recursion_is_a_loops(n, ratio, x64):
    x, slow = direct.shocks(n), lambda ratio: signal.lfilter([1], [1, -ratio], direct.shocks(n))
    found, slope = jax.jit(lambda r: jax.jvp(lambda r: first_order_recursion(x, r), [r], [1.0]))(
        ratio
    )
    assert_allclose(found, slow(ratio), atol=1e-12)
    assert_allclose(slope, (slow(ratio + 1e-7) - slow(ratio - 1e-7)) / 2e-7, rtol=1e-5, atol=1e-5)


def test_innovations(y, x64):
    params, exog = jf.Params(0.3, 0.4, beta=[2, 0.01, 3]), direct.shocks(N, seed=5)
    expected = whitened(y - np.array([2, 0.01]) @ Z - 3 * exog, 0.3, 0.4)
    index = pd.period_range("1990Q1", periods=N, freq="Q")
    found = jf.innovations(pd.Series(y, index), T_MODEL, params, exog)
    pd.testing.assert_series_equal(found, pd.Series(expected, index), atol=1e-10)
    best = direct.ols(whitened(y, 0.3, 0.4), whitened(Z, 0.3, 0.4))[0]
    assert_allclose(jf.innovations(y, T_MODEL, jf.Params(0.3, 0.4)), best, atol=1e-9)

    def last(x):
        return jf.innovations(y, T_MODEL, jf.Params(x[0], x[1], beta=[2, 0.01]))[-1]

    points = np.array([[0.3, 0.4], [1.0, -0.2]])
    slow = lambda x: whitened(y - np.array([2, 0.01]) @ Z, *x)[-1]
    gradients = jax.jit(jax.vmap(jax.grad(last)))(points)
    assert_allclose(gradients, [direct.slopes(slow, x) for x in points], rtol=1e-5)


@pytest.mark.slow
def test_a_fit_is_at_the_maximum_of_a_direct_likelihood(y, fitted):
    assert fitted.names == ("d", "ar1", "const", "trend", "df", "sigma2")
    x = fitted.to_frame().estimate.to_numpy()
    assert -highest(lambda x: t_loglik(y, x), x).fun - t_loglik(y, x) < 1e-6
    assert_allclose(fitted.loglik, t_loglik(y, x, restricted=False))
    assert_allclose(fitted.aic, 12 - 2 * fitted.loglik)
    assert_allclose(jf.conditional_loglik(y, T_MODEL, fitted.params), fitted.loglik)
    assert_allclose(fitted.residuals, jf.innovations(y, T_MODEL, fitted.params), atol=1e-9)


def test_the_likelihood_falls_by_the_quantile_at_the_ends_of_an_interval(y, fitted):
    x, ends = np.array(fitted.interval().estimate), fitted.interval().main
    for place, side in (0, 1), (3, 0), (4, 0), (5, 0):
        drop = t_loglik(y, x) + highest(lambda x: t_loglik(y, x), x, (place, ends[place, side])).fun
        assert_allclose(drop, stats.chi2.ppf(0.95, 1) / 2, atol=0.01)
    inverse = fitted.interval(lambda params: 1 / params.density[0], method="wald")
    assert_allclose(np.diff(inverse.main) / 3.92, fitted.stderr.density[0] / x[4] ** 2, rtol=1e-4)


@pytest.mark.slow
def test_the_tests_are_those_of_the_direct_likelihood(y, fitted):
    x = np.array(fitted.interval(method="wald").estimate)
    null = highest(lambda x: t_loglik(y, x), x, (0, 0.4)).x
    ratio, score = (test(y, T_MODEL, 0.4) for test in (jf.lr_test, jf.lm_test))
    assert ratio.statistic >= 2 * (t_loglik(y, x) - t_loglik(y, np.r_[0.4, null])) - 1e-4
    assert_allclose(ratio.density, null[-2], rtol=1e-3)
    assert_allclose([score.noise[0], score.density[0]], null[[0, -2]], rtol=1e-3)
    assert np.sign(score.z) == np.sign(x[0] - 0.4)
    assert_allclose(score.to_frame().df_, score.density)
    assert "StudentT() shocks" in str(score)


@pytest.mark.long
def test_a_users_normal_density_gives_the_gaussian_answers(y):
    plain, own = (jf.Model("1-L", jf.ARMA(1), "ct", density=d) for d in (None, OwnNormal()))
    ours, theirs = jf.fit(y, own), jf.fit(y, plain)
    columns = ["estimate", "main_lower", "main_upper"]
    assert_allclose(ours.to_frame()[columns], theirs.to_frame()[columns], rtol=2e-3, atol=1e-4)
    for name in "stderr", "sandwich_stderr":
        assert_allclose(ours.to_frame()[name], theirs.to_frame()[name], rtol=0.03)
    for test in jf.lm_test, jf.lr_test:
        assert_allclose(test(y, own, 0.5).statistic, test(y, plain, 0.5).statistic, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "expected", "loglik"),
    [
        (jf.GARCH(), [-0.00619041, 0.01076139, 0.15313391, 0.80597378], -1106.6079),
        (GARCH_T, [0.00224864, 0.00231904, 0.12443791, 0.88465327, 4.118426], -989.4083),
    ],
)
def test_the_mark_and_the_pound_as_in_fgarch_and_arch(density, expected, loglik, real):
    y = real("dem2gbp").iloc[:, 0]
    found = jf.fit(y, jf.Model("1-L", density=density), fixed={"d": 0}, restricted=False)
    estimates = np.r_[found.params.beta, found.params.density]
    assert_allclose(estimates, expected, rtol=1e-3)
    assert_allclose(found.loglik, loglik, atol=1e-3)
    theirs = pytest.importorskip("arch").arch_model(y, dist="t" if density.density else "normal")
    backcast = np.mean(found.residuals**2)
    if density.density:
        # arch keeps alpha + beta under one, and this estimate is past that; so compare variances.
        h = theirs.volatility.compute_variance(
            found.params.density[:3], found.residuals.to_numpy(), np.zeros(len(y)), backcast,
            np.tile([0.0, np.inf], (len(y), 1)),
        )  # fmt: skip
        assert_allclose(found.volatility**2, h)
        terms = theirs.distribution.loglikelihood(estimates[-1:], found.residuals.to_numpy(), h)
        assert_allclose(terms, found.loglik)
        return
    assert_allclose(
        np.r_[found.stderr.beta, found.stderr.density],
        [0.00846, 0.00284, 0.02642, 0.03338],
        rtol=0.01,
    )
    result = theirs.fit(disp="off", backcast=backcast)
    assert_allclose(estimates, result.params, rtol=0.01)
    assert_allclose(found.sandwich_stderr.density, result.std_err[1:], rtol=0.01)


@pytest.mark.slow
def test_garch_is_at_the_maximum_with_weights_in_the_restricted_term(returns, garch):
    def loglik(x):
        d, mean, omega, alpha, beta, df = x
        e, z = whitened(returns.to_numpy() - mean, d, 0), whitened(np.ones(500), d, 0)
        scales = np.sqrt(variances(e, omega, alpha, beta)[:-1] * (df - 2) / df)
        return stats.t.logpdf(e, df, scale=scales).sum() - np.log(z**2 @ scales**-2) / 2

    x = np.r_[garch.params.d, garch.params.beta, garch.params.density]
    assert -optimize.minimize(lambda x: -loglik(x), x).fun - loglik(x) < 1e-6
    assert (garch.params.sigma2, garch.stderr.sigma2) == (1, 0)
    assert_allclose(garch.aic, 12 - 2 * garch.loglik)
    h = variances(garch.residuals.to_numpy(), *x[2:5])
    pd.testing.assert_series_equal(garch.volatility, pd.Series(h[:-1] ** 0.5, returns.index))
    assert pickle.loads(pickle.dumps(garch)).model == G_MODEL


def test_forecasts_follow_the_volatility(garch):
    omega, alpha, beta, df = garch.params.density
    first = variances(garch.residuals.to_numpy(), omega, alpha, beta)[-1]
    ahead, second = garch.forecast(2, [0.8, 0.95]), omega + (alpha + beta) * first
    assert_allclose(ahead.stderr**2, [first, second + garch.params.d[0] ** 2 * first])
    shares = np.array([0.9, 0.975])
    reach = (ahead.upper.iloc[0] - ahead.mean.iloc[0]) / np.sqrt(first * (df - 2) / df)
    assert (np.abs(stats.t.cdf(reach, df) - shares) < direct.band(shares, 2**14)).all()
    paths = garch.simulate(2, 4000).to_numpy()
    outside = (paths[1] < ahead.lower.iloc[1, 1]) | (paths[1] > ahead.upper.iloc[1, 1])
    assert abs(outside.mean() - 0.05) < direct.band(0.05, 4000, 2**14)
    assert "simulated from the density" in str(ahead)


@pytest.mark.slow
def test_units_padding_and_a_start_change_nothing(returns, garch):
    values = returns.to_numpy()
    shorter = np.r_[values[:400], np.full(100, np.nan)]
    batch = jf.fit(np.array([1e-30 * values, 1e30 * values, shorter, values * 0]), G_MODEL)
    assert_allclose(
        batch.params.density[:2, 0], garch.params.density[0] * np.array([1e-60, 1e60]), rtol=1e-3
    )
    assert_allclose(batch.stderr.density[0, 1:], garch.stderr.density[1:], rtol=1e-3)
    params = jax.tree.map(lambda x: x[2], batch.params)
    e = whitened(values[:400] - params.beta, params.d, 0)
    assert_allclose(batch.volatility[2, :400] ** 2, variances(e, *params.density[:3])[:-1])
    assert batch.to_frame().status.tolist() == ["ok", "ok", "ok", "degenerate"]
    assert "omega" in str(batch)
    again = jf.fit(returns, G_MODEL, start=garch.params, max_steps=1)
    assert_allclose(again.params.density, garch.params.density)


@pytest.mark.long
@pytest.mark.optimised
def test_a_kink_leaves_the_standard_errors_honest():
    model, laplace = (
        jf.Model("1-L", density=Laplace()),
        lambda key, n: jax.random.laplace(key, (n,)),
    )
    y = jf.simulate(model, jf.Params(0.3), 400, 500, innovations=laplace)
    batch = jf.fit(y, model)
    assert batch.converged.mean() > 0.98
    covered = np.abs(batch.params.d - 0.3) < 1.96 * batch.stderr.d
    assert abs(covered.mean() - 0.95) < direct.band(0.95, 500)
    low, high = jf.fit(y[0], model).interval().main[0]
    assert_allclose(
        jf.lr_test(y[0], model, [[low], [high]], restricted=True).pvalue, 0.05, atol=0.01
    )


def test_the_forecast_of_skewed_shocks_has_their_mean():
    model = jf.Model("1-L", trend="n", density=Gumbel())
    found = jf.fit(jf.simulate(model, jf.Params(0), N), model, fixed={"d": 0})
    ahead, scale = found.forecast(2), np.sqrt(found.params.sigma2)
    assert_allclose(ahead.mean / scale, np.euler_gamma, atol=4 * 1.3 / 2**7.5)
    assert (
        np.abs(stats.gumbel_r.cdf(ahead.upper / scale) - 0.975) < direct.band(0.975, 2**14)
    ).all()


@pytest.mark.slow
def test_a_models_density_draws_its_shocks():
    model, truth = jf.Model("1-L", density=jf.StudentT()), jf.Params(0.3, density=[[4], [9]])
    drawn = jf.simulate(model, truth, 50, 3)
    assert_allclose(drawn[1], jf.simulate("1-L", jf.Params(0.3), 50, 3, innovations=jf.StudentT(9)))
    assert_allclose(jf.replicate(lambda y: y, model, truth, n=50, reps=3), drawn, atol=1e-12)
    plain = jf.simulate("1-L", jf.Params(0.3), 50)
    assert_allclose(jf.simulate(model, jf.Params(0.3), 50, innovations="normal"), plain)
    free = jf.Model("1-L", density=jf.GARCH(beta=0.7)), jf.Params(0, density=[0.4, 0.2])
    given = jf.simulate("1-L", jf.Params(0, sigma2=4), 50, innovations=jf.GARCH(0.2, 0.7))
    assert_allclose(jf.simulate(*free, 50), given, atol=1e-12)


@pytest.mark.slow
@pytest.mark.optimised
def test_studies_bootstraps_and_sets_take_a_users_density(tmp_path):
    model = jf.Model("1-L^4", seasons=4, density=Logistic())
    study = jf.monte_carlo(jf.lm_test, model, 0.3, n=N, reps=2000, checkpoint=tmp_path / "a.db")
    assert abs(study.rejection_rate() - 0.05) < direct.band(0.05, 2000)
    y = jf.simulate(model, jf.Params(0.3), N, 1)[0]
    drawn = jf.lm_test(y, model, 0.3, pvalue="simulated")
    assert_allclose(drawn.statistic, study.statistics[0], rtol=1e-3)
    assert abs(drawn.pvalue - study.pvalues[0]) < direct.band(study.pvalues[0], 999)
    found = jf.confidence_set(y, model)
    assert_allclose(jf.lm_test(y, model, found.intervals.T).pvalue, 0.05, atol=1e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_the_restricted_t_fit_beats_the_gaussian_one():
    gaussian, model = (jf.Model("1-L^12", None, "ct", 12, density=d) for d in (None, jf.StudentT()))
    truth = jf.Params(0.2, density=4)
    y = jf.simulate(model, truth, 240, 2000)
    ours, theirs = (jf.fit(y, each).params.d for each in (model, gaussian))
    assert abs(ours.mean() - 0.2) < 0.02
    assert ours.std() < 0.88 * theirs.std()
    for test in jf.lm_test, jf.lr_test:
        assert (
            0.035
            < jf.monte_carlo(test, model, 0.2, truth, n=240, reps=4000).rejection_rate()
            < 0.07
        )


def with_logpdf(function, **attributes):
    density = type("Mine", (jf.Density,), {"logpdf": staticmethod(function), **attributes})()
    return jf.fit(direct.shocks(N), jf.Model("1-L", density=density))


HOLED = np.where(np.arange(N) == 9, np.nan, direct.shocks(N))
LAPLACE = jf.Model("1-L", density=Laplace())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y: with_logpdf(lambda e, theta: -(e**2).sum()), r"Mine.logpdf must return a term"),
        (
            lambda y: with_logpdf(lambda e, theta: jnp.log(theta[0]) - e**2, names=["a"]),
            "Mine.logpdf or its gradient is NaN",
        ),
        (lambda y: with_logpdf(lambda e, theta: stats.norm.logpdf(e)), "jax.numpy"),
        (lambda y: with_logpdf(None, names=["a"], bounds=[(0, 1)], start=[2]), "start between"),
        (lambda y: jf.fit(y, jf.Model("1-L", density=jf.Density())), "must define logpdf"),
        (lambda y: jf.Model("1-L", density=Laplace), "an instance"),
        (lambda y: jf.GARCH(density=jf.GARCH()), "independent"),
        (lambda y: jf.fit(y, G_MODEL, "whittle"), "Whittle's likelihood assumes normal"),
        (lambda y: jf.lr_test(y, G_MODEL, 0, likelihood="exact"), "exact likelihood assumes"),
        (lambda y: jf.fit(y, G_MODEL, bias_correction=True), "bias_correction assumes"),
        (lambda y: jf.fit(HOLED, G_MODEL), "gaps"),
        (lambda y: jf.robinson_test(y, G_MODEL, 0), "use fit, lm_test or lr_test"),
        (lambda y: jf.confidence_set(y, G_MODEL, test=jf.robinson_test), "normal shocks"),
        (lambda y: jf.lm_test(y, G_MODEL, 0, information="expected"), "normal shocks"),
        (lambda y: jf.memory_break_test(y, G_MODEL), "normal shocks"),
        (lambda y: jf.find_breaks(y, G_MODEL), "normal shocks"),
        (lambda y: jf.autocovariance(G_MODEL, jf.Params(0), 3), "normal shocks"),
        (lambda y: jf.simulate(G_MODEL, jf.Params(0), 9), "omega, alpha, beta, df"),
        (lambda y: jf.simulate(T_MODEL, jf.Params(0, 0, density=1), 9), "df must lie"),
        (lambda y: jf.simulate("1-L", jf.Params(0, density=5), 9), "no density"),
        (lambda y: jf.simulate("1-L", jf.Params(0), 9, innovations=jf.StudentT()), "leaves out"),
        (lambda y: jf.simulate(LAPLACE, jf.Params(0), 9), "a method sample"),
        (lambda y: jf.conditional_loglik(y, LAPLACE, jf.Params(0)), "concentrated"),
    ],
)
def test_what_cannot_be_done_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(direct.shocks(N))


def test_a_forecast_does_not_draw_the_parameters(garch):
    with pytest.raises(ValueError, match="normal shocks"):
        garch.forecast(2, uncertainty="parameters")


@pytest.mark.long
def test_a_cycle_a_backtest_and_a_set_with_noise(y, fitted):
    model = jf.Model(jf.cycle(period=10), density=jf.StudentT())
    cyclic = jf.simulate(model, jf.Params(0.4, density=4), 600)
    found = jf.fit(cyclic, jf.Model(jf.cycle(), density=jf.StudentT()))
    # The true frequency is one of those that the search could have chosen.
    assert found.loglik >= jf.fit(cyclic, model).loglik - 0.5
    assert abs(found.params.frequencies[0] - np.pi / 5) < 4 * np.pi / 600

    tried = jf.backtest(y, T_MODEL, 2, origins=[N - 2])
    assert_allclose(tried.mean[0], jf.fit(y[:-2], T_MODEL).forecast(2).mean, rtol=1e-3)

    grid = fitted.params.d[0] + np.array([-0.6, 0, 0.6])
    expected = jf.lm_test(y, T_MODEL, grid[:, None]).statistic
    assert_allclose(jf.confidence_set(y, T_MODEL, grid=grid).statistics, expected, rtol=1e-3)
