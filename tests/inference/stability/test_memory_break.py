import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import direct
import jaxfrac as jf

LONG_RUN = [[1, -1]]
BARE = jf.Model("1-L", trend="n")


def changing(polys, before, after, date, shocks):
    """Each observation is filtered at the memory of its own time."""
    n = shocks.shape[-1]
    early, late = (direct.apply(polys, d, np.eye(n)).T for d in (before, after))
    return np.linalg.solve(np.vstack([early[:date], late[date:]]), shocks.T).T


Y = changing(LONG_RUN, 0.1, 0.7, 90, direct.shocks(200))


@pytest.mark.slow
def test_every_date_is_a_robust_score_test_and_the_sides_are_a_maximum():
    result = jf.memory_break_test(Y, BARE)
    e = direct.apply(LONG_RUN, jf.fit(Y, BARE).params.d, Y)
    star = np.convolve(e, direct.omega([1, -1], 200))[:200]
    expected = np.full(200, np.nan)
    for date in range(30, 171):
        terms = e * direct.ols(star * (np.arange(200) >= date), star[None])[0]
        expected[date] = terms.sum() ** 2 / (terms @ terms)
    assert_allclose(result.statistics, expected, rtol=1e-4)
    assert result.date == np.nanargmax(expected)
    assert result.statistic == np.nanmax(result.statistics)

    def squares(d):
        early, late = (direct.apply(LONG_RUN, each, Y) for each in d)
        return np.log((np.where(np.arange(200) < result.date, early, late) ** 2).sum())

    assert_allclose(
        [*result.before, *result.after], direct.minimise(squares, [0.3, 0.3]), atol=1e-4
    )
    known = jf.memory_break_test(Y, BARE, date=100)
    assert_allclose(known.pvalue, stats.chi2.sf(expected[100], 1), rtol=1e-3)

    months = pd.MultiIndex.from_product([range(1900, 1950), [3, 6, 9, 12]])
    dated = jf.memory_break_test(y := pd.Series(Y, months), BARE)
    assert dated.date == dated.to_frame().date[0] == months[result.date]
    assert jf.memory_break_test(y, BARE, dated.date).statistic == result.statistic


@pytest.mark.slow
def test_the_nile_changes_about_722(real):
    result = jf.memory_break_test(real("nile_minima").level, "1-L")
    assert result.pvalue < 0.05
    assert 720 <= result.date <= 735
    assert result.before[0] < 0.15 < 0.35 < result.after[0]
    # A regression on x*, and on x* after each date, gives a largest Wald statistic of 20.2.
    plain = jf.memory_break_test(real("nile_minima").level, "1-L", cov="ols")
    assert (plain.date, round(plain.statistic, -1)) == (722, 20)
    ax = jf.plots.memory_break(result)
    assert_allclose(ax.lines[1].get_ydata(), 8.6, atol=0.35)
    assert ax.lines[2].get_xdata() == [result.date]
    pyplot.close("all")


@pytest.mark.optimised
@pytest.mark.slow
def test_size_with_a_past_and_a_variance_that_changes():
    shocks = direct.shocks(1000, 1000) * np.repeat([1, 1, 1, 1.5], 250)
    y = jf.Filter("1-L").apply(shocks, -0.3)[:, 500:]
    rate = (jf.memory_break_test(y, "1-L").pvalue <= 0.05).mean()
    assert abs(rate - 0.05) < direct.band(0.05, 1000, 9999)


@pytest.mark.slow
def test_it_tells_which_frequency_changed_in_labelled_series_with_gaps():
    y = changing([[1, -1], [1, 1]], [0.3, 0], [0.3, 0.6], 200, direct.shocks(2, 400))
    table = pd.DataFrame(y.T, pd.period_range("1900Q1", periods=400, freq="Q"), ["a", "b"])
    table.iloc[:20, 1] = table.iloc[[50, 300], 0] = np.nan
    result = jf.memory_break_test(table, "(1-L)(1+L)")
    assert (result.factor_pvalues[:, 1] < 0.01).all()
    assert (result.factor_pvalues[:, 0] > 0.01).all()
    assert all(abs(date.year - 1950) <= 12 for date in result.date)
    assert result.statistics.idxmax().tolist() == result.to_frame().date.tolist()
    assert result.to_xarray().after.dims == ("series", "factor")
    assert str(result.date[1]) in str(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.memory_break_test(Y, "1-L", date=195), "on each side"),
        (lambda: jf.memory_break_test(Y, "1-L", date="1973"), "not a period of y"),
        (lambda: jf.memory_break_test(Y, "1-L", trim=0.5), "trim must"),
        (lambda: jf.memory_break_test(Y[:40], "1-L"), "larger trim"),
        (lambda: jf.memory_break_test(Y, jf.cycle()), "frequency"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
