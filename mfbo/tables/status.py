"""What a run says of its own ending, in a field such as `status` or `converged`."""

import re
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from mfbo.tables.text import MISSING, folded, is_number, number

Ending = Literal["well", "failed", "unfinished", "unclear", "blank"]

_GOOD_FLAGS = "converged|success|successful|succeeded|ok|valid|completed?|finished|solved|konvergiert"
_BAD_FLAGS = "failed|failure|diverged|crashed|aborted|timed ?out|not converged|unconverged"
_EXIT_CODES = "(?:exit|return|error) ?code|exit ?status|ierr"
_KINDS = {
    "bad flag": _BAD_FLAGS,
    "good flag": _GOOD_FLAGS,
    "exit code": _EXIT_CODES,
    "exit flag": "exit ?flag",
    "status": "status|statut",
    # These have other meanings too, so only words that are known count.
    "state": "state|outcome|result|convergence|termination(?: reason)?",
    "message": "error|exception|traceback|error ?(?:message|msg)|errors|time ?out",
}
_OF_THE_RUN = r"(?:(?:is|has|was|run|job|case|trial|solver?|solution|sim|simulation|convergence|final) )*"
_FIELD = re.compile(
    rf"{_OF_THE_RUN}(?P<part>.*?) ?\b(?:{'|'.join(f'({words})' for words in _KINDS.values())})(?: flag| y n)?"
)

LABELS = "|".join([_BAD_FLAGS, _GOOD_FLAGS, _EXIT_CODES, "status|state"]).replace(" ?", "[ _]?")
"""A pattern for the last word of a label that may tell how a run ended, in a log."""

_TRUE = re.compile(r"true|yes|y|t|ja|oui|wahr|vrai|[\u2713\u2714\u2705]")
_FALSE = re.compile(r"false|no|n|f|nein|non|falsch|faux|[\u2717\u2718\u274c]")
_FAILURE = re.compile(
    r"\b(?:fail\w*|err|errors?|errored|crash\w*|diverg\w*|abort\w*|timed? ?out|killed|cancell?ed|interrupted|invalid|"
    r"incomplete|preempted|oom|out of memory|nok|ko|bad|fehler\w*|fehlgeschlagen|[e\u00e9]chec|"
    r"(?:not?|non|un|never|didn t) ?(?:converge\w*|success\w*|ok|complete\w*|solved))\b"
)
_SUCCESS = re.compile(
    r"\b(?:ok|okay|done|success\w*|succeeded|converged|complete[d]?|finished|pass(?:ed)?|optimal|normal|good|valid|"
    r"solved|konvergiert|fertig)\b"
)
_NO_FAILURE = re.compile(r"\b(?:no|without|0) (?:errors?|failures?)\b")
_UNFINISHED = re.compile(r"pending|abandoned|running|queued|submitted|waiting|skipped|not (?:run|started)|in progress")


class Field(NamedTuple):
    """A name that tells how a run ended. One such as `mesh_converged` may be about only a part of the run."""

    kind: str
    is_of_a_part: bool


def field_named(name: object) -> Field | None:
    """What a key, a label or a column's name tells, if it is about a run's ending."""
    if not isinstance(name, str) or len(name) > 80 or (match := _FIELD.fullmatch(_words(name))) is None:
        return None
    kind = next(kind for kind, word in zip(_KINDS, match.groups()[1:], strict=True) if word)
    is_of_a_part = bool(match["part"])
    return None if is_of_a_part and kind in ("message", "state") else Field(kind, is_of_a_part)


def ending(field: Field, value: object) -> Ending:
    """What a field's value says. A part's failure need not be the run's, so that is unclear."""
    found = _ending(field.kind, value)
    if not field.is_of_a_part or found in ("well", "blank"):
        return found
    return "unclear" if found == "failed" else "well"


class Claims(NamedTuple):
    """Why a run says that it failed, if it does, and warnings about its fields that leave that open."""

    failure: str | None
    doubts: list[str]


def claims(fields: Mapping[object, object], own: Collection[str]) -> Claims:
    """What a run's dict says of its ending. The keys in `own` are the study's inputs and outputs, which say nothing."""
    own, doubts = set(map(folded, own)), []
    for key, value in fields.items():
        if not isinstance(key, str) or folded(key) in own:
            continue
        if (field := field_named(key)) is not None and not isinstance(value, Mapping):
            found = ending(field, value)
            if found == "failed":
                return Claims(failure_reason(key, value, fields.get("message") or fields.get("reason")), [])
            is_unsaid = found == "blank" and field == Field("good flag", False)
            doubts += [doubt(key, value)] if found in ("unclear", "unfinished") or is_unsaid else []
        elif field is not None and field.kind == "message" and isinstance(value, Mapping) and _has_a_message(value):
            return Claims(failure_reason(key, value), [])
        elif isinstance(value, Mapping) and key not in ("stages", "variance"):
            inner = claims(value, own).failure
            if inner is not None and (field is not None or key == "value"):
                return Claims(inner, [])
            doubts += [doubt(key, value)] if inner else []
    return Claims(None, doubts)


def _has_a_message(fields: Mapping[object, object]) -> bool:
    """As in `{"code": 3, "message": "diverged"}`. Estimates of a numerical error have none."""
    texts = (text for name, text in fields.items() if _words(str(name)) in ("message", "msg", "reason", "detail"))
    return any(isinstance(text, str) and _ending("message", text) == "failed" for text in texts)


def failure_reason(name: str, value: object, message: object = None) -> str:
    detail = f": {message[:500].rstrip('.')}" if isinstance(message, str) and message else ""
    return f"It reported {name} = {str(value)[:200]}{detail}."


def doubt(name: str, value: object) -> str:
    return (
        f"A run reports {name} = {str(value)[:200]}, which may mean that it failed. Its value is used. "
        'To say for certain, report status = "ok" or "failed".'
    )


def _ending(kind: str, value: object) -> Ending:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        each = {_ending(kind, item) for item in value[:1000]}
        return each.pop() if len(each) == 1 else "unclear" if "failed" in each else "well"
    text = "" if value is None else folded(str(getattr(value, "name", value)))  # An enumeration has a name.
    if text in (*MISSING, "nan", "-"):
        return "blank"
    if is_number(text):
        return _of_a_number(kind, number(text, ".", grouped=True))
    if kind == "message" and re.match(r"[-+\u00b1<>~.\d]", text):  # An estimate of the numerical error.
        return "well"
    return _of_words(kind, _words(text) or text)


def _of_a_number(kind: str, amount: float) -> Ending:
    if kind in ("good flag", "exit flag"):
        return "well" if amount > 0 else "failed"
    if amount == 0 or kind in ("state", "message"):
        return "well"
    # Programs do not agree on what a status of 1 means.
    return "failed" if kind == "exit code" or (kind == "bad flag" and amount == 1) else "unclear"


def _of_words(kind: str, words: str) -> Ending:
    truth = True if _TRUE.fullmatch(words) else False if _FALSE.fullmatch(words) else None
    if truth is not None:
        is_bad = kind in ("bad flag", "message", "exit code")
        return "well" if truth != is_bad or kind == "state" else "failed"
    if _UNFINISHED.fullmatch(words):
        return "unfinished"
    words = _NO_FAILURE.sub("ok", words)
    has_failed, is_well = _FAILURE.search(words), _SUCCESS.search(_FAILURE.sub("", words))
    if has_failed:
        return "unclear" if is_well else "failed"
    return "well" if is_well or kind == "state" else "failed" if kind == "message" else "unclear"


def _words(text: str) -> str:
    """Such as "is converged" for `isConverged?`."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))))
