"""Reading a run's results from what a program wrote, however long that is."""

import codecs
import contextlib
import difflib
import json
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mfbo.checks import known_name
from mfbo.errors import DataWarning
from mfbo.runners import printed
from mfbo.runners.alarms import Statements, last_alarm, warn_of_alarm
from mfbo.runners.gradients import GRADIENT
from mfbo.runners.outcome import Disowned, Printed, reported_cost
from mfbo.store.trial import SINGLE_OUTPUT, Sizes
from mfbo.tables.status import claims
from mfbo.tables.text import MAX_BYTES, encoding_of, folded, is_number, number, read_text
from mfbo.tables.trials import variance_column

_BLOCK = 2**22  # Bytes.
_OVERLAP = 2**16  # Characters. A pattern may span this many.
_ANY_LABEL = re.compile(r"(?m)^[ \t]*([^\W\d][^=:\n]{0,60})[=:][ \t\[(]*[-+.\d]")
_MOST_LABELS = 1000
_NEAR = 0.75  # The least likeness, from 0 to 1, of a label that may be a misspelt name.
_AROUND_THE_GROUP = re.compile(r"(?s)(.*?)(?<!\\)\((?!\?[^P]).*?(?<!\\)\)(.*)")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# A time, a rank, a logger's level or the word "final" before a label leaves its meaning as it is.
_SAME_LABEL = re.compile(r"(?i)(?:[\W\d]|(?<=\d)[TZ]|info|final)*")


@dataclass
class _Log:
    """What is kept of a log.

    Attributes:
        labelled, matched: The last text after each of the study's labels, and the last that each pattern took.
        restated: For an output, the last line after its labelled one that has its name and a number in another form.
        ending: Its last two lines that are not blank.
        alarm: The last error message after the last result.
    """

    statements: Statements
    alarm: str = ""
    labelled: dict[str, str] = field(default_factory=dict)
    matched: dict[str, str] = field(default_factory=dict)
    restated: dict[str, re.Match[str]] = field(default_factory=dict)
    ending: list[str] = field(default_factory=lambda: ["", ""])


class Reader:
    """Finds each output as the last `name = value` line, as the last match of its pattern, or in JSON.

    Args:
        pattern: A regular expression, or one for each of some outputs by name.
        inputs: The study's. A label that is one of them is no status.
    """

    def __init__(self, sizes: Sizes, pattern: str | Mapping[str, str] | None, inputs: Collection[str] = ()) -> None:
        self._inputs = inputs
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
        self._labelled = re.compile(rf"(?im)^[ \t]*({labels})[ \t]*(?:=>|[=:]=?)(.*)$")
        self._restating = {
            name: re.compile(
                rf"(?im)^(?P<lead>.{{0,200}}?)(?<!\w){re.escape(name)}(?P<unit>[ \t]*[\[(][^\])\n]*[\])])?"
                rf"(?P<sign>[\"' \t.]*(?:=>|[=:]=?)|(?: is)?[ \t]|\.{{2,}})[ \t]*"
                rf"(?P<text>(?:[-+\u2212]?\.?\d|{printed.NO_NUMBER}).*)$"
            )
            for name in self._sizes
        }

    def read(self, path: Path) -> tuple[Any, Any, Any]:
        """The value, its variance and the run's cost, as `tell` takes them. Raises an error if there is no value."""
        found = _document(read_text(path)[0], path.name) if path.suffix.lower() == ".json" else self._from_text(path)
        if isinstance(found, Disowned):
            return found, None, None
        if not isinstance(found, dict):
            found = dict.fromkeys(self._sizes, found) if len(self._sizes) == 1 else {}
        said, keys, found = claims(found, [*self._sizes, *self._inputs]), list(found), self._own(found)
        cost = None if "cost" in map(folded, self._sizes) else reported_cost(found.get("cost"))
        if said.failure is not None:
            return Disowned(said.failure, cost), None, None
        _warn(said.doubts)
        values = {name: found[name] for name in self._sizes if found.get(name) is not None}
        misspelt = self._misspelt([name for name in self._sizes if name not in found], keys, path)
        if not values:
            hints = "".join(f"It has {label!r}. Is that meant to be {name!r}? " for name, label in misspelt.items())
            raise ValueError(
                f"{path.name} gives none of {list(self._sizes)}. {hints}Print lines of name = value, or set pattern"
            )
        variances = {name: found[label] for name, label in self._variances.items() if label in found}
        gradient = {GRADIENT: found[GRADIENT]} if GRADIENT in found and GRADIENT not in self._sizes else {}
        if self._is_named:
            return Printed(values | gradient, misspelt), variances, cost
        return values | gradient if gradient else values[SINGLE_OUTPUT], variances.get(SINGLE_OUTPUT), cost

    def _own(self, document: Mapping[str, Any]) -> dict[str, Any]:
        labels = {GRADIENT: GRADIENT, f"{GRADIENT}s": GRADIENT} | self._labels
        return {labels[folded(key)]: value for key, value in document.items() if folded(key) in labels}

    def _misspelt(self, absent: list[str], keys: list[str], path: Path) -> dict[str, str]:
        """For those of the absent outputs that have one, the label or key in the file that is nearly its name."""
        labels = set(keys)
        for block in _blocks(path) if absent else ():
            labels.update(list(dict.fromkeys(_ANY_LABEL.findall(printed.plain(block))))[-_MOST_LABELS:])
        others = {folded(label): label.strip() for label in labels if folded(label) not in self._labels}
        nearest = {name: difflib.get_close_matches(folded(name), others, 1, _NEAR) for name in absent}
        return {name: others[near[0]] for name, near in nearest.items() if near}

    def _scanned(self, path: Path) -> _Log:
        log, earlier = _Log(Statements(self._sizes, self._inputs)), ""
        for block in _blocks(path):
            plain = printed.plain(block)
            ends = {}
            for line in self._labelled.finditer(plain):
                label = self._labels[folded(line[1])]
                log.labelled[label], ends[label] = line[2].strip(), line.end()
                log.restated.pop(label, None)
            for name in log.labelled.keys() & self._sizes.keys():
                rest = plain[ends.get(name, 0) :]
                for line in self._restating[name].finditer(rest) if name.lower() in rest.lower() else ():
                    if _is_the_same_label(line):
                        log.labelled[name] = line["text"].strip()
                    log.restated[name] = line
            for name, pattern in self._patterns.items():
                if (text := _last_match(pattern, earlier + block)) is not None:
                    log.matched[name] = text
            log.statements.take_in(plain)
            log.alarm = self._alarm_after_the_results(plain, ends, log.alarm)
            earlier = block[-_OVERLAP:].partition("\n")[2] if len(block) > _OVERLAP else block
            rest, _, last = plain.rstrip().rpartition("\n")
            log.ending = [*log.ending, *filter(None, (rest.rstrip().rpartition("\n")[2].strip(), last.strip()))][-2:]
        return log

    def _alarm_after_the_results(self, block: str, ends: Mapping[str, int], earlier: str) -> str:
        """The last error message since the last result, given a block of a log and where its labelled lines end."""
        results = [end for label, end in ends.items() if label in self._sizes]
        results += [match.end() for pattern in self._patterns.values() for match in pattern.finditer(block)]
        alarm = last_alarm(block[max(results, default=0) :][-_OVERLAP:])
        return alarm[0] if alarm else "" if results else earlier

    def _from_text(self, path: Path) -> Any:
        log = self._scanned(path)
        has_results = bool((log.labelled | log.matched).keys() & self._sizes.keys())
        last = "" if has_results or not log.ending[-1].endswith("}") else log.ending[-1]
        said = log.statements.claims(last if last.startswith("{") or not last else None)
        if said.failure is not None:
            cost = log.labelled.get("cost", "") if "cost" not in self._sizes else ""
            return Disowned(said.failure, number(cost, ".", grouped=True) if is_number(cost) else None)
        found = self._results_in(log, path)
        _warn(said.doubts)
        if has_results:
            warn_of_alarm([log.alarm], path)
        return found

    def _results_in(self, log: _Log, path: Path) -> Any:
        if self._patterns and not log.matched and set(self._patterns) == set(self._sizes):
            raise ValueError("Its output does not match the pattern")
        before, last = log.ending
        if (heading := self._labelled.match(before)) and not heading[2] and printed.is_only_numbers(last):
            log.labelled[self._labels[folded(heading[1])]] = last  # As MATLAB prints it.
        texts = log.labelled | log.matched
        if texts.keys() & self._sizes.keys():
            later = {name: value for name, value in self._own(_json_line(last)).items() if name not in log.matched}
            for name, line in log.restated.items():
                if name not in (*log.matched, *later) and line["text"].split()[:1] != texts[name].split()[:1]:
                    form = re.sub(r"\d+", "#", line[0].removesuffix(line["text"])).strip()
                    warnings.warn(
                        f"{name!r} is read from the last line that starts with '{name} =', although {form!r} follows "
                        "with another value. Set pattern to say which is the result.",
                        DataWarning,
                        stacklevel=1,
                    )
            return self._from_labels(texts, later)
        if last.endswith("}") and path.stat().st_size <= MAX_BYTES:
            return _document(last if last.startswith("{") else printed.plain(read_text(path)[0]), "Its output")
        if len(self._sizes) > 1:
            return {}
        if printed.is_a_scale(before):
            raise ValueError(f"Its last line is scaled by {before!r}. Print the numbers in full, as fprintf does")
        # Unless the value is labelled too, a line such as "cost = 3" is the program's own output.
        ((name, size),) = self._sizes.items()
        return {name: printed.unlabelled(last, before, name) if size is None else printed.curve(last, size)}

    def _from_labels(self, texts: dict[str, str], later: dict[str, Any]) -> dict[str, Any]:
        """An output that is no number is missing. A variance or a cost that is none was not reported."""
        found: dict[str, Any] = {}
        for label, text in texts.items():
            if label in later:
                continue
            if printed.starts_with_a_number(text):
                size = self._sizes.get(label)
                try:
                    found[label] = printed.scalar(text) if size is None else printed.curve(text, size)
                except ValueError as error:
                    if label in self._sizes:
                        raise
                    warnings.warn(f"The run's {label} counts as not reported: {error}.", DataWarning, stacklevel=1)
            elif label in self._sizes:
                found[label] = math.nan
        outputs = [name for name in self._sizes if name in texts]
        if not later and not any(printed.starts_with_a_number(texts[name]) for name in outputs):
            raise ValueError(f"The last {outputs[0]} that it gave, {texts[outputs[0]][:200]!r}, is not a number")
        return found | later


def _warn(doubts: list[str]) -> None:
    for text in doubts:
        warnings.warn(text, DataWarning, stacklevel=1)


def _document(text: str, where: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{where} is not JSON: {error}") from None


def _json_line(line: str) -> dict[str, Any]:
    """The object that a line holds, or else an empty one."""
    try:
        return dict(json.loads(line)) if line.startswith("{") else {}
    except (ValueError, RecursionError):
        return {}


def _is_the_same_label(line: re.Match[str]) -> bool:
    """Whether a line that restates an output surely means it. In other units it does so only to tell of a failure."""
    has_a_sign = re.search(r"[=:.]", line["sign"]) is not None
    is_alike = not line["unit"] or (line["unit"].endswith("]") and printed.is_no_number(line["text"]))
    return has_a_sign and is_alike and "#" not in line["lead"] and _SAME_LABEL.fullmatch(line["lead"]) is not None


def _last_match(pattern: re.Pattern[str], text: str) -> str | None:
    """What a pattern takes last, as a whole number, or the number or mark of failure that later stands in its place."""
    if not re.search(r"(?i)\x1b|\\(x1b|033|u001b)", pattern.pattern):  # Otherwise it expects the colour codes.
        text = printed.plain(text)
    around = _AROUND_THE_GROUP.match(pattern.pattern)
    lead, expected = around.groups() if around else ("", "")
    taken, end, is_led, group = None, 0, True, min(pattern.groups, 1)
    for match in pattern.finditer(text):
        taken, end, is_led = match.span(group), match.end(), match.start() < match.start(group)
    samples = ["1", "1.5", *([text[slice(*taken)]] if taken else [])]
    # A group may be too narrow for a sign, an exponent or an overflow, so what leads up to it is looked for too.
    is_worded = re.search(r"(?<!\\)[^\W\d_]", lead) is not None
    mark = rf"{printed.NO_NUMBER}|[-+\u2212]?{_NUMBER}" if is_worded else rf"[-\u2212]{_NUMBER}"
    with contextlib.suppress(re.error):  # The lead may be no pattern on its own.
        rival = re.compile(rf"{lead}(?P<gap>[ \t]*)(?P<mark>{mark})", re.MULTILINE)
        for later in rival.finditer(text, end) if lead else ():
            if later["mark"] is None:
                continue
            head, tail = text[later.start() : later.start("gap")], text[later.end() : later.end() + 200]
            if printed.is_no_number(later["mark"]) or any(pattern.match(head + sample + tail) for sample in samples):
                taken, is_led = later.span("mark"), True
    return None if taken is None else printed.widened(text, *taken, is_led, expected)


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
        text = file.read().decode(encoding, errors="replace")
    return [line.strip()[:300] for line in printed.plain(text).splitlines() if line.strip()][-count:]
