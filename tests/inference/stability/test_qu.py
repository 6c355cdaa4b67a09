import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import direct
import jaxfrac as jf

Y = direct.apply([[1, -1]], -0.3, direct.shocks(3, 300))


def plain(y, m, frequency=0.0, trim=0.02):
    t, j = np.arange(len(y)), np.arange(1, m + 1)
    fixed = [t**0] + [t, np.cos(frequency * t), np.sin(frequency * t).round(12)] * bool(frequency)
    e = direct.ols(y, np.array(fixed))[0]
    sides = [1, -1][: 1 + (0 < frequency < np.pi)]
    angles = frequency + np.multiply.outer(sides, 2 * np.pi * j / len(y))
    power = np.abs(np.exp(1j * angles[..., None] * t) @ e) ** 2
    nu = np.log(j) - np.log(j).mean()
    d = optimize.brentq(lambda d: (nu * power * j ** (2 * d)).sum(), -1, 2, xtol=1e-14)
    ratios = power * j ** (2 * d)
    sums = (nu * (ratios / ratios.mean() - 1)).sum(0).cumsum() / np.sqrt(len(sides) * nu @ nu)
    return np.abs(sums[max(int(trim * m), 1) - 1 :]).max(), d


@pytest.mark.parametrize(
    ("name", "m", "expected", "passes"),
    [
        ("nile_minima", 95, [1.007539, 0.788551], True),
        ("nh_temperature", 178, [2.036225] * 2, False),
    ],
)
def test_outside_values(name, m, expected, passes, real):
    results = [jf.qu_test(real(name).iloc[:, 0], trim=trim) for trim in (0.02, 0.05)]
    assert_allclose([result.statistic for result in results], expected, atol=2e-5)
    assert results[0].m == m
    assert all((result.pvalue > 0.05) == passes for result in results)


def test_a_batch_of_bands_is_the_definition():
    frequencies = np.array([0, 1.1, np.pi])
    result = jf.qu_test(Y, 40, frequencies[:, None], 0.1)
    expected = [[plain(y, 40, g, 0.1) for y in Y] for g in frequencies]
    assert_allclose(np.stack([result.statistic, result.d], -1), expected, atol=1e-6)
    assert len(result.to_frame()) == 9


@pytest.mark.slow
def test_the_critical_values_tend_to_the_published_ones():
    y = direct.shocks(30_000)
    found = [jf.qu_test(y, trim=trim).critical_value for trim in (0.02, 0.05)]
    # The density there is about 0.3, so a simulated 5% point has a standard error of 0.007.
    assert_allclose(found, [1.252, 1.155], atol=0.04)


@pytest.mark.parametrize(("filter", "frequency"), [("1-L", 0), ("1-L^4", np.pi / 2)])
def test_size_with_a_past_and_a_fixed_pattern(filter, frequency):
    y = jf.simulate(filter, jf.Params(0.3), 501, 2000, burn=500)
    y += 50 * np.cos(frequency * np.arange(501))
    rate = (jf.qu_test(y, frequency=frequency).pvalue <= 0.05).mean()
    assert abs(rate - 0.05) < direct.band(0.05, 2000, 9999)


def test_a_shifting_seasonal_pattern_is_found_out():
    t = np.arange(1200)
    y = direct.shocks(1200) + np.repeat([1, -0.5, 0.8, 0], 300) * np.cos(np.pi * t / 6)
    result = jf.qu_test(
        pd.Series(y, pd.period_range("1900", periods=1200, freq="M")), None, np.pi / 6
    )
    assert result.m == int(1 + 100**0.7)
    assert result.pvalue < 0.01
    assert "means for 12 seasons" in str(result)


def test_series_of_different_lengths_and_tracing(x64):
    table = pd.DataFrame(Y.T, columns=list("abc"))
    table.iloc[:40, 1], table["c"] = np.nan, np.nan
    result, alone = jf.qu_test(table), jf.qu_test(Y[1, 40:])
    assert_allclose([result.statistic[1], result.pvalue[1]], [alone.statistic, alone.pvalue])
    assert result.to_xarray().status.sel(series="c") == 6
    assert_allclose(jax.jit(lambda y: jf.qu_test(y).pvalue)(Y[1, 40:]), alone.pvalue)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.qu_test(Y[0], 200), "at most 149"),
        (lambda: jf.qu_test(Y[0], 3), "m must"),
        (lambda: jf.qu_test(Y[0], trim=5), "trim must"),
        (lambda: jf.qu_test(Y[0], frequency=0.1), "too few observations"),
        (lambda: jf.qu_test(Y[0], frequency=3.14159), "too few observations"),
        (lambda: jf.qu_test(np.cos(np.arange(300.0)), frequency=1), "perfectly fitted"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.optimised
@pytest.mark.long
def test_prewhitening_mends_the_size_and_keeps_the_power():
    reps, n = 300, 500
    null = jf.simulate(jf.Model("1-L", jf.ARMA(1)), jf.Params(0.2, 0.7), n, reps)
    shifts = direct.shocks(reps, n) + np.repeat([0, 1, 0.2, 1.2], n // 4)
    both = np.stack([null, shifts])
    plain, white = (jf.qu_test(both, prewhiten=flag) for flag in (False, True))
    size, power = (white.pvalue <= 0.05).mean(1)
    assert size < 0.05 + direct.band(0.05, reps) < (plain.pvalue[0] <= 0.05).mean()
    assert power > (plain.pvalue[1] <= 0.05).mean() - direct.band(power, reps, reps)
    assert "prewhiten=True" in plain.summary().facts["Assumes"]
