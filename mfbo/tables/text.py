"""Text and numbers as people and programs really write them."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

MAX_BYTES = 64 * 2**20
MISSING = ("", "na", "n/a", "#n/a", "null", "none", "<na>")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?)([\d.,' ]*\d[.,]?)(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_IN_DOUBT = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_LOOKALIKES = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2019: "'", 0x200B: ""}

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


class Ambiguous(ValueError):
    """A number such as 1,234, whose one mark may part either decimals or thousands."""

    def __init__(self, text: str, mark: str) -> None:
        super().__init__(text, mark)

    def __str__(self) -> str:
        text, mark = self.args
        return f"{text.strip()!r} is ambiguous: its {mark!r} may mark decimals or thousands"

    def advice(self) -> str:
        """How to write it so that no doubt is left."""
        text, mark = self.args
        written = _cleaned(text)
        return f"Write {written}0 if it marks decimals, or {written.replace(mark, '')} if it marks thousands."


def read_text(path: Path) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether its encoding is certain."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB.")
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or data[:2] == b"\x1f\x8b":
        raise ValueError(f"{path} is an archive, or a workbook of a kind that is not read. Save it as .xlsx or as CSV.")
    return decode(data)


def encoding_of(data: bytes) -> str:
    """By the byte-order mark, else UTF-16 if every other byte is zero, else UTF-8."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 4:
        return "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes) -> tuple[str, bool]:
    """As `encoding_of` says, or else as Windows-1252."""
    encoding = encoding_of(data)
    try:
        text, certain = data.decode(encoding), True
    except UnicodeDecodeError:
        text, certain = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace"), False
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\0")), certain


def folded(name: str) -> str:
    """A name as it is compared: letter case, Unicode form and surrounding space do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split()).casefold()


def matching(name: str, labels: Iterable[str]) -> str | None:
    """The label that is `name`, or else the only one that differs from it in no more than `folded` ignores."""
    alike = [label for label in labels if folded(label) == folded(name)]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt."""
    marks = set()
    for match in filter(None, (_NUMBER.fullmatch(_cleaned(cell)) for cell in cells)):
        found = [c for c in match[2] if c in ".,"]
        if found and (match[3] or not _IN_DOUBT.fullmatch(match[2])):
            marks.add(found[-1] if found.count(found[-1]) == 1 else _OTHER[found[-1]])
    return marks


def has_decimal_commas(cells: Iterable[str]) -> bool:
    return "," in decimal_marks(cell for cell in cells if "," in cell and is_number(cell))


def evident_mark(cells: Sequence[str], has_semicolons: bool) -> str | None:
    """The decimal mark of a table's cells, unless it is in doubt."""
    marks = decimal_marks(cells)
    if len(marks) > 1:  # A date such as 14.03.2024 goes with decimal commas, but a number says more.
        marks = decimal_marks(filter(is_number, cells))
    if len(marks) == 1:
        return min(marks)
    # Without evidence a point is a decimal point, except beside semicolons, which go with decimal commas.
    return None if marks or has_semicolons else "."


def number(text: str, mark: str | None = None, grouped: bool = False) -> float:
    """Read a number, NaN or infinity, or raise an error that says why it is none.

    Args:
        mark: The decimal mark, if it is known.
        grouped: Whether the other mark can be trusted to separate thousands, as in 1,234.
    """
    cleaned = _cleaned(text)
    if cleaned.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        return float(cleaned)
    if (match := _NUMBER.fullmatch(cleaned)) is None:
        raise ValueError(f"{text.strip()!r} is not a number")
    own = decimal_marks([cleaned])
    if not own and (found := re.search("[.,]", match[2])) and found[0] != mark and not (mark and grouped):
        raise Ambiguous(text, found[0])
    whole, _, fraction = match[2].partition(own.pop() if own else mark or ".")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole) or not re.fullmatch(r"\d*", fraction):
        raise ValueError(f"{text.strip()!r} is not a number")
    return float(f"{match[1]}0{re.sub('[^0-9]', '', whole)}.{fraction}e{match[3] or match[4] or 0}")


def is_number(text: str) -> bool:
    """Whether text is a number, NaN or infinity, by either decimal mark."""
    try:
        number(text, ".", grouped=True)
    except ValueError:
        return False
    return True


def _cleaned(text: str) -> str:
    """A comma with no digit after it ends a number, and marks nothing in it."""
    return text.translate(_LOOKALIKES).strip().removeprefix("'").rstrip(", ")


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], guarded: bool = True) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow(f"'{cell}" if guarded and _is_risky(cell) else cell for cell in row)
    return out.getvalue()


def unguarded(cell: str) -> str:
    """Text as it was before `to_csv` kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def _is_risky(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA)
