"""Excel workbooks, in and out, through openpyxl."""

import itertools
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mfbo.checks import known_name
from mfbo.extras import import_extra
from mfbo.tables.text import MAX_BYTES, matching

_MOST_CELLS = 5_000_000
_UNPACKED = 8 * MAX_BYTES


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheets_of(path: Path, sheet: str | None) -> dict[str, list[list[Any]]]:
    """The values of one sheet, or of each visible one, by its name. No formula is worked out."""
    openpyxl = import_extra("openpyxl", "excel")
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _UNPACKED:
            raise ValueError(f"{path} unpacks to more than the limit of {_UNPACKED // 2**20} MB.")
    with path.open("rb") as first, path.open("rb") as second:
        try:
            values, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=file is first) for file in (first, second)
            )
        except Exception as error:
            raise ValueError(f"{path} cannot be read as a workbook: {error}.") from None
        names = [each.title for each in values.worksheets if each.sheet_state == "visible"]
        if sheet is not None:
            names = [known_name(matching(sheet, values.sheetnames) or sheet, values.sheetnames, f"a sheet of {path}")]
        return {name: _rows(values[name], formulas[name], path) for name in names}


def _rows(values: Any, formulas: Any, path: Path) -> list[list[Any]]:
    rows, cells = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # What a file says of its own size is often wrong.
    for found, written in zip(values.values, formulas.values, strict=True):
        # A program that writes a formula leaves no value, and an empty cell would pass for a failed run.
        rows.append(
            [
                "#FORMULA-NEVER-CALCULATED" if value is None and own is not None else value
                for value, own in itertools.zip_longest(found, written)
            ]
        )
        cells += len(found) + 1
        if cells > _MOST_CELLS:
            raise ValueError(f"{path} has more than the limit of {_MOST_CELLS:,} cells in a sheet.")
    return rows


def write_workbook(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text stays text, whatever it starts with."""
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook()
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    for i, row in enumerate(itertools.chain([header], rows), start=1):
        for j, value in enumerate(row, start=1):
            cell = book.active.cell(i, j, illegal.sub("", value) if isinstance(value, str) else value)
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(path)
