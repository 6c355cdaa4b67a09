import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

FILTERS = {
    "1-L": [[1, -1]],
    "(1-L)(1+L)(1+L^2)": direct.QUARTERLY,
    "(1-L)(1-L^4)(1-L^12)": [direct.lagged(s) for s in (1, 4, 12)],
    "(1-L+L^2-L^3)(1+L+L^2+L^3+L^4)": [[1, -1, 1, -1], [1] * 5],
    "(1-2cos(0.15)L+L^2)(1-1.7L^3+L^6)": [direct.gegenbauer(0.15), [1, 0, 0, -1.7, 0, 0, 1]],
    "1-2.7L+2.7L^2-L^3": [[1, -2.7, 2.7, -1]],
}


@pytest.mark.parametrize("text", FILTERS)
def test_filtering_equals_direct_convolution_and_can_be_undone(text):
    f, y = jf.Filter(text), direct.shocks(97)
    d = np.r_[np.random.default_rng(1).uniform(-0.8, 1.2, (5, len(f))), np.ones((1, len(f)))]
    expected = np.array([direct.apply(FILTERS[text], row, y) for row in d])
    assert_allclose(f.apply(y, d), expected, atol=1e-9)
    assert_allclose(f.apply(expected, -d), np.tile(y, (6, 1)), atol=1e-8)


@pytest.mark.parametrize("text", FILTERS)
def test_information_is_the_sum_of_squared_weights(text):
    omega = np.array([direct.omega(poly, 200_000) for poly in FILTERS[text]])
    assert_allclose(jf.Filter(text).information(), omega @ omega.T, atol=1e-3)


def test_information_in_the_appendix_of_gil_alana_and_robinson():
    quarters = np.array([[4, -2, -1], [-2, 4, -1], [-1, -1, 4]])
    assert_allclose(jf.Filter("(1-L)(1+L)(1+L^2)").information(), quarters * np.pi**2 / 24)
    assert_allclose(jf.Filter("1-L+L^2-L^3").information(), 2.46, atol=0.01)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (" ( 1 - B ) * ( 1 - B ** 12 ) ", "(1-L)(1-L^12)"),
        ("(1\u2212L)(1\u2013L¹²)", "(1-L)(1-L^12)"),
        ("[1-L]·(1-L^{12})", "(1-L)(1-L^12)"),
        ("1 - 1.7*L + L^2", "(1-1.7L+L^2)"),
        ("-L^4+1", "(1-L^4)"),
        ("((1-L)(1+L))", "(1-L^2)"),
        ("(1-L)^2", "(1-2L+L^2)"),
        ("1-2cos(π/2)L+L²", "(1+L^2)"),
    ],
)
def test_what_people_type(typed, meant):
    assert str(jf.Filter(typed)) == meant
    assert jf.Filter(typed) == jf.Filter(meant)


def test_constructors_agree_with_text():
    assert jf.seasonal(4) == jf.Filter("(1-L)(1+L^2)(1+L)")
    assert jf.cycle(0) * jf.cycle(period=4) * jf.cycle(np.pi) == jf.seasonal(4)
    assert "1-L" * jf.cycle(0.15) == jf.Filter("(1-L)(1-2cos(0.15)L+L^2)")
    assert jf.Filter(str(jf.seasonal(52))) == jf.seasonal(52)
    assert [len(jf.seasonal(s)) for s in (1, 7, 12, 8760)] == [1, 4, 7, 4381]


def test_repeated_roots_with_rounded_coefficients():
    twice = jf.Filter("(1-1.7L+L^2)^2").coefficients(0.2, 50)
    assert_allclose(twice, direct.power([1, -1.7, 1], 0.4, 50), atol=1e-10)


@pytest.mark.parametrize("period", [52, 365])
def test_many_factors_stay_accurate(period):
    f = jf.seasonal(period)
    for d in (1.0, -0.7):
        expected = direct.power(direct.lagged(period), d, 3 * period)
        assert_allclose(f.coefficients(np.full(len(f), d), 3 * period), expected, atol=1e-9)


def test_hourly_factors():
    total = jf.Filter("+".join(["1"] + [f"L^{i}" for i in range(1, 8760)]))
    assert_allclose(total.coefficients(1, 9000), np.arange(9000) < 8760, atol=1e-12)


@pytest.mark.parametrize("d", [0.0, 1.0, 0.3])
def test_derivatives_in_d_of_any_order(d, x64):
    poly, n = direct.gegenbauer(0.7), 30
    function, expected = (lambda d: jf.cycle(0.7).coefficients(d, n)), direct.power(poly, d, n)
    for transform in (jax.jacfwd, jax.jacrev, jax.jacfwd):
        function = transform(function)
        expected = np.convolve(expected, -direct.omega(poly, n))[:n]
        assert_allclose(jax.jit(function)(d), expected, atol=1e-11)


def test_derivatives_in_frequency(x64):
    y = direct.shocks(40)
    last = lambda x: (jf.cycle() * "1-L").apply(y, [x[0], 0.2], frequencies=x[1:])[-1]
    slow = lambda x: direct.apply([direct.gegenbauer(x[1]), [1, -1]], [x[0], 0.2], y)[-1]
    x = np.array([1.0, 0.9])
    assert_allclose(jax.jit(jax.grad(last))(x), direct.slopes(slow, x), rtol=1e-6)
    second = direct.slopes(lambda x: direct.slopes(slow, x, 1e-4), x, 1e-4)
    assert_allclose(jax.jit(jax.hessian(last))(x), second, rtol=1e-4)


def test_apply_keeps_labels_and_missing_ends():
    frame = pd.DataFrame({"a": [np.nan, 1, 3, 6], "b": [2, 3, 5, np.nan]}, index=list("wxyz"))
    expected = pd.DataFrame({"a": [np.nan, 1, 2, 3], "b": [2, 1, 2, np.nan]}, index=list("wxyz"))
    pd.testing.assert_frame_equal(jf.Filter("1-L").apply(frame, 1), expected)
    pd.testing.assert_series_equal(jf.Filter("1-L").apply(frame.a, 1), expected.a)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1-0.5L", "off the unit circle"),
        ("1-2.5L+L^2", "off the unit circle"),
        ("1-3L+L^2", "off the unit circle"),
        ("1+L-L^3-L^4-L^5-L^6-L^7+L^9+L^10", "off the unit circle"),
        ("(1-L)(1+L)(1-L^2)", "not identified"),
        ("(1-L)(1-L)", "not identified"),
        ("(1-L)^0.4", "pass the memory as d"),
        ("(1-L)^d", "pass the memory as d"),
        ("(1-L", "ends too early"),
        ("", "ends too early"),
        ("2-L", "must be 1 plus"),
        ("__import__('os')", "unexpected"),
        ("1-1e999L", "too large"),
        ("1-L^100001", "limit of 100,000"),
        ("1-L^" + "9" * 5000, "limit of 100,000"),
        ("(1-L)^99999", "limit"),
        ("(" * 5000 + "1-L" + ")" * 5000, "limit of 20"),
        ("1-L" + " " * 300_000, "limit of 200,000"),
        (12, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        jf.Filter(text)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.cycle(12), r"cycle\(period=12\)"),
        (lambda: jf.cycle(-0.1), "outside"),
        (lambda: jf.cycle(period=1.5), "at least 2"),
        (lambda: jf.cycle(1, period=4), "not both"),
        (lambda: jf.seasonal(4.5), "whole number"),
        (lambda: jf.seasonal(10**9), "limit"),
        (lambda: jf.seasonal(12) * jf.seasonal(4), "not identified"),
        (lambda: jf.cycle().coefficients(0.3, 5), "frequencies has length 0"),
        (lambda: jf.seasonal(4).apply([1.0, 2.0], 1), "needs 3"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
