"""Rows that sum up the others, such as a mean under the measurements."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal

from mfbo.tables.lines import UNIT, Row
from mfbo.tables.text import folded, is_number

# Labels are compared without accents and punctuation. The first kind is seldom anything but a summary.
_PLAIN = (
    r"(?:sub ?)?totals?|sums?|means?|averages?|avg|ave|median|variance|sd|s d|sem|s e m|rsd|"
    r"std?(?: ?(?:dev|deviation|err|error))(?: [sp])?|std|standard (?:deviation|error)|"
    r"(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|mittel(?:werte?)?|durchschnitt|varianz|stabwn?|"
    r"(?:standard|std) ?abw(?:eichung)?|standardfehler|"
    r"(?:sous )?totaux|sous total|somme|moyennes?|moy|ecart type|erreur type|mediane|"
    r"promedio|suma|desviacion (?:estandar|tipica)"
)
_ALSO_A_CATEGORY = (
    r"min|max|minimum|maximum|count|n|range|var|se|cv|all|(?:25|50|75)%|mw|anzahl|nombre|media|\u03c3|\u03bc"
)
_PLAIN_LABEL = re.compile(rf"(?:(?:grand|overall|arithmetic|sample) )?(?:{_PLAIN})(?: values?| general)?")
_LABEL = re.compile(rf"(?:.* )?(?:{_PLAIN}|min|max|minimum|maximum|count)(?: .*)?|{_ALSO_A_CATEGORY}")
_MAY_BE_A_LABEL = re.compile(r"[^\W\d_eE]|%")
_UNNAMED = re.compile(r"(unnamed: \d+(\.\d+)?|index|level_\d+)?")
_LONGEST_LABEL = 60  # Characters.
_MOST_CHECKED = 12  # Rows whose numbers are compared with the statistics of those above.


def is_label(cell: str) -> bool:
    """Whether a cell names a statistic, alone or with other words, as `Mean` and `Batch 2 average` do."""
    if len(cell) > _LONGEST_LABEL or not _MAY_BE_A_LABEL.search(cell):
        return False
    return _LABEL.fullmatch(_words(cell)) is not None


def is_empty(cell: str) -> bool:
    return folded(cell) in ("", "nan", "<na>")


class Summaries:
    """Finds the rows that sum up others. Each search gives their labels by line, and "" for a row that has none.

    Args:
        number: Reads a cell, or raises `ValueError`.
    """

    def __init__(self, rows: Sequence[Row], number: Callable[[str], float]) -> None:
        self._rows = rows
        self._number = number
        self._columns: dict[int, list[float | None]] = {}

    def labelled(self, cells: Sequence[str], name: str = "") -> dict[int, str]:
        """Those that a column's cells label, unless these look like categories. `name` is the column's."""
        labels = set(filter(is_label, set(cells)))
        marked = [row for row, cell in enumerate(cells) if cell in labels and self._has_a_number(row)]
        if not marked or not self._are_summaries(cells, marked, name):
            return {}
        return {self._rows[row][0]: cells[row].strip() for row in marked}

    def set_apart(self, blanks: Collection[int]) -> dict[int, str]:
        """Those under a blank line that hold the mean or the sum of the rows above, and other statistics of them."""
        blocks = self._blocks(blanks)
        found: dict[int, str] = {}
        for i in range(1, len(blocks))[-_MOST_CHECKED:]:
            if len(blocks[i]) > _MOST_CHECKED or len(blocks[i - 1]) < 2:
                continue
            for above in (blocks[i - 1], list(itertools.chain(*blocks[:i]))):
                shown = [self._statistics_in(row, above) for row in blocks[i]]
                if all(shown) and {"mean", "sum"} & set().union(*shown):
                    found |= {self._rows[row][0]: "" for row in blocks[i]}
        return found

    def unrounded(self) -> dict[int, str]:
        """The last, if it is the mean of the rest and has far more digits, as a spreadsheet leaves it."""
        line, cells = self._rows[-1]
        before = self._rows[-1 - _MOST_CHECKED : -1]
        is_longer = any(
            len(cell) > 4 + max((len(other[i]) for _, other in before), default=len(cell))
            for i, cell in enumerate(cells)
        )
        return {line: ""} if is_longer and "mean" in self._statistics_in(-1, range(len(self._rows) - 1)) else {}

    def _are_summaries(self, cells: Sequence[str], marked: list[int], name: str) -> bool:
        data = sorted(set(range(len(cells))).difference(marked))
        said = {_words(cell) for cell in {cells[row] for row in marked}}
        if not data:
            return {"count", "mean", "std"} <= said  # All that pandas' describe() gives.
        words = [cells[row] for row in data if not is_empty(cells[row]) and not is_number(cells[row])]
        are_last = marked[0] > data[-1] and len(said) == len(marked)
        if any(map(_PLAIN_LABEL.fullmatch, said)):
            are_names = len(set(words)) == len(words) > 2 and len(said) == len(marked)
            if are_last or are_names or not words or _UNNAMED.fullmatch(name):
                return True
        elif are_last and not words and all(re.fullmatch(_ALSO_A_CATEGORY, each) for each in said):
            return True
        return any(self._sums_up(row, data, cells[row]) for row in marked[:_MOST_CHECKED])

    def _sums_up(self, row: int, data: list[int], label: str) -> bool:
        """Whether a row holds a statistic of all the data above it, or of those since the last summary."""
        above = [other for other in data if other < row]
        group = [other for i, other in enumerate(above) if above[-1] - other == len(above) - 1 - i]
        shown = self._statistics_in(row, group) | self._statistics_in(row, above)
        # A repeat of an earlier row is often its minimum, median or maximum.
        repeats = {name for name in ("min", "median", "max") if name not in folded(label)}
        return bool(shown - repeats)

    def _blocks(self, blanks: Collection[int]) -> list[list[int]]:
        """The rows, parted at the blank lines."""
        if not blanks:
            return []
        rows = {line: row for row, (line, _) in enumerate(self._rows)} | dict.fromkeys(blanks, -1)
        runs = itertools.groupby((rows[line] for line in sorted(rows)), key=lambda row: row >= 0)
        return [list(block) for is_filled, block in runs if is_filled]

    def _statistics_in(self, row: int, above: Sequence[int]) -> set[str]:
        """The statistics of the rows `above` that a row holds, in every column that varies and that it fills."""
        found = []
        for index, cell in enumerate(self._rows[row][1]):
            if (value := self._value(cell)) is None:
                continue
            column = self._column(index)
            values = [each for other in above if (each := column[other]) is not None]
            if len(set(values)) < 2:
                continue
            rounding = 0.5 * 10.0 ** -max(map(_decimals, [value, *values[-_MOST_CHECKED:]]))
            tolerance = rounding + 1e-9 * abs(value)
            found.append({name for name, each in _statistics(values).items() if abs(each - value) <= tolerance})
            if not found[-1]:
                break
        return set.intersection(*found) if found else set()

    def _column(self, index: int) -> list[float | None]:
        if index not in self._columns:
            self._columns[index] = [self._value(cells[index]) for _, cells in self._rows]
        return self._columns[index]

    def _has_a_number(self, row: int) -> bool:
        return any(map(is_number, self._rows[row][1]))

    def _value(self, cell: str) -> float | None:
        try:
            value = self._number(cell)
        except ValueError:
            return None
        return value if math.isfinite(value) else None


def described(found: Mapping[int, str]) -> str:
    """A warning's text, from the first line on."""
    first, *rest = sorted(found)
    subject = f"the row {found[first]!r}" if found[first] else "this row looks like a summary, but"
    text = f"line {first}: {subject} is read like the others. If it sums them up, delete it."
    if not rest:
        return text
    others = ", ".join(f"line {line} ({found[line]!r})" if found[line] else f"line {line}" for line in rest[:10])
    more = f" and {len(rest) - 10} more" if len(rest) > 10 else ""
    return f"{text} The same goes for {others}{more}."


def _words(cell: str) -> str:
    letters = unicodedata.normalize("NFKD", UNIT.sub("", folded(cell)) or folded(cell))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"(?:[^\W_]|%)+", plain))


def _decimals(value: float) -> int:
    return max(0, -int(Decimal(repr(value)).normalize().as_tuple().exponent))


def _statistics(values: list[float]) -> dict[str, float]:
    count, ordered = len(values), sorted(values)
    mean = sum(values) / count
    scatter = sum((value - mean) * (value - mean) for value in values)
    return {
        "mean": mean,
        "sum": sum(values),
        "count": count,
        "min": ordered[0],
        "median": (ordered[(count - 1) // 2] + ordered[count // 2]) / 2,
        "max": ordered[-1],
        "variance": scatter / (count - 1),
        "std": math.sqrt(scatter / (count - 1)),
        "population std": math.sqrt(scatter / count),
        "standard error": math.sqrt(scatter / (count - 1) / count),
    }
