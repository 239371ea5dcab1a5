"""Lines in a program's log that say that it failed, though it gave a value and an exit code of 0."""

import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from mfbo.errors import DataWarning
from mfbo.tables import status
from mfbo.tables.text import folded

_STATEMENT = re.compile(
    rf"(?i)(?P<label>{status.LABELS})(?P<quote>[\"']?)"
    r"(?:[ \t?.]*(?:=>|[=:]=?)[ \t]*[\"']?|[ \t?.]+(?=(?:true|false|yes|no)[ \t]*(?:\n|$)))"
    r"(?P<text>[^\n,;\"'{}=]{1,60}?)(?=[ \t]+\w+[ \t]*[=:]|[ \t]*(?:[\n,;\"'{}(]|$))"
)
_BEFORE_A_LABEL = re.compile(r"(?i)(?:[\W\d]|(?<=\d)[TZ]|info\b|error\b|warn(?:ing)?\b)*")
_LONGEST_LINE = 200  # Characters that are kept on either side of a label.
_ALARM = re.compile(
    r"(?m)^.{0,80}?(?:Traceback \(most recent call last\)|Segmentation fault|core dumped|forrtl: severe|MPI_ABORT|"
    r"Floating point exception|Exception in thread|panicked at|terminate called|Execution halted|\bFATAL\b|"
    r"(?i:fatal error|(?:not|failed to) converge)|\b[A-Z]\w*(?:Error|Exception):|"
    r"(?<![^\W\d] )\b(?:ERROR\b(?![ \t]*[=:]?[ \t]*[-+]?\d*\.?\d+[.eE])|"
    r"[Ee]rror(?::[ \t]+[^\W\d]| in \w))).*"
)


class _Statement(NamedTuple):
    label: str
    text: str
    is_quoted: bool
    line: str


class Statements:
    """The last line of a log for each label such as `status` or `converged`.

    Args:
        outputs, inputs: The study's names, which say nothing of a run's ending.
    """

    def __init__(self, outputs: Collection[str], inputs: Collection[str]) -> None:
        self._own = set(map(folded, (*outputs, *inputs)))
        names = "|".join(map(re.escape, outputs))
        self._beside_an_output = re.compile(rf"(?i)(?<!\w)(?:{names})[\"']?[ \t]*[=:](?:.*[,;]|\s*\S+\s)")
        self._last: dict[tuple[str, bool], _Statement] = {}

    def take_in(self, text: str) -> None:
        for match in _STATEMENT.finditer(text):
            lead = text[max(match.start() - _LONGEST_LINE, 0) : match.start()].rpartition("\n")[2]
            beside = self._beside_an_output.search(lead)
            rest = lead[beside.end() :] if beside else lead
            label = _BEFORE_A_LABEL.sub("", rest, count=1) + match["label"]
            if (field := status.field_named(label)) is not None and folded(label) not in self._own:
                line = (lead + text[match.start() : match.start() + _LONGEST_LINE].partition("\n")[0]).strip()
                key = (folded(match["label"]), field.is_of_a_part)
                self._last[key] = _Statement(label, match["text"].strip(), bool(match["quote"]), line)

    def claims(self, document: str | None) -> status.Claims:
        """Labels in quotes are left out if they are in the line that is read as JSON, or if `None`, all the log is."""
        kept = [
            own for own in self._last.values() if not (own.is_quoted and (document is None or own.line in document))
        ]
        return status.claims({each.label: each.text for each in kept}, ())


def last_alarm(text: str) -> re.Match[str] | None:
    """The last line that looks like a crash or an error message."""
    return max(_ALARM.finditer(text), key=re.Match.start, default=None)


def warn_of_alarm(lines: Iterable[str], log: Path) -> None:
    if (alarm := last_alarm("\n".join(lines))) is not None:
        warnings.warn(
            f"A run gave a value, but {log} has {alarm[0].strip()[:200]!r}. The value is used. If it is wrong, abandon "
            "the trial, and have the program end with a non-zero exit code when it fails.",
            DataWarning,
            stacklevel=1,
        )
