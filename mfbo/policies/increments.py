"""Spending Monte Carlo steps, an increment at a time (Picheny et al., tables 1 and 2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
    """The points that on-line allocation is at. Stored studies have a list, which holds at most one allocation."""

    key = "allocation"
    each: list[OnlineAllocation] = field(default_factory=list)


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
        return one_by_one(situation, n, self._next)

    def _next(self, situation: Situation) -> Tensor:
        history = situation.history
        if self._steps.left(history) < 1:
            return history.pending[:0]
        criterion = self._criterion_of(situation)
        point = self._searched(situation, criterion) if self._gamma is None else self._on_line(situation, criterion)
        return history.pending[:0] if point is None else self._steps.run_at(point, history)

    def _searched(self, situation: Situation, criterion: Criterion) -> Point | None:
        """The best inputs, whatever the steps."""
        history = situation.history
        closed = history.X.new_tensor(sorted(self._steps.closed(history))).reshape(-1, situation.setting.d)
        found = search(replace(situation, history=replace(history, left=math.inf)), criterion, 1, avoid=closed)
        return self._steps.earlier_point(history, found[0]) if len(found) else None

    def _on_line(self, situation: Situation, criterion: Criterion) -> Point | None:
        history, state, gamma = situation.history, situation.memory.state(Allocations), self._gamma or 0.0
        allocation = OnlineAllocation(gamma, state.each[0].open if state.each else [])
        state.each = [allocation]
        gains = _gains(situation, criterion, [point for point, _ in allocation.open])
        point = allocation.still_open(gains, self._steps.at_each_point(history.pending), self._steps.closed(history))
        if point is None and (point := self._searched(situation, criterion)) is not None:
            allocation.begin(point, *_gains(situation, criterion, [point]))
        return point


@torch.no_grad()
def _gains(situation: Situation, criterion: Criterion, points: Sequence[Sequence[float]]) -> list[float]:
    """The log gain at each point."""
    return criterion.acquisition(situation.history.X.new_tensor(points).unsqueeze(-2)).tolist() if points else []
