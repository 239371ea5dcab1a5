"""CSV files, in and out."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from mfbo.checks import one_of
from mfbo.tables.text import decimal_marks, folded, number, read_text

MAX_ROWS = 200_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {"point": ".", "comma": ",", None: None}
_HEADER_WITHIN = 200
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")

T = TypeVar("T")


class Table:
    """The rows under the first line that has all of `names`. Whatever is above that line is taken for a title.

    Attributes:
        header: The columns' names, as `folded` gives them.
        rows: Each row's line number and cells.
    """

    def __init__(self, path: Path | str, text: str, names: Sequence[str], decimal: str | None = None) -> None:
        one_of(decimal, _MARKS, "decimal")
        self._path = path
        self._told = _MARKS[decimal]
        separator, start, self.header = self._find_header(text, names)
        width = len(self.header)
        self._spelled = next(
            [unguarded(cell).strip().lstrip("# ") for cell in cells]
            for line, cells in self._parse(text, separator)
            if line == start
        )
        # Spreadsheets drop empty cells at the end of a row. Between spaces, a gap cannot be placed.
        least = width if separator == " " else 1 + max(self.header.index(folded(name)) for name in names)
        self.rows: list[tuple[int, list[str]]] = []
        for line, cells in self._parse(text, separator, strict_from=start):
            comment = cells and cells[0].lstrip().startswith("#") and (len(cells) != width or " " in cells[0].strip())
            if line <= start or comment or not "".join(cells).strip() or _names(cells) == self.header:
                continue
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

    @classmethod
    def of_file(cls, path: Path, names: Sequence[str], decimal: str | None = None) -> Self:
        return cls(path, read_text(path)[0], names, decimal)

    @classmethod
    def of_columns(cls, columns: Any, names: Sequence[str]) -> Self:
        """From a DataFrame or a dict of columns. They are read as a file of them would be, to the last digit.

        A column of lists becomes a column for each position.
        """
        if not hasattr(columns, "items"):
            raise TypeError(
                f"A table must be a DataFrame, a dict of columns or a file's path; got {type(columns).__name__}."
            )
        cells = {str(name): list(getattr(values, "tolist", lambda v=values: v)()) for name, values in columns.items()}
        for name, rows in list(cells.items()):
            if size := max(
                (len(row) for row in rows if hasattr(row, "__len__") and not isinstance(row, str)), default=0
            ):
                curves = [
                    [*row, *[None] * size] if hasattr(row, "__len__") else [None] * size for row in cells.pop(name)
                ]
                cells |= {f"{name}[{i}]": [curve[i] for curve in curves] for i in range(size)}
        if len(set(map(len, cells.values()))) > 1:
            raise ValueError(
                f"The columns differ in length: { {name: len(values) for name, values in cells.items()} }."
            )
        return cls("The table", to_csv(list(cells), zip(*cells.values(), strict=True)), names, "point")

    def has(self, name: str) -> bool:
        return folded(name) in self.header

    def column(self, name: str, read: Callable[[str], T]) -> list[T]:
        """Each row's cell, read by a function whose errors are given the line and the column."""
        if self.header.count(folded(name)) != 1:
            raise ValueError(f"{self._path} must have exactly one column named {name!r}; it has {self.header}.")
        index, values = self.header.index(folded(name)), []
        for line, cells in self.rows:
            try:
                values.append(read(cells[index]))
            except ValueError as error:
                hint = " Pass --decimal point or --decimal comma." if "ambiguous" in str(error) else ""
                place = f"{self._path}, line {line}, column {index + 1} ({name})"
                raise ValueError(f"{place}: {str(error).rstrip('.')}.{hint}") from None
        return values

    def number(self, cell: str) -> float:
        """A cell's number, by this file's decimal mark."""
        if not cell.strip():
            raise ValueError("the cell is empty")
        return number(cell, self._mark, grouped=self._told is not None)

    def typed(self) -> dict[str, list[Any]]:
        """Every column by its name as written: as numbers if all its cells are, and otherwise as text."""
        columns: dict[str, list[Any]] = {}
        for name, spelled in zip(self.header, self._spelled, strict=False):
            if name:
                texts = self.column(name, lambda cell: unguarded(cell).strip() or None)
                try:
                    is_code = any(re.fullmatch(r"0\d+", text or "") for text in texts)  # Such as 007.
                    numbers = [text and self.number(text) for text in texts]
                except ValueError as error:
                    if "ambiguous" in str(error):
                        self.column(name, lambda cell: cell.strip() and self.number(cell))
                    is_code = True
                are_whole = not is_code and all(re.fullmatch(r"[+-]?\d+", text or "0") for text in texts)
                columns[spelled] = (
                    texts if is_code else [text and int(text) for text in texts] if are_whole else numbers
                )
        return columns

    def others(self, used: Collection[str]) -> list[str]:
        """The named columns that are not in `used`."""
        return [name for name in self.header if name and name not in map(folded, used)]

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
                header = _names(cells)
                # A title that happens to hold the names is split only by spaces, so those come last.
                found.append((-len(wanted & set(header)), separator == " ", line, -len(header), rank, header))
        if not found:
            raise ValueError(f"{self._path} is empty.")
        matched, _, line, _, rank, header = min(found)
        if -matched < len(wanted):
            missing = ", ".join(repr(name) for name in names if folded(name) not in header)
            raise ValueError(f"{self._path} has no column named {missing}. Line {line} has {header[:30]}.")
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
                line = reader.line_num + 1
        except csv.Error as error:
            if strict_from:
                raise ValueError(f"{self._path}, line {line}: {error}.") from None


def _names(cells: list[str]) -> list[str]:
    names = [folded(unguarded(cell)) for cell in cells]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return [name.lstrip("# ") if i == 0 else name for i, name in enumerate(names)]


def unguarded(cell: str) -> str:
    """Text as it was before `to_csv` kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def _is_risky(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA)


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow(f"'{cell}" if _is_risky(cell) else cell for cell in row)
    return out.getvalue()
