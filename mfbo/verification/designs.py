"""The check of an optimum or a front, which is to run it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs, Scope
from mfbo.report.result import Result
from mfbo.report.verdicts import Figure, Verdict
from mfbo.space.space import Space
from mfbo.verification.check import (
    Check,
    Params,
    Values,
    check_runs,
    immaterial,
    margin_of_error,
    overlap,
    state_of,
    summary_of,
    with_interval,
)

_FEWEST_REPEATS = 4
_STRETCH = 1.5  # Of a claimed interval, which takes it to three deviations.


@dataclass
class Design:
    """One point, and by output the value and the interval that the answer gives there."""

    params: Params
    claims: dict[str, list[float]]

    @classmethod
    def of(cls, point: Result, objective: str) -> Self:
        intervals = point.details.get("intervals") or {objective: point.interval}
        return cls(dict(point.params or {}), {name: [point.values[name], *ends] for name, ends in intervals.items()})


@dataclass
class DesignsCheck(Check):
    """An exact simulator needs one run at each design. A noisy one's `repeats` use up the rest."""

    designs: list[Design]
    repeats: int
    room: dict[str, float]
    is_a_front: bool

    @classmethod
    def planned(cls, goal: Goal, scope: Scope, answer: Result, runs: int, seed: int) -> tuple[Self, list[Params]]:
        points, fewest = answer.front or [answer], _FEWEST_REPEATS if scope.is_noisy else 1
        check_runs(runs, fewest, "a noisy simulator's design")
        rows = np.linspace(0, len(points) - 1, min(len(points), runs // fewest)).round().astype(int)
        designs = [Design.of(points[row], scope.needs.outputs[0]) for row in rows]
        repeats = runs // len(designs) if scope.is_noisy else 1
        room = {name: immaterial(scope, name) for name in scope.needs.outputs}
        return cls(designs, repeats, room, bool(answer.front)), [own.params for own in designs for _ in range(repeats)]

    def judged(self, goal: Goal, space: Space, needs: Needs, values: Values) -> Verdict:
        each = [
            self._of_one(design, needs, {name: values[name].reshape(-1, self.repeats)[row] for name in design.claims})
            for row, design in enumerate(self.designs)
        ]
        return Verdict([], front=each) if self.is_a_front else each[0]

    def _of_one(self, design: Design, needs: Needs, values: Values) -> Verdict:
        verdict, figures = Verdict([], params=design.params), {}
        for name, own in values.items():
            if len(own := own[~np.isnan(own)]) == 0:
                return replace(verdict, faults=[f"The simulator gives no {name!r} at the design."])
            margin = margin_of_error((own - own.mean()) / len(own)) if self.repeats > 1 else 0.0
            found, claim = (
                with_interval(own.mean(), own.mean() - margin, own.mean() + margin),
                summary_of(design.claims[name]),
            )
            lower, upper = (claim.value + _STRETCH * (end - claim.value) for end in claim.interval)
            figures[name] = Figure(name, found, claim, overlap(found.interval, (lower, upper), self.room[name]))
        intervals = {name: figure.found.interval for name, figure in figures.items()}
        limits = {own.text(name): state_of(own, intervals[name], intervals[name]) for name, own in needs.limits.items()}
        return replace(verdict, figures=list(figures.values()), limits=limits)
