"""CSV files, in and out."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from mfbo.checks import one_of, suggestion
from mfbo.errors import DataWarning
from mfbo.tables.columns import aligned
from mfbo.tables.text import decimal_marks, folded, is_number, number, read_text
from mfbo.tables.workbook import NEVER_CALCULATED, Sheet, is_workbook, sheets_of

MAX_ROWS = 200_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {"point": ".", "comma": ",", None: None}
_HEADER_WITHIN = 200
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")

_UNIT = re.compile(r"\s*(\[(?!\d+\])[^\[\]]*\]|\((?!\d+\))[^()]*\))$")
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|mean|average):?")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0-9]+[!?]|FORMULA.*)")
T = TypeVar("T")


class NoHeader(ValueError):
    pass


class Table:
    """The rows under the first line that has all of `names`. Whatever is above that line is taken for a title.

    Args:
        renamed: From a column's own name to the one that it is to have.
        sheet: The worksheet that the text was made from.
        is_text: Whether it was written as text, in which a row may be commented out.

    Attributes:
        header: The columns' names, as `folded` gives them, and without a unit in brackets.
        titles: The columns' names as they are written.
        rows: Each row's line number and cells.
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
    ) -> None:
        self._sheet = sheet
        self._wanted = set(map(folded, names))
        self._renamed = {folded(column): folded(name) for column, name in (renamed or {}).items()}
        one_of(decimal, _MARKS, "decimal")
        self._path = path
        self._told = _MARKS[decimal]
        separator, start, self.header = self._find_header(text, names)
        width = len(self.header)
        self.titles = next(
            [
                unguarded(cell).strip().lstrip("# ")
                for cell in cells
                if separator != " " or (cell.strip("#%") and not _is_units([cell]))
            ]
            for line, cells in self._parse(text, separator)
            if line == start
        )
        # Spreadsheets drop empty cells at the end of a row. Between spaces, a gap cannot be placed.
        least = width if separator == " " else 1 + max(self.header.index(folded(name)) for name in names)
        least = 0 if sheet is not None and separator == "," else least
        self.rows: list[tuple[int, list[str]]] = []
        lines = [
            (line, cells)
            for line, cells in itertools.islice(self._parse(text, separator, strict_from=start), 2 * MAX_ROWS)
            if line > start and "".join(cells).strip()
        ]
        units = [cells for _, cells in lines if _is_units(cells)]
        self._in_percent = {i for cells in (self.titles, *units) for i, c in enumerate(cells) if _PERCENT.search(c)}
        lines = [
            (i, cells) for i, cells in lines if not _is_units(cells) and self._names(cells, separator) != self.header
        ]
        self.skipped = 0
        for line, cells in self._uncommented(lines, is_text and sheet is None):
            cells = _without_comment(cells, width)
            if "".join(cells[width:]).strip() or len(cells) < least:
                hint = " Decimal commas need semicolons between the columns." * (
                    separator == "," and len(cells) > width
                )
                raise ValueError(f"{path}, line {line}: {len(cells)} cells under {width} column names.{hint}")
            self.rows.append((line, cells + [""] * (width - len(cells))))
            if len(self.rows) > MAX_ROWS:
                raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows.")
        if not self.rows:
            raise ValueError(f"{path} has no rows under its header.")
        self._mark = self._told or self._evident_mark(separator)
        self._warn_of_doubtful_rows()

    @classmethod
    def of_file(
        cls,
        path: Path,
        names: Sequence[str],
        decimal: str | None = None,
        renamed: Mapping[str, str] | None = None,
        sheet: str | None = None,
    ) -> Self:
        """Text, or a workbook. Unless a sheet is named, just one of its sheets must have the columns."""
        if not is_workbook(path):
            if sheet is not None:
                raise ValueError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
            return cls(path, read_text(path)[0], names, decimal, renamed)
        tables, errors = {}, []
        for title, found in sheets_of(path, sheet).items():
            texts = ([_as_text(cell, decimal) for cell in row] for row in found.rows)
            try:
                tables[title] = cls(
                    f"{path}, sheet {title!r}",
                    to_csv([], texts, guarded=False).partition("\n")[2],
                    names,
                    decimal,
                    renamed,
                    found,
                )
            except NoHeader as error:
                errors.append(str(error))
        if len(tables) > 1:
            raise ValueError(f"{path} has the columns on the sheets {list(tables)}. Name one, with --sheet or sheet=.")
        if not tables:
            raise ValueError(" ".join(errors[:3]) or f"{path} has no sheet.")
        return next(iter(tables.values()))

    @classmethod
    def of_columns(cls, columns: Any, names: Sequence[str], renamed: Mapping[str, str] | None = None) -> Self:
        """From a DataFrame or a dict of columns. They are read as a file of them would be, to the last digit.

        A column of lists becomes a column for each position.
        """
        if not hasattr(columns, "items"):
            raise TypeError(
                f"A table must be a DataFrame, a dict of columns or a file's path; got {type(columns).__name__}."
            )
        plain, curves = [], []
        for name, rows in aligned(columns.items()):
            size = max((len(row) for row in rows if hasattr(row, "__len__") and not isinstance(row, str)), default=0)
            if size:
                padded = [[*row, *[None] * size] if hasattr(row, "__len__") else [None] * size for row in rows]
                curves += [(f"{name}[{i}]", [curve[i] for curve in padded]) for i in range(size)]
            else:
                plain.append((str(name), rows))
        header, cells = [name for name, _ in plain + curves], [rows for _, rows in plain + curves]
        if len(set(map(len, cells))) > 1:
            raise ValueError(f"The columns differ in length: {dict(zip(header, map(len, cells), strict=True))}.")
        return cls("The table", to_csv(header, zip(*cells, strict=True)), names, "point", renamed, is_text=False)

    def has(self, name: str) -> bool:
        return self._key(name) in self.header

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
                hint = " Pass --decimal point or --decimal comma." if "ambiguous" in str(error) else ""
                cause = str(error) if str(error).endswith((".", "?")) else f"{error}."
                raise ValueError(f"{self.place(name, row)}: {cause}{hint}") from None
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

    def restack(self, header: list[str], rows: list[tuple[int, list[str]]]) -> None:
        """Replace the columns by others, which were made from cells that `column` has read."""
        self.header, self.titles, self.rows = header, header, rows
        self._sheet = self._sheet and Sheet()

    def number(self, cell: str) -> float:
        """A cell's number, by this file's decimal mark."""
        if not cell.strip():
            raise ValueError("the cell is empty")
        return number(cell, self._mark, grouped=self._told is not None)

    def spelled(self, value: Any) -> str:
        """A value as a cell of this table."""
        return f"{value:.17e}".replace(".", self._mark or ".") if isinstance(value, float) else str(value)

    def others(self, used: Collection[str]) -> list[str]:
        """The named columns that are not in `used`."""
        return [name for name in self.header if name and name not in map(self._key, used)]

    def _uncommented(self, lines: list[tuple[int, list[str]]], is_text: bool) -> list[tuple[int, list[str]]]:
        """The lines that hold data. A first cell such as #3 may be a name, or the start of a comment."""
        width = len(self.header)
        marked = {line: cells for line, cells in lines if _is_comment(cells, width)}
        firsts = [cells[0] for line, cells in lines if line not in marked and cells[0].strip()]
        is_numeric = bool(firsts) and all(map(is_number, firsts))
        are_names = len(marked) == len(lines) > 1 and all(re.fullmatch(r"#\w+", c[0].strip()) for c in marked.values())
        skipped = []
        for line, cells in list(marked.items()):
            first = cells[0].strip()
            is_whole = not is_text or (len(cells) >= width and first != "#" and not "".join(cells[width:]).strip())
            is_row = is_whole and any(map(is_number, cells[1:]))
            if are_names or (is_row and not is_numeric and (not is_text or first[1:].isdigit())):
                del marked[line]
            elif is_row:
                skipped.append(line)
        self.skipped += len(skipped)
        # In text, a number sign before an input's number can only comment it out.
        if skipped and not (is_text and is_numeric and self.header[0] in self._wanted):
            warnings.warn(
                f"{self._path}: {len(skipped)} row(s), from line {skipped[0]}, start with # and are skipped as "
                "comments. If they are data, remove the sign or put another column first.",
                DataWarning,
                stacklevel=4,
            )
        return [(line, cells) for line, cells in lines if line not in marked]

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

    def _warn_of_doubtful_rows(self) -> None:
        if hidden := [line for line, _ in self.rows if self._sheet and line in self._sheet.hidden]:
            warnings.warn(
                f"{self._path}: {len(hidden)} hidden row(s), from line {hidden[0]}, are read like the others. "
                "To leave them out, delete them.",
                DataWarning,
                stacklevel=4,
            )
        line, cells = self.rows[-1]
        index = next((i for i, cell in enumerate(cells) if cell.strip()), 0)
        label = folded(cells[index])
        is_unique = len(self.rows) > 2 and all(folded(row[index]) != label for _, row in self.rows[:-1])
        if _SUMMARY.fullmatch(label) and self.header[index] not in self._wanted and is_unique:
            warnings.warn(
                f"{self._path}, line {line}: the row {cells[index].strip()!r} is read like the others. "
                "If it sums them up, delete it.",
                DataWarning,
                stacklevel=4,
            )

    def _key(self, name: str) -> str:
        """A name that is asked for may have a unit of its own."""
        return folded(name) if folded(name) in self.header else _UNIT.sub("", folded(name))

    def _names(self, cells: list[str], separator: str) -> list[str]:
        names = [folded(unguarded(cell)) for cell in cells]
        while len(names) > 1 and not names[-1]:
            names.pop()
        if names:
            names[0] = names[0].lstrip("#% ")
        if separator == " ":  # A comment's mark and a unit are then cells of their own.
            names = [name for name in names if name and not _is_units([name])]
        bare = [
            name if name in self._wanted or name in self._renamed else _UNIT.sub("", name) or name for name in names
        ]
        # Columns that only their brackets tell apart keep them.
        names = [
            name if bare.count(short) > 1 and short not in self._wanted else short
            for name, short in zip(names, bare, strict=True)
        ]
        return [self._renamed.get(name, name) for name in names]

    def _evident_mark(self, separator: str) -> str | None:
        marks = decimal_marks(cell for _, cells in self.rows for cell in cells)
        if len(marks) == 1:
            return min(marks)
        # Without evidence a point is a decimal point, except beside semicolons, which go with decimal commas.
        return None if marks or separator == ";" else "."

    def _find_header(self, text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
        wanted, found = {folded(name) for name in names}, []
        for rank, separator in enumerate(_SEPARATORS):
            for line, cells in itertools.islice(self._parse(text, separator), _HEADER_WITHIN):
                header = self._names(cells, separator)
                # A title that happens to hold the names is split only by spaces, so those come last.
                found.append((-len(wanted & set(header)), separator == " ", line, -len(header), rank, header))
        if not found:
            raise NoHeader(f"{self._path} is empty.")
        matched, _, line, _, rank, header = min(found)
        if -matched < len(wanted):
            missing = ", ".join(repr(name) for name in names if folded(name) not in header)
            near = suggestion(next(name for name in names if folded(name) not in header), header or [""])
            hint = f" {near} Rename it, or map it with --column or columns=." if near.startswith("Did") else ""
            raise NoHeader(f"{self._path} has no column named {missing}. Line {line} has {header[:30]}.{hint}")
        # One column shows no separator, and then a comma in a cell is part of its number.
        return ";" if len(header) == 1 and "," in text else _SEPARATORS[rank], line, header

    def _parse(self, text: str, separator: str, strict_from: int | None = None) -> Iterator[tuple[int, list[str]]]:
        lines = (line.strip(" \n") + "\n" if separator == " " else line for line in io.StringIO(text))
        reader, line, unbalanced = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1, text.count('"') % 2
        try:
            for cells in reader:
                if strict_from and unbalanced and line > strict_from and any("\n" in cell for cell in cells):
                    raise csv.Error("a quote is not closed")
                yield line, cells
                line = reader.line_num + 1 if self._sheet is None else line + 1
        except csv.Error as error:
            if strict_from:
                raise ValueError(f"{self._path}, line {line}: {error}.") from None


def _is_comment(cells: list[str], width: int) -> bool:
    """A note, or a row that was commented out. A name such as #ff0000 is neither."""
    first = cells[0].strip()
    if not first.startswith("#") or SPREADSHEET_ERROR.fullmatch(first):
        return False
    return len(cells) != width or not re.fullmatch(r"#[0-9a-fA-F]{6}", first) or first[1:].isdigit()


def _without_comment(cells: list[str], width: int) -> list[str]:
    """A row may end with a note, in a cell beyond the last or after a number."""
    if len(cells) > width and cells[width].lstrip().startswith("#"):
        return cells[:width]
    if len(cells) >= width and (match := re.fullmatch(r"\s*([-+.,\deEdD]+)\s+#.*", cells[width - 1])):
        return [*cells[: width - 1], match[1]]
    return cells


def _is_units(cells: list[str]) -> bool:
    return all(not cell.strip() or _UNIT.fullmatch(cell.strip()) for cell in cells)


def _as_text(cell: Any, decimal: str | None) -> Any:
    """A workbook's own numbers are written so that no decimal mark can be in doubt."""
    if not isinstance(cell, float):
        return cell
    if cell.is_integer() and abs(cell) < 2**53:
        return f"{cell:.0f}"
    text = repr(cell) if decimal_marks([repr(cell)]) or "." not in repr(cell) else f"{cell!r}e0"
    return text.replace(".", "," if decimal == "comma" else ".")


def unguarded(cell: str) -> str:
    """Text as it was before `to_csv` kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def _is_risky(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA)


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], guarded: bool = True) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow(f"'{cell}" if guarded and _is_risky(cell) else cell for cell in row)
    return out.getvalue()
