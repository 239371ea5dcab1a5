"""Statistics of the outputs over the random inputs, written as text. They are parsed, and never run as Python."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from mfbo.checks import suggestion
from mfbo.space.outputs import Limit

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 500, 8, 8
LEAST_PROBABILITY = 1e-9

_CALL = re.compile(r"(?<!\w)(mean|std|quantile|P)\s*\(")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIGNS = {"<=": -1, "\u2264": -1, "<": -1, ">=": 1, "\u2265": 1, ">": 1}


class Comparison(NamedTuple):
    """`larger > smaller`, where each is an output's name or a number. Unless it `is_strict`, a tie counts too."""

    larger: str | float
    smaller: str | float
    is_strict: bool


class Junction(NamedTuple):
    """Any of some events, or all of them."""

    is_any: bool
    parts: tuple["Event", ...]


Event = Comparison | Junction


class Term(NamedTuple):
    """One statistic.

    Attributes:
        kind: "mean", "std", "quantile", "P", or "nominal" for the value with every random input at its median.
        subject: An output, or an event. An event's quantile is that of the margin by which it happens.
    """

    kind: str
    subject: str | Event
    level: float = 0.5

    @property
    def outputs(self) -> list[str]:
        return [self.subject] if isinstance(self.subject, str) else list(dict.fromkeys(_names_in(self.subject)))


class Statistic(NamedTuple):
    """A constant plus some terms, each with its coefficient."""

    text: str
    terms: tuple[tuple[float, Term], ...]
    constant: float = 0.0

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys(name for _, term in self.terms for name in term.outputs))

    @property
    def event(self) -> Event | None:
        """The one whose probability it is, if it is nothing else."""
        (coefficient, term), *others = self.terms
        is_plain = coefficient == 1 and term.kind == "P" and not (others or self.constant)
        return term.subject if is_plain and not isinstance(term.subject, str) else None

    def scaled(self, factor: float, shift: float = 0.0) -> "Statistic":
        terms = tuple((factor * coefficient, term) for coefficient, term in self.terms)
        return Statistic(self.text, terms, factor * self.constant + shift)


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
        (lower, upper), event = self.limit, self.statistic.event
        if event is None:
            return self.statistic.scaled(-1, upper) if math.isfinite(upper) else self.statistic.scaled(1, -lower)
        sign, probability = (-1.0, upper) if math.isfinite(upper) else (1.0, lower)
        return Statistic(self.text, ((sign, Term("quantile", event, 1 - probability)),))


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
    return found if found.terms else parser.fail("a statistic, such as mean(...)", 0)


def requirements_of(text: str, outputs: Sequence[str]) -> list[Requirement]:
    """An inequality such as "P(stress > 200) <= 1e-4", or a chain of two."""
    parser = _Parser(text, outputs)
    found: list[Requirement] = []
    left = parser.sum()
    while not found or not parser.is_at_the_end:
        place, sign, right = parser.place, _SIGNS[parser.expect(*_SIGNS)], parser.sum()
        if bool(left.terms) == bool(right.terms):
            parser.fail("a statistic on one side and a number on the other", place)
        statistic, bound, is_upper = (
            (left, right.constant, sign < 0) if left.terms else (right, left.constant, sign > 0)
        )
        if statistic.event and not LEAST_PROBABILITY <= bound <= 1 - LEAST_PROBABILITY:
            parser.fail(f"a probability at least {LEAST_PROBABILITY:g} from both 0 and 1", place)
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

    def sum(self) -> Statistic:
        start, terms, constant, sign = self.place, [], 0.0, self._take("[-+]")
        while True:
            coefficient, term = self._product()
            coefficient *= -1 if sign == "-" else 1
            if term is None:
                constant += coefficient
            else:
                terms.append((coefficient, term))
            if len(terms) > MAX_TERMS:
                self.fail(f"an end, since a sum may have at most {MAX_TERMS} statistics,")
            if not (sign := self._take("[-+]")):
                return Statistic(self._text[start : self.place].strip(), tuple(terms), constant)

    def _product(self) -> tuple[float, Term | None]:
        coefficient, term, operator = 1.0, None, "*"
        while operator:
            place = self.place
            if operator == "/" or term is not None or re.compile(f"-?{_NUMBER}").match(self._text, place):
                number = self._number()
                coefficient *= number if operator == "*" else 1 / (number or self.fail("a divisor but 0", place))
            else:
                term = self._term()
            operator = self._take("[*/]")
        return coefficient, term

    def _term(self) -> Term:
        if name := self._take(self._name + r"(?!\s*\()"):
            return Term("nominal", name)
        kind = self._take(r"(mean|std|quantile|P)(?=\s*\()") or self.fail("mean, std, quantile, P or an output")
        self.expect("(")
        term = Term(kind, self._event(0) if kind == "P" else self._output())
        if kind == "quantile":
            self.expect(",")
            place, term = self.place, term._replace(level=self._number())
            if not LEAST_PROBABILITY <= term.level <= 1 - LEAST_PROBABILITY:
                self.fail(f"a level at least {LEAST_PROBABILITY:g} from both 0 and 1", place)
        self.expect(")")
        return term

    def _event(self, depth: int, is_any: bool = True) -> Event:
        """Parts joined by "or", each of which has parts joined by "and"."""
        parts: list[Event] = []
        while not parts or self._take(r"or\b" if is_any else r"and\b"):
            parts.append(self._event(depth, False) if is_any else self._comparisons(depth))
        return Junction(is_any, tuple(parts)) if parts[1:] else parts[0]

    def _comparisons(self, depth: int) -> Event:
        if self._take(r"\("):
            event = self._event(depth + 1) if depth < MAX_DEPTH else self.fail(f"at most {MAX_DEPTH} nested brackets")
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
        return Junction(False, tuple(parts)) if parts[1:] else parts[0]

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


def _names_in(event: Event) -> Iterator[str]:
    if isinstance(event, Comparison):
        yield from (side for side in event[:2] if isinstance(side, str))
    else:
        for part in event.parts:
            yield from _names_in(part)
