"""A study's TOML file as plain data. Nothing here imports torch."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfbo.tables.text import folded, read_text

FILE_NOTE = "file"
"""The name of the store's note of the `fingerprint`."""

_NOT_THE_STUDY = ("simulator", "slurm", "budget", "path", "output", "device")


def parse(path: Path) -> dict[str, Any]:
    text, certain = read_text(path)
    if '"""' not in text and "'''" not in text:
        text = "\n".join(_tidied(line, i) for i, line in enumerate(text.split("\n")))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{error}." + " The file is not UTF-8; save it as that." * (not certain)) from None
    if not certain and (strange := next((word for word in _strings(document) if not word.isascii()), None)):
        raise ValueError(f"The file is not UTF-8, so {strange!r} may be misread. Save it as UTF-8.")
    return document


def _tidied(line: str, index: int) -> str:
    """What TOML refuses but has one meaning: a title, `True`, `0,5` or `.5` as a whole value, a stray wide space."""
    if index == 0 and not re.search(r"[=\[]", line):
        return ""
    if not re.search("[\"']", line.split("#")[0]):
        line = re.sub(r"(?i)(?<==)(\s*)(true|false)\b", lambda match: match[0].lower(), line.replace("\xa0", " "))
        line = re.sub(r"^(\s*\w+\s*=\s*)([+-]?\d*[.,]\d+(?:[eEdD][+-]?\d+)?)(?=\s*(#|$))", r'\1"\2"', line)
    return line.strip("\xa0")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _strings([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item)


def section(document: dict[str, Any], name: str) -> Any:
    """A key at the top of the file, in any letter case, or `None`."""
    return next((value for key, value in document.items() if folded(key) == name), None)


def store_path(path: Path, document: dict[str, Any]) -> Path:
    return path.parent / str(section(document, "path") or f"{path.stem}.db")


def fingerprint(document: dict[str, Any]) -> str:
    """It changes with whatever in the file defines the study, but for the budget."""
    kept = {folded(key): value for key, value in document.items() if folded(key) not in _NOT_THE_STUDY}
    return hashlib.sha256(json.dumps(sorted(kept.items()), default=str).encode()).hexdigest()
