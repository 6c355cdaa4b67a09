"""Numbers, lists and column names as people read them."""

import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

Z95 = 1.959963984540054
# The two blocks of control codes, and the marks that change the direction of text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided normal interval of this coverage reaches."""
    return NormalDist().inv_cdf((1 + level) / 2)


def printable(text: str) -> str:
    """Spell out control characters, so that a column's name cannot steer a terminal."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def number(value: SupportsFloat) -> str:
    """Return a number to four significant digits, or more if it has that many before the point."""
    x = float(value) + 0.0
    return f"{x:.0f}" if 1e4 <= abs(x) < 1e9 else f"{x:.4g}"


def numbers(values: ArrayLike) -> str:
    """Return a number, or several in brackets."""
    parts = [number(value) for value in np.ravel(values)]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def plural(noun: str, count: int) -> str:
    """Return a noun in the form that suits so many of it."""
    return noun if count == 1 else f"{noun}s"


def few(items: Sequence[str]) -> str:
    """Return a list, with its middle left out if it is long."""
    return ", ".join(items if len(items) <= 3 else [*items[:2], "...", items[-1]])


def pvalue(value: SupportsFloat) -> str:
    """Return a p-value to four decimals."""
    return "<0.0001" if float(value) < 1e-4 else f"{float(value):.4f}"


def verdict(value: SupportsFloat, method: str) -> str:
    """Return a p-value, how it was found, and what it means at 5%."""
    outcome = f"the null is {'not ' if float(value) > 0.05 else ''}rejected at 5%"
    return f"{pvalue(value)} ({method}); {'the test failed' if np.isnan(float(value)) else outcome}"


def columns(prefix: str, names: Sequence[str], values: ArrayLike) -> dict[str, np.ndarray]:
    """Return a table column for each entry along the last axis, headed `prefix[name]` or `name`."""
    flat = np.reshape(values, (-1, len(names))) if names else np.empty((0, 0))
    if prefix and len(names) == 1:
        return {prefix: flat[:, 0]}
    return {f"{prefix}[{name}]" if prefix else name: flat[:, i] for i, name in enumerate(names)}


def distinct(names: Sequence[str], taken: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the names, with underscores added to any that would repeat."""
    used = list(taken)
    for name in names:
        while name in used:
            name += "_"
        used.append(name)
    return tuple(used[len(taken) :])
