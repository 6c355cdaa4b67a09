"""Time indexes: checking that they are regular, printing them and continuing them."""

import numpy as np
import pandas as pd

from jaxfrac.data.periods import parse_period


def show(label: object) -> str:
    """An index label, without a time of midnight."""
    return str(label).removesuffix(" 00:00:00")


def as_times(index: pd.Index) -> pd.Index | None:
    """The index as periods, dates or years; None if its labels are not times."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return index
    kind = index.inferred_type
    if kind in ("date", "datetime"):
        return pd.to_datetime(index, utc=kind == "datetime")
    if kind in ("integer", "floating"):
        named = str(index.name).lower() in ("year", "period")
        years = index.min() >= 1000 and index.max() <= 2500
        return index if (named and index.max() <= 9999) or years else None
    if kind == "string" and not index.hasnans:
        if parse_period(index[0]):
            periods = [parse_period(label) or ("", 0) for label in index]
            if len({frequency for frequency, _ in periods}) == 1:
                return pd.PeriodIndex.from_ordinals([i for _, i in periods], freq=periods[0][0])
        forms = ("ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y")
        readings = [pd.to_datetime(index, format=f, errors="coerce", utc=True) for f in forms]
        valid = [dates.tz_localize(None) for dates in readings if not dates.hasnans]
        return min(valid, key=lambda dates: len(set(np.diff(_ticks(dates)))), default=None)
    return None


def _ticks(times: pd.Index) -> np.ndarray:
    """Integers that are evenly spaced if the times are."""
    if isinstance(times, pd.DatetimeIndex) and times.is_monotonic_increasing:
        months = np.asarray(times.year * 12 + times.month)
        # Dates every four weeks can also fall in different months, but at a fixed distance.
        if (np.diff(months) > 0).all() and np.ptp(np.diff(times.asi8)):
            return months
        local = times.tz_localize(None)
        if (local - local.normalize()).nunique() == 1:
            days = local.to_numpy().astype("datetime64[D]")
            weekdays = np.is_busday(days).all() and (np.diff(days).astype(int) == 1).any()
            return np.asarray(np.busday_count(days[0], days) if weekdays else days.astype(int))
    if times.dtype.kind == "f":
        # Fractions of a year are rounded, and months differ in length.
        return np.asarray(
            np.r_[0, np.cumsum(np.round(np.diff(times) / np.median(np.abs(np.diff(times)))))]
        )
    return np.asarray(getattr(times, "asi8", times), dtype=np.int64)


def _calendar(times: pd.DatetimeIndex) -> pd.DateOffset | pd.Timedelta:
    """The offset from each of some regular dates to the next."""
    offsets, step = pd.offsets, int(np.diff(_ticks(times)).min())
    if (times[-1] - times[-2]).days >= 26 and np.ptp(np.diff(times.asi8)):
        kinds = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd
        candidates = [kind(step) for kind in kinds]
        fallback = pd.DateOffset(months=step)
    else:
        candidates = [pd.DateOffset(days=step), offsets.BDay(step)] if step < 10**3 else []
        fallback = times[-1] - times[-2]
    # Holidays may have been dropped, so the offset that fits most steps will do.
    recent = times[-40:]
    return max([*candidates, fallback], key=lambda c: (recent[:-1] + c == recent[1:]).sum())


def check_regular(name: str, index: pd.Index) -> None:
    """Refuse a time index that is unsorted, repeats or skips periods."""
    times = as_times(index) if len(index) > 1 else None
    if times is None or (isinstance(times, pd.DatetimeIndex) and times.freq and times.freq.n > 0):
        return
    if isinstance(times, pd.PeriodIndex) and (np.diff(times.asi8) == 1).all():
        return
    if times.hasnans:
        raise ValueError(f"The index of {name} has missing dates; fill them in or drop those rows.")
    if times.has_duplicates:
        raise ValueError(
            f"The index of {name} repeats {show(index[times.duplicated()][0])}; keep one "
            "observation for each period."
        )
    steps = np.diff(_ticks(times))
    if (steps < 0).any():
        raise ValueError(
            f"The index of {name} is not sorted: {show(index[np.argmax(steps < 0) + 1])} comes "
            f"after a later date. Use {name}.sort_index() on an index of dates."
        )
    if (skips := steps != steps.min()).any():
        first = int(np.argmax(skips))
        raise ValueError(
            f"The index of {name} skips periods in {skips.sum():,} place(s), first between "
            f"{show(index[first])} and {show(index[first + 1])}. Add the missing periods and fill "
            f"them, or pass {name}.to_numpy() to treat the rows as consecutive."
        )


def continuation(index: pd.Index | None, n: int, steps: int) -> pd.Index:
    """The labels of the `steps` periods that follow a regular index, or else positions from n."""
    times = None if index is None else as_times(index)
    if times is None and index is not None and index.inferred_type == "integer":
        times = index if len(set(np.diff(index))) == 1 else None
    if times is None or index is None:
        return pd.RangeIndex(n, n + steps)
    if isinstance(times, pd.DatetimeIndex):
        step = times.freq or _calendar(times)
    else:
        step = times[-1] - times[-2]
    return pd.Index([times[-1] + step * i for i in range(1, steps + 1)], name=index.name)
