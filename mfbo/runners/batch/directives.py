"""The `#SBATCH` lines of a set-up, read as `sbatch` reads them."""

import math
import re
import shlex
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from mfbo.runners.batch.options import RESERVED, SHORT_FLAGS, SHORT_WITH_A_VALUE, full_name

_LINE = re.compile(r"^[ \t]*#SBATCH(?=[ \t-])(.*)", re.MULTILINE)
_OPTION = re.compile(r"--?[A-Za-z]")
_SEPARATORS = ("hetjob", "packjob", ":")
_NEED_A_VALUE = {*SHORT_WITH_A_VALUE.values(), "mem", "mem-per-cpu", "mem-per-gpu", "cpus-per-gpu"}
_NO_LIMIT = ("-1", "infinite", "unlimited")
_UNITS = ("days", "hours", "minutes", "seconds")
_TIMES = (
    r"(?P<minutes>\d+)(:(?P<seconds>\d+))?",
    r"(?P<hours>\d+):(?P<minutes>\d+):(?P<seconds>\d+)",
    r"(?P<days>\d+)-(?P<hours>\d+)(:(?P<minutes>\d+)(:(?P<seconds>\d+))?)?",
)


class Directive(NamedTuple):
    """One option, by its full name. A flag's value is `True`, and a time is in minutes, with 0 for no limit."""

    name: str
    value: str | int

    def line(self) -> str:
        if self.value is True:
            return f"#SBATCH --{self.name}"
        text = str(self.value)
        if re.search(r"""[\s"'#\\]""", text):
            escaped = re.sub(r'(["\\])', r"\\\1", text)
            text = f'"{escaped}"'
        return f"#SBATCH --{self.name}={text}"


def directives_in(setup: str) -> list[Directive]:
    """The options that a set-up gives, in their order. A `ValueError` quotes the line that cannot be honoured."""
    found = []
    for line in _LINE.finditer(setup):
        try:
            words = shlex.split(line[1], comments=True)
            found += [_checked(name, value) for name, value in _options(deque(words))]
        except ValueError as error:
            raise ValueError(f"Slurm's setup cannot have {line[0].strip()!r}: {error}.") from None
    return found


def _options(words: deque[str]) -> Iterator[tuple[str, str | None]]:
    if any(word.lower() in _SEPARATORS for word in words):
        raise ValueError("mfbo follows one job for each run, and a heterogeneous job is several")
    while words:
        word = words.popleft()
        if not _OPTION.match(word):
            raise ValueError(f"{word!r} is not an option of sbatch")
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            yield full_name(name), value if equals else _next_value(words)
        else:
            yield from _short_options(word[1:], words)


def _short_options(letters: str, words: deque[str]) -> Iterator[tuple[str, str | None]]:
    """Flags may be run together, and the rest of the word is the value of the first letter that takes one."""
    for end, letter in enumerate(letters, 1):
        rest = letters[end:]
        if letter in SHORT_WITH_A_VALUE:
            yield SHORT_WITH_A_VALUE[letter], rest or _next_value(words)
            return
        if letter not in SHORT_FLAGS:
            raise ValueError(f"'-{letter}' is not an option of sbatch")
        if letter == "k" and rest:  # The one flag that may have a value.
            yield SHORT_FLAGS[letter], rest
            return
        yield SHORT_FLAGS[letter], None


def _next_value(words: deque[str]) -> str | None:
    return words.popleft() if words and not _OPTION.match(words[0]) else None


def _checked(name: str, value: str | None) -> Directive:
    if name in RESERVED:
        raise ValueError(RESERVED[name])
    if name in _NEED_A_VALUE and not value:
        raise ValueError(f"--{name} needs a value")
    if value is None:
        return Directive(name, True)
    return Directive(name, _minutes(value) if name == "time" else value)


def _minutes(limit: str) -> int:
    if limit.lower() in _NO_LIMIT:
        return 0
    for form in _TIMES:
        if match := re.fullmatch(form, limit):
            parts = match.groupdict()
            days, hours, minutes, seconds = (int(parts.get(unit) or 0) for unit in _UNITS)
            return (24 * days + hours) * 60 + minutes + math.ceil(seconds / 60)
    raise ValueError(f"{limit!r} is not a time limit, such as 90, 2:00:00 or 1-12")
