"""A table of named columns, from a text file, a workbook or a DataFrame."""

import itertools
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from mfbo.checks import one_of
from mfbo.errors import DataWarning
from mfbo.tables.columns import flattened, row_labels
from mfbo.tables.header import Naming, NoHeader, titles_of
from mfbo.tables.lines import (
    UNIT,
    Row,
    commented_out,
    has_semicolons,
    is_units,
    split,
    trimmed,
    without_comment,
    without_strays,
)
from mfbo.tables.summaries import Summaries, described, is_empty, is_label
from mfbo.tables.text import (
    Ambiguous,
    decimal_marks,
    evident_mark,
    folded,
    has_decimal_commas,
    number,
    read_text,
    to_csv,
    unguarded,
)
from mfbo.tables.workbook import NEVER_CALCULATED, Sheet, as_text, is_workbook, sheets_of

MAX_ROWS = 200_000
_MARKS = {"point": ".", "comma": ",", None: None}

_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
_BARE_UNIT = re.compile(r"in \S+|[mck\u03bcn]m|[mk]g|ms|sec|kn|[kmg]?pa|bar|k?hz|deg|\u00b0[cf]?|%|[a-z]{1,2}/[a-z]\w?")
_THOUSANDS = re.compile(r" *'?[-+]?[1-9]\d{0,2},\d{3} *")
T = TypeVar("T")


class Table:
    """The rows under the first line that has all of `names`. Whatever is above that line is taken for a title.

    Args:
        renamed: From a column's own name to the one that it is to have.
        sheet: The worksheet that the text was made from.
        is_text: Whether it was written as text, in which a row may be commented out.
        optional: Other columns that the caller reads if they are there.
        has_options: Whether the user can name a decimal mark, a sheet and columns, so that a message may advise it.
        index: A DataFrame's label for each row.

    Attributes:
        header: The columns' names, as `folded` gives them, and without a unit in brackets.
        titles: The columns' names as they are written.
        rows: Each row's line number and cells.
        blanks: The lines under the header that have no cell filled in, as far as the last row.
        skipped: How many rows of data were left out.
    """

    def __init__(
        self,
        path: Path | str,
        text: str,
        names: Sequence[str],
        decimal: str | None = None,
        renamed: Mapping[str, str] | None = None,
        sheet: Sheet | None = None,
        is_text: bool = True,
        *,
        optional: Sequence[str] = (),
        has_options: bool = True,
        index: Sequence[str] = (),
    ) -> None:
        one_of(decimal, _MARKS, "decimal")
        self._path = path
        self._sheet = sheet
        self._is_text = is_text and sheet is None
        self._is_file = is_text
        self._has_options = has_options
        self._naming = Naming(names, optional, renamed or {}, self._is_text)
        self._told = _MARKS[decimal]
        separator, start, self.header = self._naming.find(path, text, has_options)
        written, lines = self._lines(text, separator, start)
        self.titles = titles_of(written, separator)
        blanks = {line for line, cells in lines if not "".join(cells).strip()}
        lines = [(line, cells) for line, cells in lines if line not in blanks]
        units = [cells for _, cells in lines if is_units(cells)]
        self._in_percent = {i for cells in (self.titles, *units) for i, c in enumerate(cells) if _PERCENT.search(c)}
        lines = [
            (i, cells)
            for i, cells in lines
            if not is_units(cells) and self._naming.names(cells, separator) != self.header
        ]
        self.skipped = 0
        self.rows, beside = self._fitted(self._uncommented(lines), separator)
        self.blanks = sorted(line for line in blanks if line < self.rows[-1][0])
        self._mark = self._told or evident_mark(self._cells(), separator == ";" and has_semicolons(text, start))
        self._is_grouped = self._told is not None and (is_text or not has_decimal_commas(self._cells()))
        self._warn_of_hidden_rows()
        self._warn_of_summaries(beside, index)
        if separator == "," and self._is_text:
            self._warn_of_a_unit_after_a_comma()

    @classmethod
    def of_file(
        cls,
        path: Path,
        names: Sequence[str],
        decimal: str | None = None,
        renamed: Mapping[str, str] | None = None,
        sheet: str | None = None,
        *,
        optional: Sequence[str] = (),
        has_options: bool = True,
    ) -> Self:
        """Text, or a workbook. Unless a sheet is named, just one of its sheets must have the columns."""
        if not is_workbook(path):
            if sheet is not None:
                raise ValueError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
            return cls(path, read_text(path)[0], names, decimal, renamed, optional=optional, has_options=has_options)
        tables, errors = {}, []
        for title, found in sheets_of(path, sheet).items():
            texts = ([as_text(cell, decimal) for cell in row] for row in found.rows)
            try:
                tables[title] = cls(
                    f"{path}, sheet {title!r}",
                    to_csv([], texts, guarded=False).partition("\n")[2],
                    names,
                    decimal,
                    renamed,
                    found,
                    optional=optional,
                    has_options=has_options,
                )
            except NoHeader as error:
                errors.append(str(error))
        if len(tables) > 1:
            advice = "Name one, with --sheet or sheet=." if has_options else "Hide or delete all but one."
            raise ValueError(f"{path} has the columns on the sheets {list(tables)}. {advice}")
        if not tables:
            raise ValueError(" ".join(errors[:3]) or f"{path} has no sheet.")
        return next(iter(tables.values()))

    @classmethod
    def of_columns(
        cls,
        columns: Any,
        names: Sequence[str],
        renamed: Mapping[str, str] | None = None,
        *,
        optional: Sequence[str] = (),
        index: Sequence[str] = (),
    ) -> Self:
        """From a DataFrame or a dict of columns. They are read as a file of them would be, to the last digit.

        A column of lists becomes a column for each position. `index` labels the rows, if the columns do not.
        """
        if not hasattr(columns, "items"):
            raise TypeError(
                f"A table must be a DataFrame, a dict of columns or a file's path; got {type(columns).__name__}."
            )
        header, cells = flattened(columns.items())
        text = to_csv(header, zip(*cells, strict=True))
        index = index or row_labels(columns.items())
        return cls("The table", text, names, "point", renamed, is_text=False, optional=optional, index=index)

    def has(self, name: str) -> bool:
        return self._key(name) in self.header

    def position(self, name: str) -> int:
        """A column's place in each row's cells."""
        return self.header.index(self._key(name))

    def column(self, name: str, read: Callable[[str], T]) -> list[T]:
        """Each row's cell, read by a function whose errors are given the line and the column."""
        if self.header.count(self._key(name)) != 1:
            raise ValueError(f"{self._path} must have exactly one column named {name!r}; it has {self.header}.")
        index, values = self.header.index(self._key(name)), []
        doubts = self._doubts(index)
        for row, (line, cells) in enumerate(self.rows):
            try:
                if line in doubts:
                    raise ValueError(doubts[line])
                values.append(read(cells[index]))
            except ValueError as error:
                cause = str(error) if str(error).endswith((".", "?")) else f"{error}."
                raise ValueError(f"{self.place(name, row)}: {cause}{self._advice(error, cells[index])}") from None
        return values

    def place(self, name: str, row: int) -> str:
        """The file, line and column of a cell, for a message."""
        key = self._key(name)
        return f"{self._path}, line {self.rows[row][0]}, column {self.header.index(key) + 1} ({name})"

    def text(self, cell: str) -> str:
        """A cell's text, without what was added to keep it from being a formula or an ambiguous number."""
        if self._sheet is not None and re.fullmatch(r"-?\d+[.,]\d{3}e0", cell):
            return cell.removesuffix("e0")
        return unguarded(cell).strip()

    def restack(self, header: list[str], rows: list[Row]) -> None:
        """Replace the columns by others, which were made from cells that `column` has read."""
        self.header, self.titles, self.rows = header, header, rows
        self._sheet = self._sheet and Sheet()

    def number(self, cell: str) -> float:
        """A cell's number, by this file's decimal mark."""
        if not cell.strip():
            raise ValueError("the cell is empty")
        if self._is_grouped and not self._is_file and _THOUSANDS.fullmatch(cell):
            message = "The table has text such as '1,234', whose comma is taken to mark thousands. Pass numbers."
            warnings.warn(message, DataWarning, stacklevel=2)
        return number(cell, self._mark, grouped=self._is_grouped)

    def spelled(self, value: Any) -> str:
        """A value as a cell of this table."""
        return f"{value:.17e}".replace(".", self._mark or ".") if isinstance(value, float) else str(value)

    def others(self, used: Collection[str]) -> list[str]:
        """The named columns that are not in `used`."""
        return [name for name in self.header if name and name not in map(self._key, used)]

    def _advice(self, error: ValueError, cell: str) -> str:
        if isinstance(error, Ambiguous):
            takes_a_mark = self._has_options and self._is_file
            option = " Or pass --decimal point or --decimal comma, which in Python is decimal=." * takes_a_mark
            return f" {error.advice()}{option}"
        return " If this row sums up the others, delete it." if is_label(cell) else ""

    def _lines(self, text: str, separator: str, start: int) -> tuple[list[str], list[Row]]:
        """The header's cells, and every line under it."""
        try:
            found = list(itertools.islice(split(text, separator, self._is_text, start), 2 * MAX_ROWS))
        except ValueError as error:
            raise ValueError(f"{self._path}, {error}") from None
        written = next(cells for line, cells in found if line == start)
        lines = [(line, cells) for line, cells in found if line > start]
        if not self._is_text:
            return written, lines
        return without_strays(written), trimmed(written, lines)

    def _fitted(self, lines: list[Row], separator: str) -> tuple[list[Row], dict[int, str]]:
        """Rows with a cell for each column, and by line, the labels such as "mean" to the right of them."""
        width = len(self.header)
        # Spreadsheets drop empty cells at the end of a row. Between spaces, a gap cannot be placed.
        least = width if separator == " " else 1 + max(map(self.header.index, self._naming.wanted))
        least = 0 if self._sheet is not None and separator == "," else least
        rows, beside = [], {}
        for line, written in lines:
            cells = without_comment(written, width)
            extra = [cell.strip() for cell in cells[width:] if cell.strip()]
            if len(extra) == 1 and is_label(extra[0]):
                beside[line] = extra[0]
            elif extra or len(cells) < least:
                hint = f" Give every column a name, or delete {extra[0][:40]!r}." if extra else ""
                if extra and separator == "," and self._is_text and extra[0][0].isdigit():
                    hint = f" Decimal commas need semicolons between the columns.{hint}"
                raise ValueError(f"{self._path}, line {line}: {len(cells)} cells under {width} column names.{hint}")
            rows.append((line, cells[:width] + [""] * (width - len(cells))))
        if len(rows) > MAX_ROWS:
            raise ValueError(f"{self._path} has more than the limit of {MAX_ROWS:,} rows.")
        if not rows:
            raise ValueError(f"{self._path} has no rows under its header.")
        return rows, beside

    def _uncommented(self, lines: list[Row]) -> list[Row]:
        """The lines that hold data."""
        comments, skipped, is_numeric = commented_out(lines, len(self.header), self._is_text)
        self.skipped += len(skipped)
        # In text, a number sign before an input's number can only comment it out.
        if skipped and not (self._is_text and is_numeric and self.header[0] in self._naming.wanted):
            warnings.warn(
                f"{self._path}: {len(skipped)} row(s), from line {skipped[0]}, start with # and are skipped as "
                "comments. If they are data, remove the sign or put another column first.",
                DataWarning,
                stacklevel=4,
            )
        return [(line, cells) for line, cells in lines if line not in comments]

    def _doubts(self, index: int) -> dict[int, str]:
        """Why a worksheet's cells in one column are not what they seem, by line."""
        sheet, column = self._sheet, index + 1
        if sheet is None:
            return {}
        last = self.rows[-1][0] if self.rows else 0
        doubts = {
            line: "the cell is merged with one above it. Unmerge them, and fill in each row"
            for left, top, right, bottom in sheet.merged
            if left <= column <= right
            for line in range(top + 1, min(bottom, last) + 1)
        }
        for line, cells in self.rows:
            if cells[index] == NEVER_CALCULATED:
                doubts[line] = (
                    "this FORMULA was never calculated. Recalculate the workbook in a spreadsheet program and save it"
                )
            elif index in self._in_percent and (line, column) in sheet.percentages:
                value = self.number(cells[index])
                doubts[line] = (
                    f"the cell shows {100 * value:g}% and holds {value:g}, under a header in percent. "
                    "Write the number that you mean, without the percent format"
                )
        # LibreOffice saves the zeros that XlsxWriter left, unless it is told to recalculate.
        if len(self.rows) > 1 and all((line, column) in sheet.zero_formulas for line, _ in self.rows):
            warnings.warn(
                f"{self._path}, column {column} ({self.header[index]}): every formula gives 0. If they were never "
                "calculated, recalculate the whole workbook and save it.",
                DataWarning,
                stacklevel=3,
            )
        return doubts

    def _warn_of_hidden_rows(self) -> None:
        if hidden := [line for line, _ in self.rows if self._sheet and line in self._sheet.hidden]:
            warnings.warn(
                f"{self._path}: {len(hidden)} hidden row(s), from line {hidden[0]}, are read like the others. "
                "To leave them out, delete them.",
                DataWarning,
                stacklevel=4,
            )

    def _warn_of_summaries(self, beside: Mapping[int, str], index: Sequence[str]) -> None:
        summaries = Summaries(self.rows, lambda cell: number(cell, self._mark or ".", grouped=True))
        blanks = set(self.blanks)
        if index:  # pandas reads a blank row as one of NaN.
            blanks |= {line for line, cells in self.rows if all(map(is_empty, cells))}
        found = {}
        if index or self._is_file:
            found = summaries.set_apart(blanks) | summaries.unrounded()
        if self._sheet is not None:
            calculated = {line for line, column in self._sheet.summaries if column <= len(self.header)}
            found |= {line: "" for line, _ in self.rows if line in calculated}
        if len(index) >= self.rows[-1][0] - 1:
            found |= summaries.labelled([index[line - 2] for line, _ in self.rows])
        for i, name in enumerate(self.header):
            if name not in self._naming.known:
                found |= summaries.labelled([cells[i] for _, cells in self.rows], name)
        found |= beside
        if found:
            warnings.warn(f"{self._path}, {described(found)}", DataWarning, stacklevel=4)

    def _warn_of_a_unit_after_a_comma(self) -> None:
        """Under the header `load, kN`, the row 1,5 may be one number."""
        if len(self.header) != 2 or self.header[1] in self._naming.known or not _BARE_UNIT.fullmatch(self.header[1]):
            return
        seconds = [cells[1] for _, cells in self.rows if cells[1]]
        if seconds and all(map(str.isdigit, seconds)) and not decimal_marks(self._cells()):
            name, unit = self.titles[:2]
            warnings.warn(
                f"{self._path}: {name!r} and {unit!r} are read as two columns. If they are one, with decimal commas, "
                f"write the header as '{name} [{unit}]'.",
                DataWarning,
                stacklevel=4,
            )

    def _key(self, name: str) -> str:
        """A name that is asked for may have a unit of its own."""
        return folded(name) if folded(name) in self.header else UNIT.sub("", folded(name))

    def _cells(self) -> list[str]:
        return [cell for _, cells in self.rows for cell in cells]
