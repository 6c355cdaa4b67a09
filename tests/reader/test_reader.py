import numpy as np
import pandas as pd
import pytest

import jaxfrac as jf
from jaxfrac.data.calendars.dates import continuation
from jaxfrac.reader import cells

MONTHS = pd.period_range("1998-11", periods=30, freq="M")
VALUES = 987.25 + 37.5 * np.arange(30) * (-1) ** np.arange(30)
CLEAN = pd.Series(VALUES, MONTHS)
EUROPEAN = str.maketrans(",.", ".,")


def text(date="%Y-%m", value="{}".format, separator=",", header=("date", "v"), series=CLEAN):
    rows = [[period.strftime(date), value(number)] for period, number in series.items()]
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


@pytest.fixture
def read(tmp_path):
    def reading(content, *arguments, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jf.read_series(path, *arguments, **options)

    return reading


def same(got, expected=CLEAN):
    pd.testing.assert_series_equal(got, expected, check_names=False, check_freq=False)


ORDINARY = {
    "mark": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "code page": text(value=lambda v: f"{v:_}".replace("_", "\xa0"), header=("année", "€")).encode(
        "cp1252"
    ),
    "old line ends": text().replace("\n", "\r"),
    "decimal commas": "sep=;\n" + text(value=lambda v: f"{v:,}".translate(EUROPEAN), separator=";"),
    "quoted thousands": text(value='"{:,}"'.format),
    "quoted decimal commas": text(value=lambda v: f'"{v}"'.translate(EUROPEAN)),
    "columns": '# a comment, with 2 numbers: 1980 "\n' + text(separator="    ", header=None),
    "titles and footnotes": "Table 1: prices\nBase,2015\n\n"
    + text()
    + "\n1,Provisional\nSource: us, 2024\n",
    "blank rows": text().replace("\n", "\n,\n\n"),
    "no header": text(header=None),
    "newest first": text(series=CLEAN[::-1]),
    "year and month": text("%Y,%m", header=("year", "month", "v")),
    "month name and year": text("%b %Y", separator=" ", header=None),
    "year, month and day": text("%Y;%m;01", separator=";", header=None),
    "fractions of a year": "".join(
        f"{p.year + (p.month - 0.5) / 12:.3f} {v}\n" for p, v in CLEAN.items()
    ),
    "row numbers": CLEAN.rename("v").rename_axis("date").reset_index().to_csv(),
    "dates last": CLEAN.rename("v")
    .rename_axis("date")
    .reset_index()
    .assign(area="UK")[["area", "v", "date"]]
    .to_csv(index=False),
    "spreadsheet days": "date,v\n"
    + "".join(
        f"{(p.start_time - pd.Timestamp('1899-12-30')).days},{v}\n" for p, v in CLEAN.items()
    ),
    **{
        date: text(date)
        for date in [
            "%YM%m",
            "%b %Y",
            "%Y %B",
            "%m/%Y",
            "%Y%m",
            "%Y.%m",
            "%b-%y",
            "%Y-%m-%d",
            "%Y%m%d",
            "%d.%m.%Y",
            "%m/01/%Y",
            "01/%m/%Y",
            "%d-%b-%Y",
            '"%B 1, %Y"',
            "%Y-%m-01T00:00:00+01:00",
        ]
    },
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_gives_the_clean_series(read, name):
    same(read(ORDINARY[name]))


@pytest.mark.parametrize(
    "date", ["%YQ%q", "%Y Q%q", "Q%q %Y", "%Y,%q", "%Y,Q%q", "%Y.%q", "%Y-%m-%d"]
)
def test_quarters(read, date):
    quarters = CLEAN.set_axis(pd.period_range("1955Q1", periods=30, freq="Q"))
    same(read(text(date, header=None, series=quarters)), quarters)


def test_early_years(read):
    y = read("".join(f"{622 + i},{v}\n" for i, v in enumerate(VALUES)), start=630, end="640")
    assert y.index.year.tolist() == list(range(630, 641))
    assert y.tolist() == VALUES[8:19].tolist()


@pytest.mark.parametrize("step", ["B", "D", "7D", "h"])
def test_short_periods(read, step):
    dated = CLEAN.set_axis(pd.date_range("2001-01-01", periods=30, freq=step, unit="s"))
    y = read(text("%Y-%m-%d %H:%M", separator=" ", series=dated.drop(dated.index[8])))
    same(y, dated.mask(dated.index == dated.index[8]))


@pytest.mark.parametrize("value", [str, lambda v: str(v).translate(EUROPEAN)])
def test_values_alone(read, value):
    y = read("v\n" + "".join(f"{value(v)}\n" for v in VALUES))
    assert (y.tolist(), y.name) == (VALUES.tolist(), "v")
    assert "no dates" in y.attrs["notes"][0]


def test_workbooks(tmp_path):
    path, table = tmp_path / "book.xlsx", CLEAN.to_timestamp().to_frame("v")
    table.to_excel(path, startrow=2)
    same(jf.read_series(path))
    with pd.ExcelWriter(path) as book:
        table.to_excel(book, sheet_name="a")
        (2 * table).to_excel(book, sheet_name="b")
    with pytest.raises(ValueError, match=r"'a', 'b'.*sheet="):
        jf.read_series(path)
    same(jf.read_series(path, sheet="b"), 2 * CLEAN)


HOLE = CLEAN.mask(MONTHS[3] == MONTHS)
DAYS = "date,v\n01/02/2020,1\n03/02/2020,2\n04/02/2020,3\n09/02/2020,4\n"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            text(value="0.5,{}".format, header=("date", "a", "b")),
            "1: 'a', 2: 'b'",
            {"column": "B"},
            VALUES,
        ),
        (text(value="0.5,{}".format, header=None), r"2 \(starts 987.25\)", {"column": 2}, VALUES),
        (text() + "1999,5\n2000,6\n", "frequency='Y' or frequency='M'", {"frequency": "M"}, VALUES),
        (
            text(series=CLEAN.abs().mask(HOLE.isna(), -99.99)),
            "missing=-99.99",
            {"missing": -99.99},
            HOLE.abs(),
        ),
        (text(series=HOLE.fillna(-9999)), r"missing=\[\]", {"missing": []}, HOLE.fillna(-9999)),
        (text(series=HOLE).replace("nan", "x"), "Line 5 has 'x'", {"missing": "x"}, HOLE),
        (
            "t;v\n1990;1.234\n1991;2.345\n1992;3.456\n",
            "decimal=",
            {"decimal": ","},
            [1234, 2345, 3456],
        ),
        (DAYS, "dayfirst=True", {"dayfirst": True, "gaps": "drop"}, [1, 2, 3, 4]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("1999-03", "1999-13"), "Line 6 .* not a date"),
        (text().replace("1998-11", "1998-1l"), "Line 2 .* not a date"),
        (text().replace("1999-03", "1999-02"), "Line 6 repeats"),
        (text().rstrip() + "p\n", "Line 31 has"),
        (text(value="{:,}".format), "cells where 2 are expected"),
        (text("%Y-%m-30"), "is not a date"),
        (text("%YW%U"), "2000W53. is not a date"),
        (text("%YD%j"), "form that is not known"),
        ("v\n1.5\n\n2.5\n3.5\n", "Line 3 is blank"),
        ("date,v\n", "no rows"),
        (b"\x1f\x8b\x08\x00\x01" + b"abc" * 50, "neither text nor xlsx"),
        (b"PK\x03\x04 nonsense", "not a sound xlsx"),
    ],
    ids=lambda value: str(value)[:15],
)
def test_a_faulty_file_is_never_misread(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_gaps_stay_unless_asked_and_results_say_what_was_done(read):
    content = text(series=HOLE.dropna())
    same(read(content), HOLE)
    assert read(content, gaps="interpolate").iloc[3] == VALUES[[2, 4]].mean()
    for choice, word in ("drop", "dropped"), ("interpolate", "interpolated"):
        assert f"1 missing {word}" in str(
            jf.robinson_test(2 * read(content, gaps=choice), "1-L", 0)
        )


def test_forecasts_skip_weekends_after_holidays_are_dropped(read):
    days = CLEAN.set_axis(pd.bdate_range("2001-01-01", periods=30))
    y = read(text("%Y-%m-%d", series=days.drop(days.index[-2])), gaps="drop")
    assert list(continuation(y.index, len(y), 2).day_name()) == ["Monday", "Tuesday"]


def test_a_file_past_the_limit_or_missing(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        jf.read_series(path)
    with pytest.raises(ValueError, match="Cannot open"):
        jf.read_series(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("name", "options", "first", "last", "value", "gaps"),
    [
        ("fred_M2NS.csv", {}, "1959-01", "2023-02", 289.8, 0),
        ("fred_DGS10_dot_missing.csv", {}, "2017-09-18", "2018-03-14", 2.23, 6),
        ("fred_DGS10_empty_missing.csv", {}, "1962-01-02", "2008-11-07", 4.06, 526),
        ("ons_cpi_D7BT.csv", {"frequency": "M"}, "1988-01", "2026-02", 48.4, 0),
        ("bundesbank_gold_monthly.csv", {}, "1950-01", "2018-09", 34.73, 0),
        ("noaa_co2_mm_mlo.txt", {"column": 3, "missing": -99.99}, "1958-03", "2018-01", 315.71, 7),
        ("silso_SN_m_tot_V2.0.csv", {"column": 3}, "1749-01", "2020-05", 96.7, 0),
    ],
)
def test_files_as_their_publishers_serve_them(data_folder, name, options, first, last, value, gaps):
    y = jf.read_series(data_folder / "downloads" / name, **options)
    assert [str(label)[:10] for label in y.index[[0, -1]]] == [first, last]
    assert (y.iloc[0], y.isna().sum()) == (value, gaps)
