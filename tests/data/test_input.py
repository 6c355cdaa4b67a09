"""What a series may look like, and what is said when it will not do."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from processes import run

Y = np.round(10 * direct.shocks(60).cumsum())
MONTHS = pd.date_range("2000-01", periods=60, freq="MS")
SERIES = pd.Series(Y, MONTHS, name="sales")


def check(y, model="1-L", d=1, **options):
    return jf.robinson_test(y, model, d, **options)


def spoil(*places, value=np.nan):
    y = SERIES.copy()
    y.iloc[list(places)] = value
    return y


@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y.astype(np.int32),
        Y.astype(np.float32),
        Y[:, None],
        SERIES.to_frame(),
        SERIES.reset_index(),
        SERIES.astype("Int64"),
        SERIES.astype(object),
        SERIES.to_period(),
        pd.Series([pd.NA, *Y, pd.NA], dtype="Float64"),
        pd.Series(Y, MONTHS + pd.Timedelta(days=14)),
        pd.Series(Y, list(pd.bdate_range("2000-01-03", periods=60))),
        pd.Series(Y, list(pd.date_range("2000-03-01", periods=60, tz="Europe/London"))),
        pd.Series(Y, list(pd.bdate_range("2000-01-03", periods=60) + pd.Timedelta(hours=16))),
        pd.Series(Y, (1950 + np.arange(60) / 12).round(3)),
        SERIES.rename(lambda t: f"{t:%d/%m/%Y}"),
        np.ma.masked_equal([999, *Y], 999),
        [None, *Y],
    ],
)
def test_forms_of_one_series(y):
    result = check(y)
    assert (result.statistic, result.nobs) == (check(Y).statistic, 60)
    assert isinstance(result.statistic, np.float64)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (spoil(5, 9), "2 missing .* first at 2000-06-01.*interpolate"),
        (spoil(7).to_numpy(), "first at position 7"),
        (pd.DataFrame({"a": SERIES, "b": spoil(5)}), "series 'b'"),
        (spoil(3, value=np.inf), "1 infinite"),
        ([*Y, "n/a"], "must hold numbers.*'n/a'"),
        (SERIES.to_frame().assign(unit="kg"), "must hold numbers"),
        (Y + 1j, "complex"),
        (MONTHS, "dates"),
        (SERIES[::-1], "not sorted"),
        (SERIES.set_axis(MONTHS.repeat(2)[:60]), "repeats 2000-01-01"),
        (SERIES.drop(MONTHS[4]), "skips .* between 2000-04-01 and 2000-06-01"),
        (SERIES.to_period().drop(pd.Period("2000-05")), "skips"),
        (SERIES.drop(MONTHS[4]).rename(lambda t: f"{t:%Y-%m}"), "skips"),
        (SERIES.drop(MONTHS[4]).rename(datetime.datetime.date), "skips"),
        (pd.Series(Y, range(1900, 1960)).drop(1914), "between 1913 and 1915"),
        (pd.Series(Y, pd.bdate_range("2000-01-03", periods=61).delete(7)), "1 place.*2000-01-11"),
        (pd.Series(Y, 1950 + np.arange(60)[::-1] / 12), "not sorted"),
        (SERIES[::-1].rename(lambda t: f"{t:%m/%d/%Y}"), "not sorted"),
        (np.ones(60), "constant"),
        (Y[:4], "4, where this test needs at least 6"),
        ([], "empty"),
        ([np.nan] * 9, "every value is missing"),
        ([[1, 2], [3]], "different lengths"),
    ],
)
def test_bad_series(y, message):
    with pytest.raises(ValueError, match=message):
        check(y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"d": [1, 1]}, "d has length 2.*needs 1"),
        ({"d": np.nan}, "finite"),
        ({"d": None}, "nothing is tested"),
        ({"y": np.tile(Y, (3, 1)), "d": [[0], [1]]}, "do not broadcast"),
        ({"variant": "centered"}, "'centred', 'robinson'"),
        ({"alternativ": "less"}, "no option 'alternativ'.*alternative"),
        ({"model": jf.seasonal(4), "d": [1] * 3, "alternative": "less"}, "rigid=True"),
        ({"model": jf.cycle()}, "needs every frequency"),
        ({"model": "1-L^365"}, "needs at least"),
        (
            {"y": 0.1 * np.arange(60) + 3, "model": jf.Model("1-L", trend="ct"), "d": 0.4},
            "perfectly",
        ),
        ({"y": np.tile([1.0, 5, 2, 3], 15), "model": "1-L^4", "d": 0}, "perfectly"),
        ({"exog": Y}, "perfectly"),
        ({"exog": Y[1:]}, "a row for each"),
        ({"exog": spoil(0)}, "exog has 1 missing"),
        ({"y": SERIES, "exog": SERIES.shift(freq="MS")}, "different indexes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        check(**{"y": Y} | arguments)


def test_the_sample_size_asked_for_is_enough():
    with pytest.raises(ValueError, match="at least") as error:
        check(Y[:13], jf.seasonal(12), [1] * 7)
    needed = int(str(error.value).split("at least ")[1].split(".")[0])
    assert np.isfinite(check(Y[:needed], jf.seasonal(12), [1] * 7).statistic)


def test_trimmed_ends_are_reported():
    assert "sales, 2000-03-01 to 2004-11-01 (57 observations; 3 missing" in str(
        check(spoil(0, 1, 59))
    )


def test_each_column_keeps_its_own_span():
    frame, exog = pd.DataFrame({"a": spoil(0, 1), "b": spoil(59)}), direct.shocks(60, seed=3)
    table = check(frame, exog=exog).to_frame()
    singly = check(Y[2:], exog=exog[2:]), check(Y[:-1], exog=exog[:-1])
    assert_allclose(table.statistic, [result.statistic for result in singly])
    assert table[["series", "start", "nobs"]].to_numpy().tolist() == [
        ["a", MONTHS[2], 58],
        ["b", MONTHS[0], 59],
    ]


def test_a_failure_in_a_batch_is_a_status():
    result = check(np.array([Y, np.ones(60), np.zeros(60)]))
    assert result.to_frame().status.tolist() == ["ok", "degenerate", "degenerate"]
    assert np.isnan(result.pvalue).tolist() == [False, True, True]
    assert "2 of 3 failed" in str(result)


def test_collinear_regressors_are_named():
    result = check(SERIES, exog=pd.Series(2.0, MONTHS, name="<two>"))
    assert_allclose(result.statistic, check(Y).statistic)
    assert (result.beta[1], result.beta_stderr[1]) == (0, np.inf)
    assert "collinear with earlier regressors: <two>" in str(result)
    assert "<two>" not in result._repr_html_()
    assert "&lt;two&gt;" in result._repr_html_()


def test_results_are_frozen_pytrees():
    result = check(SERIES)
    assert jax.tree.map(np.subtract, result, check(SERIES.copy())).statistic == 0
    with pytest.raises(AttributeError):
        result.pvalue = 0


def test_concrete_calls_are_float64_even_inside_a_float32_trace():
    seen = []
    jax.jit(lambda x: seen.append(check(Y).statistic) or x)(1.0)
    assert seen == [check(Y).statistic]


@pytest.mark.slow
def test_no_setting_changes_and_float32_warns_once():
    code = """
import jax, numpy as np, warnings
before = dict(jax.config.values)
import jaxfrac as jf
y = np.sin(np.arange(50.0) ** 2)
jf.robinson_test(y, "1-L", 0)
with jax.enable_x64(True):
    jax.jit(lambda d: jf.robinson_test(y, "1-L", d).z)(0.0)
assert jax.jit(lambda x: x * y)(1.0).dtype == np.float32
assert all(jax.config.values[name] == value for name, value in before.items())
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    for d in 0, 1:
        assert jax.jit(lambda y: jf.robinson_test(y, "1-L", d).z)(y).dtype == np.float32
print(sum("float32" in str(warning.message) for warning in seen))
"""
    assert run("-c", code).stdout.strip() == "1"
