"""Reading a run's results from what a program wrote, however long that is."""

import codecs
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfbo.checks import known_name
from mfbo.store.trial import SINGLE_OUTPUT, Sizes
from mfbo.tables.text import MAX_BYTES, encoding_of, folded, number, read_text
from mfbo.tables.trials import variance_column

_BLOCK = 2**22  # Bytes.
_OVERLAP = 2**16  # Characters. A pattern may span this many.
_NUMERIC = re.compile(r"(?i)[+\-\u2212]?([.,]?\d|nan$|inf(inity)?$)")


class Reader:
    """Finds each output as the last `name = value` line, as the last match of its pattern, or in JSON.

    Args:
        pattern: A regular expression, or one for each of some outputs by name.
    """

    def __init__(self, sizes: Sizes, pattern: str | Mapping[str, str] | None) -> None:
        self._sizes = {SINGLE_OUTPUT: None} if sizes is None else dict(sizes)
        self._is_named = sizes is not None
        if isinstance(pattern, str) and len(self._sizes) > 1:
            raise ValueError("With several outputs, pattern must be a table that gives one for each of some of them.")
        given = dict.fromkeys(self._sizes, pattern) if isinstance(pattern, str) else dict(pattern or {})
        try:
            self._patterns = {
                known_name(name, self._sizes, "one of the outputs"): re.compile(text, re.MULTILINE)
                for name, text in given.items()
            }
        except re.error as error:
            raise ValueError(f"pattern is not a regular expression: {error}.") from None
        self._variances = {name: variance_column(name) if self._is_named else "variance" for name in self._sizes}
        self._labels = {folded(label): label for label in ("cost", *self._variances.values(), *self._sizes)}
        labels = "|".join(map(re.escape, self._labels.values()))
        self._labelled = re.compile(rf"(?im)^[ \t]*({labels})[ \t]*[=:][ \t]*(\S.*)$")

    def read(self, path: Path) -> tuple[Any, Any, Any]:
        """The value, its variance and the run's cost, as `tell` takes them. Raises an error if there is no value."""
        found = self._from_json(path) if path.suffix.lower() == ".json" else self._from_text(path)
        values = {name: found[name] for name in self._sizes if found.get(name) is not None}
        if not values:
            raise ValueError(
                f"{path.name} gives none of {list(self._sizes)}. Print lines of name = value, or set pattern"
            )
        variances = {name: found[label] for name, label in self._variances.items() if label in found}
        cost = None if "cost" in map(folded, self._sizes) else found.get("cost")
        return (
            (values, variances, cost) if self._is_named else (values[SINGLE_OUTPUT], variances.get(SINGLE_OUTPUT), cost)
        )

    def _from_json(self, path: Path) -> dict[str, Any]:
        return self._from_document(read_text(path)[0], path.name)

    def _from_document(self, text: str, where: str) -> dict[str, Any]:
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{where} is not JSON: {error}") from None
        if not isinstance(document, dict):
            document = {next(iter(self._sizes)): document} if len(self._sizes) == 1 else {}
        return {self._labels[folded(key)]: value for key, value in document.items() if folded(key) in self._labels}

    def _from_text(self, path: Path) -> dict[str, Any]:
        texts: dict[str, str] = {}
        matched: dict[str, str] = {}
        earlier = last = ""
        for block in _blocks(path):
            for label, text in self._labelled.findall(block):
                if _NUMERIC.match(text.lstrip("[( ").split()[0] if text.strip("[( ") else ""):
                    texts[self._labels[folded(label)]] = text
            for name, pattern in self._patterns.items():
                for match in pattern.finditer(earlier + block):
                    matched[name] = match[min(pattern.groups, 1)] or ""
            earlier = block[-_OVERLAP:].partition("\n")[2] if len(block) > _OVERLAP else block
            last = block.rstrip().rpartition("\n")[2] or last
        if self._patterns and not matched and set(self._patterns) == set(self._sizes):
            raise ValueError("Its output does not match the pattern")
        texts |= matched
        if texts.keys() & self._sizes.keys():
            return {label: _numbers(text, self._sizes.get(label)) for label, text in texts.items()}
        if last.rstrip().endswith("}") and path.stat().st_size <= MAX_BYTES:
            is_one_line = last.lstrip().startswith("{")
            return self._from_document(last if is_one_line else read_text(path)[0], "Its output")
        # Unless the value is labelled too, a line such as "cost = 3" is the program's own output.
        return {} if len(self._sizes) > 1 else {name: _unlabelled(last, size) for name, size in self._sizes.items()}


def _numbers(text: str, size: int | None) -> float | list[float]:
    """A list of a curve's length, or one number, which words such as a unit may follow."""
    if size is not None:
        words = re.split(r"[\s;]+|,\s*", text.strip("[]() \t,;"))
        if len(words) != size:
            raise ValueError(f"It gave {len(words)} numbers for a curve of {size}")
        return [number(word, ".") for word in words]
    first, *rest = text.split() or [""]
    return number(text if rest and _NUMERIC.match(rest[0]) else first, ".")


def _unlabelled(line: str, size: int | None) -> float | list[float]:
    if size is not None:
        return _numbers(line, size)
    words = [word for word in re.split(r"[\s=:;]+", line) if _NUMERIC.match(word)]
    if len(words) != 1:
        raise ValueError(
            f"Its last line, {line[:200]!r}, has {len(words)} numbers where one is needed; "
            "print 'value = ...' or set pattern"
        )
    return number(words[0], ".")


def _blocks(path: Path) -> Iterator[str]:
    """A file's text in pieces that end with whole lines."""
    with path.open("rb") as file:
        data, rest = file.read(_BLOCK), ""
        decoder = codecs.getincrementaldecoder(encoding_of(data))(errors="replace")
        while data:
            text = rest + decoder.decode(data).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
            text, _, rest = text.rpartition("\n")
            yield text + "\n"
            data, rest = file.read(_BLOCK), rest[-_BLOCK:]
    yield rest.rstrip("\x1a\0")


def last_lines(path: Path, count: int) -> list[str]:
    """The end of a log, to show with an error."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(400))
        file.seek(max(path.stat().st_size - 8192, 0) // 4 * 4)
        lines = file.read().decode(encoding, errors="replace").splitlines()
    return [line.strip()[:300] for line in lines if line.strip()][-count:]
