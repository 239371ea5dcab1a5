"""Monte Carlo effort: how many steps each run takes, and how noisy that leaves it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.checks import known_name
from mfbo.fidelities.precision import Point, Precision
from mfbo.goals.scope import Needs
from mfbo.models.adapter import belief_of, device_of
from mfbo.models.base import BeliefModel
from mfbo.models.distribution import noise_in_output_units
from mfbo.planning.history import History
from mfbo.planning.initial import InitialDesign
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity

_SAME_POINT = 0.005  # Of the box.


def continued_noise(now: float, then: float) -> float:
    """The variance of a new run that is worth as much as going on from variance `now` to `then` (eq. 18)."""
    return now * then / (now - then) if now > then else math.inf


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
        for name in self._precision.variance if isinstance(self._precision.variance, dict) else ():
            known_name(name, setting.outputs.names, "one of the outputs")

    def initial(self) -> InitialDesign:
        d, each = self._setting.d, self._initial_steps
        affordable = self._total / (each or 1)
        wanted = max(affordable / 4, min(d + 2, affordable / 2))
        sizes = self._setting.initial or [int(max(2, min(10 * d, wanted)))]
        steps = min(each or max(1, int(self._total / 4 / max(sizes[0], 1))), self._cap)
        return InitialDesign(self._setting, Needs(()), sizes=sizes, codes=[float(steps)])

    def variances(self, history: History, outputs: Sequence[str], reported: Tensor) -> Tensor:
        """The finished runs' `n x m` variances, with the stated ones where none was reported."""
        inputs, law = history.X[..., :-1], self._precision.relative_variances(history.X[..., -1])
        stated = [self._precision.stated_variance(name, self._setting.inputs) for name in outputs]
        columns = [law * (math.nan if variance is None else variance(inputs)) for variance in stated]
        return reported.where(~reported.isnan(), torch.stack(columns, dim=-1))

    def left(self, history: History) -> int:
        """The steps that the budget still affords."""
        return int(history.left / self._precision.step_cost + 1e-9)

    def at_each_point(self, *runs: Tensor) -> dict[Point, float]:
        return self._precision.steps_by_point(*runs)

    def closed(self, history: History) -> set[Point]:
        """The points that cannot have a further run now."""
        capped = self.at_each_point(history.X, history.pending) if self._cap < math.inf else {}
        full = {point for point, count in capped.items() if count >= self._cap}
        if self._precision.resumes:  # It cannot go on from a run that is under way, or from an added one.
            own, longest = self.at_each_point(history.own_runs), self.at_each_point(history.X, history.pending)
            full |= {point for point, count in longest.items() if count != own.get(point)}
        return {*self.at_each_point(history.failed), *full}

    def future_noise(
        self, model: Model, output: str, history: History, all_that_is_left: bool
    ) -> Callable[[Tensor], Tensor]:
        """The noise variance of a run of one increment, or of all the steps left, as a function of its inputs."""
        points, continued, fresh = (t.to(device_of(model)) for t in self._next_variances(history, all_that_is_left))
        per_step = self._step_variance(model, output, history)

        def noise(X: Tensor) -> Tensor:
            same, index = (X.unsqueeze(-2) == points).all(dim=-1).max(dim=-1)
            return per_step(X) * torch.where(same, continued[index], fresh)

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

    def _step_variance(self, model: Model, output: str, history: History) -> Callable[[Tensor], Tensor | float]:
        """C as a function of the inputs: as stated, as inferred (eq. 8), or as the reported variances imply."""
        if stated := self._precision.stated_variance(output, self._setting.inputs):
            return stated
        if isinstance(model, BeliefModel) and model.noise_model.inferred:
            return partial(noise_in_output_units, model.belief(), model.warp)
        own = history.of(output)
        law = self._precision.relative_variances(own.X[..., -1])
        if own.variance.isnan().all():  # Another library's model has inferred one variance for all the runs.
            return lambda X: belief_of(model).noise(X) / float(law.mean())
        implied = float((own.variance[..., 0] / law).nanmean())
        return lambda X: implied
