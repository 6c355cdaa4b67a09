import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox

import baselines
import direct
import jaxfrac as jf

N = 120
MODEL = jf.Model("1-L", jf.ARMA(1))
Y = pd.Series(
    jf.simulate(MODEL, jf.Params(0.8, -0.4, beta=10), N),
    pd.period_range("1990Q1", periods=N, freq="Q"),
)


def test_whittle_estimate_for_the_nile(real):
    fitted = jf.fit(real("nile_minima").level, "1-L", "whittle", prefilter=0)
    assert_allclose(fitted.params.d, 0.40547, atol=1e-4)


@pytest.mark.slow
def test_the_sunspot_cycle_is_found_without_a_start(real):
    y = real("sunspots_annual").sunspots.loc[1749:1924]
    fitted = jf.fit(y - y.mean(), jf.Model(jf.cycle(), jf.ARMA(1), "n"))
    found = [*np.cos(fitted.params.frequencies), *fitted.params.d, *fitted.params.noise]
    assert_allclose(found, [0.84736, 0.41957, 0.48881], atol=1e-4)
    assert np.isnan(fitted.stderr.frequencies).all()
    assert "frequency has no standard error" in " ".join(fitted.summary().notes)


@pytest.mark.slow
def test_the_frequency_search_beats_a_fine_grid():
    y = jf.simulate(jf.cycle(2.0), jf.Params(0.15), 100, 6)
    fitted = jf.fit(y, jf.cycle(), restricted=False)
    grid = jf.Params(
        np.linspace(-0.3, 0.6, 10)[:, None, None, None],
        (),
        np.linspace(0.005, 3.135, 800)[:, None, None],
    )
    assert (fitted.loglik >= jf.conditional_loglik(y, jf.cycle(), grid).max((0, 1)) - 1e-9).all()


@pytest.mark.slow
def test_two_unknown_cycles_beside_a_unit_root():
    f = "1-L" * jf.cycle() * jf.cycle()
    y = jf.simulate(f, jf.Params([1, 0.45, 0.4], frequencies=[0.6, 2.0]), 256)
    fitted = jf.fit(y, f, "whittle")
    assert_allclose(np.sort(fitted.params.frequencies), [0.6, 2.0], atol=2 * 2 * np.pi / 256)
    assert abs(fitted.params.d[0] - 1) < 4 * fitted.stderr.d[0]


@pytest.mark.optimised
@pytest.mark.slow
def test_no_fit_is_worse_than_scipys():
    y, model = baselines.fit_input(), jf.Model("1-L", jf.ARMA(1), "n")
    fitted, theirs = jf.fit(y, model, penalty=False), baselines.arfima_fits(y)
    rival = jf.conditional_loglik(y, model, jf.Params(theirs[:, :1], theirs[:, 1:]))
    assert fitted.converged.mean() >= 0.995
    assert (2 * (rival - fitted.loglik) / y.shape[1]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "tau", "likelihood"),
    [(jf.ARMA(0, 1, (1, 0, 4)), [0.5, -0.4], "conditional"), (jf.Bloomfield(1), [0.4], "whittle")],
)
def test_the_estimate_maximises_the_public_likelihood(noise, tau, likelihood):
    model, exog = jf.Model("(1-L)(1+L^2)", noise, "ct"), direct.shocks(N)
    y = jf.simulate(model, jf.Params([1.3, 0.4], tau, beta=[5, 1, 2]), N, exog=exog)
    fitted = jf.fit(y, model, likelihood, exog=exog, restricted=False)
    extra = () if fitted.prefilter is None else (fitted.prefilter,)
    loglik = getattr(jf, f"{likelihood}_loglik")
    value = lambda x: loglik(y, model, jf.Params(x[:2], x[2:]), *extra, exog=exog)
    best = np.r_[fitted.params.d, fitted.params.noise]
    assert_allclose(value(best), fitted.loglik)
    assert_allclose(direct.slopes(value, best), 0, atol=1e-3)
    assert_allclose(
        [fitted.aic, fitted.bic], -2 * fitted.loglik + (len(best) + 4) * np.array([2, np.log(N)])
    )


def test_covariances_follow_from_the_derivatives_of_the_residuals():
    fitted = jf.fit(Y, MODEL, restricted=False)

    def innovations(x):
        u = direct.apply([[1, -1]], x[0], Y - x[2])
        return u - x[1] * np.r_[0, u[:-1]]

    best = np.r_[fitted.params.d, fitted.params.noise, fitted.params.beta]
    e, slopes = innovations(best), direct.slopes(innovations, best)
    bread = np.linalg.inv(slopes.T @ slopes)
    assert_allclose(fitted.residuals, e, atol=1e-9)
    assert fitted.residuals.index.equals(Y.index)
    assert_allclose(fitted.covariance[:3, :3], e @ e / N * bread, rtol=1e-6)
    assert_allclose(
        fitted.sandwich_covariance[:3, :3], bread @ (slopes.T * e**2) @ slopes @ bread, rtol=1e-6
    )
    assert_allclose(fitted.stderr.sigma2, e @ e / N * np.sqrt(2 / N))
    theirs = acorr_ljungbox(e, [9], model_df=2).iloc[0]
    assert_allclose(fitted.ljung_box(9)[::2], theirs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "likelihood"),
    [("1-L", "conditional"), (jf.seasonal(4), "whittle"), (jf.seasonal(12), "conditional")],
)
def test_standard_errors_match_the_spread(f, likelihood):
    model, reps = jf.Model(f, trend="n"), 400
    truth = jf.Params(np.linspace(1, 0.3, len(model.filter)))
    fits = jf.replicate(lambda y: jf.fit(y, model, likelihood), model, truth, n=480, reps=reps)
    assert fits.converged.all()
    assert len(fits.to_frame()) == reps
    assert (np.abs(fits.params.d.std(0) / fits.stderr.d.mean(0) - 1) < 4 / np.sqrt(2 * reps)).all()


@pytest.mark.slow
def test_the_sandwich_allows_for_garch():
    y = jf.simulate("1-L", jf.Params(0.4), 1000, 500, innovations=jf.GARCH(0.25, 0.6))
    fits = jf.fit(y, "1-L")
    assert abs(fits.params.d.std() / np.sqrt(np.mean(fits.sandwich_stderr.d**2)) - 1) < 4 / np.sqrt(
        1000
    )
    assert fits.params.d.std() / fits.stderr.d.mean() > 1 + 4 / np.sqrt(1000)


@pytest.mark.slow
def test_the_noise_under_a_null_is_as_good_as_a_grid_search():
    model = jf.Model("1-L", jf.ARMA(1, 1), "n")
    y, axis = jf.simulate(model, jf.Params(0.7, [0.3, 0]), N, 30), np.linspace(-0.98, 0.98, 15)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 1, 2)
    best = jf.conditional_loglik(y, model, jf.Params(1, grid)).max(0)
    found = jf.conditional_loglik(y, model, jf.Params(1, jf.lm_test(y, model, 1).noise))
    assert (found >= best - 1e-9).all()


@pytest.mark.slow
def test_fixed_parameters():
    fitted = jf.fit(
        Y, jf.Model("(1-L)(1+L)", jf.ARMA(2)), fixed={"d": [None, 0], "noise": [None, 0]}
    )
    smaller = jf.fit(Y, MODEL)
    assert_allclose([fitted.loglik, fitted.aic], [smaller.loglik, smaller.aic])
    assert_allclose(fitted.stderr.d, [*smaller.stderr.d, 0], rtol=1e-4)
    assert "fixed" in str(fitted)
    nothing = jf.fit(Y, "1-L", fixed={"d": 1})
    assert_allclose(nothing.loglik, jf.conditional_loglik(Y, "1-L", jf.Params(1)))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "zoom"])
def test_a_users_optimiser(optimizer):
    fitted = jf.fit(Y, "1-L", optimizer=optimizer, start=jf.Params(0.2))
    assert fitted.converged
    assert_allclose(fitted.params.d, jf.fit(Y, "1-L").params.d, atol=1e-5)


@pytest.mark.slow
def test_an_estimate_is_differentiable_in_the_data(x64):
    estimate = lambda step: jf.fit(Y.to_numpy() + step * direct.shocks(N), "1-L").params.d[0]
    assert_allclose(jax.grad(estimate)(0.0), (estimate(0.01) - estimate(-0.01)) / 0.02, rtol=0.01)


@pytest.mark.slow
def test_trouble_is_put_in_words():
    assert "did not converge" in str(jf.fit(Y, MODEL, max_steps=1))
    explosive = 1.05 ** np.arange(N) + direct.shocks(N)
    edge = jf.fit(explosive, jf.Model("1-L", jf.ARMA(1), "n"), fixed={"d": 0})
    assert edge.on_boundary
    assert "boundary" in str(edge)
    twins = jf.fit(
        Y,
        jf.Model("1-L", jf.ARMA(2, 0, (1, 0, 2))),
        fixed={"noise": [0, None, None]},
        start=jf.Params(0.6, [0, 0, 0]),
    )
    assert np.isinf(twins.stderr.noise[1:]).all()
    assert "singular" in str(twins)
    batch = jf.fit(np.array([Y, np.ones(N)]), MODEL)
    assert batch.to_frame().status.tolist() == ["ok", "degenerate"]
    assert "1 of 2 failed" in str(batch)


@pytest.mark.slow
def test_scale_does_not_matter():
    fits = jf.fit(np.outer([1, 1e-100, 1e100], Y), MODEL)
    assert_allclose(fits.params.d, fits.params.d[[0, 0, 0]], rtol=1e-8)
    assert_allclose(fits.stderr.sigma2 / [1, 1e-200, 1e200], fits.stderr.sigma2[0])


@pytest.mark.slow
def test_likelihood_ratio_and_composite_nulls():
    model = jf.Model("(1-L)(1+L)", jf.ARMA(1))
    y = jf.simulate(model, jf.Params([1, 0.4], 0.3), N)
    full = jf.fit(y, model, restricted=False)
    restricted = jf.fit(y, model, restricted=False, fixed={"d": [1.2, None]})
    result = jf.lr_test(y, model, [1.2, None])
    assert_allclose(result.statistic, 2 * (full.loglik - restricted.loglik))
    assert_allclose(result.d, restricted.params.d, atol=1e-5)
    assert (result.df, np.sign(result.z)) == (1, np.sign(full.params.d[0] - 1.2))


@pytest.mark.parametrize("test", [jf.robinson_test, jf.lm_test, jf.lr_test])
@pytest.mark.slow
def test_size_and_power_with_a_composite_null(test):
    truth = jf.Params([[1, 0.7], [0.8, 0.7]])
    study = jf.monte_carlo(test, "(1-L)(1+L^2)", [1, None], truth, n=480, reps=1000)
    size, power = study.rejection_rate()
    assert abs(size - 0.05) < direct.band(0.05, 1000)
    assert power > 0.95
    assert not study.failures.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.fit(Y, MODEL, "css"), "'conditional', 'whittle'"),
        (lambda: jf.fit(Y, MODEL, prefilter=1), "belongs to the Whittle"),
        (lambda: jf.fit(Y, MODEL, fixed={"ar1": 0.5}), "keys 'd' or 'noise'"),
        (lambda: jf.fit(Y, MODEL, fixed={"noise": 1.5}), "stationary"),
        (lambda: jf.fit(Y, MODEL, optimizer="adam"), "from optax"),
        (lambda: jf.fit(Y[:4], MODEL), "needs at least 6"),
        (lambda: jf.fit(np.arange(N), jf.Model("1-L", trend="ct")), "perfectly fitted"),
        (lambda: jf.fit(Y, MODEL).forecast(0), "steps must"),
        (lambda: jf.fit(Y, MODEL).forecast(2, exog=[1, 2]), "0 column"),
        (lambda: jf.fit(Y, MODEL).forecast(2, level=95), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_expanding_windows_share_their_compilations(compilations):
    y = jf.simulate("1-L", jf.Params(0.4), 256)
    calls = jf.fit, jf.confidence_set, lambda y, f: jf.local_whittle(y, 20)
    for call in calls:
        call(y, "1-L")
    with compilations() as seen:
        for call in calls:
            for n in range(129, 256, 21):
                call(y[:n], "1-L")
    assert not seen
