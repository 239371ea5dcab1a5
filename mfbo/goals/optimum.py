"""Where the optimum is."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.improvement import quantile_factor
from mfbo.checks import finite, one_of, whole
from mfbo.goals.precision import PrecisionOptions, PrecisionPlanner
from mfbo.goals.stages import spendable, staged_gain
from mfbo.kernels import AutoregressiveKernel
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.optim.climb import climb
from mfbo.optim.domain import Domain
from mfbo.optim.search import Preference
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.lengthscales import with_capped_lengthscales
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result, optimum_result
from mfbo.planning.setting import Setting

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
        self.method = method
        self.beta = float(beta)
        self.levels = None if levels is None else list(levels)
        self.allocation = allocation
        self.gamma = float(gamma)
        self.increment = None if increment is None else whole(increment, "increment", 1)
        self.initial_steps = None if initial_steps is None else whole(initial_steps, "initial_steps", 1)

    def planner(self, setting: Setting) -> Planner:
        if setting.fidelity.counts_steps:
            options = {name: getattr(self, name) for name in PrecisionOptions._fields[1:]}
            return PrecisionPlanner(setting, PrecisionOptions(self._sign, **options))
        return OptimumPlanner(setting, self._sign, self.method, self.beta, self.levels)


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

    def __init__(
        self, setting: Setting, sign: float, method: str | None, beta: float, levels: Sequence[Any] | None
    ) -> None:
        super().__init__(setting, levels)
        self._sign = sign
        self._maximize = sign > 0
        self._method = method
        self._beta = beta

    def criterion(self, model: BeliefModel, history: History) -> Criterion:
        setting, method, failures = self.setting, self._method, self.failures(history)
        model = with_capped_lengthscales(model, setting) if method is None else model
        left = self._spendable(history, history.y.new_tensor(history.left))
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
                beta=self._beta,
                allowed=None if failures is None else failures.allowed,
                seed=self.seed(history, 2),
            )
        elif method == "entropy":
            gain = acquisition.MaxValueEntropySUR(model, points, self._maximize)
        elif method == "eqi":
            gain = acquisition.ExpectedQuantileImprovement(model, None, self._beta, self._maximize)
        elif method == "aei":
            gain = acquisition.AugmentedExpectedImprovement(model, self._maximize)
        elif method == "ei":
            gain = acquisition.PlugInExpectedImprovement(model, self._maximize)
        else:
            gain = acquisition.KnowledgeGradientSUR(model, points, self._maximize, own_target=True, samples=16)
        preferences = _related_levels(model)
        if (left < history.y.new_tensor(history.left)).any():
            preferences.append(lambda X, left: self.costs(history).ceiling(X) <= self._spendable(history, left))
        return Criterion(gain, points[..., : setting.d], preferences)

    def result(self, history: History, memory: Memory) -> Result:
        setting, sign = self.setting, self._sign
        best = self._best_point(with_capped_lengthscales(self.surrogate.fitted(history, memory)[0], setting), history)
        mean, variance = predicted(self.model(history, memory), best.unsqueeze(0))
        made = (setting.at_target(history.X[:, : setting.d]) == history.X).all(dim=-1)
        row = torch.where(made, sign * history.y, -torch.inf).argmax()
        run = {"params": setting.params(history.X[row]), "value": float(history.y[row])} if made.any() else None
        return optimum_result(sign, float(mean), float(variance.sqrt()), setting.params(best), {"best_run": run})

    def _spendable(self, history: History, left: Tensor) -> Tensor:
        if self._method is not None or self.levels is None or not self.setting.fidelity.costs_known:
            return left
        return spendable(left, self.level_costs(history, self.levels))

    def _promising(self, model: BeliefModel, history: History, seed: int) -> Tensor:
        failures = self.failures(history)
        return acquisition.promising_points(
            model,
            self.setting.bounds,
            maximize=self._maximize,
            allowed=None if failures is None else failures.allowed,
            integer_dims=tuple(self.setting.inputs.integers),
            seed=seed,
        )

    def _best_point(self, model: BeliefModel, history: History) -> Tensor:
        """The best quantile at the target, outside the regions where runs fail.

        The best mean would be too bold: it is often where the model extrapolates.
        """
        setting, belief, failures = self.setting, model.belief(), self.failures(history)
        sign, factor = self._sign, quantile_factor(self._beta)
        pool = torch.cat(
            [self._promising(model, history, derive(setting.seed, 3)), setting.at_target(history.X[:, : setting.d])]
        )
        pool[:, : setting.d] = pool[:, : setting.d].clamp(*setting.inputs.bounds.to(pool))
        offset, unit = belief.project(pool[:1]).mean, 1e3 / model.scales.output_range

        def height(X: Tensor) -> Tensor:
            points = belief.project(X.squeeze(-2))
            return (sign * (points.mean - offset) - factor * points.variance.sqrt()) * unit

        def best(X: Tensor, count: int) -> Tensor:
            ranked = X[height(X.unsqueeze(-2)).topk(count if failures is None else len(X)).indices]
            if failures is not None:
                ranked = ranked[failures.safe(ranked).int().argsort(descending=True, stable=True)]
            return ranked[:count]

        starts = best(pool, 4)
        domain = Domain(setting.at_target(setting.inputs.bounds), None, -1, setting.inputs.integers)
        return best(torch.cat([starts, climb(height, starts, domain, 40, 1e-12)]), 1)[0]


def _related_levels(model: BeliefModel) -> list[Preference]:
    """A preference for the levels that are related to the target, if any is not.

    Next to a well-known optimum, the last digits of the uncertainty can come from a level however
    little it matters, and a criterion would go on paying for them.
    """
    kernel = getattr(model, "covar_module", None)
    if not isinstance(kernel, AutoregressiveKernel) or kernel.rho_origin is not None:
        return []
    X, y, levels = model.runs.X, model.runs.y.unsqueeze(-1), kernel.level_values
    own = X[..., -1:] == levels
    spread = y.where(own, -torch.inf).amax(dim=-2) - y.where(own, torch.inf).amin(dim=-2)
    reach = torch.nn.functional.pad(kernel.rho.detach().abs(), (0, 1), value=1.0).flip(-1).cumprod(dim=-1).flip(-1)
    unrelated = (own.sum(dim=-2) > 2) & (reach * spread < _UNRELATED * spread[..., -1:])
    if not unrelated.any():
        return []
    return [lambda X, _: ~((X[..., -1:] == levels) & unrelated).any(dim=-1)]
