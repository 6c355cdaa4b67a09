import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

N = 100
MODEL = jf.Model("1-L", trend="ct")
Y = pd.Series(
    jf.simulate(MODEL, jf.Params(0.7), N), pd.period_range("2000-01", periods=N, freq="M")
)


@pytest.mark.slow
def test_it_is_a_loop_of_fits_and_forecasts():
    x, y = pd.Series(direct.shocks(N), Y.index), Y.mask(np.arange(N) == 79)
    found = jf.backtest(y, MODEL, 3, ["2005-11", "2006-09", "2008-03"], level=[0.5, 0.9], exog=x)
    for i, origin in enumerate([70, 80, 98]):
        # The second window ends in a gap, and the third's forecasts run past the data.
        steps, late = min(3, N - origin), int(origin == 80)
        fitted = jf.fit(y[:origin], MODEL, exog=x[:origin])
        ahead = fitted.forecast(steps + late, 0.9, exog=x).to_frame()[late:]
        assert_allclose(found.errors[i, :steps], (y - ahead["mean"]).dropna(), 1e-5)
        assert_allclose(found.upper[1, i, :steps], ahead.upper, 1e-5)
    table = found.to_frame()
    assert table.error.isna().tolist() == [False] * 8 + [True]
    inside = table.actual.between(table.lower50, table.upper50)[table.error.notna()]
    assert_allclose(found.coverage[0], inside.groupby(table.step).mean())
    assert "3, from 2005-11 to 2008-03" in str(found)


@pytest.mark.slow
def test_a_count_takes_the_latest_origins_of_every_series():
    found = jf.backtest(pd.DataFrame({"a": Y, "b": -Y}), "1-L", 2, 4)
    assert list(found.origins) == list(Y.index[-5:-1])
    assert_allclose(found.errors[:, 0], -found.errors[:, 1], 1e-6)
    assert found.to_frame().series.tolist()[:4] == ["a", "a", "b", "b"]


@pytest.mark.parametrize(
    ("origins", "words"),
    [
        (100, "is a count"),
        ([0], "must lie from"),
        (["1999-01"], "not a period"),
        ([60, 60], "repeats"),
    ],
)
def test_bad_origins(origins, words):
    with pytest.raises(ValueError, match=words):
        jf.backtest(Y, MODEL, 3, origins)
