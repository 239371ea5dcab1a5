"""Monte Carlo effort: how many steps each run takes, and how noisy that leaves it."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from mfbo.checks import positive
from mfbo.models import KrigingGP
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
        if self._precision.resumes:
            latest = {tuple(X[i, :-1].tolist()): i for i in X[:, -1].argsort(stable=True).tolist()}
            X, y, reported = (t[sorted(latest.values())] for t in (X, y, reported))
        law = self._law(X[:, -1])
        if self._precision.variance is not None:
            reported = reported.where(~reported.isnan(), self._stated_variance(X[:, :-1]) * law)
        keywords = options(noise_scale=(law * reported.isnan()).unsqueeze(-1))
        return KrigingGP(X[:, :-1], y.unsqueeze(-1), reported.nan_to_num(0.0).unsqueeze(-1), **keywords)

    def left(self, history: History) -> int:
        """The steps that the budget still affords."""
        return int(history.left / self._precision.step_cost + 1e-9)

    def at_each_point(self, *runs: Tensor) -> dict[Point, float]:
        return steps_by_point(torch.cat(runs), self._precision.resumes)

    def closed(self, history: History) -> set[Point]:
        """The points that cannot have a further run now."""
        full = {point for point, count in self.at_each_point(history.X, history.pending).items() if count >= self._cap}
        busy = self.at_each_point(history.pending) if self._precision.resumes else ()
        return {*self.at_each_point(history.failed), *full, *busy}

    def future_noise(self, model: Any, history: History, more: int | None = None) -> Callable[[Tensor], Tensor]:
        """The noise variance of a run of `more` steps, by default an increment, as a function of its inputs."""
        law, steps = self._precision.relative_variance, self.at_each_point(history.X, history.pending)
        more = more or max(1, min(self.increment, self.left(history)))
        points = history.X.new_tensor(list(steps))
        fresh, per_step = law(min(more, self._cap)), self._step_variance(model, history)
        then = [continued_noise(law(t), law(min(t + more, max(self._cap, t)))) for t in steps.values()]
        # A point at its cap cannot go on. The search avoids it, but passes over it and needs a finite value there.
        continued = points.new_tensor(then).nan_to_num(posinf=law(1) / torch.finfo(points.dtype).eps)

        def noise(X: Tensor) -> Tensor:
            same, index = (X.unsqueeze(-2) == points).all(dim=-1).max(dim=-1)
            return per_step(X) * torch.where(same, continued[index], fresh)

        return noise

    def earlier_point(self, history: History, found: Tensor) -> Point:
        """The search all but never lands exactly on an earlier point, so one that is very near is continued instead."""
        points = found.new_tensor(list(self.at_each_point(history.X, history.pending)))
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
        implied = (history.variance / self._law(history.X[:, -1])).nanmean()
        return lambda X: implied

    def _law(self, steps: Tensor) -> Tensor:
        return steps.new_tensor([self._precision.relative_variance(t) for t in steps.tolist()])

    def _stated_variance(self, X: Tensor) -> Any:
        variance = self._precision.variance
        if not callable(variance):
            return variance
        params = [self._setting.inputs.decode(x) for x in X.detach().reshape(-1, X.shape[-1])]
        return X.new_tensor([positive(variance(**p), f"The variance at {p}") for p in params]).view(X.shape[:-1])
