"""What a simulator returns, and limits on it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mfbo.checks import checked_unit, known_name, whole
from mfbo.store.trial import SINGLE_OUTPUT, Sizes
from mfbo.tables.text import folded

MAX_OUTPUTS = 64
MAX_MODELLED = 16
MAX_CURVE = 10_000

_COMPARISON = re.compile(r"(<=|>=|=<|=>|<|>|\u2264|\u2265)")
_AT_MOST = ("<=", "=<", "<", "\u2264")


@dataclass(frozen=True)
class Output:
    """One of a simulator's outputs: a number, or a curve such as a spectrum.

    Args:
        size: The number of values in a curve. Leave it out for a single number.
        unit: The unit that is shown in messages, plots and exported models. No number is converted.

    Examples:
        >>> outputs = {"mass": mfbo.Output(unit="kg"), "spectrum": mfbo.Output(3)}
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=10, outputs=outputs)
        >>> study.add({"x": 0.5}, {"mass": 2.0, "spectrum": [0.1, 0.4, 0.2]}).values
        {'mass': 2.0, 'spectrum': [0.1, 0.4, 0.2]}
    """

    size: int | None = None
    unit: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", checked_unit(self.unit))
        if self.size is not None:
            object.__setattr__(self, "size", whole(self.size, "size", 1))
            if self.size > MAX_CURVE:
                raise ValueError(f"A curve may have at most {MAX_CURVE:,} numbers; got {self.size:,}.")


OutputSpec = Sequence[str] | Mapping[str, Output | None] | None


class Open(float):
    """The end of a range that a strict inequality gave, which is not itself in the range."""


class Limit(NamedTuple):
    """The range that an output must stay in. Either end may be infinite."""

    lower: float
    upper: float

    def text(self, name: str) -> str:
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return f"{self.lower:g} <= {name} <= {self.upper:g}"
        return f"{name} >= {self.lower:g}" if math.isfinite(self.lower) else f"{name} <= {self.upper:g}"


class Outputs:
    """A study's outputs.

    Attributes:
        given: Each by name, or `None` for one output with no name.
    """

    def __init__(self, outputs: OutputSpec) -> None:
        self.given = None if outputs is None else _parsed([outputs] if isinstance(outputs, str) else outputs)
        self.sizes: Sizes = None if self.given is None else {name: item.size for name, item in self.given.items()}
        self.names = list(self.given or [SINGLE_OUTPUT])
        self.units = {name: item.unit for name, item in (self.given or {}).items() if item.unit}

    def size(self, name: str) -> int | None:
        return (self.sizes or {}).get(name)

    def label(self, name: str) -> str:
        """What a message or a plot calls an output."""
        return "output" if self.given is None else name

    def named(self, name: Any) -> str:
        """The output that `name` names. `None` names the only one."""
        if name is None and len(self.names) > 1:
            raise ValueError(f"Which output is meant? Pass output=, as one of {self.names}.")
        if self.given is None and name not in (None, SINGLE_OUTPUT):
            raise ValueError(f"The output {name!r} is named, but the study has no outputs=.")
        return self.names[0] if name is None else known_name(name, self.names, "one of the outputs")

    def scalar(self, name: Any) -> str:
        """`named`, where a curve will not do."""
        name = self.named(name)
        if self.size(name) is not None:
            raise ValueError(
                f"The output {name!r} is a curve, which only Emulate and Calibrate take. Return its peak or its "
                "mean as another output."
            )
        return name

    def limits(self, texts: Sequence[str] | None) -> dict[str, Limit]:
        """The ranges that inequalities such as "stress <= 200" leave, by output."""
        limits: dict[str, Limit] = {}
        for text in texts or ():
            for name, (lower, upper) in comparisons(text):
                before = limits.get(self.scalar(name), Limit(-math.inf, math.inf))
                limits[name] = Limit(max(before.lower, lower), min(before.upper, upper))
                if limits[name].lower >= limits[name].upper:
                    raise ValueError(f"subject_to leaves {name!r} no range: {limits[name].text(name)}.")
        return limits


def _parsed(outputs: Any) -> dict[str, Output]:
    if not isinstance(outputs, Mapping | list | tuple) or not outputs:
        raise TypeError(f"outputs must be a list of names, or a dict from names to mfbo.Output; got {outputs!r}.")
    if len(outputs) > MAX_OUTPUTS:
        raise ValueError(
            f"At most {MAX_OUTPUTS} outputs are supported; got {len(outputs)}. Many of one kind are a curve: "
            "Output(size=n)."
        )
    for name in outputs:
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"An output's name must be a non-empty string; got {name!r}.")
    if len(set(map(folded, outputs))) < len(outputs):
        raise ValueError(f"Two of the outputs {list(outputs)} have the same name, but for letter case.")
    items = {name: (outputs[name] if isinstance(outputs, Mapping) else None) or Output() for name in outputs}
    for name, item in items.items():
        if not isinstance(item, Output):
            raise TypeError(f"The output {name!r} must be mfbo.Output() or mfbo.Output(size=n); got {item!r}.")
    return items


def checked_texts(texts: Any) -> list[str] | None:
    """A goal's `subject_to` as a list. An inequality's form is checked now, unless it may have a statistic."""
    if isinstance(texts, Mapping) or not isinstance(texts, str | Sequence | None):
        raise TypeError(f'subject_to must be a list of inequalities such as "stress <= 200"; got {texts!r}.')
    listed = [texts] if isinstance(texts, str) else list(texts or ())
    for text in listed:
        if not (isinstance(text, str) and "(" in text):
            comparisons(text)
    return listed or None


def comparisons(text: Any) -> list[tuple[str, Limit]]:
    """One inequality, or a chain of two, each between a name and a number."""
    parts = [part.strip() for part in _COMPARISON.split(text)] if isinstance(text, str) else []
    found = []
    for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        first, second = _number(left), _number(right)
        if (first is None) == (second is None) or not (left and right):
            break
        name, bound = (left, second) if first is None else (right, first)
        assert bound is not None
        bound = Open(bound) if sign in "<>" else bound
        is_upper = (sign in _AT_MOST) == (first is None)
        found.append((name, Limit(-math.inf, bound) if is_upper else Limit(bound, math.inf)))
    if not found or 2 * len(found) + 1 != len(parts):
        raise ValueError(
            f'Each of subject_to must compare one output with a number, as in "stress <= 200"; got {text!r}. '
            "For a combination of outputs, return it as another output. For the inputs, use allowed=."
        )
    return found


def _number(text: str) -> float | None:
    try:
        number = float(text.replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
