"""Statistics of the outputs over the random inputs, written as text. They are parsed, and never run as Python."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from mfbo.checks import suggestion
from mfbo.space.outputs import Limit

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 500, 8, 8
LEAST_PROBABILITY = 1e-9

_KINDS, _WITH_A_LEVEL = ("mean", "std", "quantile", "cvar", "P"), ("quantile", "cvar")
_CALL = re.compile(rf"(?<!\w)({'|'.join(_KINDS)})\s*\(")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIGNS = {"<=": -1, "\u2264": -1, "<": -1, ">=": 1, "\u2265": 1, ">": 1}


class Comparison(NamedTuple):
    """`larger > smaller`, where each is an output's name or a number. Unless it `is_strict`, a tie counts too."""

    larger: str | float
    smaller: str | float
    is_strict: bool

    @property
    def threshold(self) -> tuple[str, float, float] | None:
        """If one side is a number: the output, that number, and 1 for being above it or -1 for being below."""
        if isinstance(self.larger, str) and not isinstance(self.smaller, str):
            return self.larger, self.smaller, 1.0
        if isinstance(self.smaller, str) and not isinstance(self.larger, str):
            return self.smaller, self.larger, -1.0
        return None


class Junction(NamedTuple):
    """Any of some events, or all of them."""

    is_any: bool
    parts: tuple["Event", ...]


Event = Comparison | Junction


class Term(NamedTuple):
    """One functional of the outputs' distribution.

    Attributes:
        kind: "mean", "std", "quantile", "cvar", "P", or "nominal" for the value with every random input at its median.
        subject: An output, or an event. An event's quantile is that of the margin by which it happens.
        tail: For a level, the probability above it.
        sign: A factor on the subject.
    """

    kind: str
    subject: str | Event
    tail: float = 0.5
    sign: float = 1.0

    @property
    def comparisons(self) -> list[Comparison]:
        return [] if isinstance(self.subject, str) else list(_comparisons_in(self.subject))

    @property
    def outputs(self) -> list[str]:
        sides = [self.subject, *(side for each in self.comparisons for side in each[:2])]
        return list(dict.fromkeys(side for side in sides if isinstance(side, str)))


class Ratio(NamedTuple):
    numerator: "Statistic"
    denominator: "Statistic"


class Statistic(NamedTuple):
    """A constant plus some terms and ratios, each with its coefficient."""

    text: str
    parts: tuple[tuple[float, Term | Ratio], ...]
    constant: float = 0.0

    @property
    def terms(self) -> list[Term]:
        """All its different terms, those in ratios too."""
        groups = ([part] if isinstance(part, Term) else part[0].terms + part[1].terms for _, part in self.parts)
        return list(dict.fromkeys(term for group in groups for term in group))

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.outputs))

    @property
    def event(self) -> Event | None:
        """The one whose probability it is, if it is nothing else."""
        return _only_event(self) if (self.parts[0][0], self.constant) == (1, 0) else None

    def scaled(self, factor: float, shift: float = 0.0) -> "Statistic":
        parts = tuple((factor * coefficient, part) for coefficient, part in self.parts)
        return Statistic(self.text, parts, factor * self.constant + shift)

    def of(self, value: Callable[[Term, float], Tensor], lean: float = 0.0) -> Tensor:
        """Its value, given each term's.

        Args:
            value: Takes a term, and by how many of the model's deviations it is to lean upwards.
            lean: By how many the whole does.
        """
        total = torch.tensor(self.constant, dtype=torch.float64, device="cpu")
        for coefficient, part in self.parts:
            own = lean if coefficient > 0 else -lean
            total = total + coefficient * (value(part, own) if isinstance(part, Term) else _ratio(part, value, own))
        return total


def _ratio(ratio: Ratio, value: Callable[[Term, float], Tensor], lean: float) -> Tensor:
    above, below = ([side.of(value, own) for own in {lean, -lean}] for side in ratio)
    corners = torch.stack([numerator / denominator for numerator in above for denominator in below])
    return corners.amax(dim=0) if lean > 0 else corners.amin(dim=0)


def _only_event(statistic: Statistic) -> Event | None:
    """The event of a statistic that is linear in one probability."""
    part = statistic.parts[0][1] if len(statistic.parts) == 1 else None
    return part.subject if isinstance(part, Term) and part.kind == "P" and not isinstance(part.subject, str) else None


def _quantile(subject: str | Event, tail: float, sign: float = 1.0) -> Statistic:
    """One in the lower half is taken from the upper tail of the opposite subject."""
    if tail <= 0.5:
        return Statistic("", ((1.0, Term("quantile", subject, tail, sign)),))
    return Statistic("", ((-1.0, Term("quantile", subject, 1 - tail, -sign)),))


class Requirement(NamedTuple):
    """A limit on one side of a statistic."""

    statistic: Statistic
    limit: Limit

    @property
    def text(self) -> str:
        return self.limit.text(self.statistic.text)

    @property
    def slack(self) -> Statistic:
        """What is at least zero where it holds.

        A limit on a probability is one on a quantile (Moustapha et al. 2016), which has a slope however rare the event.
        """
        lower, upper = self.limit
        slack = self.statistic.scaled(-1, upper) if math.isfinite(upper) else self.statistic.scaled(1, -lower)
        event, factor = _only_event(slack), slack.parts[0][0]
        if event is None or not 0 < -slack.constant * factor < factor**2:
            return slack
        return _quantile(event, -slack.constant / factor).scaled(math.copysign(1, factor))


def has_statistic(text: object, outputs: Sequence[str] = ()) -> bool:
    """Whether a text calls for one, other than within the name of one of these outputs."""
    if not isinstance(text, str):
        return False
    for name in outputs:
        text = text.replace(name, " ") if _CALL.search(name) else text
    return bool(_CALL.search(text))


def statistic_of(text: str, outputs: Sequence[str]) -> Statistic:
    """A sum such as "mean(cost) + 2 * std(cost)"."""
    parser = _Parser(text, outputs)
    found = parser.sum()
    parser.end()
    return found if found.parts else parser.fail("a statistic, such as mean(...)", 0)


def output_in_whose_units(text: str, outputs: Sequence[str]) -> str | None:
    """The only output of a statistic that has no probability and no ratio. Any other text has none."""
    try:
        subjects = {part.subject if isinstance(part, Term) else None for _, part in statistic_of(text, outputs).parts}
    except ValueError:
        return None
    return only if len(subjects) == 1 and isinstance(only := subjects.pop(), str) else None


def requirements_of(text: str, outputs: Sequence[str]) -> list[Requirement]:
    """An inequality such as "P(stress > 200) <= 1e-4", or a chain of two."""
    parser = _Parser(text, outputs)
    found: list[Requirement] = []
    left = parser.sum()
    while not found or not parser.is_at_the_end:
        place, sign, right = parser.place, _SIGNS[parser.expect(*_SIGNS)], parser.sum()
        if bool(left.parts) == bool(right.parts):
            parser.fail("a statistic on one side and a number on the other", place)
        statistic, bound, is_upper = (
            (left, right.constant, sign < 0) if left.parts else (right, left.constant, sign > 0)
        )
        if statistic.event and not LEAST_PROBABILITY <= bound <= 1 - LEAST_PROBABILITY:
            parser.fail(f"a probability between 0 and 1, and at least {LEAST_PROBABILITY:g} from both,", place)
        found.append(Requirement(statistic, Limit(-math.inf, bound) if is_upper else Limit(bound, math.inf)))
        left = right
    return found


class _Parser:
    """By recursive descent. `place` is where the next token begins."""

    def __init__(self, text: str, outputs: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"A statistic may have at most {MAX_LENGTH} characters; got {len(text)}.")
        self._text, self._outputs = text.replace("\u2212", "-"), outputs
        self._name = f"(?:{'|'.join(map(re.escape, sorted(outputs, key=len, reverse=True)))})(?!\\w)"
        self.place = len(text) - len(text.lstrip())

    @property
    def is_at_the_end(self) -> bool:
        return self.place == len(self._text)

    def fail(self, wanted: str, place: int | None = None) -> NoReturn:
        pointer = " " * (self.place if place is None else place) + "^"
        raise ValueError(f"This cannot be read. It needs {wanted} at the mark:\n  {self._text}\n  {pointer}")

    def expect(self, *tokens: str) -> str:
        return self._take("|".join(map(re.escape, tokens))) or self.fail(" or ".join(filter(str.isascii, tokens)))

    def end(self) -> None:
        if not self.is_at_the_end:
            self.fail("a + or a -, or nothing more")

    def sum(self, depth: int = 0) -> Statistic:
        start, total, sign = self.place, Statistic("", ()), self._take("[-+]")
        while True:
            more = self._product(depth).scaled(-1 if sign == "-" else 1)
            total = Statistic("", total.parts + more.parts, total.constant + more.constant)
            if len(total.terms) > MAX_TERMS:
                self.fail(f"an end, since a text may have at most {MAX_TERMS} statistics,")
            if not (sign := self._take("[-+]")):
                break
        if (event := _only_event(total)) is not None and total.scaled(-1, 1).event is not None:
            total = Statistic("", ((1.0, Term("P", _opposite(event))),))
        return total._replace(text=self._text[start : self.place].strip())

    def _product(self, depth: int) -> Statistic:
        left = self._factor(depth)
        while operator := self._take("[*/]"):
            place, right = self.place, self._factor(depth)
            if operator == "/" and right.parts:
                left = Statistic("", ((1.0, Ratio(left, right)),))
            elif operator == "/":
                left = left.scaled(1 / (right.constant or self.fail("a divisor but 0", place)))
            elif left.parts and right.parts:
                self.fail("a number, since statistics cannot be multiplied together,", place)
            else:
                left = left.scaled(right.constant) if left.parts else right.scaled(left.constant)
        return left

    def _factor(self, depth: int) -> Statistic:
        if re.compile(f"[-+]?{_NUMBER}").match(self._text, self.place):
            return Statistic("", (), self._number())
        if name := self._take(self._name + r"(?!\s*\()"):
            return Statistic("", ((1.0, Term("nominal", name)),))
        found = self.sum(self._deeper(depth)) if self._take(r"\(") else self._call()
        self.expect(")")
        return found

    def _call(self) -> Statistic:
        kind = self._take(rf"({'|'.join(_KINDS)})(?=\s*\()") or self.fail(f"{', '.join(_KINDS)} or an output")
        self.expect("(")
        if kind == "P":
            return Statistic("", ((1.0, Term(kind, self._event(0))),))
        sign = -1.0 if self._take(f"(?!{self._name})-") else 1.0
        term = Term(kind, self._output(), sign=sign)
        if self._text[self.place : self.place + 1] in tuple("+-*/"):
            self.fail("one output alone, so return any combination as another output,")
        if kind in _WITH_A_LEVEL:
            self.expect(",")
            place, level = self.place, self._number()
            if not LEAST_PROBABILITY <= level <= 1 - LEAST_PROBABILITY:
                self.fail(f"a level between 0 and 1, and at least {LEAST_PROBABILITY:g} from both,", place)
            term = term._replace(tail=1 - level)
        return _quantile(*term[1:]) if kind == "quantile" else Statistic("", ((1.0, term),))

    def _deeper(self, depth: int) -> int:
        return depth + 1 if depth < MAX_DEPTH else self.fail(f"at most {MAX_DEPTH} nested brackets")

    def _event(self, depth: int, is_any: bool = True) -> Event:
        """Parts joined by "or", each of which has parts joined by "and"."""
        parts: list[Event] = []
        while not parts or self._take(r"or\b" if is_any else r"and\b"):
            parts.append(self._event(depth, False) if is_any else self._comparisons(depth))
        return _joined(is_any, parts)

    def _comparisons(self, depth: int) -> Event:
        if self._take(r"\("):
            event = self._event(self._deeper(depth))
            self.expect(")")
            return event
        left = self._side()
        parts: list[Event] = []
        while not parts or self._text[self.place : self.place + 1] in _SIGNS:
            place, sign, right = self.place, self.expect(*_SIGNS), self._side()
            if isinstance(left, float) and isinstance(right, float):
                self.fail("an output on one side", place)
            parts.append(Comparison(*((left, right) if _SIGNS[sign] > 0 else (right, left)), sign in "<>"))
            left = right
        return _joined(False, parts)

    def _side(self) -> str | float:
        is_number = re.compile(f"[-+]?{_NUMBER}").match(self._text, self.place)
        return self._take(self._name) or (self._number() if is_number else self._output())

    def _output(self) -> str:
        word = re.split(r"[\s(),<>]", self._text[self.place :])[0]
        return self._take(self._name) or self.fail(f"an output ({suggestion(word, self._outputs)})")

    def _number(self) -> float:
        place, number = self.place, float(self._take(f"[-+]?{_NUMBER}") or self.fail("a number"))
        return number if math.isfinite(number) else self.fail("a finite number", place)

    def _take(self, pattern: str) -> str:
        """The next token if it matches, which is then passed. Otherwise the empty text."""
        match = re.compile(rf"({pattern})\s*").match(self._text, self.place)
        self.place = match.end() if match else self.place
        return match[1] if match else ""


def _comparisons_in(event: Event) -> Iterator[Comparison]:
    if isinstance(event, Comparison):
        yield event
    else:
        for part in event.parts:
            yield from _comparisons_in(part)


def _opposite(event: Event) -> Event:
    if isinstance(event, Comparison):
        return Comparison(event.smaller, event.larger, not event.is_strict)
    return Junction(not event.is_any, tuple(map(_opposite, event.parts)))


def _joined(is_any: bool, parts: Sequence[Event]) -> Event:
    """Without inner brackets that change nothing, and with one threshold on each side of each output."""
    groups = (part.parts if isinstance(part, Junction) and part.is_any == is_any else [part] for part in parts)
    alike: dict[object, list[tuple[float, bool, Event]]] = {}
    for part in (each for group in groups for each in group):
        if isinstance(part, Comparison) and part.threshold is not None:
            name, level, sign = part.threshold
            alike.setdefault((name, sign), []).append((sign * level, part.is_strict, part))
        else:
            alike[part] = [(0.0, False, part)]
    kept = [(min if is_any else max)(group)[-1] for group in alike.values()]
    return Junction(is_any, tuple(kept)) if kept[1:] else kept[0]
