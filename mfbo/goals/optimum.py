"""Where the optimum is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.improvement import ImprovementOnRuns, quantile_factor
from mfbo.acquisition.switch import Switch
from mfbo.checks import finite, one_of, whole
from mfbo.display import cell
from mfbo.goals.answer import optimum_result
from mfbo.goals.lesser_peaks import with_lesser_peaks
from mfbo.goals.precision import PrecisionOptions, PrecisionPlanner
from mfbo.goals.tradeoffs.constrained import ConstrainedPlanner
from mfbo.models.adapter import unchanging
from mfbo.models.base import BeliefModel
from mfbo.models.moments import leading_points, predicted
from mfbo.numerics.devices import on_device
from mfbo.numerics.random import derive
from mfbo.optim.climb import climb
from mfbo.optim.polish import polish
from mfbo.optim.search import Preference
from mfbo.planning.domains import answer_domain
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.lengthscales import with_capped_lengthscales
from mfbo.planning.pacing import ending_with_a_dear_run
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.space.outputs import checked_texts

_WORTH_SAYING = 0.005  # Of the output's range.
_CONTENDERS = 512  # Of the runs, for the answer.
_METHODS = (None, "entropy", "knowledge-gradient", "eqi", "aei", "ei")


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
        output: str | None = None,
        subject_to: Sequence[str] | None = None,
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
        self.output = output
        self.subject_to = checked_texts(subject_to)
        if self.subject_to and method is not None:
            raise ValueError(f"subject_to has a criterion of its own, so it takes no method; got {method!r}.")

    def planner(self, setting: Setting) -> Planner:
        output, limits = setting.outputs.scalar(self.output), setting.outputs.limits(self.subject_to)
        if limits:
            return ConstrainedPlanner(setting, output, self._sign, limits, self.beta, self.levels)
        setting = setting.about(output)
        if setting.fidelity.counts_steps:
            options = {name: getattr(self, name) for name in PrecisionOptions._fields[1:]}
            return PrecisionPlanner(setting, PrecisionOptions(self._sign, **options))
        return OptimumPlanner(setting, self._sign, self.method, self.beta, self.levels)


class Minimize(_Optimum):
    """The lowest response at the target fidelity, and where it is.

    Args:
        method: "eqi", "entropy", "knowledge-gradient", "aei" or "ei", each per unit of cost. The default
            is "entropy", and also climbs lesser peaks in case they turn out better.
            For a noisy simulator it is the knowledge gradient, and with `Precision`, EQI.
        beta: The answer is the point whose quantile at this level is best. It is also EQI's.
        levels: The fidelity values allowed after the initial design. The default is all.
        allocation: With `Precision` and EQI, "constant" chooses a point afresh for each increment.
            "online" stays at a point until its EQI falls to `gamma` times what it was.
        increment: With `Precision`, the steps in each run. The default is 1/200 of the budget.
        initial_steps: Those in each initial run. By default these take a quarter of the budget.
        output: The one to optimise, if the study has several.
        subject_to: Inequalities such as "stress <= 200", each between an output and a number. They must hold
            at the target fidelity.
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
        self._method = method or ("knowledge-gradient" if setting.noisy else "entropy")
        self._beta = beta
        self._is_default = method is None

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        setting = self.setting
        points = self.promising(model, history, self._maximize, self.seed(history, 1))
        usual = Criterion(self._gain(model, points), points[..., : setting.d])
        if setting.noisy or not self._is_default:
            return usual
        if setting.pool is not None:
            # The best row is there to be run, so only runs at the dearest level set the mark to beat.
            dearest_level = self.dearest_level if setting.fidelity.has_levels else None
            return usual._replace(gain=ImprovementOnRuns(model, dearest_level, self._maximize, self.may_be_run))
        # The last dear run has no later one to inform, so it goes where the cheap ones suggest that the optimum is.
        dearest = self.dearest(history)
        left = history.y.new_tensor(history.left)
        is_last = (dearest <= left) & (left < dearest + setting.cheapest)
        if dearest and is_last.any():
            check = ImprovementOnRuns(model, self.dearest_level, self._maximize, self.may_be_run)
            usual = usual._replace(gain=check if is_last.all() else Switch({0: usual.gain, 1: check}, is_last.long()))
        if not setting.is_a_box:
            return usual
        failures = self.failures(history)
        allowed = None if failures is None else failures.allowed
        seed = self.seed(history, 2)
        return with_lesser_peaks(
            usual, self.setting, model, history, maximize=self._maximize, allowed=allowed, seed=seed
        )

    def preferences(self, history: History, memory: Memory) -> list[Preference]:
        dearest = self.dearest(history)
        return (
            [ending_with_a_dear_run(self.costs(history).expected, self.setting.cheapest, dearest)]
            if self._is_default and dearest
            else []
        )

    def decisive_rows(self, history: History) -> list[int]:
        """The best run at the target."""
        row = self._best_row(history, [])
        return [] if row is None else [row]

    def result(self, history: History, memory: Memory) -> Result:
        setting = self.setting
        fitted = with_capped_lengthscales(self.surrogate.fitted(history, memory)[0], setting)
        with unchanging(fitted):
            others = self.promising(fitted, history, self._maximize, derive(setting.seed, 3))
            best = self._best_point(fitted, history, others)
        model = self.model(history, memory)
        details = {"best_run": self._best_run(history, fitted.wild_runs)}
        result = optimum_result(setting, model, self._sign, best, others, details)
        return replace(result, warnings=self._closed_off(fitted, history, best))

    def _closed_off(self, model: BeliefModel, history: History, best: Tensor) -> list[str]:
        """A warning if the model expects a better point where runs fail."""
        if (failures := self.failures(history)) is None:
            return []
        point = self.promising(model, history, self._maximize, derive(self.setting.seed, 3), anywhere=True)[0]
        here, there = predicted(model, torch.stack([best, point]))[0]
        if failures.safe(point) or self._sign * (there - here) < _WORTH_SAYING * float(model.scales.output_range):
            return []
        where = ", ".join(f"{name}={cell(x)}" for name, x in self.setting.params(point).items())
        return [
            f"Failed runs keep the study from {where}, which looks better: about "
            f"{float(model.warp.inverse(there)):.4g}. "
            "If the failures may have passed, retry them."
        ]

    def _best_run(self, history: History, wild_rows: list[int]) -> dict[str, Any] | None:
        row = self._best_row(history, wild_rows)
        return None if row is None else {"params": self.setting.params(history.X[row]), "value": float(history.y[row])}

    def _best_row(self, history: History, left_out: list[int]) -> int | None:
        """Among the finished runs at the target, if there is any."""
        made = self.at_target(history) & self.may_be_run(history.X)
        made[left_out] = False
        return int(torch.where(made, self._sign * history.y, -torch.inf).argmax()) if made.any() else None

    def _gain(self, model: BeliefModel, points: Tensor) -> AcquisitionFunction:
        if self._method == "entropy":
            return acquisition.MaxValueEntropySUR(model, points, self._maximize)
        if self._method == "eqi":
            return acquisition.ExpectedQuantileImprovement(model, None, self._beta, self._maximize)
        if self._method == "aei":
            return acquisition.AugmentedExpectedImprovement(model, self._maximize)
        if self._method == "ei":
            return acquisition.PlugInExpectedImprovement(model, self._maximize)
        return acquisition.KnowledgeGradientSUR(model, points, self._maximize, own_target=True, samples=16)

    def _best_point(self, model: BeliefModel, history: History, promising: Tensor) -> Tensor:
        """The best quantile at the target, outside the regions where runs fail.

        The best mean would be too bold: it is often where the model extrapolates.
        """
        setting, belief, failures = self.setting, model.belief(), self.failures(history)
        sign, factor = self._sign, quantile_factor(self._beta)
        design = setting.at_target(history.X[self.may_be_run(history.X), : setting.d])
        pool = torch.cat([promising, leading_points(model, design, _CONTENDERS, sign)])
        offset, unit = belief.project(pool[:1].to(setting.device)).mean, 1e3 / model.scales.output_range

        def quantile(X: Tensor) -> Tensor:
            points = belief.project(X.squeeze(-2))
            return (sign * (points.mean - offset) - factor * points.variance.sqrt()) * unit

        height = on_device(quantile, setting.device)

        def best(X: Tensor, count: int) -> Tensor:
            ranked = X[height(X.unsqueeze(-2)).topk(min(count, len(X)) if failures is None else len(X)).indices]
            if failures is not None:
                ranked = ranked[failures.safe(ranked).int().argsort(descending=True, stable=True)]
            return ranked[:count]

        starts, domain = best(pool, 4), answer_domain(setting)
        if setting.pool is not None:
            return starts[0]
        if setting.region is None:
            return best(torch.cat([starts, climb(height, starts, domain, 40, 1e-8)]), 1)[0]
        moved = [polish(lambda X: height(X.unsqueeze(-2)).unsqueeze(-1) / 1e3, start, domain) for start in starts[:2]]
        return best(torch.cat([starts, torch.stack(moved)]), 1)[0]
