"""CSV text that keeps every digit, and that a spreadsheet can open safely."""

import csv
import io
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], guarded: bool = True) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow(f"'{cell}" if guarded and _is_risky(cell) else cell for cell in row)
    return out.getvalue()


def unguarded(cell: str) -> str:
    """Text as it was before `to_csv` kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def _is_risky(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA)
