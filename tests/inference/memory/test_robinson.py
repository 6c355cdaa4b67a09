import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import direct
import jaxfrac as jf
from processes import peak_gigabytes

TEXT = "(1-L)(1+L)(1+L^2)"
D = [1, 0.5, 0.5]
Y = direct.apply(
    direct.QUARTERLY, -np.array(D), signal.lfilter([1, 0.3], [1, -0.4], direct.shocks(122))
)

NOISES = {
    "white": (None, None, ()),
    "arma": (jf.ARMA(1, 1), lambda g, t: direct.arma_log_spectrum(g, t[:1], t[1:]), [0.4, 0.3]),
    "seasonal": (
        jf.ARMA(1, 0, (1, 0, 3)),
        lambda g, t: direct.arma_log_spectrum(g, t[:1]) + direct.arma_log_spectrum(3 * g, t[1:]),
        [0.4, 0.1],
    ),
    "bloomfield": (jf.Bloomfield(2), lambda g, t: 2 * np.cos(np.outer(g, [1, 2])) @ t, [0.4, 0.1]),
}


@pytest.mark.parametrize("variant", ["centred", "robinson"])
@pytest.mark.parametrize("name", NOISES)
def test_against_the_formula(name, variant):
    noise, log_g, start = NOISES[name]
    x = direct.residuals(direct.QUARTERLY, D, Y, "c")
    statistic, tau = direct.robinson(direct.QUARTERLY, x, log_g, start, variant == "centred")
    result = jf.robinson_test(Y, jf.Model(TEXT, noise), D, variant)
    assert_allclose(result.statistic, statistic, rtol=1e-5)
    assert_allclose(result.noise, tau, atol=1e-6)
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, 3))


def test_a_factor_whose_pieces_cancel_at_a_kept_frequency():
    polys = [[1, -1, 1, -1]]
    expected = direct.robinson(polys, direct.residuals(polys, 1, Y, "c"))[0]
    assert_allclose(jf.robinson_test(Y, "1-L+L^2-L^3", 1).statistic, expected)


def test_noise_without_parameters_is_not_taken_for_white():
    class Known(jf.Noise):
        size = 0

        def spectrum(self, frequencies, tau):
            return 1 / (1.64 - 1.6 * jax.numpy.cos(frequencies))

    x = direct.residuals(direct.QUARTERLY, D, Y, "c")
    expected = direct.robinson(direct.QUARTERLY, x, lambda g, _: direct.arma_log_spectrum(g, [0.8]))
    assert_allclose(jf.robinson_test(Y, jf.Model(TEXT, Known()), D).statistic, expected[0])


def test_rigid_and_one_sided():
    rigid = jf.robinson_test(Y, TEXT, [1, 1, 1], rigid=True)
    less, greater = (jf.robinson_test(Y, "1-L^4", 1, alternative=a) for a in ("less", "greater"))
    assert rigid.df == 1
    assert_allclose([rigid.z, rigid.statistic], [less.z, less.z**2])
    assert_allclose([less.pvalue, greater.pvalue], stats.norm.cdf([less.z, -less.z]))
    assert_allclose(rigid.pvalue, 2 * min(less.pvalue, greater.pvalue))


def test_each_factors_z_is_its_one_step_estimate_over_its_error():
    _, periodogram, psi, kept = direct.spectral(
        direct.QUARTERLY, direct.apply(direct.QUARTERLY, D, Y)
    )
    psi -= psi.mean(0)
    covariance = np.linalg.inv(2 * psi.T @ psi)
    step = covariance @ -psi.T @ periodogram[kept] / periodogram[kept].mean()
    result = jf.robinson_test(Y, jf.Model(TEXT, trend="n"), D)
    assert_allclose(result.factor_z, step / np.sqrt(np.diag(covariance)))
    assert result.z is None


def test_z_is_positive_when_the_memory_is_above_the_null():
    walk = direct.shocks(500).cumsum()
    assert jf.robinson_test(walk, "1-L", 0.7).z > 0 > jf.robinson_test(walk, "1-L", 1.3).z


def test_regression_coefficients_and_their_errors():
    z = direct.apply(direct.QUARTERLY, D, direct.terms("ct", len(Y), 4))
    x, beta = direct.ols(direct.apply(direct.QUARTERLY, D, Y), z)
    result = jf.robinson_test(Y, jf.Model(TEXT, jf.ARMA(1), "ct", 4), D)
    colour = signal.lfilter([1], [1, -result.noise[0]], np.eye(len(Y)), axis=0)
    e, weights = np.linalg.solve(colour, x), np.linalg.pinv(z.T) @ colour
    assert_allclose(result.beta, beta)
    assert_allclose(result.beta_stderr**2, e @ e / (len(Y) - 5) * (weights**2).sum(1))


@pytest.mark.parametrize("text", ["1-L^4", TEXT, "(1-L)(1-L^4)(1-L^12)"])
def test_size(text):
    model, reps = jf.Model(text, trend="n"), 40_000
    d = np.ones(len(model.filter))
    y = model.filter.apply(direct.shocks(reps, 120), -d)
    assert 0.04 < np.mean(jf.robinson_test(y, model, d).pvalue < 0.05) < 0.06


@pytest.mark.parametrize("noise", [None, jf.ARMA(1)])
def test_invariances(noise):
    model = jf.Model(TEXT, noise, "ct", 4)
    expected = jf.robinson_test(Y, model, D)
    for y in 1e-100 * Y, -1e100 * Y, Y + np.array([1e4, -30, 5, 6, 7]) @ direct.terms("ct", 122, 4):
        assert_allclose(jf.robinson_test(y, model, D).statistic, expected.statistic, rtol=1e-7)
    swapped = jf.robinson_test(Y, jf.Model("(1+L^2)(1+L)(1-L)", noise, "ct", 4), D[::-1])
    assert_allclose(swapped.statistic, expected.statistic, rtol=1e-8)
    assert_allclose(swapped.factor_z, expected.factor_z[::-1], rtol=1e-7)


@pytest.mark.slow
def test_batched_and_traced_equal_one_by_one(x64):
    model = jf.Model("1-L", jf.ARMA(1))
    y, d = direct.shocks(150, 101).cumsum(1), np.array([0.7, 1.0, 1.2])[:, None, None]
    batched = jf.robinson_test(y, model, d)
    assert batched.statistic.shape == (3, 150)
    one = lambda y, d: jf.robinson_test(y, model, d).z
    singly = [[one(row, null[0]) for row in y[-2:]] for null in d]
    assert_allclose(batched.z[:, -2:], singly, rtol=1e-7)
    assert_allclose(jax.jit(jax.vmap(one, (None, 0)))(y[-2:], d[:, 0]), singly, rtol=1e-7)


@pytest.mark.slow
def test_the_statistic_is_differentiable_through_the_noise_estimate(x64):
    statistic = lambda d: jf.robinson_test(Y, jf.Model(TEXT, jf.ARMA(1)), d).statistic
    gradient = jax.jit(jax.grad(statistic))(np.array(D))
    assert_allclose(gradient, direct.slopes(statistic, D, 1e-4), rtol=1e-4)


def test_new_values_and_new_lengths_compile_nothing(compilations, nothing_compiled):
    model, y = jf.Model("1-L^7", trend="ct"), direct.shocks(256)
    with compilations() as first:
        jf.robinson_test(y, model, 0)
    with compilations() as later:
        for n in range(129, 257):
            jf.robinson_test(y[-n:], jf.Model("1 - B**7", trend="ct"), n / 1000)
    assert (len(first), len(later)) == (1, 0)


@pytest.mark.parametrize(("f", "n"), [(jf.seasonal(52), 1040), (jf.Filter("(1-L)(1-L^365)"), 3650)])
def test_long_periods(f, n):
    d, reps = np.full(len(f), 0.3), 400
    result = jf.robinson_test(f.apply(direct.shocks(reps, n), -d), f, d)
    assert abs(result.statistic.mean() - len(f)) < 4 * result.statistic.std() / np.sqrt(
        reps
    ) + 0.03 * len(f)


@pytest.mark.slow
def test_a_million_observations_fit_in_memory():
    code = """
    y = np.random.default_rng(0).standard_normal(1_000_000).cumsum()
    model = jf.Model(jf.seasonal(12), jf.ARMA(1), "ct")
    assert jf.robinson_test(y, model, [1, 0, 0, 0, 0, 0, 0]).pvalue > 1e-4
    """
    assert peak_gigabytes(code) < 1.5
