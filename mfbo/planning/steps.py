"""Monte Carlo effort: how many steps each run takes, and how noisy that leaves it."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from mfbo.checks import positive
from mfbo.gp.runs import ABSENT, Runs
from mfbo.models import KrigingGP
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.normal import TINY
from mfbo.planning.costs import Costs
from mfbo.planning.history import History
from mfbo.planning.initial import InitialDesign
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


def _one_row_a_point(runs: Runs, resumed_steps: Tensor | None) -> Runs:
    """A batch's runs, merged within each repetition. A model can merge only the rows that are replicates in all.

    Args:
        resumed_steps: Each run's total, if a longer run replaces the shorter ones.
    """
    labels = torch.tensor([_numbered(points) for points in runs.X.tolist()])

    def at_each_point(values: Tensor, reduce: str = "sum") -> Tensor:
        return values.new_zeros(len(labels), int(labels.max()) + 1).scatter_reduce(-1, labels, values, reduce)

    if resumed_steps is None:
        weights = runs.known.clamp_min(TINY**0.5).reciprocal()
    else:
        weights = (resumed_steps == at_each_point(resumed_steps, "amax").gather(-1, labels)).double()
    total = at_each_point(weights)
    weights = weights / total.gather(-1, labels)
    known, share = (at_each_point(weights.square() * variance) for variance in runs[2:])
    last = at_each_point(torch.arange(labels.shape[-1]).expand_as(labels), "amax")
    return Runs(take_rows(runs.X, last), at_each_point(weights * runs.y), known.where(total > 0, ABSENT), share)


def _numbered(points: list[list[float]]) -> list[int]:
    numbers: dict[Point, int] = {}
    return [numbers.setdefault(tuple(point), len(numbers)) for point in points]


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


class Steps:
    """What every goal does with a `Precision`.

    Args:
        increment: The steps in each run. The default makes the budget into so many `runs`.
        initial_steps: Those in each initial run. By default these take a quarter of the budget.
    """

    def __init__(
        self, setting: Setting, runs: int, increment: int | None = None, initial_steps: int | None = None
    ) -> None:
        self._setting = setting
        self._precision = cast(Precision, setting.fidelity)
        self._cap = self._precision.max_steps or math.inf
        self._total = setting.design_budget / self._precision.step_cost
        self._initial_steps = initial_steps
        self.increment = increment or max(1, int(self._total / runs))

    def initial(self) -> InitialDesign:
        d, each = self._setting.d, self._initial_steps
        affordable = self._total / (each or 1)
        wanted = max(affordable / 4, min(d + 2, affordable / 2))
        sizes = self._setting.initial or [int(max(2, min(10 * d, wanted)))]
        steps = min(each or max(1, int(self._total / 4 / max(sizes[0], 1))), self._cap)
        return InitialDesign(self._setting, 0, sizes=sizes, codes=[float(steps)])

    def costs(self, history: History) -> Costs:
        if self._precision.resumes:
            return _ResumedCosts(self._setting, history, self._precision.step_cost)
        return Costs(self._setting)

    def model(self, history: History, options: Callable[..., dict[str, Any]]) -> KrigingGP:
        """Not yet fitted. `options` gives the constructor's keywords, from this model's own."""
        X, y, reported = history.X, history.y, history.variance
        if self._precision.resumes and not history.is_batch:
            latest = {tuple(X[i, :-1].tolist()): i for i in X[:, -1].argsort(stable=True).tolist()}
            X, y, reported = (t[sorted(latest.values())] for t in (X, y, reported))
        law = self._law(X[..., -1])
        if self._precision.variance is not None:
            reported = reported.where(~reported.isnan(), self._stated_variance(X[..., :-1]) * law)
        runs = Runs(X[..., :-1], y, reported.nan_to_num(0.0), law * reported.isnan())
        # Unknown noise is learned from the scatter of replicates, so those must stay apart.
        if history.is_batch and (self._precision.resumes or not runs.share.any()):
            runs = _one_row_a_point(runs, X[..., -1] if self._precision.resumes else None)
        Y, known, share = (column.unsqueeze(-1) for column in runs[1:])
        return KrigingGP(runs.X, Y, known, **options(noise_scale=share))

    def left(self, history: History) -> int:
        """The steps that the budget still affords."""
        return int(history.left / self._precision.step_cost + 1e-9)

    def at_each_point(self, *runs: Tensor) -> dict[Point, float]:
        return steps_by_point(torch.cat(runs), self._precision.resumes)

    def closed(self, history: History) -> set[Point]:
        """The points that cannot have a further run now."""
        capped = self.at_each_point(history.X, history.pending) if self._cap < math.inf else {}
        full = {point for point, count in capped.items() if count >= self._cap}
        busy = self.at_each_point(history.pending) if self._precision.resumes else ()
        return {*self.at_each_point(history.failed), *full, *busy}

    def future_noise(self, model: Any, history: History, all_that_is_left: bool = False) -> Callable[[Tensor], Tensor]:
        """The noise variance of a run of one increment, or of all the steps left, as a function of its inputs."""
        each = [self._next_variances(own, all_that_is_left) for own in history.each()]
        points, continued, fresh = (
            history.joined(parts, math.nan).to(model.bounds) for parts in zip(*each, strict=True)
        )
        per_step = self._step_variance(model, history)

        def noise(X: Tensor) -> Tensor:
            same, index = (X.unsqueeze(-2) == points.unsqueeze(-3)).all(dim=-1).max(dim=-1)
            return per_step(X) * torch.where(same, continued.expand(*index.shape[:-1], -1).gather(-1, index), fresh)

        return noise

    def _next_variances(self, history: History, all_that_is_left: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The points so far, the relative variance of going on at each, and that of a run at a new one."""
        law, steps = self._precision.relative_variance, self.at_each_point(history.X, history.pending)
        more = max(1, self.left(history) if all_that_is_left else min(self.increment, self.left(history)))
        then = {t: continued_noise(law(t), law(min(t + more, max(self._cap, t)))) for t in set(steps.values())}
        points = history.X.new_tensor(list(steps))
        # A point at its cap cannot go on. The search avoids it, but passes over it and needs a finite value there.
        continued = points.new_tensor([then[t] for t in steps.values()])
        continued = continued.nan_to_num(posinf=law(1) / torch.finfo(points.dtype).eps)
        return points, continued, points.new_tensor([law(min(more, self._cap))])

    def earlier_point(self, history: History, found: Tensor) -> Point:
        """The search all but never lands exactly on an earlier point, so one that is very near is continued instead."""
        points = torch.cat([history.X, history.pending])[:, :-1]
        distance, nearest = ((points - found) / self._setting.inputs.side.to(found)).abs().amax(dim=-1).min(dim=0)
        earlier = tuple(points[nearest].tolist())
        return (
            earlier
            if distance < _SAME_POINT
            and self._setting.pool is None
            and self._setting.contains(points[nearest])
            and earlier not in self.closed(history)
            else tuple(found.tolist())
        )

    def run_at(self, point: Point, history: History) -> Tensor:
        """One more increment there, as a `1 x (d + 1)` run."""
        done = self.at_each_point(history.X, history.pending).get(point, 0.0)
        more = min(self.increment, self.left(history), self._cap - done)
        return with_fidelity(history.X.new_tensor([point]), more + done * self._precision.resumes)

    def _step_variance(self, model: Any, history: History) -> Callable[[Tensor], Any]:
        """C as a function of the inputs: as stated, as inferred (eq. 8), or as the reported variances imply."""
        if self._precision.variance is not None:
            return self._stated_variance
        if model.noise_model.inferred:
            return model.belief().noise
        implied = float((history.variance / self._law(history.X[..., -1])).nanmean())
        return lambda X: implied

    def _law(self, steps: Tensor) -> Tensor:
        distinct, position = steps.unique(return_inverse=True)
        return steps.new_tensor([self._precision.relative_variance(t) for t in distinct.tolist()])[position]

    def _stated_variance(self, X: Tensor) -> Any:
        variance = self._precision.variance
        if not callable(variance):
            return variance
        params = [self._setting.inputs.decode(x) for x in X.detach().reshape(-1, X.shape[-1]).cpu()]
        return X.new_tensor([positive(variance(**p), f"The variance at {p}") for p in params]).view(X.shape[:-1])
