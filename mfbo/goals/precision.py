"""Optimisation with tunable precision (Picheny et al., tables 1 and 2)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.improvement import quantile_factor
from mfbo.checks import positive
from mfbo.goals.answer import optimum_result
from mfbo.models import KrigingGP
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.planning.costs import Costs
from mfbo.planning.history import History, Memory
from mfbo.planning.initial import InitialDesign
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity
from mfbo.space.precision import Precision

Point = tuple[float, ...]

_SAME_POINT = 0.005  # Of the box.


def steps_by_point(runs: Tensor, resumes: bool) -> dict[Point, float]:
    """The total steps at each distinct point of `n x (d + 1)` runs."""
    steps: dict[Point, float] = {}
    for *point, count in runs.tolist():
        before = steps.get(tuple(point), 0.0)
        steps[tuple(point)] = max(before, count) if resumes else before + count
    return steps


def continued_noise(now: float, then: float) -> float:
    """The variance of a new run that is worth as much as going on from variance `now` to `then` (eq. 18)."""
    return now * then / (now - then) if now > then else math.inf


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


class _ResumedCosts(Costs):
    """Only a run's new steps are charged."""

    def __init__(self, setting: Setting, history: History, step_cost: float) -> None:
        super().__init__(setting)
        self._history = history
        self._step_cost = step_cost

    def charges(self, runs: Tensor) -> list[float]:
        steps = steps_by_point(torch.cat([self._history.X, self._history.pending]), True)
        charges = []
        for *point, count in runs.tolist():
            charges.append(max(count - steps.get(tuple(point), 0.0), 0.0) * self._step_cost)
            steps[tuple(point)] = count
        return charges


class PrecisionPlanner(Planner):
    """Remembers, under "open", the points that on-line allocation is at, and their first log EQI."""

    takes_precision = True
    divides_by_cost = False
    chooses_form = False

    def __init__(self, setting: Setting, options: PrecisionOptions) -> None:
        super().__init__(setting, options.levels)
        if options.method in ("entropy", "knowledge-gradient"):
            raise ValueError('With Precision, method must be "eqi", "aei" or "ei".')
        self._options = options
        self._precision = cast(Precision, setting.fidelity)
        self._by_quantile = options.method in (None, "eqi")
        self._cap = self._precision.max_steps or math.inf
        self._total = setting.design_budget / self._precision.step_cost
        self._increment = options.increment or max(1, int(self._total / 200))

    @cached_property
    def initial(self) -> InitialDesign:
        d, each = self.setting.d, self._options.initial_steps
        affordable = self._total / (each or 1)
        wanted = max(affordable / 4, min(d + 2, affordable / 2))
        sizes = self.setting.initial or [int(max(2, min(10 * d, wanted)))]
        steps = min(each or max(1, int(self._total / 4 / max(sizes[0], 1))), self._cap)
        return InitialDesign(self.setting, 0, sizes=sizes, codes=[float(steps)])

    def costs(self, history: History) -> Costs:
        resumes = self._precision.resumes
        return _ResumedCosts(self.setting, history, self._precision.step_cost) if resumes else self._costs

    def build(self, history: History) -> BeliefModel:
        X, y, reported = history.X, history.y, history.variance
        if self._precision.resumes:
            latest = {tuple(X[i, :-1].tolist()): i for i in X[:, -1].argsort(stable=True).tolist()}
            X, y, reported = (t[sorted(latest.values())] for t in (X, y, reported))
        law = self._law(X[:, -1])
        if self._precision.variance is not None:
            reported = reported.where(~reported.isnan(), self._stated_variance(X[:, :-1]) * law)
        options = self.model_options(noise_scale=(law * reported.isnan()).unsqueeze(-1))
        return KrigingGP(X[:, :-1], y.unsqueeze(-1), reported.nan_to_num(0.0).unsqueeze(-1), **options)

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        model, first = self.current_model(history, memory), len(history.pending)
        while len(history.pending) < first + n and (run := self._next(model, history, memory)) is not None:
            history = self.with_pending(history, run)
        return history.pending[first:]

    def result(self, history: History, memory: Memory) -> Result:
        steps, sign = steps_by_point(history.X, self._precision.resumes), self._options.sign
        points = history.X.new_tensor(list(steps))
        model = self.model(history, memory)
        mean, variance = predicted(model, points)
        quantile = mean - sign * quantile_factor(self._options.beta) * variance.sqrt()
        best = int((sign * quantile).argmax())
        details = {"quantile": float(quantile[best]), "steps": round(list(steps.values())[best]), "points": len(steps)}
        others = acquisition.promising_points(
            model, self.setting.bounds, maximize=sign > 0, seed=derive(self.setting.seed, 3)
        )
        return optimum_result(model, sign, points[best], others, self.setting.params(points[best]), details)

    def _next(self, model: BeliefModel, history: History, memory: Memory) -> Tensor | None:
        resumes = self._precision.resumes
        left = int(history.left / self._precision.step_cost + 1e-9)
        if left < 1:
            return None
        steps = steps_by_point(torch.cat([history.X, history.pending]), resumes)
        busy, failed = (set(steps_by_point(runs, resumes)) for runs in (history.pending, history.failed))
        closed = failed | {point for point, count in steps.items() if count >= self._cap} | (busy if resumes else set())
        points = history.X.new_tensor(list(steps))
        gain = self._gain(model, history, points, list(steps.values()), left)
        point = self._still_open(gain, memory, busy, closed, points)
        if point is None:
            inputs_only = replace(history, pending=history.pending[:, :-1], left=math.inf)
            avoid = points.new_tensor(sorted(closed)).reshape(-1, self.setting.d)
            found = self.search(Criterion(gain, points), inputs_only, 1, avoid=avoid)
            if len(found) == 0:
                return None
            # The search all but never lands exactly on a point, so one this near is continued instead.
            side = self.setting.bounds.diff(dim=0)
            distance, nearest = ((points - found) / side).abs().amax(dim=-1).min(dim=0)
            if distance < _SAME_POINT and tuple(points[nearest].tolist()) not in closed:
                found = points[nearest].unsqueeze(0)
            point = tuple(found[0].tolist())
            if self._by_quantile and self._options.allocation == "online":
                others = [entry for entry in memory["open"] if tuple(entry[0]) != point]
                memory["open"] = [*others, [list(point), float(gain(found.unsqueeze(0)))]]
        done = steps.get(point, 0.0)
        return with_fidelity(points.new_tensor([point]), min(self._increment, left, self._cap - done) + done * resumes)

    def _still_open(
        self, gain: AcquisitionFunction, memory: Memory, busy: set[Point], closed: set[Point], like: Tensor
    ) -> Point | None:
        """An idle point whose EQI has not yet fallen to gamma times its first. Those whose has are forgotten."""
        for entry in list(memory.setdefault("open", [])):
            point, first = tuple(entry[0]), entry[1]
            if point in busy:
                continue
            if point not in closed and float(gain(like.new_tensor([[point]]))) > first + math.log(self._options.gamma):
                return point
            memory["open"].remove(entry)
        return None

    def _gain(self, model: Any, history: History, points: Tensor, steps: list[float], left: int) -> AcquisitionFunction:
        """EQI as if all that is left went to one point (section 5), or a baseline for one increment."""
        law, maximize = self._precision.relative_variance, self._options.sign > 0
        more = left if self._by_quantile else min(self._increment, left)
        fresh, per_step = law(min(more, self._cap)), self._step_variance(model, history)
        continued = points.new_tensor([continued_noise(law(t), law(min(t + more, max(self._cap, t)))) for t in steps])
        # A point at its cap cannot go on. The search avoids it, but passes over it and needs a finite value there.
        continued = continued.nan_to_num(posinf=law(1) / torch.finfo(points.dtype).eps)

        def noise(X: Tensor) -> Tensor:
            same, index = (X.unsqueeze(-2) == points).all(dim=-1).max(dim=-1)
            return per_step(X) * torch.where(same, continued[index], fresh)

        pending = history.pending[:, :-1] if len(history.pending) else None
        if self._by_quantile:
            return acquisition.ExpectedQuantileImprovement(
                model, noise, self._options.beta, maximize, X_pending=pending
            )
        if self._options.method == "aei":
            return acquisition.AugmentedExpectedImprovement(model, maximize, future_noise=noise, X_pending=pending)
        return acquisition.PlugInExpectedImprovement(model, maximize, X_pending=pending)

    def _step_variance(self, model: Any, history: History) -> Callable[[Tensor], Any]:
        """C as a function of the inputs: as stated, as inferred (eq. 8), or as the reported variances imply."""
        if self._precision.variance is not None:
            return self._stated_variance
        if model.noise_model.inferred:
            return model.belief().noise
        implied = (history.variance / self._law(history.X[:, -1])).nanmean()
        return lambda X: implied

    def _law(self, steps: Tensor) -> Tensor:
        return steps.new_tensor([self._precision.relative_variance(t) for t in steps.tolist()])

    def _stated_variance(self, X: Tensor) -> Any:
        variance = self._precision.variance
        if not callable(variance):
            return variance
        params = [self.setting.inputs.decode(x) for x in X.detach().reshape(-1, X.shape[-1])]
        return X.new_tensor([positive(variance(**p), f"The variance at {p}") for p in params]).view(X.shape[:-1])
