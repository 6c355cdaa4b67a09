import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

T = np.arange(240)
NOISE = direct.apply([[1, -1]], -0.2, direct.shocks(60, 240))


@pytest.mark.slow
def test_one_break_with_a_slope_is_the_best_of_every_date():
    y = NOISE[0] + (T >= 150) * (1.5 + 0.06 * (T - 150))
    fitted = jf.find_breaks(y, jf.Model("1-L", trend="ct"), 1)
    best = fitted.candidates.iloc[0]
    squares = []
    for date in range(12, 229):
        columns = np.array([T**0, T, date <= T, np.maximum(T - date, 0)])
        white = direct.apply([[1, -1]], best.d, np.vstack([y, columns]))
        squares.append((direct.ols(white[0], white[1:])[0] ** 2).sum())
    assert fitted.model.breaks == best.dates == (12 + np.argmin(squares),)
    assert_allclose(best.loglik, -120 * (np.log(2 * np.pi * min(squares) / 240) + 1))
    assert "try a larger max_breaks" in " ".join(str(fitted).split())


@pytest.mark.optimised
@pytest.mark.slow
def test_each_series_of_a_table_gets_its_own_and_memory_alone_seldom_any():
    table = pd.DataFrame(NOISE.T, pd.period_range("1980-01", periods=240, freq="M"))
    table[0] += 6 * (T >= 60) - 7 * (T >= 180)
    table[1] += 6 * (T >= 120)
    table.iloc[:10, 1] = table.iloc[100, 0] = np.nan
    table[58], table[59] = np.nan, 1.0
    fitted = jf.find_breaks(table, "1-L", 3)
    found = fitted.candidates.groupby("series").dates.first()
    assert [list(map(str, each)) for each in found[:2]] == [["1985-01", "1995-01"], ["1990-01"]]
    assert found[2:].astype(bool).mean() < 0.05 + direct.band(0.05, 56)
    assert f"found in {found.astype(bool).sum()} of 60" in str(fitted)
    alone = jf.fit(table[1], jf.Model("1-L", breaks=found[1]))
    assert_allclose(fitted.params.d[1], alone.params.d, atol=1e-5)
    assert_allclose(fitted.forecast(2).mean[1], alone.forecast(2).mean, atol=1e-5)
    assert "1985-01, 1995-01" in str(fitted)
    with pytest.raises(ValueError, match="suits no other"):
        jf.fit(table.iloc[:, ::-1], fitted.model)


def test_given_breaks_are_kept_and_dates_are_labels():
    y = pd.Series(NOISE[0] + 6 * (T >= 100), range(1700, 1940))
    fitted = jf.find_breaks(y, jf.Model("1-L", breaks=[1750]), 1)
    assert fitted.model.breaks == (1750, 1800)


@pytest.mark.slow
def test_a_robust_search_tells_a_large_shock_from_a_shift():
    shocks, time = np.random.default_rng(0).standard_t(3, (8, 300)), np.arange(300)
    shocks[:4, 150] = 15
    y = jf.Filter("1-L").apply(shocks, -0.6)
    y[4:] = shocks[4:] + 4 * (time >= 150)
    plain, robust = (jf.find_breaks(y, "1-L", 1, robust=flag) for flag in (False, True))
    counts = [each.candidates.groupby("series").breaks.first().tolist() for each in (plain, robust)]
    assert counts == [[1] * 8, [0] * 4 + [1] * 4]
    assert "robust=True" in plain.summary().facts["Assumes"]
