"""Series on which a search for the best likelihood goes wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf


def monthly(values):
    return pd.Series(values, pd.date_range("2001-01-01", periods=len(values), freq="MS"), float)


def ugly(chance):
    n = int(chance.choice([7, 9, 14, 20, 36, 72]))
    level, time = 50 + 3 * chance.standard_normal(n), np.arange(n)
    counts = chance.poisson(chance.choice([0.3, 1.2, 4]), n) + (time == 2)
    size, late = 10 ** chance.uniform(0.3, 3), n - int(chance.integers(1, 4))
    kinds = {
        "a spike at the end": level * np.where(time == late, size, 1),
        "a dip at the end": level / np.where(time == late, size, 1),
        "a spike inside": level * np.where(time == n // 2, size, 1),
        "a late step": level * np.where(time >= late, size, 1),
        "zeros, then sales": np.where(time >= late, size * chance.random(n) ** 2, 0),
        "counts": counts,
        "counts, never quite zero": np.maximum(counts, 10 ** chance.uniform(-9, -0.5)),
        "heavy tails": np.abs(chance.standard_cauchy(n)),
        "signed heavy tails": chance.standard_cauchy(n),
    }
    kind = chance.choice(list(kinds))
    return kind, kinds[kind]


def assert_sane(values, why=""):
    ahead, low, high = jf.auto(monthly(values)).forecast(12), min(values), max(values)
    for found, size, ranges in (ahead.mean, 2.5, 5), (np.r_[ahead.lower, ahead.upper], 20, 40):
        assert np.abs(found).max() <= size * max(-low, high), why
        assert np.maximum(found - high, low - found).max() <= ranges * (high - low), why


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 400), marks=pytest.mark.long)])
def test_forecasts_stay_near_the_data(seeds):
    for seed in seeds:
        kind, values = ugly(np.random.default_rng(seed))
        assert_sane(values, f"seed {seed}: {kind}")


@pytest.mark.slow
def test_a_change_of_mind_is_explained():
    assert_sane([0] * 34 + [2, 90])
    assert_sane(values := np.r_[50 + 3 * direct.shocks(13), 500])
    assert "plainer" in " ".join(jf.auto(monthly(values)).summary().notes)


def test_a_steady_trend_is_not_absurd():
    assert_allclose(
        jf.auto(10 * np.arange(8) + direct.shocks(8) / 3).forecast(3).mean, [80, 90, 100], 0.05
    )
    ahead = jf.auto(1.1 ** np.arange(60) * np.exp(0.15 * direct.shocks(60))).forecast(12)
    assert ahead.lower[-1] < 1.1**71 < ahead.upper[-1] < 2 * 1.1**71


def test_it_warns_if_what_was_given_forces_an_absurd_forecast():
    with pytest.warns(UserWarning, match="far beyond the data"):
        jf.auto(monthly([1e-6] * 34 + [2, 90]), transform="log")


def test_a_tiny_number_for_zero_is_not_put_in_logarithms():
    counts = np.maximum(np.random.default_rng(0).poisson(1.2, 72), 1e-6)
    assert jf.auto(monthly(counts)).transform is None


TIME = np.arange(46.0)
EXACT = {
    "zeros": 0 * TIME,
    "constant": 7 + 0 * TIME,
    "line": 0.1 - 2.3 * TIME,
    "growth": 1.05**TIME,
    "seasons": TIME + np.resize(direct.shocks(12), 46),
}


@pytest.mark.slow
def test_a_series_without_noise_goes_on():
    table = pd.DataFrame({name: monthly(values[:40]) for name, values in EXACT.items()})
    table.iloc[[3, 20]] = np.nan
    expected = np.transpose(list(EXACT.values()))[40:]
    fitted = jf.auto(table)
    ahead = fitted.forecast(6)
    for found in ahead.mean, ahead.lower, ahead.upper:
        assert_allclose(found, expected, atol=1e-8)
    assert not fitted.status.any()
    alone = jf.auto(table.constant)
    assert str(alone.model) == "(1-L)^d, white noise, constant"
    assert "exactly" in str(alone)
    assert_allclose(alone.simulate(2, 3), 7)
    assert_allclose(alone.impulse_response(2).main, [[1, 1], [0, 0]], atol=1e-12)


def test_a_step_without_noise_stays_at_its_last_level():
    assert_allclose(jf.auto(monthly([3] * 30 + [8] * 18)).forecast(12).mean, 8, rtol=1e-4)


@pytest.mark.slow
def test_breaks_without_noise():
    time = np.arange(120)
    steps = 1.0 * (time >= 60), 5 - 2.0 * (time >= 30) + 0.3 * (time >= 90), 7.0 + 0 * time
    for y, dates in zip(steps, [(60,), (30, 90), ()], strict=True):
        fitted = jf.find_breaks(y, "1-L", 3)
        assert fitted.model.breaks == dates
        assert_allclose(fitted.forecast(2).upper, y[-1])
        assert "exactly" in str(fitted)
    kink = np.abs(time - 70.0) + 3 * (time >= 70)
    assert jf.find_breaks(kink, jf.Model("1-L", trend="ct"), 3).model.breaks == (70,)
    assert jf.find_breaks(2.0 * time, jf.Model("1-L", trend="ct"), 3).model.breaks == ()
