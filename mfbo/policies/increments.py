"""Spending Monte Carlo steps, an increment at a time (Picheny et al., tables 1 and 2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from mfbo.optim.allocation import OnlineAllocation, Point
from mfbo.planning.memory import State
from mfbo.planning.situation import Situation
from mfbo.planning.steps import Steps
from mfbo.policies.criteria import Criterion, CriterionOf
from mfbo.policies.gain_per_cost import search
from mfbo.policies.policy import Policy, one_by_one


@dataclass
class Allocations(State):
    """The points that on-line allocation is at, for each repetition."""

    key = "allocation"
    each: list[OnlineAllocation] = field(default_factory=list)

    def for_repetitions(self, rows: Sequence[int]) -> Self:
        return replace(self, each=[self.each[row] for row in rows] if self.each else [])


class Increments(Policy):
    """Each run is one increment, at a point that the criterion chooses.

    Args:
        gamma: For on-line allocation. With `None`, a point is searched for afresh for each increment.
    """

    def __init__(self, steps: Steps, criterion_of: CriterionOf, gamma: float | None) -> None:
        self._steps = steps
        self._criterion_of = criterion_of
        self._gamma = gamma

    def propose(self, situation: Situation, n: int) -> Tensor:
        return self._next(situation) if situation.history.is_batch else one_by_one(situation, n, self._next)

    def _next(self, situation: Situation) -> Tensor:
        steps, history = self._steps, situation.history
        each = history.each()
        if all(steps.left(own) < 1 for own in each):
            return history.joined([history.pending[:0]] * len(each), math.nan)
        criterion = self._criterion_of(situation)
        points = self._searched(situation, criterion) if self._gamma is None else self._on_line(situation, criterion)
        runs = [
            history.pending[:0] if point is None or steps.left(own) < 1 else steps.run_at(point, own)
            for point, own in zip(points, each, strict=True)
        ]
        return history.joined(runs, math.nan)

    def _searched(self, situation: Situation, criterion: Criterion) -> list[Point | None]:
        """The best inputs for each repetition, whatever the steps."""
        history, d = situation.history, situation.setting.d
        each, inputs_only = history.each(), replace(history, left=history.left + math.inf)
        closed = [history.X.new_tensor(sorted(self._steps.closed(own))).reshape(-1, d) for own in each]
        found = search(replace(situation, history=inputs_only), criterion, 1, avoid=history.joined(closed, math.inf))
        if found.numel() == 0:
            return [None] * len(each)
        pairs = zip(each, found.reshape(len(each), -1), strict=True)
        return [None if x.isnan().any() else self._steps.earlier_point(own, x) for own, x in pairs]

    def _on_line(self, situation: Situation, criterion: Criterion) -> list[Point | None]:
        each, state, gamma = situation.history.each(), situation.memory.state(Allocations), self._gamma or 0.0
        state.each = [replace(own, gamma=gamma) for own in state.each] or [OnlineAllocation(gamma) for _ in each]
        gains = _gains(situation, criterion, [[point for point, _ in own.open] for own in state.each])
        points = [
            allocation.still_open(values, self._steps.at_each_point(own.pending), self._steps.closed(own))
            for allocation, values, own in zip(state.each, gains, each, strict=True)
        ]
        if None not in points:
            return points
        found = self._searched(situation, criterion)
        begun = [[fresh] if point is None and fresh else [] for point, fresh in zip(points, found, strict=True)]
        for allocation, new, values in zip(state.each, begun, _gains(situation, criterion, begun), strict=True):
            if new:
                allocation.begin(new[0], values[0])
        return [point or fresh for point, fresh in zip(points, found, strict=True)]


@torch.no_grad()
def _gains(
    situation: Situation, criterion: Criterion, points: Sequence[Sequence[Sequence[float]]]
) -> list[list[float]]:
    """The log gain at each repetition's points, in one call. The shorter lists get further numbers."""
    if not any(points):
        return [[] for _ in points]
    history = situation.history
    X = history.joined([history.X.new_tensor(own).reshape(-1, situation.setting.d) for own in points], 0.0)
    values = criterion.acquisition(X.movedim(-2, 0).unsqueeze(-2))
    return values.movedim(0, -1).reshape(len(points), -1).tolist()
