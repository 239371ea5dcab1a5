"""Excel workbooks, in and out, through openpyxl."""

import io
import itertools
import math
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from mfbo.checks import known_name
from mfbo.extras import import_extra
from mfbo.files import replacing
from mfbo.tables.text import MAX_BYTES, decimal_marks, matching

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

NEVER_CALCULATED = "#FORMULA-NEVER-CALCULATED"
_MOST_CELLS = 5_000_000
_UNPACKED = 8 * MAX_BYTES
_TRUE = ("1", "true")
_DOWN_A_COLUMN = re.compile(
    r"\b(?:AVERAGE|SUM|SUBTOTAL|AGGREGATE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|GEOMEAN)[\w.]*"
    r"\((?:[^()]*,)? *([A-Z]+)\d+:\1\d+"
)


@dataclass
class Sheet:
    """A worksheet's values, and what they do not show. Rows and columns are counted from 1.

    Attributes:
        hidden: The rows that are hidden or filtered out.
        percentages: The row and column of each number that is shown as a hundred times its value.
        zero_formulas: The row and column of each formula whose stored result is 0.
        summaries: The row and column of each formula that sums up other cells of its own column.
        merged: The first column, first row, last column and last row of each merged range.
    """

    rows: list[list[object]] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    percentages: set[tuple[int, int]] = field(default_factory=set)
    zero_formulas: set[tuple[int, int]] = field(default_factory=set)
    summaries: set[tuple[int, int]] = field(default_factory=set)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def sheets_of(path: Path, sheet: str | None) -> dict[str, Sheet]:
    """One sheet of a workbook, or each visible one, by its name. No formula is worked out."""
    openpyxl = import_extra("openpyxl", "excel")
    with zipfile.ZipFile(path) as archive, path.open("rb") as first, path.open("rb") as second:
        if sum(entry.file_size for entry in archive.infolist()) > _UNPACKED:
            raise ValueError(f"{path} unpacks to more than the limit of {_UNPACKED // 2**20} MB.")
        try:
            values, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=file is first) for file in (first, second)
            )
            parts, is_calculated = _contents(archive)
        except Exception as error:
            raise ValueError(f"{path} cannot be read as a workbook: {error}.") from None
        names = [each.title for each in values.worksheets if each.sheet_state == "visible"]
        if sheet is not None:
            titles = [each.title for each in values.worksheets]
            names = [known_name(matching(sheet, titles) or sheet, titles, f"a sheet of {path}")]
        try:
            sheets = {name: _cells(values[name], formulas[name], is_calculated, path) for name in names}
            for name, each in sheets.items():
                each.hidden, ranges = _layout(archive, parts[name])
                each.merged = list(map(openpyxl.utils.range_boundaries, ranges))
                for left, _, right, bottom in map(openpyxl.utils.range_boundaries, _totalled(archive, parts[name])):
                    for row in each.rows[bottom - 1 : bottom]:
                        row[left - 1 : right] = [None] * len(row[left - 1 : right])
        except (SyntaxError, LookupError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} cannot be read as a workbook: {error}.") from None
        return sheets


def _contents(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's file in the archive, and whether the workbook was calculated before it was saved.

    openpyxl cannot tell the latter, since it takes a missing `fullCalcOnLoad` for true.
    """
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))) for link in links}
    parts = {
        sheet.attrib["name"]: targets[value].lstrip("/")
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
    is_calculated = all(
        options.get("fullCalcOnLoad") not in _TRUE and options.get("calcOnSave", "1") in _TRUE
        for options in book.iterfind("{*}calcPr")
    )
    return parts, is_calculated


def _layout(archive: zipfile.ZipFile, part: str) -> tuple[set[int], list[str]]:
    """A sheet's hidden rows and merged ranges, which openpyxl gives only with all its cells in memory."""
    hidden, merged, row = set(), [], 0
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.endswith("}row"):
                row = int(float(element.get("r", row + 1)))
                if element.get("hidden") in _TRUE:
                    hidden.add(row)
            elif element.tag.endswith("}mergeCell"):
                merged.append(element.attrib["ref"])
            element.clear()
    return hidden, merged


def _totalled(archive: zipfile.ZipFile, part: str) -> list[str]:
    """The ranges of a sheet's tables that end with a total row."""
    folder, name = posixpath.split(part)
    if (links := f"{folder}/_rels/{name}.rels") not in archive.namelist():
        return []
    tables = (
        ElementTree.fromstring(archive.read(posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))[1:]))
        for link in ElementTree.fromstring(archive.read(links))
        if link.get("Type", "").endswith("/table")
    )
    return [table.attrib["ref"] for table in tables if table.get("totalsRowCount", "0") != "0"]


def _cells(values: "Worksheet", formulas: "Worksheet", is_calculated: bool, path: Path) -> Sheet:
    sheet, count = Sheet(), 0
    boundaries = import_extra("openpyxl", "excel").utils.range_boundaries
    arrays: list[tuple[int, int, int, int]] = []  # Only the first cell of an array formula's range holds the formula.
    for each in (values, formulas):
        each.reset_dimensions()  # What a file says of its own size is often wrong.
    for i, (found, written) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        row = [cell.value for cell in found]
        arrays = [array for array in arrays if array[3] >= i]
        for j, (cell, source) in enumerate(zip(found, written, strict=True), start=1):
            is_number = type(cell.value) in (int, float)
            if is_number and "%" in cell.number_format and not _is_literal_percent(cell.number_format):
                sheet.percentages.add((i, j))
            if source.data_type == "f" and getattr(source.value, "ref", None):
                arrays.append(boundaries(source.value.ref))
            if source.data_type == "f" and _sums_up(str(source.value), source.column_letter):
                sheet.summaries.add((i, j))
            if source.data_type != "f" and not any(left <= j <= right for left, _, right, _ in arrays):
                continue
            # In place of a result, openpyxl leaves nothing and XlsxWriter leaves 0. A result of "" has a text type.
            is_blank = cell.value is None and cell.data_type not in ("s", "str")
            is_zero = is_number and cell.value == 0
            if is_blank or (is_zero and not is_calculated):
                row[j - 1] = NEVER_CALCULATED
            elif is_zero:
                sheet.zero_formulas.add((i, j))
        sheet.rows.append(row)
        count += len(row) + 1
        if count > _MOST_CELLS:
            raise ValueError(f"{path} has more than the limit of {_MOST_CELLS:,} cells in a sheet.")
    return sheet


def _sums_up(formula: str, column: str) -> bool:
    """Whether a formula takes a statistic down a column. One that adds 1 to it only numbers the rows."""
    plain = formula.upper().replace("$", "")
    return column in _DOWN_A_COLUMN.findall(plain) and not re.search(r"^= *1 *\+|\+ *1$", plain)


def _is_literal_percent(number_format: str) -> bool:
    """Whether a format's percent signs are all quoted or escaped, so that they scale nothing."""
    return "%" not in "".join(number_format.split('"')[::2]).replace("\\%", "").replace("_%", "")


def as_text(cell: Any, decimal: str | None) -> Any:
    """A workbook's own numbers are written so that no decimal mark can be in doubt."""
    if not isinstance(cell, float):
        return cell
    if cell.is_integer() and abs(cell) < 2**53:
        return f"{cell:.0f}"
    text = repr(cell) if decimal_marks([repr(cell)]) or "." not in repr(cell) else f"{cell!r}e0"
    return text.replace(".", "," if decimal == "comma" else ".")


def write_workbook(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table as one sheet. Numbers keep all their digits, and text stays text, whatever it starts with."""
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook()
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    for i, row in enumerate(itertools.chain([header], rows), start=1):
        for j, value in enumerate(row, start=1):
            if isinstance(value, str):
                book.active.cell(i, j, illegal.sub("", value)).data_type = "s"
            elif isinstance(value, int | float) and not isinstance(value, bool):
                # Given the number itself, openpyxl would write 16 digits, and a float needs up to 17.
                book.active.cell(i, j, str(value)).data_type = "n" if math.isfinite(value) else "s"
            else:
                book.active.cell(i, j, value)
    packed = io.BytesIO()  # If it cannot write to a file, openpyxl leaves that open.
    book.save(packed)
    with replacing(path) as temporary:
        temporary.write_bytes(packed.getvalue())
