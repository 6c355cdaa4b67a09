"""Every calendar is recognised, checked and continued."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import direct
import jaxfrac as jf
from jaxfrac.data.calendars import dates

N = 60


def model_dates(calendar, freq, start="2003-12-20"):
    return pd.Index(
        list(xr.date_range(start, periods=N + 20, freq=freq, calendar=calendar, use_cftime=True))
    )


def without_leap_day(start, freq):
    times = pd.date_range(start, periods=N + 50, freq=freq)
    return times[(times.month != 2) | (times.day != 29)][: N + 20]


def madrid(start, freq):
    return pd.DatetimeIndex(
        list(pd.date_range(start, periods=N + 20, freq=freq, tz="Europe/Madrid"))
    )


CALENDARS = {
    "no leap days": without_leap_day("2004-02-01", "D"),
    "no leap days, by the hour": without_leap_day("2004-02-28", "h"),
    "noleap": model_dates("noleap", "D", "2003-12-31"),
    "360 days": model_dates("360_day", "D", "2004-01-01"),
    "360 days, by the month": model_dates("360_day", "MS", "0001-01-01"),
    "noleap, month ends": model_dates("noleap", "ME", "0850-01-01"),
    "days before the clocks change": madrid("2021-01-20", "D"),
    "days as they change": madrid("2021-03-01 09:00", "D"),
    "hours as they change": madrid("2021-10-30", "h"),
    "old months": pd.Index((np.datetime64("1200-01") + np.arange(N + 20)).astype("datetime64[s]")),
    "old days": pd.Index((np.datetime64("1200-01-01") + np.arange(N + 20)).astype("datetime64[s]")),
    "last working days": pd.DatetimeIndex(list(pd.date_range("2001", periods=N + 20, freq="BME"))),
    "durations": pd.to_timedelta(np.arange(N + 20) * 15, "min"),
}


@pytest.mark.parametrize("times", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_is_regular_and_goes_on(times):
    dates.check_regular("y", times[:N])
    assert list(dates.continuation(times[:N], N, 20)) == list(times[N:])
    with pytest.raises(ValueError, match="not sorted"):
        dates.check_regular("y", times[::-1])
    with pytest.raises(ValueError, match="skips periods in 1 place"):
        dates.check_regular("y", times.delete(10))


@pytest.mark.parametrize(
    "name", [name for name in CALENDARS if name not in ("durations", "360 days, by the month")]
)
def test_the_same_as_text(name):
    text = pd.Index([str(time) for time in CALENDARS[name]])
    assert dates.as_times(text) is not None
    dates.check_regular("y", text)
    with pytest.raises(ValueError, match="skips"):
        dates.check_regular("y", text.delete(10))


def test_dates_of_python_before_1677_and_with_changing_offsets():
    old = pd.Index([time.date() for time in CALENDARS["old days"].to_pydatetime()])
    assert dates.continuation(old[:N], N, 1)[0].date() == old[N]
    mixed = [pd.Timestamp(time.isoformat()) for time in CALENDARS["days as they change"]]
    dates.check_regular("y", pd.Index(mixed, object))


def test_a_forecast_in_a_model_calendar():
    y = xr.DataArray(direct.shocks(N), {"time": list(CALENDARS["360 days"][:N])})
    assert jf.fit(y, "1-L").forecast(1).mean.time.item() == cftime.Datetime360Day(2004, 3, 1)


@pytest.mark.parametrize(
    ("index", "seasons", "names"),
    [
        (pd.date_range("2000-11-01", periods=N, freq="MS"), 12, ("Dec", "Jan")),
        (pd.period_range("2000Q3", periods=N, freq="Q"), 4, ("Q4", "Q1")),
        (pd.date_range("2000-03-31", periods=N, freq="QE"), 4, ("Q2", "Q3")),
        (pd.Index((2000 + (np.arange(N) + 2.5) / 12).round(3)), 12, ("Apr", "May")),
        (pd.date_range("2024-01-01", periods=N), 7, ("Tue", "Wed")),
        (pd.date_range("2024-01-01", periods=N, freq="6h"), 4, ("06:00", "12:00")),
        (CALENDARS["noleap, month ends"][:N], 12, ("Feb", "Mar")),
        (pd.date_range("2000-01-01", periods=N, freq="MS"), 4, ("season2", "season3")),
        (pd.RangeIndex(N), 4, ("season2", "season3")),
    ],
)
def test_dummies_are_named_by_the_calendar(index, seasons, names):
    y = pd.Series([np.nan, *direct.shocks(N - 1)], index).shift(-1)
    table = jf.robinson_test(y, jf.Model("1-L", seasons=seasons), 0).to_frame()
    assert tuple(table.columns[table.columns.get_loc("const") + 1 :][:2]) == names
