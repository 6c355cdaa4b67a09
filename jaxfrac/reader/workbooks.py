"""From an xlsx workbook to rows of text cells."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxfrac.reader.cells import MAX_BYTES, Row, make_row, too_large

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# Stands for a formula that no spreadsheet has worked out. No file can hold this text.
_FORMULA = "\0formula"
_MOST_CELLS = 10_000_000


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _text(stored: "ReadOnlyCell", written: "ReadOnlyCell") -> str:
    if stored.value is None:
        # A formula whose stored result is empty text is marked as text.
        return _FORMULA if written.data_type == "f" and stored.data_type == "n" else ""
    whole = isinstance(stored.value, float) and stored.value.is_integer()
    return "nan" if stored.data_type == "e" else str(int(stored.value) if whole else stored.value)


def _rows(stored: "ReadOnlyWorksheet", written: "ReadOnlyWorksheet") -> list[Row]:
    # With the dimensions that it claims, one stray cell would make every row that wide.
    for sheet in stored, written:
        sheet.reset_dimensions()
    rows, count = [], 0
    for line, pair in enumerate(zip(stored.rows, written.rows, strict=True), 1):
        if (count := count + len(pair[0])) > _MOST_CELLS:
            raise ValueError(
                f"The sheet has more than {_MOST_CELLS:,} cells by row {line}. Delete any stray "
                "ones far to the right, or save the table as CSV."
            )
        if pair[0] and (row := make_row(line, list(map(_text, *pair)))).cells:
            rows.append(row)
    return rows


def workbook_rows(content: bytes, sheet: str | None) -> list[Row]:
    """Return the rows of a sheet, with numbers and dates written in their plainest form."""
    try:
        import openpyxl

        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(item.file_size for item in archive.infolist())) > MAX_BYTES:
                raise too_large(size)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it drops, and only the values are wanted.
            warnings.filterwarnings("ignore", module="openpyxl")
            stored = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            names = [each.title for each in stored.worksheets]
            wanted = [str(sheet)] if str(sheet) in names else names
            sheets = {name: _rows(stored[name], written[name]) for name in wanted}
    except ImportError:
        raise ValueError(
            "Reading xlsx needs openpyxl; install the extra 'excel', or save as CSV."
        ) from None
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError(
            "The file is a zip archive but not a sound xlsx; unpack it, or save it again."
        ) from None
    used = [name for name, rows in sheets.items() if rows] or list(sheets)
    if sheet is None and len(used) == 1:
        sheet = used[0]
    if str(sheet) not in sheets:
        raise ValueError(
            f"The workbook has the sheets {', '.join(map(repr, used))}; choose one with sheet=."
        )
    return sheets[str(sheet)]


def refuse_formulas(rows: Sequence[Row], column: int | None = None) -> None:
    """Refuse a formula without a stored value, in this column or else in any."""
    for row in rows:
        if _FORMULA in (row.cells if column is None else [row.get(column)]):
            raise ValueError(
                f"Row {row.line} has a formula with no stored value. Open the workbook in a "
                "spreadsheet and save it, or choose a column of plain numbers with column=."
            ) from None
