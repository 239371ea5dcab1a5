"""Where the optimum is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.improvement import quantile_factor
from mfbo.goals.base import Goal, Planner
from mfbo.goals.caution import cautious
from mfbo.goals.precision import PrecisionPlanner
from mfbo.goals.result import Result, optimum_result
from mfbo.goals.setting import History, Memory, Setting
from mfbo.goals.stages import spendable, staged_gain
from mfbo.kernels import AutoregressiveKernel
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.optim.climb import climb
from mfbo.optim.domain import Domain
from mfbo.space.checks import finite, one_of, whole
from mfbo.space.fidelity import Precision

_METHODS = (None, "entropy", "knowledge-gradient", "eqi", "aei", "ei")
_UNRELATED = 0.01  # A level is, if it accounts for less than this share of the spread of the target's runs.


class _Optimum(Goal):
    _sign: float

    def __init__(
        self,
        method: str | None = None,
        *,
        beta: float = 0.9,
        levels: Sequence[Any] | None = None,
        allocation: str = "online",
        gamma: float = 0.5,
        increment: int | None = None,
        initial_steps: int | None = None,
    ) -> None:
        one_of(method, _METHODS, "method")
        one_of(allocation, ("online", "constant"), "allocation")
        quantile_factor(beta)
        if not 0 < finite(gamma, "gamma") < 1:
            raise ValueError(f"gamma must be between 0 and 1; got {gamma!r}.")
        self.method, self.beta, self.levels = method, float(beta), None if levels is None else list(levels)
        self.allocation, self.gamma = allocation, float(gamma)
        self.increment = None if increment is None else whole(increment, "increment", 1)
        self.initial_steps = None if initial_steps is None else whole(initial_steps, "initial_steps", 1)

    def _planner(self, setting: Setting) -> Planner:
        return (PrecisionPlanner if isinstance(setting.fidelity, Precision) else OptimumPlanner)(setting, self)


class Minimize(_Optimum):
    """The lowest response at the target fidelity, and where it is.

    Args:
        method: "eqi", "entropy", "knowledge-gradient", "aei" or "ei", each per unit of cost. The default
            finds a peak with EQI, climbs the lesser ones in case they turn out better, and refines the best
            by entropy. For a noisy simulator it is the knowledge gradient, and with `Precision`, EQI.
        beta: The answer is the point whose quantile at this level is best. It is also EQI's.
        levels: The fidelity values allowed after the initial design. The default is all.
        allocation: With `Precision` and EQI, "constant" chooses a point afresh for each increment.
            "online" stays at a point until its EQI falls to `gamma` times what it was.
        increment: With `Precision`, the steps in each run. The default is 1/200 of the budget.
        initial_steps: Those in each initial run. By default these take a quarter of the budget.
    """

    _sign = -1.0


class Maximize(_Optimum):
    """The highest response at the target fidelity, and where it is. The arguments are those of `Minimize`."""

    _sign = 1.0


class OptimumPlanner(Planner):
    runs_per_input = 5

    def __init__(self, setting: Setting, goal: _Optimum) -> None:
        super().__init__(setting, goal.levels)
        self._goal, self._maximize = goal, goal._sign > 0

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        first = float(self._spendable(history, history.y.new_tensor(history.left)))
        if first == history.left:
            return super().choose(history, memory, n)
        runs = super().choose(replace(history, left=first), memory, n)
        if len(runs) == n:
            return runs
        return torch.cat([runs, super().choose(self.with_pending(history, runs), memory, n - len(runs))])

    def choose_for_each(self, model: BeliefModel, history: History, left: Tensor) -> tuple[Tensor, Tensor]:
        first = self._spendable(history, left)
        runs, found = super().choose_for_each(model, history, first)
        # With few integer values, every cheap run may have been made.
        if (stuck := ~found & (first < left)).any():
            return super().choose_for_each(model, history, left.where(stuck, first))
        return runs, found

    def gain(self, model: BeliefModel, history: History) -> tuple[AcquisitionFunction, Tensor]:
        return self.gain_for_each(model, history, history.y.new_tensor(history.left))

    def gain_for_each(self, model: BeliefModel, history: History, left: Tensor) -> tuple[AcquisitionFunction, Tensor]:
        setting, method, feasibility = self.setting, self._goal.method, self.feasibility(history)
        model = cautious(model, setting) if method is None else model
        points = self._promising(model, history, self.seed(history, 1))
        gain: AcquisitionFunction
        if method is None and not setting.noisy:
            gain, points = staged_gain(
                setting,
                model,
                history.X[..., : setting.d],
                left,
                points,
                maximize=self._maximize,
                beta=self._goal.beta,
                allowed=None if feasibility is None else feasibility.allowed,
                seed=self.seed(history, 2),
            )
        elif method == "entropy":
            gain = acquisition.MaxValueEntropySUR(model, points, self._maximize)
        elif method == "eqi":
            gain = acquisition.ExpectedQuantileImprovement(model, None, self._goal.beta, self._maximize)
        elif method == "aei":
            gain = acquisition.AugmentedExpectedImprovement(model, self._maximize)
        elif method == "ei":
            gain = acquisition.PlugInExpectedImprovement(model, self._maximize)
        else:
            gain = acquisition.KnowledgeGradientSUR(model, points, self._maximize, own_target=True, samples=16)
        return _sparing_unrelated_levels(gain, model), points[..., : setting.d]

    def result(self, history: History, memory: Memory) -> Result:
        setting, sign = self.setting, self._goal._sign
        best = self._best_point(cautious(self.surrogate.fitted(history, memory)[0], setting), history)
        mean, variance = predicted(self.model(history, memory), best.unsqueeze(0))
        made = (setting.at_target(history.X[:, : setting.d]) == history.X).all(dim=-1)
        row = torch.where(made, sign * history.y, -torch.inf).argmax()
        run = {"params": setting.params(history.X[row]), "value": float(history.y[row])} if made.any() else None
        return optimum_result(sign, float(mean), float(variance.sqrt()), setting.params(best), {"best_run": run})

    def _spendable(self, history: History, left: Tensor) -> Tensor:
        if self._goal.method is not None or self.levels is None or not self.setting.costs_known:
            return left
        return spendable(left, self.level_costs(history, self.levels))

    def _promising(self, model: BeliefModel, history: History, seed: int) -> Tensor:
        feasibility = self.feasibility(history)
        return acquisition.promising_points(
            model,
            self.setting.bounds,
            maximize=self._maximize,
            allowed=None if feasibility is None else feasibility.allowed,
            integer_dims=tuple(self.setting.inputs.integers),
            seed=seed,
        )

    def _best_point(self, model: BeliefModel, history: History) -> Tensor:
        """The best quantile at the target, outside the regions where runs fail.

        The best mean would be too bold: it is often where the model extrapolates.
        """
        setting, belief, feasibility = self.setting, model._belief(), self.feasibility(history)
        sign, factor = self._goal._sign, quantile_factor(self._goal.beta)
        pool = torch.cat(
            [self._promising(model, history, derive(setting.seed, 3)), setting.at_target(history.X[:, : setting.d])]
        )
        pool[:, : setting.d] = pool[:, : setting.d].clamp(*setting.inputs.bounds.to(pool))
        offset, unit = belief.project(pool[:1]).mean, 1e3 / model.scales.output_range

        def height(X: Tensor) -> Tensor:
            points = belief.project(X.squeeze(-2))
            return (sign * (points.mean - offset) - factor * points.variance.sqrt()) * unit

        def best(X: Tensor, count: int) -> Tensor:
            penalty = 0 if feasibility is None else 1e12 * ~feasibility.safe(X)
            return X[(height(X.unsqueeze(-2)) - penalty).topk(count).indices]

        starts = best(pool, 4)
        domain = Domain(setting.at_target(setting.inputs.bounds), None, -1, setting.inputs.integers)
        return best(torch.cat([starts, climb(height, starts, domain, 40, 1e-12)]), 1)[0]


def _sparing_unrelated_levels(gain: AcquisitionFunction, model: BeliefModel) -> AcquisitionFunction:
    """The gain, with an unrelated level as a last resort.

    Next to a well-known optimum, the last digits of the uncertainty can come from a level however
    little it matters, and a criterion would go on paying for them.
    """
    kernel = getattr(model, "covar_module", None)
    if not isinstance(kernel, AutoregressiveKernel) or kernel.rho_origin is not None:
        return gain
    X, y, levels = model._runs.X, model._runs.y.unsqueeze(-1), kernel.level_values
    own = X[..., -1:] == levels
    spread = y.where(own, -torch.inf).amax(dim=-2) - y.where(own, torch.inf).amin(dim=-2)
    reach = torch.nn.functional.pad(kernel.rho.detach().abs(), (0, 1), value=1.0).flip(-1).cumprod(dim=-1).flip(-1)
    unrelated = (own.sum(dim=-2) > 2) & (reach * spread < _UNRELATED * spread[..., -1:])
    if not unrelated.any():
        return gain

    def penalty(X: Tensor) -> Tensor:
        return 1 + 1e100 * ((X[..., -1:] == levels) & unrelated.unsqueeze(-2)).any(dim=-1).to(X)

    return acquisition.MaxRateSUR(gain, penalty)
