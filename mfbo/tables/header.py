"""The line that names a table's columns, and the separator that it shows."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

from mfbo.checks import suggestion
from mfbo.tables.lines import SEPARATORS, UNIT, is_units, lone_separator, split, without_strays
from mfbo.tables.text import folded, unguarded

_WITHIN = 200  # Lines.


class NoHeader(ValueError):
    pass


class Naming:
    """How the cells of a line become names of columns, and which of those the caller reads.

    Attributes:
        wanted: The folded names that a header must have.
        known: Those, and the ones that it may have.
    """

    def __init__(
        self, names: Sequence[str], optional: Sequence[str], renamed: Mapping[str, str], is_text: bool
    ) -> None:
        self.wanted = set(map(folded, names))
        self.known = self.wanted | set(map(folded, optional))
        self._names = names
        self._renamed = {folded(column): folded(name) for column, name in renamed.items()}
        self._is_text = is_text

    def find(self, path: Path | str, text: str, has_options: bool) -> tuple[str, int, list[str]]:
        """The separator, and the header's line and names."""
        found = []
        for rank, separator in enumerate(SEPARATORS):
            for line, cells in itertools.islice(split(text, separator, self._is_text), _WITHIN):
                header = self.names(cells, separator)
                missing, known = len(self.wanted - set(header)), len(self.known & set(header))
                # A title that happens to hold the names is split only by spaces, so those come last.
                found.append((missing, separator == " ", -known, line, -len(header), rank, header))
        if not found:
            raise NoHeader(f"{path} is empty.")
        *_, line, _, rank, header = min(found)
        if absent := [name for name in self._names if folded(name) not in header]:
            near = suggestion(absent[0], header or [""])
            advice = "Rename it, or map it with --column or columns=." if has_options else "Rename it."
            hint = f" {near} {advice}" if near.startswith("Did") else ""
            listed = ", ".join(map(repr, absent))
            raise NoHeader(f"{path} has no column named {listed}. Line {line} has {header[:30]}.{hint}")
        if len(header) == 1 and self._is_text:
            return lone_separator(text, line), line, header
        return SEPARATORS[rank], line, header

    def names(self, cells: list[str], separator: str) -> list[str]:
        """A line's cells as names: folded, renamed, and without their units."""
        names = [folded(unguarded(cell)) for cell in (without_strays(cells) if self._is_text else cells)]
        while len(names) > 1 and not names[-1]:
            names.pop()
        if names:
            names[0] = names[0].lstrip("#% ")
        if separator == " ":  # A comment's mark and a unit are then cells of their own.
            names = [name for name in names if name and not is_units([name])]
        bare = [name if name in self.wanted or name in self._renamed else UNIT.sub("", name) or name for name in names]
        # Columns that only their brackets tell apart keep them.
        names = [
            name if bare.count(short) > 1 and short not in self.wanted else short
            for name, short in zip(names, bare, strict=True)
        ]
        return [self._renamed.get(name, name) for name in names]


def titles_of(cells: list[str], separator: str) -> list[str]:
    """The columns' names as they are written."""
    return [
        unguarded(cell).strip().lstrip("# ")
        for cell in cells
        if separator != " " or (cell.strip("#%") and not is_units([cell]))
    ]
