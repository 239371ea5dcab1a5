"""Numbers in the lines that programs print. One that is in doubt raises an error."""

import math
import re
import warnings

from mfbo.errors import DataWarning
from mfbo.tables.text import folded, number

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
_LONGEST_STATEMENT = 1000  # Characters.
_STATEMENT = re.compile(
    r"(?:(?P<label>.*?)\s*(?:[-=>]>|[=:]|\sis\s)|(?P<words>(?:[^\W\d]\S*\s+)+)|\[1\]\s)?\s*(?P<rest>[^=:>]*)"
)
_PREPOSITION = re.compile(r"(?:^| )(?:in|at|after|on|to|for|with|by|of|from)$")
_OF_THE_PROCESS = re.compile(
    r"(?i)(?<![^\W_])(?:fatal|fail\w*|abort\w*|diverge[ds]|warn\w*|errors|errno|exception|licen[cs]e\w*|exit\w*|code|"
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


def scalar(text: str) -> float:
    """The number that a text starts with. Words such as a unit may follow it, but nothing that changes its worth."""
    text = _joined(text)
    first, *rest = text.split()
    if rest and _NUMERIC.match(rest[0]):
        return number(text, ".")
    if _ARITHMETIC.match(" ".join(rest)):
        raise ValueError(f"{text[:200]!r} is not a plain number")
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


def widened(text: str, start: int, end: int) -> str:
    """A span of a text, with the sign, the decimals and the exponent of a number that it cuts short."""
    span = text[start:end]
    if not re.fullmatch(r"[-+]?[\d.,]*\d[.,]?(?:[eEdD][-+]?)?", span):
        return span
    sign = re.search(r"(?<![^\s=:(\[])[-\u2212]$", text[max(start - 2, 0) : start]) if span[0] not in "+-" else None
    whole = _WHOLE.match(_joined(text[start : end + 40]))
    # Digits that follow at once may be the next field of a fixed width.
    is_cut = whole and len(whole[0]) > len(span) and not (text[end : end + 1].isdigit() and span[-1].isdigit())
    return (sign[0] if sign else "") + (whole[0] if whole and is_cut else span)


def _joined(text: str) -> str:
    return _SPLIT_EXPONENT.sub(r"\1\2\3\4\5", text)
