"""Plain tables for terminals and notebooks. Internal."""

import html
import math
from collections.abc import Mapping, Sequence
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


def within(value: Any, low: float, high: float) -> str:
    """An input's value, with digits enough to tell apart a ten-thousandth of its range."""
    if not isinstance(value, float) or not (value and high > low and math.isfinite(value)):
        return cell(value)
    return f"{value:.{min(17, 4 + max(0, math.floor(math.log10(abs(value) / (high - low)))))}g}"


def text_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows with the same keys, as aligned columns under a header."""
    columns = [[name, *(cell(row[name]) for row in rows)] for name in (rows[0] if rows else ())]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))
