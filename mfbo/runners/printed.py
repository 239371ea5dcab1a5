"""Numbers in the lines that programs print. One that is in doubt raises an error."""

import math
import re
import warnings

from mfbo.errors import DataWarning
from mfbo.tables.text import folded, is_number, number

NO_NUMBER = (
    r"(?i:[-+]?(?:\*{2,}|#{3,}|(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|1\.#\w+|none|null|nil|n/?a|missing|"
    r"undefined|failed|diverged)(?!\w)))"
)
"""A pattern for what runtimes print in place of a number that overflowed its field or was never computed."""

_NUMERIC = re.compile(r"(?i)[+\-\u2212]?([.,]?\d(?!\.#)|nan$|inf(inity)?$)")
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[()][0-9A-B])")
_RUBBED_OUT = re.compile(r"[^\x08\n]\x08")
# Fortran may leave blanks about an exponent's letter and sign. In "3 d 4 h" and "0.3 d-1" the letter is a unit.
_SPLIT_EXPONENT = re.compile(r"(?<=[\d.])(?: +([eED]) *(?=[-+])|([eEdD]) *| +([eED])(?=\d))([-+]?) *(\d+)(?!\w)")
_ARITHMETIC = re.compile(
    r"(?i)[x\u00d7\u00b7*/^]+ ?\(?[-+]?\d|[-+] ?[\d.][\d.e+-]*(?: ?[ij]\b|$)|(?:thousand|[mb]illion)\b|e ?[-+\d]"
)
_WHOLE = re.compile(r"[-+]?(?:1\.#\w+|[\d,]*\.?\d*[eEdD][-+]?\d+|\d*\.\d+)")
_GROUPED = re.compile(r"[-+]?(?:\d+(?:[.,'\u202f]\d+)+(?:[eEdD][-+]?\d+|[-+]\d{3}(?![\d.]))?)")
_LEADING_PART = re.compile(r"(?<![\w.,])\d[\d.,]*(?:[.,]|[eEdD][-+]?)$")
_FACTOR = re.compile(
    r"(?:[kMGBunp\u00b5\u03bc]|(?i:meg))(?!\w)| *(?:[x\u00d7\u00b7*] *10 *(?:\^|\*\*|[\u207a\u207b\u00b2\u00b3\u00b9"
    r"\u2070-\u2079])|\*?\^|(?:thousand|[mb]illion)\b)"
)
_FACTOR_OR_UNIT = re.compile(r"[mKTf](?![\w/^])| ?/ ?\d")
_SCALE = re.compile(r"1\.0+e[-+]\d+ \*$")  # MATLAB prints a common factor above the numbers.
_SECOND_UNIT = re.compile(
    r"(?i) *(?:d|days?|h|hrs?|hours?|m|mins?|minutes?|ft|lbs?|deg|\u00b0)[ ,]*(?:and )?[\d.]+ *"
    r"(?:(?:h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|cm|in|oz)\b|')"
)
_DISOWNED = re.compile(
    r"(?i)[^\d=\n]*\b(?:(?:not?|non|un|never)[ -]?converge\w*|diverged|failed|invalid)\b(?![\"']? *[=:])"
)
_LONGEST_STATEMENT = 1000  # Characters.
_STATEMENT = re.compile(
    r"(?:(?P<label>.*?)\s*(?:[-=>]>|[=:]|\sis\s)|(?P<words>(?:[^\W\d]\S*\s+)+)|\[1\]\s)?\s*(?P<rest>[^=:>]*)"
)
_PREPOSITION = re.compile(r"(?:^| )(?:in|at|after|on|to|for|with|by|of|from)$")
_OF_THE_PROCESS = re.compile(
    r"(?i)(?<![^\W_])(?:fatal|fail\w*|abort\w*|diverge[ds]|warn\w*|errors|errno|exception|licen[cs]e\w*|exit\w*|code|"
    r"segmentation|segfault|bus error|illegal instruction|(?:bpt|abort) trap|terminated|hangup|broken pipe|"
    r"status|signal|stop|killed|done|finished|completed?|elapsed|took|cpu|wall\w*|(?:run)?time|real|user|sys|"
    r"iter(?:ations?)?|steps?|epochs?|progress|lines?|files?|pid|job|rank|seed|version)(?![^\W_])"
)
_ERROR_OR_PROGRESS = re.compile(r"^100 ?%|ERROR|(?i:error\W+\d+\s*(?:$|[^\d.,ed]))")
_OF_A_RESULT = {"value", "result", "answer", "ans", "objective", "output", "f", "y", "f(x)"}


def plain(text: str) -> str:
    """Text as a terminal would show it, without colour codes and what backspaces rub out."""
    text = _TERMINAL_CODE.sub("", text)
    for _ in range(80 if "\b" in text else 0):
        text, count = _RUBBED_OUT.subn("", text)
        if not count:
            break
    return text


def starts_with_a_number(text: str) -> bool:
    return any(map(_NUMERIC.match, text.lstrip("[( ").split()[:1]))


def is_no_number(text: str) -> bool:
    return re.match(NO_NUMBER, text) is not None


def is_only_numbers(line: str) -> bool:
    return bool(line) and all(map(_NUMERIC.match, _joined(line).split()))


def is_a_scale(line: str) -> bool:
    return _SCALE.match(line) is not None


def scalar(text: str) -> float:
    """The number that a text starts with. Words such as a unit may follow it, but nothing that changes its worth."""
    text = _joined(text)
    first, *rest = text.split()
    if rest and _NUMERIC.match(rest[0]):
        return number(text, ".")
    after = " ".join(rest)
    if _ARITHMETIC.match(after) or _SECOND_UNIT.match(after) or is_a_scale(text):
        raise ValueError(f"{text[:200]!r} is not a plain number")
    if _DISOWNED.match(after):
        raise ValueError(f"{text[:200]!r} says that its number is no result")
    return number(first.rstrip(",;"), ".")


def curve(text: str, size: int) -> list[float]:
    """A curve's numbers. Where only blanks or semicolons part them, their commas mark decimals."""
    text = _joined(text).strip("[]() \t,;")
    has_decimal_commas = re.search(r"[\s;]", text) and not re.search(r"\.|,\s|\s,", text)
    words = re.split(r"[\s;]+" if has_decimal_commas else r"\s*,\s*|[\s;]+", text)
    if len(words) != size:
        raise ValueError(f"It gave {len(words)} numbers for a curve of {size}")
    return [math.nan if re.fullmatch(NO_NUMBER, word) else number(word, ".") for word in words]


def unlabelled(line: str, before: str, name: str) -> float:
    """The output `name` from a log's last line, which does not have its label. `before` is the line above.

    A bare number is read, and so is one that is called the result. One with another label, or with a unit alone, is
    read with a warning. A sentence is refused, and so is a line about the process itself, such as its time or an error.
    """
    advice = f"Print '{name} = ...' or set pattern"
    words = [word for word in re.split(r"[\s=:;]+", _joined(line)) if _NUMERIC.match(word)]
    if len(words) != 1:
        raise ValueError(f"Its last line, {line[:200]!r}, has {len(words)} numbers where one is needed. {advice}")
    refusal = ValueError(f"Its last line, {line[:200]!r}, is not plainly a result. {advice}")
    statement = _STATEMENT.fullmatch(_joined(line).rstrip(";")) if len(line) <= _LONGEST_STATEMENT else None
    if statement is None or not starts_with_a_number(statement["rest"]):
        raise refusal
    label, unit = folded(statement["label"] or statement["words"] or ""), statement["rest"].split()[1:]
    context = " ".join([label.replace(folded(name), "") if len(name) > 2 else label, *unit])
    if len(unit) > 2 or _OF_THE_PROCESS.search(context) or _ERROR_OR_PROGRESS.search(line):
        raise refusal
    # With no sign between them, words before a whole number tell of a count, as in "Wrote 3 frames".
    is_a_count = words[0].rstrip(".").isdigit() and len(line.split()) > 2
    if statement["words"] and (is_a_count or _PREPOSITION.search(label)):
        raise refusal
    if label in ("cost", "variance") and any(map(_NUMERIC.match, re.split(r"[\s=:]+", before))):
        raise refusal
    value = scalar(statement["rest"])
    if (label or unit) and label.rpartition(" ")[2] not in {folded(name), *_OF_A_RESULT}:
        if is_only_numbers(before) and len(before.split()) == 1:  # That may as well be the result.
            raise refusal
        form = line.replace(words[0], "...")[:200]
        warnings.warn(
            f"The number in the program's last line, {form!r}, is taken as its result. {advice} to make sure.",
            DataWarning,
            stacklevel=1,
        )
    return value


def widened(text: str, start: int, end: int, is_led: bool, expected: str) -> str:
    """A span of a text, with the rest of a number that it cuts short, and any words that change its worth.

    Args:
        is_led: Whether the pattern matched the text before the span, which is then no part of the number.
        expected: What the pattern has after its group. A sign or a unit that it spells out there is meant to follow.
    """
    if not is_led and (part := _LEADING_PART.search(text, max(start - 40, 0), start)):
        start = part.start() if is_number(text[part.start() : end]) else start
    span = re.sub(r"(\.\d+)\.$", r"\1", text[start:end])  # A sentence's full stop.
    if not re.fullmatch(r"[-+]?[\d.,]*\d[.,]?(?:[eEdD][-+]?\d*)?", span):
        return span
    before = text[max(start - 2, 0) : start]
    sign = re.search(r"(?<![^\s=:(\[])[-\u2212]$", before) if span[0] not in "+-" else None
    line = _joined(text[start : end + 80].partition("\n")[0]).rstrip()
    is_expected = line[len(span) :].lstrip()[:1] in set(re.sub(r"\\[a-zA-Z]|(?<!\\)[*+?]", "", expected))
    grouped = None if is_expected or before.endswith(",") else _GROUPED.match(line)
    wholes = [_WHOLE.match(line), grouped if grouped and is_number(grouped[0]) else None]
    # Digits that follow at once may be the next field of a fixed width.
    if not (text[end : end + 1].isdigit() and span[-1].isdigit()):
        span = max([span, *(whole[0] for whole in wholes if whole)], key=len)
    after = "" if is_expected else line[len(span) :]
    if _FACTOR.match(after) or _SECOND_UNIT.match(after) or _DISOWNED.match(after) or is_a_scale(span + after):
        span += after
    elif doubt := _FACTOR_OR_UNIT.match(after):
        message = (
            f"The pattern's number is read without the {doubt[0]!r} after it. If that is right, add it to pattern."
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    return (sign[0] if sign else "") + span


def _joined(text: str) -> str:
    return _SPLIT_EXPONENT.sub(r"\1\2\3\4\5", text)
