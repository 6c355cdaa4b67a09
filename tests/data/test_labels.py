"""Calendars and labels that are easily misread. These need no kernel, so they are quick."""

import cftime
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import direct
import jaxfrac as jf
from jaxfrac.data.calendars.seasons import seasonal_periods
from jaxfrac.data.exog import as_regressors
from jaxfrac.data.series import as_series

DAYS = pd.date_range("2021-01-04", periods=140)
MONTHS = pd.date_range("2001-01-01", periods=60, freq="MS")
WEEKS = pd.date_range("2018-01-01", periods=208, freq="7D")
X = direct.shocks(60)


def on(index):
    return pd.Series(direct.shocks(len(index)), index)


def each_month(*days):
    dates = pd.date_range("2001-01-01", "2004-12-31")
    return dates[dates.day.isin(days) | (dates.is_month_end & (31 in days))]


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (DAYS[DAYS.day_of_week < 6], (6,)),
        (DAYS[~DAYS.day_of_week.isin([4, 5])], (5,)),
        (DAYS[DAYS.day_of_week != 0], (6,)),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])], (3,)),
        (pd.bdate_range("1965", periods=90, freq="C", weekmask="Sun Mon Tue Wed Thu"), (5,)),
        (each_month(1, 15), (24,)),
        (each_month(1, 16), (24,)),
        (each_month(15, 31), (24,)),
        (each_month(14, 28), (24,)),
        (pd.date_range("2001", periods=60, freq="SME"), (24,)),
        (each_month(1, 11, 21), (36,)),
    ],
)
def test_working_weeks_and_parts_of_months(index, periods, tmp_path):
    for past in index[:-7], pd.DatetimeIndex(index[:-7].to_numpy()):
        assert seasonal_periods(past) == periods
        assert list(as_series(on(past)).labels.following(7)) == list(index[-7:])
    with pytest.raises(ValueError, match="skips periods"):
        as_series(on(pd.DatetimeIndex(np.delete(index.to_numpy(), 30))))
    on(index).to_csv(tmp_path / "y.csv")
    assert list(jf.read_series(tmp_path / "y.csv").index) == list(index)


def test_one_skipped_day_is_not_a_weekly_closure():
    with pytest.raises(ValueError, match="skips periods"):
        as_series(on(DAYS[:10].delete(3)))


ISO = WEEKS.isocalendar().astype(int).reset_index(drop=True)


@pytest.mark.parametrize(
    "y",
    [
        on(WEEKS.strftime("%G-W%V")),
        on(WEEKS.strftime("%GW%V")),
        on(pd.MultiIndex.from_frame(ISO[["year", "week"]])),
        pl.DataFrame({"year": ISO.year.tolist(), "week": ISO.week.tolist(), "y": np.ones(208)}),
        pl.DataFrame(
            {"iso_year": ISO.year.tolist(), "iso_week": ISO.week.tolist(), "y": np.ones(208)}
        ),
    ],
    ids=["text", "compact", "levels", "columns", "other columns"],
)
def test_iso_weeks(y):
    labels = as_series(y).labels
    assert seasonal_periods(labels.used) == (round(365.25 / 7, 6),)
    assert labels.following(1)[0] == WEEKS[-1] + pd.Timedelta(days=7)
    with pytest.raises(ValueError, match="not sorted"):
        as_series(y[::-1])


def test_years_of_exactly_52_weeks():
    index = pd.MultiIndex.from_product([range(2018, 2023), range(1, 53)], names=["year", "week"])
    assert seasonal_periods(as_series(on(index)).labels.used) == (52,)


def test_other_numberings_of_weeks_and_months():
    def levels(**parts):
        return as_series(
            on(pd.MultiIndex.from_arrays(list(parts.values()), names=list(parts)))
        ).labels

    weekly = (round(365.25 / 7, 6),)
    years = np.repeat([2014, 2015, 2016], [53, 52, 52])
    assert seasonal_periods(levels(year=years, week=np.r_[1:54, 1:53, 1:53]).used) == weekly
    assert (
        seasonal_periods(levels(year=WEEKS.year, month=WEEKS.month, week=ISO.week).used) == weekly
    )
    within = levels(year=MONTHS.year, quarter=MONTHS.quarter, month=(MONTHS.month - 1) % 3 + 1)
    assert within.longest == 60


def test_working_days_as_periods():
    assert seasonal_periods(
        as_series(on(DAYS[DAYS.day_of_week < 6].to_period("D"))).labels.used
    ) == (6,)


def test_a_counter_that_is_not_time_is_matched_by_position():
    counted = xr.DataArray(X, {"obs": np.arange(60)})
    assert_array_equal(as_regressors(counted, as_series(on(MONTHS)).labels).rows, [X])


def test_a_calendar_of_leap_years():
    days = cftime.num2date(np.arange(800), "days since 2001-01-01", "all_leap")
    assert seasonal_periods(pd.Index(days)) == (366,)


def test_durations_of_centuries():
    index = pd.Index((np.arange(1000) * 365 * 86_400).astype("timedelta64[s]"))
    assert list(as_series(on(index[:-2])).labels.following(2)) == list(index[-2:])


@pytest.mark.parametrize("kind", [pa.timestamp("ns"), pa.timestamp("s", "UTC"), pa.date32()])
def test_arrow_times_are_dates(kind):
    y = on(pd.Index(pa.array(MONTHS.to_numpy()).cast(kind), pd.ArrowDtype(kind)))
    assert seasonal_periods(as_series(y).labels.used) == (12,)
    with pytest.raises(ValueError, match="not sorted"):
        as_series(y.sample(frac=1, random_state=0))


class Variable:
    """As netCDF4's, it gives a masked array when NumPy asks for its values."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __len__(self):
        return len(self.values)


MASKED = np.ma.masked_equal(np.where(np.arange(60) == 40, -999, [X, -X]), -999)


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        lambda rows: [list(row) for row in rows],
        lambda rows: tuple(map(Variable, rows)),
        Variable,
        lambda rows: da.from_array(rows, (1, 30)),
        lambda rows: xr.DataArray(da.from_array(rows, (1, 30)), dims=("cell", "time")),
    ],
)
def test_masks_are_kept(wrap):
    assert_array_equal(as_series(wrap(MASKED), gaps=True).raw, MASKED.filled(np.nan))


def test_months_match_across_time_zones():
    y, x = on(MONTHS[1:-1].tz_localize("UTC")), pd.Series(X, MONTHS)
    labels = as_series(y).labels
    for zone in "Asia/Tokyo", "America/Lima", "Europe/London":
        for there in x.tz_localize(zone), x.tz_localize("UTC").tz_convert(zone):
            assert_array_equal(as_regressors(there, labels).rows[0], X[1:-1])


@pytest.mark.parametrize(
    "timed",
    [lambda x, t: xr.DataArray(x, {"time": t}), lambda x, t: pl.DataFrame({"time": t, "x": x})],
)
def test_a_time_that_counts_from_zero_is_still_a_time(timed):
    t = np.arange(60)
    with pytest.raises(ValueError, match="different indexes"):
        as_regressors(timed(X, t), as_series(timed(X, t + 5)).labels)
    assert_array_equal(
        as_regressors(timed(X, t), as_series(timed(X[5:], t[5:])).labels).rows, [X[5:]]
    )


def test_nulls_among_categories_stay_missing():
    ids = pa.array(["a", "a", None, "b"]).dictionary_encode()
    with pytest.raises(ValueError, match="missing labels"):
        jf.panel(pa.table({"id": ids, "t": [1, 2, 1, 2], "x": X[:4]}), "id", "t", "x")
    values = pa.chunked_array([pa.array([1.0, None, 3.0, 1.0]).dictionary_encode()])
    assert_array_equal(as_series(values, gaps=True).raw, [1, np.nan, 3, 1])


def test_a_quarter_beside_its_month_changes_nothing():
    parts = {name: getattr(MONTHS, name).tolist() for name in ("year", "quarter", "month")}
    table = pl.DataFrame(parts | {"y": X})
    assert seasonal_periods(as_series(table).labels.used) == (12,)
    with pytest.raises(ValueError, match="skips periods"):
        as_series(pl.concat([table[:20], table[21:]]))


def test_dropped_gaps_excuse_no_other_fault(tmp_path):
    pd.Series(X, MONTHS).drop(MONTHS[[5, 9]]).to_csv(tmp_path / "y.csv")
    y = jf.read_series(tmp_path / "y.csv", gaps="drop")
    assert as_series(2 * y.iloc[3:]).labels.longest == 55
    assert as_series(y.to_timestamp()).labels.longest == 58
    later = y.iloc[20:].drop(y.index[30])
    for spoilt, fault in (y[::-1], "not sorted"), (later, "skips periods"):
        with pytest.raises(ValueError, match=fault):
            as_series(spoilt)


def test_a_dask_series_keeps_its_dates():
    lazy = dd.from_pandas(pd.Series(X, MONTHS, name="y"), 3)
    assert list(as_series(lazy).labels.index) == list(MONTHS)
