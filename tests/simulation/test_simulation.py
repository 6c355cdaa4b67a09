import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import direct
import jaxfrac as jf
from processes import peak_gigabytes

TEXT = "(1-L)(1+L)(1+L^2)"


def shocks(n, reps, **options):
    return jf.simulate("1-L", jf.Params(0), n, reps, **options)


def study(test=jf.robinson_test, model="1-L", d=1, truth=None, **options):
    return jf.monte_carlo(test, model, d, truth, **{"n": 60, "reps": 100} | options)


@pytest.mark.parametrize("burn", [0, 30])
def test_series_follow_the_recursion(burn):
    n, exog = 50, direct.shocks(50)
    model = jf.Model("1-L" * jf.cycle(), jf.ARMA(1, 1, (1, 0, 4)), "ct")
    params = jf.Params([0.8, 0.3], [0.95, 0.4, -0.5], [0.7], [3, 0.1, 2], 4)
    u = signal.lfilter([1, 0.4], np.convolve([1, -0.95], [1, 0, 0, 0, 0.5]), shocks(n + burn, 3))
    x = direct.apply([[1, -1], direct.gegenbauer(0.7)], [-0.8, -0.3], 2 * u)[:, burn:]
    expected = x + 3 + 0.1 * np.arange(1, n + 1) + 2 * exog
    options = {"burn": burn, "exog": exog}
    assert_allclose(jf.simulate(model, params, n, 3, **options), expected, atol=1e-9)
    assert_allclose(jf.simulate(model, params, n, **options), expected[0], atol=1e-9)
    replicated = jf.replicate(lambda y: y, model, params, n=n, reps=3, **options)
    assert_allclose(replicated, expected, atol=1e-9)


@pytest.mark.slow
def test_a_burnt_in_series_has_the_stationary_moments():
    d, reps = 0.2, 20_000
    y = jf.simulate("1-L", jf.Params(d), 2, reps, burn=998)
    variance = special.gamma(1 - 2 * d) / special.gamma(1 - d) ** 2
    for product, expected in (y[:, 0] ** 2, variance), (y.prod(1), variance * d / (1 - d)):
        assert abs(product.mean() - expected) < 4 * product.std() / np.sqrt(reps)


def test_shock_distributions():
    assert stats.kstest(shocks(100, 200).ravel(), "norm").pvalue > 1e-4
    t = shocks(100, 200, innovations=jf.StudentT(5)).ravel()
    assert stats.kstest(t / np.sqrt(3 / 5), stats.t(5).cdf).pvalue > 1e-4
    own = shocks(10, 2, innovations=lambda key, n: jax.random.rademacher(key, (n,)))
    assert_allclose(np.abs(own), 1)


def test_garch_follows_its_recursion():
    z, variance, expected = shocks(256 + 40, None), 1.0, []
    for value in z:
        expected.append(value * np.sqrt(variance))
        variance = 0.1 + 0.2 * expected[-1] ** 2 + 0.7 * variance
    assert_allclose(shocks(40, None, innovations=jf.GARCH(0.2, 0.7)), expected[256:], atol=1e-12)


def test_seeds(x64):
    assert_allclose(shocks(9, 2, seed=jax.random.key(7)), shocks(9, 2, seed=7))
    assert_allclose(
        jax.vmap(lambda seed: shocks(9, 2, seed=seed))(np.array([7]))[0], shocks(9, 2, seed=7)
    )
    assert not np.allclose(shocks(9, 2, seed=2**32 + 7), shocks(9, 2, seed=7))


@pytest.mark.parametrize(
    ("n", "trend", "beta", "options"),
    [
        (60, "n", None, {}),
        (60, "ct", None, {"variant": "robinson", "rigid": True}),
        (61, "c", [5, 0.3], {"exog": direct.shocks(61)}),
        (60, "c", None, {"burn": 7}),
    ],
)
def test_a_study_equals_testing_each_simulated_series(n, trend, beta, options):
    model, truth = (
        jf.Model(TEXT, trend=trend),
        jf.Params([[1, 1, 1], [0.7, 1, 1.2]], beta=beta, sigma2=3),
    )
    nulls = np.array([[1, 1, 1], [1, 0.5, 1]])[:, None]
    result = study(model=model, d=nulls, truth=truth, n=n, **options)
    y = jf.simulate(model, truth, n, 100, burn=options.pop("burn", 0), exog=options.get("exog"))
    expected = jf.robinson_test(y, model, nulls[:, :, None], **options)
    assert_allclose(result.statistics, expected.statistic, rtol=1e-7, atol=1e-9)
    assert_allclose(result.rejection_rate(0.1), (expected.pvalue <= 0.1).mean(-1))


def test_another_generator_and_a_users_test():
    generator, truth = jf.Model("1-L^4", jf.ARMA(1)), jf.Params(1, [[0.0], [0.5]])
    built_in = study(truth=truth, generator=generator, alternative="less")

    def own(y, model, d, side):
        return jf.robinson_test(y, model, d, alternative=side)

    assert_allclose(
        study(own, truth=truth, generator=generator, side="less").pvalues, built_in.pvalues
    )
    y = jf.simulate(generator, truth, 60, 100)
    assert_allclose(built_in.z, jf.robinson_test(y, "1-L", 1).z)


def test_blocks_and_length_change_nothing():
    whole = study(reps=333).statistics
    assert_allclose(study(reps=333, block=7).statistics, whole, rtol=1e-10)
    assert_allclose(study(reps=100).statistics, whole[:100], rtol=1e-10)


def test_a_second_study_compiles_nothing(compilations):
    study(truth=jf.Params([[1], [0.9]]))
    with compilations() as seen:
        study(d=0.5, truth=jf.Params([[0.2], [0.4]]), seed=5)
    assert not seen


def test_a_changed_variable_reaches_a_users_function():
    scale = 1

    def fn(y):
        return scale * y[0]

    before = jf.replicate(fn, "1-L", jf.Params(0), n=4, reps=3)
    scale = 2
    assert_allclose(jf.replicate(fn, "1-L", jf.Params(0), n=4, reps=3), 2 * before)


def test_what_a_study_reports():
    truth = jf.Params(np.array([0.8, 1.0])[:, None], sigma2=[[1], [2]])
    result = study(truth=truth, reps=1000, alternative="less")
    rate, critical = result.rejection_rate(), np.quantile(result.z[:, 1], 0.05, axis=-1)
    assert_allclose(result.stderr(), np.sqrt(rate * (1 - rate) / 1000))
    assert_allclose(result.critical_value()[:, 1], critical)
    power = (result.z < critical[:, None, None]).mean(-1)
    assert_allclose(result.size_adjusted_power(), power)
    assert_allclose(result.size_adjusted_power(null=study(reps=1000, alternative="less")), power)
    table = result.to_frame()
    assert table[["true_d", "sigma2"]].to_numpy().tolist() == [[0.8, 1], [1, 1], [0.8, 2], [1, 2]]
    assert_allclose(table.rejection_rate, rate.ravel())
    assert f"{rate[0, 0]:.4f}" in str(result)


def test_failures_are_counted_and_never_count_as_acceptances():
    result = study(lambda y, model, d: (jnp.where(y[0] > 0, jnp.nan, 1.0), 0.0))
    assert result.failures == (shocks(60, 100)[:, 0] > 0).sum() > 0
    assert result.rejection_rate() == 1
    assert f"{result.failures} of 100 replications failed" in str(result)


def test_float32_is_the_same_experiment():
    single, double = (study(model=TEXT, d=[1, 1, 1], dtype=t) for t in ("float32", "float64"))
    assert single.statistics.dtype == np.float32
    assert_allclose(single.pvalues, double.pvalues, atol=1e-4)


@pytest.mark.slow
def test_a_million_replications_fit_in_memory():
    code = f"""
    study = jf.monte_carlo(jf.robinson_test, {TEXT!r}, [1, 1, 1], n=240, reps=1_000_000)
    assert 0.04 < study.rejection_rate() < 0.06
    """
    assert peak_gigabytes(code) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study(reps=10**12), r"takes 24,000.0 GB.*fewer replications"),
        (lambda: shocks(10**6, 10**6), r"GB.*replicate\(\)"),
        (lambda: study(reps=0), "at least 1"),
        (lambda: study(n=4), "needs at least"),
        (lambda: study(dtype="float16"), "'float64', 'float32'"),
        (lambda: study(varient="robinson"), "no option 'varient'"),
        (lambda: study(model=jf.Model("1-L", jf.ARMA(1))), "give truth"),
        (lambda: study(truth=jf.Params([0.8, 0.9])), "pass a column"),
        (lambda: study(innovations="t"), "StudentT"),
        (lambda: study(lambda y, model, d: y), "use replicate"),
        (lambda: study(lambda y, model, d: y[0]).rejection_rate(), "no p-values"),
        (lambda: study(truth=jf.Params(0.8)).size_adjusted_power(), "pass null="),
        (lambda: study().rejection_rate(5), "between 0 and 1"),
        (lambda: shocks(5, 1, innovations=lambda key, n: jnp.ones(3)), "must return n"),
        (lambda: shocks(5, 1, exog=np.ones(5)), "no effect"),
        (lambda: shocks(5, 1, seed=-1), "seed must"),
        (lambda: jf.StudentT(2), "above 2"),
        (lambda: jf.GARCH(0.5, 0.5), r"alpha \+ beta < 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_confidence_level_given_for_a_size_warns():
    study = jf.monte_carlo(jf.robinson_test, "1-L", 0.3, n=60, reps=20)
    for method in study.rejection_rate, study.critical_value:
        with pytest.warns(UserWarning, match="For a 95% confidence level, use 0.05"):
            method(0.95)
