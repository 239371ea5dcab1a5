"""What fresh runs say of an answer, as figures and in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mfbo.display import text_table, within
from mfbo.functionals.posterior import Summary
from mfbo.report.phrases import place
from mfbo.report.result import Result
from mfbo.space.space import Space


class Figure(NamedTuple):
    """One number of an answer: as the runs have `found` it, and as it was `claimed`."""

    name: str
    found: Summary
    claimed: Summary
    agrees: bool


@dataclass(frozen=True)
class Verdict:
    """The first figure is the answer's value, unless they are those of an emulator's errors or of unknowns.

    Attributes:
        limits: By text, "holds", "is broken", or "is not refuted" where the runs are too few to tell.
        faults, notes: In sentences, what else refutes the answer, and what else a reader should know.
        front: A verdict on each of its points that was run.
        is_vague: Whether the runs leave so wide an interval that they confirm little.
    """

    figures: Sequence[Figure]
    limits: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, object] | None = None
    faults: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    front: Sequence["Verdict"] = ()
    is_vague: bool = False
    is_of_errors: bool = False
    is_of_unknowns: bool = False

    @property
    def survived(self) -> bool:
        agrees = all(figure.agrees for figure in self.figures) and all(point.survived for point in self.front)
        return agrees and not self.faults and "is broken" not in self.limits.values()


def of_a_verdict(verdict: Verdict, space: Space, runs: int) -> Result:
    """So many `runs` gave a result."""
    outcome = "survived" if verdict.survived else "did not survive"
    found = _of_a_point(verdict, space)
    front = [_of_a_point(point, space) for point in verdict.front]
    caveat = ", but they cannot confirm it" * (verdict.survived and verdict.is_vague)
    lines = [f"The answer {outcome} {runs} fresh run{'s' * (runs != 1)} at the target{caveat}.", found.message]
    warnings = found.warnings
    if front:
        lines.append(
            f"Of the {len(front)} points that were run, {sum(own.survived for own in verdict.front)} survived."
        )
        warnings = [f"At {place(point.params or {}, space)}: {text}" for point in front for text in point.warnings]
    details = found.details | {"runs": runs}
    return replace(
        found, message="\n".join(filter(None, lines)), warnings=warnings, details=details, front=front or None
    )


def _of_a_point(verdict: Verdict, space: Space) -> Result:
    figures = {figure.name: figure for figure in verdict.figures}
    details = {
        "survived": verdict.survived,
        "stds": {name: own.found.std for name, own in figures.items()},
        "intervals": {name: own.found.interval for name, own in figures.items()},
        "claimed": {name: own.claimed._asdict() for name, own in figures.items()},
        "limits": dict(verdict.limits),
        **verdict.details,
    }
    has_a_value = figures and not verdict.is_of_unknowns
    value, std, interval = verdict.figures[0].found if has_a_value else (None, None, None)
    return Result(
        value,
        std,
        None if verdict.params is None else dict(verdict.params),
        value if verdict.is_of_errors and len(figures) == 1 else None,
        "\n".join(_sentences(verdict, space)),
        details,
        interval=interval,
        warnings=[*_refutations(verdict), *verdict.notes],
        values={name: own.found.value for name, own in figures.items()},
    )


def _sentences(verdict: Verdict, space: Space) -> Iterator[str]:
    if verdict.params and not verdict.is_of_unknowns:
        yield f"The design is {place(verdict.params, space)}"
    rows = [
        {
            "figure": space.labelled(own.name),
            "by the runs": _shown(own.found.value, own.found),
            "95% interval": " to ".join(_shown(end, own.found) for end in own.found.interval)
            if own.found.std
            else "exact",
            "by the model": _shown(own.claimed.value, own.found),
        }
        for own in verdict.figures
    ]
    yield from filter(None, [text_table(rows)])
    for text, state in verdict.limits.items():
        yield f"The limit {text} {state}{', but its interval reaches beyond it' * (state == 'is not refuted')}."


def _refutations(verdict: Verdict) -> Iterator[str]:
    for name, found, claimed, agrees in verdict.figures:
        if not agrees:
            before, now = _shown(claimed.value, found), _shown(found.value, found)
            yield f"The model gave {before} for {name}, but the runs give {now}."
    yield from (f"The runs break the limit {text}." for text, state in verdict.limits.items() if state == "is broken")
    yield from verdict.faults


def _shown(value: float, summary: Summary) -> str:
    return within(value, *summary.interval, 3) if summary.std else f"{value:.6g}"
