"""The lines of a table's text: how they split into cells, and which parts of them are no data."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from mfbo.tables.text import is_number

Row = tuple[int, list[str]]
"""A line's number and its cells."""

SEPARATORS = (",", ";", "\t", "|", " ")
UNIT = re.compile(r"\s*(\[(?!\d+\])[^\[\]]*\]|\((?!\d+\))[^()]*\))$")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0-9]+[!?]|FORMULA.*)")

_STRAY = ",; \t"  # What may be left at the end of a line whose cells are parted by something else.
_AFTER_QUOTES = re.compile(r'^"[^"\n]*"([,;\t]| (?= *[^\s#,;]))', re.MULTILINE)
_SEMICOLON = re.compile(r"^[^#;\n]*;", re.MULTILINE)


def split(text: str, separator: str, is_text: bool, strict_from: int | None = None) -> Iterator[Row]:
    """Each row's cells. A fault ends them, and with `strict_from` it raises an error that starts with its line.

    Args:
        is_text: Whether rows are numbered by the lines of the text, and not one by one as in a spreadsheet.
        strict_from: The header's line.
    """
    lines = (line.strip(" \n") + "\n" if separator == " " else line for line in io.StringIO(text))
    reader, line, unbalanced = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1, text.count('"') % 2
    try:
        for cells in reader:
            if strict_from and unbalanced and line > strict_from and any("\n" in cell for cell in cells):
                raise csv.Error("a quote is not closed")
            yield line, cells
            line = reader.line_num + 1 if is_text else line + 1
    except csv.Error as error:
        if strict_from:
            raise ValueError(f"line {line}: {error}.") from None


def lone_separator(text: str, start: int) -> str:
    """The separator of a text whose header, at the line `start`, has one name.

    The header's end may show it, and so may a quoted cell. Otherwise a comma is part of its number.
    """
    header, _, body = _from_line(text, start).partition("\n")
    ending = header[len(header.rstrip(_STRAY + "|")) :]
    if shown := ending.strip() or ending.strip(" "):
        return shown[0]
    if quoted := _AFTER_QUOTES.search(body):
        return quoted[1]
    return ";" if "," in body or _SEMICOLON.search(body) else ","


def has_semicolons(text: str, start: int) -> bool:
    """Whether there is one from the line `start` on, outside the comments."""
    return _SEMICOLON.search(_from_line(text, start)) is not None


def _from_line(text: str, start: int) -> str:
    return text.split("\n", start - 1)[-1]


def without_strays(cells: list[str]) -> list[str]:
    """A row without the commas or semicolons after its last cell."""
    kept = list(cells)
    for i in reversed(range(len(kept))):
        kept[i] = kept[i].rstrip(_STRAY)
        if kept[i]:
            break
    return kept


def trimmed(header: list[str], rows: list[Row]) -> list[Row]:
    """Rows without strays. After a word they may be its own, unless the header or a number has them too."""
    width = len(header)
    endings = (cells[-1].rstrip() for _, cells in rows if cells)
    after_a_number = any(end.endswith((",", ";")) and is_number(end.rstrip(_STRAY)) for end in endings)
    if after_a_number or "".join(header).rstrip().endswith((",", ";")):
        return [(line, without_strays(cells)) for line, cells in rows]
    return [
        (line, cells[:width] + without_strays(cells[width:]) if "".join(cells).strip(_STRAY) else [])
        for line, cells in rows
    ]


class Comments(NamedTuple):
    """The lines that start with # and are left out.

    Attributes:
        whole_rows: Those of them that could be data.
        among_numbers: Whether the other lines all start with numbers.
    """

    lines: set[int]
    whole_rows: list[int]
    among_numbers: bool


def commented_out(lines: list[Row], width: int, is_text: bool) -> Comments:
    """A first cell such as #3 may be a name, or the start of a comment."""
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
    return Comments(set(marked), skipped, is_numeric)


def _is_comment(cells: list[str], width: int) -> bool:
    """A note, or a row that was commented out. A name such as #ff0000 is neither."""
    first = cells[0].strip()
    if not first.startswith("#") or SPREADSHEET_ERROR.fullmatch(first):
        return False
    return len(cells) != width or not re.fullmatch(r"#[0-9a-fA-F]{6}", first) or first[1:].isdigit()


def without_comment(cells: list[str], width: int) -> list[str]:
    """A row may end with a note, in a cell beyond the last or after a number."""
    if len(cells) > width and cells[width].lstrip().startswith("#"):
        return cells[:width]
    if len(cells) >= width and (match := re.fullmatch(r"\s*([-+.,\deEdD]+)\s+#.*", cells[width - 1])):
        return [*cells[: width - 1], match[1]]
    return cells


def is_units(cells: list[str]) -> bool:
    return all(not cell.strip() or UNIT.fullmatch(cell.strip()) for cell in cells)
