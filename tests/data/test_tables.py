"""Tables of other libraries, long tables, and labels that must line up."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from processes import run

N = 60
MONTHS = pd.date_range("2001-03-01", periods=N, freq="MS")
FRAME = pd.DataFrame(direct.shocks(N, 3), MONTHS, list("abc"))
DATED = FRAME.rename_axis("when").reset_index()
X = pd.DataFrame(direct.shocks(N, 2, seed=1), MONTHS, ["p", "q"])


def check(y, d=0.2, model="1-L", **options):
    return jf.robinson_test(y, model, d, **options)


def in_polars(frame):
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame})


@pytest.mark.parametrize(
    "table",
    [
        in_polars(FRAME),
        in_polars(DATED),
        in_polars(DATED).lazy(),
        in_polars(DATED).with_columns(pl.col("when").cast(pl.Date)),
        in_polars(DATED).with_columns(pl.col("when").dt.replace_time_zone("Asia/Tokyo")),
        in_polars(DATED).with_columns(pl.col("when").dt.strftime("%Y-%m")),
        in_polars(FRAME.assign(year=MONTHS.year, month=MONTHS.month)),
        pa.Table.from_pandas(DATED),
        pa.RecordBatch.from_pandas(DATED),
        DATED,
    ],
)
def test_the_columns_of_any_table_are_series(table):
    found = check(table).to_frame()
    assert found.series.tolist() == ["a", "b", "c"]
    assert_allclose(found.statistic, check(FRAME.to_numpy().T).statistic)


def test_lone_columns_without_dates_behave_as_arrays():
    y = FRAME.a.to_numpy()
    for column in (
        pl.Series([None, *y]),
        pa.chunked_array([[None], y], pa.float64()),
        pa.array([None, *y]),
    ):
        assert check(column).statistic == check(y).statistic
    assert isinstance(jf.Filter("1-L").apply(pl.Series(y), 1), np.ndarray)


class Unknown:
    columns = ("a", "b")

    def __array__(self, dtype=None, copy=None):
        return FRAME.to_numpy()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (Unknown(), "Unknown, a kind of table"),
        (FRAME.to_records(index=False), "kind of table"),
        ({"a": FRAME.a}, "kind of table"),
        (pa.Table.from_pandas(DATED[::-1], preserve_index=False), "not sorted"),
        (in_polars(DATED.drop(7)), "skips"),
        (in_polars(DATED.assign(again=MONTHS)), "more than one set of dates"),
        (FRAME.set_axis([MONTHS.year, MONTHS.month])[::-1], "not sorted"),
        (FRAME.set_axis([MONTHS.year, MONTHS.strftime("%b")]).drop((2002, "May")), "skips"),
        (FRAME.stack(), r"repeats.*panel\(\)"),
    ],
)
def test_tables_that_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        check(table)


@pytest.mark.slow
def test_no_other_library_is_imported_for_an_array():
    code = """
import sys, jaxfrac as jf
jf.local_whittle([(i * i) % 7 for i in range(60)])
print(*{"xarray", "dask", "polars", "cftime"} & set(sys.modules))
"""
    assert run("-c", code).stdout.strip() == ""


@pytest.mark.parametrize(
    "exog",
    [
        X[::-1],
        X.to_period("M"),
        X.set_axis(MONTHS + pd.Timedelta(days=14)),
        X.reindex(pd.date_range("2000-01-01", periods=90, freq="MS")),
        in_polars(X.rename_axis("when").reset_index()[::-1]),
        in_polars(X),
        X.rename_axis("time").to_xarray(),
    ],
)
def test_regressors_are_aligned_by_their_dates(exog):
    found = check(FRAME.a, exog=exog).to_frame()
    assert_allclose(found[["p", "q"]].iloc[0], check(FRAME.a, exog=X.to_numpy()).beta[1:])


def test_labelled_nulls_are_aligned():
    nulls = pd.DataFrame({"d": [0.3, 0.1, 0.2]}, list("cab"))
    assert check(FRAME, nulls).d.ravel().tolist() == [0.1, 0.2, 0.3]
    model = "(1-L)(1+L)"
    assert check(FRAME.a, pd.Series({"1+L": 0.1, "1-L": 0.3}), model).d.tolist() == [0.3, 0.1]
    with pytest.raises(ValueError, match="no row for 'b'"):
        check(FRAME, nulls[:2])
    with pytest.raises(ValueError, match="relabel"):
        check(FRAME.a, pd.Series({"1+L": 0.1, "other": 0.3}), model)


SPANS = {"b": slice(10, None), "a": slice(0, 48), "c": slice(5, 55)}
LONG = pd.concat(
    pd.DataFrame({"id": name, "when": MONTHS[span], "x": FRAME[name].to_numpy()[span]})
    for name, span in SPANS.items()
)


@pytest.mark.parametrize("long", [LONG, in_polars(LONG), LONG.set_index(["id", "when"])])
def test_a_panel_is_a_batch_of_different_lengths(long):
    found = check(jf.panel(long, id="id", time="when", value="x")).to_frame()
    assert found.series.tolist() == list(SPANS)
    assert_allclose(found.statistic, [check(FRAME[k][span]).statistic for k, span in SPANS.items()])


@pytest.mark.slow
def test_seasonal_tests_and_forecasts_of_a_panel():
    wide, model = jf.panel(LONG.sample(frac=1), "id", "when", "x"), jf.Model("1-L", trend="ct")
    alone = wide.a.dropna()
    together = jf.dhf_test(wide, 4, reps=19).to_frame().set_index("series")
    assert_allclose(together.statistic["a"], jf.dhf_test(alone, 4, reps=19).statistics)
    ahead, expected = jf.fit(wide, model).forecast(3), jf.fit(alone, model).forecast(3).mean
    for found in ahead.mean.a.dropna(), ahead.to_frame().query("series == 'a'")["mean"]:
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected, rtol=1e-5)


def test_a_panel_has_a_row_for_every_period():
    days = [datetime.date(2000, month, 1) for month in (1, 2, 6, 7)]
    long = pd.DataFrame({"id": [1, 1, 2, 2], "t": days, "x": 1.0})
    assert jf.panel(long, "id", "t", "x").index.month.tolist() == list(range(1, 8))
    with pytest.raises(ValueError, match="more than one row for 2000-01-01"):
        jf.panel(pd.concat([long, long]), "id", "t", "x")
    with pytest.raises(ValueError, match="time='when' is not one column"):
        jf.panel(long, "id", "when", "x")


@pytest.mark.parametrize(
    "written",
    [
        lambda long: long.when.dt.strftime("%d/%m/%Y"),
        lambda long: long.when.dt.strftime("%Y%m").astype(int),
        lambda long: long.when.where(long.id == "a", long.when + pd.offsets.MonthEnd()),
    ],
)
def test_a_panel_invents_no_gaps(written):
    long = LONG.reset_index(drop=True).sample(frac=1, random_state=0)
    wide = jf.panel(long.assign(when=written(long)), "id", "when", "x")
    assert_allclose(wide[list(SPANS)], jf.panel(LONG, "id", "when", "x"))


def test_years_with_unknown_parts_are_taken_as_they_come():
    index = pd.MultiIndex.from_product([range(2000, 2015), ["DJF", "MAM", "JJA", "SON"]])
    assert check(FRAME.a.set_axis(index)).statistic == check(FRAME.a).statistic
    with pytest.raises(ValueError, match="not sorted"):
        check(FRAME.a.set_axis(index[::-1]))


def test_a_regressor_called_year_is_kept_if_y_has_no_dates():
    exog = pl.DataFrame({"year": np.arange(N) ** 2})
    assert "year" in check(FRAME.a.to_numpy(), exog=exog).to_frame()


def test_hours_with_and_without_a_zone_are_not_matched():
    hours = pd.date_range("2021-01-01", periods=N + 9, freq="h", tz="Europe/Berlin")
    y = FRAME.a.set_axis(hours[5 : N + 5].tz_convert(None))
    with pytest.raises(ValueError, match="same time zone"):
        check(y, exog=pd.Series(direct.shocks(N + 9), hours))
