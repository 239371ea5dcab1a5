"""The columns of a table of candidates: which hold numbers, which categories, and which names."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo.errors import DataWarning
from mfbo.tables.lines import SPREADSHEET_ERROR
from mfbo.tables.table import Table
from mfbo.tables.text import MISSING, folded, is_number

_IDENTIFIER = re.compile(r"(^|[\W_])(ids?|identifier|name|code|no\.|nr|serial|sku|version)[\W\d_]*$", re.IGNORECASE)
# These can be read as numbers, but no program prints a number so: 007, 1D2, 12-345.
_CODE = re.compile(r"0\d+|\d+[dD]\d+|\d+-\d{3}")
_QUANTITY = re.compile(r"[$€£]\s*[-+\d.,]+|[-+\d.,]+(\s*[%€°]\w?|\s+[^\d\s]\S*)")
_GAPS = {*MISSING, "nan", "n.a.", "n.d.", "nd", "tbd", "missing", "?", "-", "--", "\u2013", "\u2014"} - {"none"}
_MOSTLY = 4  # With so many different numbers for each different word, a column is numeric.


class Columns(dict[str, list[Any]]):
    """Plain lists by name, which remember the file that they were read from, if any."""

    def __init__(self, columns: Mapping[str, list[Any]], table: Table | None = None) -> None:
        super().__init__(columns)
        self._table = table

    def place(self, name: str, row: int) -> str:
        """Where a cell is, for a message."""
        return f"Row {row} of candidates, column {name!r}" if self._table is None else self._table.place(name, row)

    def check_numbers(self, name: str) -> None:
        """Refuse the first cell of a column that is no finite number."""
        for row, value in enumerate(self[name]):
            if value is None:
                raise ValueError(f"{self.place(name, row)} has no value for {name!r}.")
            if not (is_number(value) if isinstance(value, str) else math.isfinite(value)):
                raise ValueError(f"{self.place(name, row)}: {value!r} is not a finite number.")

    def categories(self, name: str) -> list[Any] | None:
        """The different values of a feature, or None if it is numeric. A numeric one with a faulty cell is refused."""
        values = list(dict.fromkeys(self[name]))
        if None in values:
            raise ValueError(f"{self.place(name, self[name].index(None))} has no value for {name!r}.")
        if not any(isinstance(value, str | bool) for value in values):
            self.check_numbers(name)
            return None
        words = [value for value in values if isinstance(value, str) and not is_number(value)]
        errors = [word for word in words if SPREADSHEET_ERROR.fullmatch(word)]
        is_mixed = 0 < len(words) < len(values)
        advice = "If the column holds categories, give the input as a Categorical."
        if errors or (is_mixed and _is_numeric(values, words)):
            word = (errors or words)[0]
            raise ValueError(f"{self.place(name, self[name].index(word))}: {word!r} is not a number. {advice}")
        if is_mixed or (len(words) > 2 and all(map(_QUANTITY.fullmatch, words))):
            self._warn(name, words[0], f"is not a number, so the whole column is taken for categories. {advice}")
        first: dict[str, str] = {}
        for word in words:
            if (other := first.setdefault(folded(word).rstrip(".,;"), word)) != word:
                self._warn(
                    name,
                    word,
                    f"and {other!r} are taken for two categories. Spell them alike, or if they do differ, give the "
                    "input as a Categorical.",
                )
                break
        return values

    def _warn(self, name: str, value: str, text: str) -> None:
        warnings.warn(f"{self.place(name, self[name].index(value))}: {value!r} {text}", DataWarning, stacklevel=2)


def read_candidates(path: Path, features: Sequence[str]) -> Columns:
    """A file's columns: as numbers if all their cells are, and otherwise as text. Identifiers stay as written."""
    table = Table.of_file(path, features, has_options=False)
    asked = {folded(name): name for name in features}
    columns = {}
    for key, title in zip(table.header, table.titles, strict=False):
        if key in asked:
            columns[asked[key]] = _typed(table, key)
        elif key:
            columns[title] = _other_column(table, key, title)
    return Columns(columns, table)


def _typed(table: Table, name: str) -> list[Any]:
    texts = table.column(name, lambda cell: table.text(cell) or None)
    filled = [text for text in texts if text]
    if not all(is_number(text) and not re.fullmatch(r"0\d+", text) for text in filled):
        return texts
    if all(re.fullmatch(r"[+-]?\d+", text) for text in filled):
        return [text and int(text) for text in texts]
    return table.column(name, lambda cell: table.number(cell) if cell.strip() else None)


def _other_column(table: Table, name: str, title: str) -> list[Any]:
    """A column that is no feature. Reading it as numbers must not change a name, as from 1.10 to 1.1."""
    texts = table.column(name, lambda cell: table.text(cell) or None)
    filled = [text for text in texts if text]
    is_identifier = _IDENTIFIER.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)) is not None
    if any(map(_CODE.fullmatch, filled)) or (is_identifier and _respelled(filled)):
        return texts
    values = _typed(table, name)
    if is_identifier:
        return values
    if values == texts:
        words = [text for text in filled if not is_number(text)]
        if words and 2 * len(words) < len(filled) and _has_fraction(filled):
            text = f"{words[0]!r} is not a number, so the whole column is kept as text."
            warnings.warn(f"{table.place(name, texts.index(words[0]))}: {text}", DataWarning, stacklevel=2)
    elif len(set(filled)) == len(texts) and (changed := _respelled(filled)):
        powers = [text for text in filled if re.fullmatch(r"\d+E\d+", text)]
        # As numbers they would no longer tell the rows apart, or no one format gives both 12E3 and 1.10.
        if len(set(values)) < len(values) or (powers and any(re.fullmatch(r"\d+\.\d+0", text) for text in filled)):
            return texts
        if powers or name == next(filter(None, table.header)):
            row = texts.index(changed)
            text = f"{changed!r} is read as {values[row]}. To keep such names as written, end the header with ' id'."
            warnings.warn(f"{table.place(name, row)}: {text}", DataWarning, stacklevel=2)
    return values


def _respelled(texts: Iterable[str]) -> str | None:
    """The first text that is not how its number would be printed."""
    for text in texts:
        try:
            if not re.fullmatch(r"-?(0|[1-9]\d*)", text) and not (repr(float(text)) == text and text[-1].isdigit()):
                return text
        except ValueError:
            return text
    return None


def _is_numeric(values: Sequence[object], words: Sequence[str]) -> bool:
    """Whether the words among a column's different values look like faults, as "n/a" does and "316L" does not."""
    numbers = len(values) - len(words)
    if all(folded(word) in _GAPS for word in words) or numbers >= _MOSTLY * len(words):
        return True
    return numbers > len(words) and _has_fraction(map(str, values))


def _has_fraction(texts: Iterable[str]) -> bool:
    return any(is_number(text) and re.search(r"[.,]\d", text) for text in texts)
