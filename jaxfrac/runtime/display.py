"""One summary per result, shown as text or HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from jaxfrac.runtime.precision import is_traced

Z95 = 1.959963984540054
_MAX_ROWS = 30
_WIDTH = 88


def number(value: Any) -> str:
    """A number to four significant digits, or more if it has that many before the point."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def numbers(values: Any) -> str:
    """A number, or several in brackets."""
    parts = [number(value) for value in np.ravel(values)]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def few(items: Sequence[str]) -> str:
    """A list, with its middle left out if it is long."""
    return ", ".join(items if len(items) <= 3 else [*items[:2], "...", items[-1]])


def pvalue(value: float) -> str:
    """A p-value to four decimals."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def columns(prefix: str, names: Sequence[str], values: Any) -> dict[str, np.ndarray]:
    """A table column for each entry along the last axis, headed `prefix[name]` or `name`."""
    flat = np.reshape(values, (-1, len(names))) if names else np.empty((0, 0))
    if prefix and len(names) == 1:
        return {prefix: flat[:, 0]}
    return {f"{prefix}[{name}]" if prefix else name: flat[:, i] for i, name in enumerate(names)}


def distinct(names: Sequence[str], taken: Sequence[str] = ()) -> tuple[str, ...]:
    """The names, with underscores added to any that would repeat."""
    used = list(taken)
    for name in names:
        while name in used:
            name += "_"
        used.append(name)
    return tuple(used[len(taken) :])


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: Any, column: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        if np.isnan(value):
            return "-"
        return pvalue(float(value)) if column == "pvalue" else number(value)

    shown = table.head(_MAX_ROWS)
    text = pd.DataFrame({name: [cell(v, name) for v in shown[name]] for name in shown})
    return text.set_axis(shown.index)


@dataclass(frozen=True)
class Summary:
    """A title, labelled facts, tables and notes."""

    title: str
    facts: dict[str, str]
    tables: Sequence[pd.DataFrame] = ()
    notes: Sequence[str] = ()

    def _parts(self) -> list[tuple[pd.DataFrame, bool, str]]:
        more = "... {:,} more rows in to_frame()"
        return [
            (
                _as_text(table),
                not isinstance(table.index, pd.RangeIndex),
                more.format(len(table) - _MAX_ROWS) if len(table) > _MAX_ROWS else "",
            )
            for table in self.tables
            if len(table)
        ]

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0) + 2
        facts = [
            fill(
                f"{name + ':':<{width}}{text}",
                _WIDTH,
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
            for name, text in self.facts.items()
        ]
        blocks = ["\n".join([self.title, "=" * len(self.title), *facts])]
        for table, labelled, more in self._parts():
            lines = table.rename_axis(None).to_string(index=labelled, col_space=9).splitlines()
            blocks.append("\n".join([line.rstrip() for line in lines] + [more] * bool(more)))
        if self.notes:
            blocks.append("\n".join(fill(f"Note: {note}", _WIDTH) for note in self.notes))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        left = ' style="text-align:left"'
        facts = "".join(
            f"<tr><th{left}>{html.escape(name)}</th><td{left}>{html.escape(text)}</td></tr>"
            for name, text in self.facts.items()
        )
        tables = "".join(
            table.rename_axis(None).to_html(index=labelled, border=0)
            + f"<p>{more}</p>" * bool(more)
            for table, labelled, more in self._parts()
        )
        notes = "".join(f"<p><em>Note:</em> {html.escape(note)}</p>" for note in self.notes)
        return f"<div><h4>{html.escape(self.title)}</h4><table>{facts}</table>{tables}{notes}</div>"


class Report:
    """A result that explains itself."""

    def summary(self) -> Summary:
        """The result in words and tables; it prints as text and shows as HTML in a notebook."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
