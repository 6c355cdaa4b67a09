"""Periods as statistics offices write them: 622, 1955Q1, 1980-01, 1980M01, Jan 1980."""

import re

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[\s\-/:._,]*"
_FORMS = [
    ("Y", r"(?P<year>\d{1,4})(?:\.0+)?"),
    ("Q", rf"{_YEAR}{_GAP}(?:q|qtr|quarter)\s*0?(?P<part>[1-4])"),
    ("Q", rf"(?:q|qtr|quarter)\s*(?P<part>[1-4]){_GAP}{_YEAR}"),
    ("M", rf"{_YEAR}(?:{_GAP}m|[\-/:])(?P<part>\d\d?)"),
    ("M", rf"(?P<part>\d\d?)[\-/]{_YEAR}"),
    ("M", rf"{_YEAR}{_GAP}(?P<part>[a-z]{{3,9}})\.?"),
    ("M", rf"(?P<part>[a-z]{{3,9}}){_GAP}{_YEAR}"),
]
_PATTERNS = [(frequency, re.compile(form)) for frequency, form in _FORMS]
PER_YEAR = {"Y": 1, "Q": 4, "M": 12}


def month_number(text: str) -> int | None:
    """1 to 12 for a month's number, English name or abbreviation."""
    text = text.lower().rstrip(".")
    if text.isdecimal():
        return int(text) if len(text) <= 2 and 1 <= int(text) <= 12 else None
    names = (i for i, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text))
    return next(names, None)


def ordinal(frequency: str, year: int, part: int = 1) -> int:
    """The number that pandas gives to a year, quarter or month."""
    return (year - 1970) * PER_YEAR[frequency] + part - 1


def parse_period(text: str) -> tuple[str, int] | None:
    """The frequency ("Y", "Q" or "M") and the `ordinal` of a period, if the text is one."""
    text = text.strip().lower()
    for frequency, pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            part = month_number(found.groupdict().get("part", "1"))
            if part is not None:
                return frequency, ordinal(frequency, int(found["year"]), part)
    return None
