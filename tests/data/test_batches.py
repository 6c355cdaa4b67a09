"""One bad series does not stop a batch, and no result depends on the caller's arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import direct
import jaxfrac as jf

Y = direct.shocks(4, 120)
THIN = Y.copy()
THIN[0, 2:], THIN[2, np.r_[:30, 31:77, 78:120]] = np.nan, np.nan


@pytest.mark.parametrize(
    ("run", "field"),
    [
        (jf.local_whittle, "d"),
        (lambda y: jf.log_periodogram(y=y, m=10), "d"),
        (lambda y: jf.fit(y, "1-L"), "loglik"),
        (lambda y: jf.lm_test(y, "1-L", 0), "statistic"),
        (lambda y: jf.robinson_test(y, "1-L", 0), "statistic"),
        (lambda y: jf.hegy_test(y, 4, reps=0), "statistics"),
        (jf.qu_test, "statistic"),
        pytest.param(lambda y: jf.memory_break_test(y, "1-L"), "statistic", marks=pytest.mark.slow),
        pytest.param(lambda y: jf.find_breaks(y, "1-L", 1), "loglik", marks=pytest.mark.slow),
        pytest.param(jf.auto, "loglik", marks=pytest.mark.slow),
    ],
)
def test_nearly_empty_series_get_a_status(run, field):
    found = run(THIN)
    assert found.status.tolist() == [8, 0, 8, 0]
    assert np.isnan(getattr(found, field)[::2]).all()
    assert_allclose(getattr(found, field)[1::2], getattr(run(Y), field)[1::2], rtol=1e-6)
    assert "2 of 4 failed: the series has too few" in " ".join(found.summary().notes)
    with pytest.raises(ValueError, match=r"too few|m=10"):
        run(THIN[[0, 0]])


def test_only_the_series_at_fault_are_skipped():
    y = direct.shocks(3, 500)
    y[1, 90:], y[1, 5], y[2, 80:] = np.nan, np.nan, np.nan
    assert jf.local_whittle(y).status.tolist() == [0, 8, 0]


def test_real_gaps_still_stop_a_method_that_cannot_take_them():
    with pytest.raises(ValueError, match="has gaps"):
        jf.local_whittle(np.where(np.arange(120) == 50, np.nan, Y))


@pytest.mark.slow
def test_a_new_product_does_not_stop_a_backtest():
    table = pd.DataFrame(Y.T + 10)
    table.iloc[:113, 1] = np.nan
    found = jf.backtest(table, "1-L", 2, origins=7)
    assert found.status[:, 1].tolist() == [6, 6, 8, 8, 8, 8, 0]
    assert_array_equal(np.isnan(found.errors[..., 0]), found.status > 0)


@pytest.mark.slow
def test_results_keep_their_own_copies():
    y, x, axis = direct.shocks(40_000), direct.shocks(40_000, seed=1), np.linspace(-0.1, 0.1, 5)
    found = jf.confidence_set(y, "1-L", grid=axis, exog=x)
    ahead = jf.fit(Y[0], "1-L").forecast(1, y=y)
    before = found.contains(axis[:, None]), axis.copy(), ahead._history.copy()
    y[:], x[:], axis[:] = y.cumsum(), 0, 0
    assert before[0].any()
    assert_array_equal(found.contains(before[1][:, None]), before[0])
    assert_array_equal(found.grid[0], before[1])
    assert_array_equal(ahead._history, before[2])
