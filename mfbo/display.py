"""Plain tables for terminals and notebooks. Internal."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class Printable:
    """Shows `str(self)` at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def cell(value: Any) -> str:
    """A value as it is shown in a table."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def within(value: Any, low: float, high: float, digits: int = 4) -> str:
    """A value with so many digits, and as many more as it takes to tell apart the values of its range."""
    if not isinstance(value, float) or math.isnan(value):
        return cell(value)
    if value and high > low and math.isfinite(value / (high - low)):
        digits += max(0, math.floor(math.log10(abs(value) / (high - low))))
    return f"{value:.{min(17, digits)}g}"


def beside(value: Any, values: Iterable[Any]) -> str:
    """An output's value, with digits enough to tell it from others."""
    return within(value, *extremes(values), 6)


def extremes(values: Iterable[Any]) -> tuple[float, float]:
    """The least and the greatest of those that are finite floats."""
    known = [each for each in values if isinstance(each, float) and math.isfinite(each)]
    return min(known, default=0.0), max(known, default=0.0)


def text_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows with the same keys, as aligned columns under a header."""
    columns = [[name, *(cell(row[name]) for row in rows)] for name in (rows[0] if rows else ())]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))
