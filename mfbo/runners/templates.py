"""Input decks: files that are copied into each run's folder with `{{name}}` or `{{name:10.4f}}` filled in."""

import re
import shutil
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from mfbo.checks import suggestion
from mfbo.errors import DataWarning
from mfbo.tables.text import MAX_BYTES, encoding_of, folded

MAX_FILES = 10_000
_COARSE, _TOO_COARSE = 0.01, 0.1  # A format's rounding error, as a share of the parameter's scale.

# A name starts with a letter and holds no comma, so a solver's own {{1, 2}} or {{x, y}} is left alone.
_FIELD = re.compile(r"\{\{[ \t]*([^\W\d][^{}:,;=\r\n]*?)[ \t]*(?::([^{}\r\n]*))?\}\}")
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d{0,3})(?:\.\d{1,2})?[deEfFgGs]?")


class Templates:
    """Each entry is copied as `cp -r` would, under its own last name. Large and binary files are copied as they are.

    Args:
        names: Those that may be filled in.
        result: The file in a run's folder that holds its result. An old one among the entries is left behind.

    Attributes:
        used: The names that are, as `folded` gives them.
    """

    def __init__(self, home: Path, entries: Any, names: Collection[str], result: str | None = None) -> None:
        entries = [entries] if isinstance(entries, str) else entries
        if not isinstance(entries, list) or not all(isinstance(entry, str) for entry in entries):
            raise ValueError(f'templates must be a list of files or folders, such as ["model.inp"]; got {entries!r}.')
        self._files: dict[Path, tuple[Path, str | None, str]] = {}
        self.used: set[str] = set()
        for source, target in (pair for entry in entries for pair in _contents(home / entry)):
            if target in self._files or len(self._files) >= MAX_FILES:
                raise ValueError(f"templates gives {target} twice, or more than {MAX_FILES:,} files.")
            text, encoding = _text_of(source)
            for field in _FIELD.finditer(text or ""):
                place = f"{source}, line {field.string.count(chr(10), 0, field.start()) + 1}"
                if folded(field[1]) not in map(folded, names):
                    raise ValueError(
                        f"{place}: {field[1]!r} is not an input or the fidelity. {suggestion(field[1], names)}"
                    )
                if not _FORMAT.fullmatch(field[2] or ""):
                    raise ValueError(f"{place}: {field[2]!r} is not a format such as 10.4f, .3e or 8d.")
                self.used.add(folded(field[1]))
            self._files[target] = (source, text if text and _FIELD.search(text) else None, encoding)
            if result is not None and target == Path(result) and self._files[target][1] is None:
                del self._files[target]

    def source_of(self, name: str) -> Path | None:
        """The file that becomes this one in a run's folder, if any does."""
        return self._files[Path(name)][0] if Path(name) in self._files else None

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise an error if any of these values, by folded name, does not suit its format."""
        for source, text, _ in self._files.values():
            _filled(source, text or "", values)

    def check_rounding(self, name: str, samples: Collection[tuple[float, float]]) -> None:
        """Refuse a format that rounds a parameter away. Each sample is a value and the scale to judge its error by."""
        for source, text, _ in self._files.values():
            for field in _FIELD.finditer(text or ""):
                digits = re.search(r"(\.\d+)?[eEfFgG]$|\.\d+$", field[2] or "")
                if digits is None or folded(field[1]) != folded(name):
                    continue
                errors = [(abs(float(format(float(x), digits[0])) - x) / scale, x) for x, scale in samples if scale]
                error, worst = max(errors, default=(0, 0))
                message = (
                    f"{source.name}: {field[0]} rounds {worst:.6g} to {float(worst):{digits[0]}}, so the program would "
                    "not get the value that is stored. Give the format more digits, or an exponent."
                )
                if error > _TOO_COARSE:
                    raise ValueError(message)
                if error > _COARSE:
                    warnings.warn(message, DataWarning, stacklevel=1)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for target, (source, text, encoding) in self._files.items():
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                (folder / target).mkdir(exist_ok=True)
            elif text is None:
                shutil.copy(source, folder / target)
            else:
                (folder / target).write_bytes(_filled(source, text, values).encode(encoding, "surrogateescape"))
                shutil.copymode(source, folder / target)


def _contents(source: Path) -> Iterator[tuple[Path, Path]]:
    if not source.exists():
        raise ValueError(f"templates names {source}, which does not exist.")
    source = source.parent.resolve() / source.name if source.name not in ("", "..") else source.resolve()
    for path in [source, *sorted(source.rglob("*"))] if source.is_dir() else [source]:
        yield path, path.relative_to(source.parent)


def _text_of(source: Path) -> tuple[str | None, str]:
    """Bytes that are not UTF-8 pass through unchanged, and so do line ends."""
    if source.is_dir() or source.stat().st_size > MAX_BYTES:
        return None, ""
    data = source.read_bytes()
    encoding = encoding_of(data)
    encoding += ("-le" if data[:1] == b"\xff" else "-be") * (
        encoding in ("utf-16", "utf-32")
    )  # The mark then stays as it is.
    try:
        text = data.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        return None, ""
    return (None, "") if "\0" in text else (text, encoding)


def _filled(source: Path, text: str, values: Mapping[str, Any]) -> str:
    def fill(field: re.Match[str]) -> str:
        value, layout = values.get(folded(field[1])), field[2] or ""
        if value is None and folded(field[1]) not in values:
            return field[0]
        try:
            filled = format(value, layout)
        except (ValueError, TypeError):
            raise ValueError(f"{source.name}: {field[0]} cannot show {value!r}.") from None
        width = _FORMAT.fullmatch(layout)[1]  # type: ignore[index]
        if width and len(filled) > int(width):
            raise ValueError(f"{source.name}: {filled} is wider than {field[0]}, and would shift the columns after it.")
        return filled

    return _FIELD.sub(fill, text)
