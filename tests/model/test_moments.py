"""Autocovariances and spectral densities, and draws from the stationary process."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import direct
import jaxfrac as jf

LAGS = [0, 1, 2, 7, 40]


@pytest.mark.parametrize(
    ("filter", "d", "memory", "ar", "ma"),
    [
        ("1-L", 0.49, {0.0: 0.49}, [], []),
        ("1+L", -0.7, {np.pi: -0.7}, [0.999], [0.4]),
        ("(1-L)(1-L^4)", [0.3, 0.15], {0.0: 0.45, np.pi / 2: 0.15, np.pi: 0.15}, [], []),
        (jf.cycle(1.0) * jf.cycle(1.017), [0.4, 0.3], {1.0: 0.4, 1.017: 0.3}, [], []),
        ("1-L" * jf.cycle(0.003), [-0.2, 0.45], {0.0: -0.2, 0.003: 0.45}, [], []),
    ],
)
def test_autocovariances_equal_quadrature(filter, d, memory, ar, ma):
    model = jf.Model(filter, jf.ARMA(len(ar), len(ma)))
    found = jf.autocovariance(model, jf.Params(d, ar + ma, sigma2=2), 41)[LAGS]
    expected = 2 * direct.autocovariances(memory, LAGS, ar, ma)
    assert_allclose(found, expected, rtol=0, atol=1e-8 * expected[0])


def test_batches_and_derivatives_in_the_frequency(x64):
    model = jf.Model(jf.cycle(), jf.ARMA(1))
    third = lambda x: jf.autocovariance(model, jf.Params(x[..., :1], x[..., 1:2], x[..., 2:]), 4)[
        ..., 3
    ]
    oracle = lambda x: direct.autocovariances({x[2]: x[0]}, [3], [x[1]])[0]
    points = np.array([[0.3, 0.5, 0.7], [0.0, -0.2, 2.5]])
    assert_allclose(third(points), [oracle(x) for x in points])
    slopes = jax.jit(jax.vmap(jax.grad(third)))(points)
    assert_allclose(slopes, [direct.slopes(oracle, x, 1e-5) for x in points], atol=1e-6)


def test_the_spectral_density(x64):
    model, grid = jf.Model("(1-L)(1+L^2)", jf.ARMA(1, 1)), np.array([0.1, 1.0, 3.0, -1.0])
    density = lambda d: jf.spectral_density(model, jf.Params(d, [0.5, 0.2], sigma2=3), grid)
    gains = np.log(np.abs([1 - np.exp(1j * grid), 1 + np.exp(2j * grid)]))
    d = np.array([0.8, -0.3])
    expected = (
        3 / (2 * np.pi) * np.exp(direct.arma_log_spectrum(grid, [0.5], [0.2]) - 2 * d @ gains)
    )
    assert_allclose(density(d), expected)
    assert_allclose(jax.jacfwd(density)(d), (-2 * gains * expected).T)
    at_roots = jf.spectral_density("1-L^4", jf.Params([[0.2], [0], [-0.2]]), np.pi / 2)
    assert_allclose(at_roots, [np.inf, 1 / (2 * np.pi), 0])


@pytest.mark.parametrize(
    ("model", "params", "embeds"),
    [
        (jf.Model("1-L", jf.ARMA(1)), jf.Params(0.4, 0.3, sigma2=2), True),
        (jf.Model(jf.cycle(0.57)), jf.Params(0.45), False),
    ],
)
def test_stationary_draws_have_the_covariance_matrix(model, params, embeds):
    n, reps = 12, 20_000
    covariances = jf.autocovariance(model, params, n + 1)
    assert (np.fft.hfft(covariances).min() > 0) == embeds
    y = jf.simulate(model, params, n, reps, stationary=True)
    white = np.linalg.solve(np.linalg.cholesky(linalg.toeplitz(covariances[:n])), y.T)
    assert np.abs(white @ white.T / reps - np.eye(n)).max() < 4.5 * np.sqrt(2 / reps)


@pytest.mark.slow
def test_studies_use_the_same_stationary_draws():
    model, options = jf.cycle(0.57), {"n": 48, "reps": 5, "stationary": True}
    cells = jf.Params([[0.0], [0.45]], beta=3)
    y = jf.simulate(model, cells, **options)
    assert_allclose(y[0], jf.simulate(model, jf.Params(0, beta=3), **options))
    assert_allclose(jf.replicate(lambda y: y, model, cells, **options), y)
    study = jf.monte_carlo(jf.robinson_test, model, 0.2, cells, **options)
    assert_allclose(study.statistics, jf.robinson_test(y, model, 0.2).statistic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.autocovariance("(1-L)(1-L^4)", jf.Params([0.3, 0.2]), 5), "memory of 0.5 at a"),
        (lambda: jf.simulate("1-L", jf.Params(1), 5, stationary=True), "Leave out stationary"),
        (lambda: jf.simulate("1-L", jf.Params(0), 5, stationary=True, burn=9), "leave out burn"),
        (
            lambda: jf.simulate(
                "1-L", jf.Params(0), 5, stationary=True, innovations=jf.StudentT(5)
            ),
            "only for normal",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
