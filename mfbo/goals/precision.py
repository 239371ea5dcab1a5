"""Optimisation with tunable precision (Picheny et al., tables 1 and 2)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction

from mfbo import acquisition
from mfbo.acquisition.improvement import quantile_factor
from mfbo.acquisition.rate import FromTheCpu
from mfbo.goals.answer import optimum_result
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.planning.history import History, Memory
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.planning.steps import Point, Steps


class PrecisionOptions(NamedTuple):
    """As `Minimize` describes them. `sign` is 1 to maximise and -1 to minimise."""

    sign: float
    method: str | None
    beta: float
    levels: Sequence[Any] | None
    allocation: str
    gamma: float
    increment: int | None
    initial_steps: int | None


class PrecisionPlanner(Planner):
    """Remembers, under "open", the points that on-line allocation is at, and their first log EQI.

    Repetitions in lockstep have an "open" each, under "each".
    """

    takes_precision = True
    steps: Steps

    def __init__(self, setting: Setting, options: PrecisionOptions) -> None:
        super().__init__(setting, options.levels)
        if options.method in ("entropy", "knowledge-gradient"):
            raise ValueError('With Precision, method must be "eqi", "aei" or "ei".')
        self.steps = Steps(setting, 200, options.increment, options.initial_steps)
        self._options = options
        self._by_quantile = options.method in (None, "eqi")

    def result(self, history: History, memory: Memory) -> Result:
        steps, sign = self.steps.at_each_point(history.X), self._options.sign
        points = history.X.new_tensor(list(steps))
        model = self.model(history, memory)
        mean, variance = predicted(model, points)
        quantile = mean - sign * quantile_factor(self._options.beta) * variance.sqrt()
        best = int((sign * quantile).where(self.may_be_run(points), -math.inf).argmax())
        details = {"quantile": float(quantile[best]), "steps": round(list(steps.values())[best]), "points": len(steps)}
        others = self.promising(model, history, sign > 0, derive(self.setting.seed, 3))
        return optimum_result(self.setting, model, sign, points[best], others, details)

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        """EQI as if all that is left went to one point (section 5), or a baseline for one increment."""
        options, maximize = self._options, self._options.sign > 0
        noise = self.steps.future_noise(model, history, all_that_is_left=self._by_quantile)
        pending = history.pending[:, :-1] if len(history.pending) else None
        gain: AcquisitionFunction
        if self._by_quantile:
            gain = acquisition.ExpectedQuantileImprovement(model, noise, options.beta, maximize, X_pending=pending)
        elif options.method == "aei":
            gain = acquisition.AugmentedExpectedImprovement(model, maximize, future_noise=noise, X_pending=pending)
        else:
            gain = acquisition.PlugInExpectedImprovement(model, maximize, X_pending=pending)
        tried = [self.steps.at_each_point(own.X, own.pending) for own in history.each()]
        points = history.joined([history.X.new_tensor(list(steps)) for steps in tried])
        inside = points if history.is_batch else points[self.may_be_run(points)]
        return Criterion(gain, inside if len(inside) else None)

    def points_for_steps(self, criterion: Criterion, history: History, memory: Memory) -> list[Point | None]:
        each = history.each()
        memories = memory.setdefault("each", [{} for _ in each]) if history.is_batch else [memory]
        entries = [own.setdefault("open", []) for own in memories]
        gains = self._gains(criterion, history, [[point for point, _ in own] for own in entries])
        points = [self._still_open(*own) for own in zip(entries, gains, each, strict=True)]
        if None not in points:
            return points
        found = super().points_for_steps(criterion, history, memory)
        if self._by_quantile and self._options.allocation == "online":
            new = [[fresh] if point is None and fresh else [] for point, fresh in zip(points, found, strict=True)]
            for own, begun, gain in zip(entries, new, self._gains(criterion, history, new), strict=True):
                own[:] = [entry for entry in own if tuple(entry[0]) not in begun]
                own += [[list(point), value] for point, value in zip(begun, gain, strict=False)]
        return [point or fresh for point, fresh in zip(points, found, strict=True)]

    @torch.no_grad()
    def _gains(self, criterion: Criterion, history: History, points: Sequence[Sequence[Any]]) -> list[list[float]]:
        """The log EQI at each repetition's points, in one call. The shorter lists get further numbers."""
        if not any(points):
            return [[] for _ in points]
        X = history.joined([history.X.new_tensor(own).reshape(-1, self.setting.d) for own in points], 0.0)
        values = FromTheCpu(criterion.gain)(X.movedim(-2, 0).unsqueeze(-2))
        return values.movedim(0, -1).reshape(len(points), -1).tolist()

    def _still_open(self, entries: list[Any], gains: list[float], history: History) -> Point | None:
        """An idle point whose EQI has not yet fallen to gamma times its first. Those whose has are forgotten."""
        busy, closed = self.steps.at_each_point(history.pending), self.steps.closed(history)
        for entry, gain in zip(list(entries), gains, strict=False):
            point, least = tuple(entry[0]), entry[1] + math.log(self._options.gamma)
            if point in busy:
                continue
            if point not in closed and gain > least:
                return point
            entries.remove(entry)
        return None
