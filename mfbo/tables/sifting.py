"""The rows of a table of runs that failed or never finished, by its columns such as `status`."""

import itertools
import warnings
from collections.abc import Sequence

from mfbo.errors import DataWarning
from mfbo.tables.status import Ending, ending, failure_reason, field_named
from mfbo.tables.table import Table
from mfbo.tables.text import folded, is_number

_ONLY_AS_WORDS = ("state", "message")  # Under such a name, numbers are results.


def is_a_status(table: Table, name: str) -> bool:
    """Whether a column tells how the runs ended, and so is no output."""
    field = field_named(_title(table, name))
    if field is None or field.kind not in _ONLY_AS_WORDS:
        return field is not None
    return not any(is_number(cell) and cell != "nan" for cell in table.column(name, folded))


def sift(table: Table, columns: Sequence[str], is_export: bool) -> list[str | None]:
    """Drop the rows that any of these columns calls unfinished. Returns, for each other row, why it failed, if it did.

    Args:
        is_export: Whether mfbo wrote the table, so that its states need no warning.
    """
    reasons: list[str | None] = [None] * len(table.rows)
    is_kept = [True] * len(table.rows)
    for name in columns:
        if (field := field_named(_title(table, name))) is None:
            continue
        cells = table.column(name, table.text)
        known = {cell: ending(field, cell) for cell in set(cells)}
        endings = [known[cell] for cell in cells]
        if field.kind in ("status", "good flag") and not field.is_of_a_part and "well" in endings:
            endings = ["unclear" if found == "blank" else found for found in endings]
        for row, found in enumerate(endings):
            is_kept[row] &= found != "unfinished"
            if found == "failed":
                reasons[row] = reasons[row] or failure_reason(name, cells[row])
        if not is_export:
            _warn(table, name, cells, endings)
    table.rows = list(itertools.compress(table.rows, is_kept))
    table.skipped += is_kept.count(False)
    return list(itertools.compress(reasons, is_kept))


def _title(table: Table, name: str) -> str:
    """Letter case parts the words of a name such as `exitCode`."""
    title = dict(zip(table.header, table.titles, strict=False)).get(name, name)
    return title if field_named(title) else name


def _warn(table: Table, name: str, cells: list[str], endings: list[Ending]) -> None:
    if "failed" in endings or "unfinished" in endings:
        warnings.warn(
            f"By the column {name!r}, {endings.count('unfinished')} pending or abandoned row(s) are skipped, and "
            f"{endings.count('failed')} count as failed. If it is not the state of the runs, rename it.",
            DataWarning,
            stacklevel=5,
        )
    if "unclear" in endings:
        row = endings.index("unclear")
        warnings.warn(
            f"{table.place(name, row)}: {cells[row]!r} does not say whether the run ended well. The values of "
            f"{endings.count('unclear')} such row(s) are used. Write ok or failed there, or drop the column.",
            DataWarning,
            stacklevel=5,
        )
