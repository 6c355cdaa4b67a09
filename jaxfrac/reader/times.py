"""Periods and dates as people write them, and the regular index that they lie on."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfrac.data.periods import PER_YEAR, month_number, ordinal, parse_period

_MOST_PERIODS = 5_000_000
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:\.0*)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$"
)
_ORDINAL = "(?:st|nd|rd|th)?"
_PARTS = re.compile(
    rf"(\d{{1,4}}|[a-z]{{3,9}}){_ORDINAL}[-/., ]+(\d\d?|[a-z]{{3,9}}){_ORDINAL}"
    r"(?:[-/., ]+(\d{1,4}))?"
)


class Date(NamedTuple):
    """A date as written: with `either`, the day and the month may be the other way round."""

    year: int
    month: int
    day: int
    seconds: int = 0
    offset: int = 0
    either: bool = False


#: A frequency's letter, and what goes with it: an ordinal, a fraction of a year or a `Date`.
Time = tuple[str, Any]


def _date(text: str) -> Date | None:
    seconds = offset = 0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        seconds, text = 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0), text[: clock.start()]
        if clock[5] and clock[5][0] in "+-":
            offset = int(clock[5][0] + "60") * (60 * int(clock[5][1:3]) + int(clock[5][-2:]))
    if re.fullmatch(r"[12]\d{3}[01]\d[0-3]\d", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if not (
        found := _PARTS.fullmatch(re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text))
    ):
        return None
    a, b, c = found.groups()
    if c is None:
        # A spreadsheet shows the first of January 1980 as Jan-80.
        year, month, day = (b, a, "1") if a.isalpha() and len(b) == 2 else ("", "", "")
    else:
        year, month, day = (
            (a, b, c) if len(a) == 4 and a.isdecimal() else (c, b, a) if b.isalpha() else (c, a, b)
        )
    if not (day.isdecimal() and year.isdecimal() and len(year) in (2, 4) and 1 <= int(day) <= 31):
        return None
    either = year == c and month.isdecimal()
    number = int(month) if either else month_number(month)
    return Date(int(year), number, int(day), seconds, offset, either) if number else None


@functools.lru_cache(4096)
def parse_time(text: str) -> Time | None:
    """("Y", "Q" or "M", an ordinal), or ("D", a `Date`); None if the text is neither."""
    text = " ".join(text.lower().split())
    if len(text) > 40 or not text.isascii():
        return None
    if re.fullmatch(r"[12]\d{3}(0[1-9]|1[0-2])", text):
        text = f"{text[:4]}-{text[4:]}"
    date = None if (period := parse_period(text)) else _date(text)
    return period or (date and ("D", date))


def from_fractions(cells: Sequence[str]) -> dict[str, str]:
    """Rewrite years with fractions (1958.208) or with a numbered part (1980.1, 1980.01) as periods.
    Empty unless the cells run through the year in one of these ways."""
    cells = [cell for cell in cells if re.fullmatch(r"[12]\d{3}([.,]\d+)?", cell)]
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    years, rest = np.divmod(values, 1)
    readings = [
        ("Q", rest * 10),
        ("M", rest * 100),
        *((f, np.floor(rest * PER_YEAR[f] + 0.1) + 1) for f in "QM"),
    ]
    for frequency, parts in readings if len(cells) > 4 and rest.any() else []:
        whole = (
            np.allclose(parts, parts.round())
            and 1 <= parts.round().min() <= parts.round().max() <= PER_YEAR[frequency]
        )
        if (
            whole
            and np.mean(np.abs(np.diff(years * PER_YEAR[frequency] + parts.round())) == 1) > 0.9
        ):
            return {
                c: f"{y:.0f}{frequency}{p:.0f}" for c, y, p in zip(cells, years, parts, strict=True)
            }
    return {}


def _centuries(dates: list[Date], notes: list[str]) -> list[Date]:
    """Two-digit years, taken to run without a jump up to no later than next year."""
    if max(date.year for date in dates) >= 100:
        return dates
    years = np.unwrap([date.year for date in dates], period=100).astype(int)
    years += (datetime.date.today().year + 1 - years.max()) // 100 * 100
    notes.append(f"Two-digit years were read as {years.min()} to {years.max()}.")
    return [date._replace(year=int(year)) for date, year in zip(dates, years, strict=True)]


def _stamps(dates: list[Date], dayfirst: bool) -> pd.DatetimeIndex:
    table = pd.DataFrame(dates)
    swap = table["either"] & dayfirst
    parts = {
        "year": table["year"],
        "month": table["day"].where(swap, table["month"]),
        "day": table["month"].where(swap, table["day"]),
    }
    months = ((parts["year"] - 1970) * 12 + parts["month"] - 1).to_numpy().astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (parts["day"].to_numpy() - 1)
    valid = (parts["month"] <= 12) & (days.astype("datetime64[M]") == months)
    seconds = (table["seconds"] - table["offset"] * table["seconds"].any()).to_numpy()
    return pd.DatetimeIndex(
        np.where(valid, days.astype("datetime64[s]") + seconds, np.datetime64("NaT"))
    )


def _calendar(stamps: pd.DatetimeIndex) -> pd.Index:
    """Periods, if the dates stand for months, quarters or years."""
    distinct = stamps.unique().sort_values()
    gaps = np.diff(distinct.to_numpy()) / np.timedelta64(1, "D")
    steps = np.diff(distinct.year * 12 + distinct.month)
    if not len(gaps) or np.median(gaps) < 29 or not steps.all():
        return stamps
    frequency = next(f for f in "YQM" if np.gcd.reduce(steps) % (12 // PER_YEAR[f]) == 0)
    numbers = ordinal(frequency, stamps.year, (stamps.month - 1) * PER_YEAR[frequency] // 12 + 1)
    return pd.PeriodIndex.from_ordinals(numbers, freq=frequency)


def complete(index: pd.Index) -> pd.Index:
    """The regular index from the first to the last of some distinct, sorted times."""
    if len(index) < 2 or not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return index
    step = int(np.gcd.reduce(np.diff(index.asi8)))
    if (index.asi8[-1] - index.asi8[0]) // step > _MOST_PERIODS:
        raise ValueError(
            f"The dates from {index[0]} to {index[-1]} are not on a regular grid; resample them."
        )
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(
            np.arange(index.asi8[0], index.asi8[-1] + 1, step), freq=index.freq
        )
    gap = pd.Timedelta(step, unit=index.unit)
    weekdays = gap == pd.Timedelta(days=1) and (index.day_of_week < 5).all()
    return pd.date_range(index[0], index[-1], freq="B" if weekdays else gap, unit=index.unit)


def _date_index(
    dates: list[Date], cells: Sequence[str], dayfirst: bool | None, notes: list[str]
) -> pd.Index:
    dates = _centuries(dates, notes)
    readings = {
        order: _stamps(dates, order)
        for order in ((False, True) if dayfirst is None else (dayfirst,))
    }
    valid = {order: _calendar(stamps) for order, stamps in readings.items() if not stamps.hasnans}
    if not valid:
        bad = int(np.argmax(min((stamps.isna() for stamps in readings.values()), key=np.sum)))
        raise ValueError(
            f"{cells[bad]!r} is not a date in the order of the others; correct it, or check "
            "dayfirst=."
        )
    if len(valid) == 1 or valid[False].equals(valid[True]):
        return next(iter(valid.values()))
    regular = [
        o
        for o, index in valid.items()
        if len(complete(index.unique().sort_values())) < 1.2 * len(index)
    ]
    example = cells[int(np.argmax(readings[False] != readings[True]))]
    if len(regular) != 1:
        raise ValueError(
            f"In dates such as {example} the day or the month could come first; give dayfirst=True "
            "or dayfirst=False."
        )
    notes.append(
        f"Dates such as {example} were read {'day' if regular[0] else 'month'} first, the only "
        "order in which they are evenly spaced."
    )
    return valid[regular[0]]


def make_index(
    times: list[Time], cells: Sequence[str], dayfirst: bool | None, notes: list[str]
) -> pd.Index:
    """The index for times of one kind, in the order of the file."""
    values = [value for _, value in times]
    if times[0][0] == "D":
        return _date_index(values, cells, dayfirst, notes)
    return pd.PeriodIndex.from_ordinals(values, freq=times[0][0])
