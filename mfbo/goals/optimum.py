"""Where the optimum is."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.guided import Guided
from mfbo.acquisition.improvement import ImprovementOnRuns, quantile_factor
from mfbo.acquisition.incumbent import IncumbentAcquisition
from mfbo.acquisition.rate import FromTheCpu
from mfbo.acquisition.switch import switched
from mfbo.acquisition.targets import promising_in
from mfbo.checks import finite, one_of, whole
from mfbo.fidelities import Precision
from mfbo.goals.answer import optimum_result
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.limits import Tradeoff, leaders
from mfbo.goals.result import Result
from mfbo.goals.scope import Needs, Scope
from mfbo.space.columns import with_fidelity
from mfbo.space.outputs import checked_texts
from mfbo.space.space import Space

_METHODS = (None, "entropy", "knowledge-gradient", "eqi", "aei", "ei")
_FOR_PRECISION = {"allocation": "online", "gamma": 0.5, "increment": None, "initial_steps": None}


class Optimum(ScopedGoal):
    """What `Minimize` and `Maximize` share."""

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

    def needs(self, space: Space) -> Needs:
        output, limits = space.outputs.scalar(self.output), space.outputs.limits(self.subject_to)
        if not isinstance(space.fidelity, Precision):
            if given := [name for name, default in _FOR_PRECISION.items() if getattr(self, name) != default]:
                warnings.warn(f"{given[0]} applies only to a study with Precision, so it is ignored.", stacklevel=2)
        elif self.method in ("entropy", "knowledge-gradient"):
            raise ValueError('With Precision, method must be "eqi", "aei" or "ei".')
        outputs = tuple(dict.fromkeys([output, *limits]))
        return Needs(outputs, {output: self._sign}, limits, limits, runs_per_input=5)

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        if scope.needs.limits:
            return _under_limits(Tradeoff(model, scope), seed)
        (model,), space = scope.members(model, *scope.needs.outputs), scope.space
        if scope.future_noise is not None:  # Monte Carlo runs go back to earlier points.
            starts = _allowed_runs(scope)
        else:
            starts = promising_in(model, space, self._sign > 0, getattr(scope.failures, "allowed", None), seed)
        gain = self._criterion(model, scope, starts)
        if isinstance(gain, IncumbentAcquisition) and not space.contains(scope.runs.inputs).all():
            gain.keep_to(scope.contains, starts[..., :1, :])
        if self.method is not None or scope.is_noisy:
            return Guided(gain, starts)
        # A pool's best row is there to be run, and a last dear run has no later one to inform.
        is_check = _is_check(scope) | (space.pool is not None)
        if is_check.any():
            gain = switched(is_check, _on_dear_runs(model, scope, self._sign > 0), gain)
        return Guided(gain, starts)

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        return optimum_result(model, scope, quantile_factor(self.beta), seed)

    def _criterion(self, model: Model, scope: Scope, points: Tensor) -> AcquisitionFunction:
        name, maximize, targets = scope.needs.outputs[0], self._sign > 0, scope.space.targets
        default = "eqi" if scope.future_noise else "knowledge-gradient" if scope.is_noisy else "entropy"
        match self.method or default:
            case "entropy":
                return acquisition.MaxValueEntropySUR(model, points, maximize, target_fidelities=targets)
            case "eqi":  # As if all the steps that are left went to one point (Picheny et al., section 5).
                noise = scope.noise_of(name, all_that_is_left=True)
                return acquisition.ExpectedQuantileImprovement(model, noise, self.beta, maximize, targets)
            case "aei":
                return acquisition.AugmentedExpectedImprovement(
                    model, maximize, future_noise=scope.noise_of(name), target_fidelities=targets
                )
            case "ei":
                return acquisition.PlugInExpectedImprovement(model, maximize, target_fidelities=targets)
        return acquisition.KnowledgeGradientSUR(
            model, points, maximize, own_target=True, target_fidelities=targets, samples=16
        )


class Minimize(Optimum):
    """The lowest response at the target fidelity, and where it is.

    Args:
        method: "eqi", "entropy", "knowledge-gradient", "aei" or "ei", each per unit of cost. The default
            is "entropy", and ends with a dear run that checks what the cheap ones suggest.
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


class Maximize(Optimum):
    """The highest response at the target fidelity, and where it is. The arguments are those of `Minimize`."""

    _sign = 1.0


def _is_check(scope: Scope) -> Tensor:
    """For each model of a batch, whether a run at the dearest level should check what only cheap ones vouch for."""
    if scope.closing is None:
        return torch.zeros(scope.runs.inputs.shape[:-2], dtype=torch.bool, device="cpu")
    return scope.closing.is_last | (scope.space.pool is not None)


def _allowed_runs(scope: Scope, at_target: bool = True) -> Tensor:
    """The runs whose inputs may be run again, as a model's points. If there is none, any point stands in."""
    space, runs = scope.space, scope.runs
    X = space.at_target(runs.inputs) if at_target or scope.closing is None else with_fidelity(runs.inputs, runs.codes)
    if (inside := space.contains(runs.inputs)).all():
        return X
    return X[inside] if inside.any() else space.at_target(space.sample(1, 0))


def _on_dear_runs(model: Model, scope: Scope, maximize: bool) -> AcquisitionFunction:
    runs, space = scope.runs, scope.space
    counts = space.contains(runs.inputs) & runs.values[scope.needs.outputs[0]].isfinite()
    counts &= runs.at_target if scope.closing is None else runs.codes == scope.closing.level
    return ImprovementOnRuns(model, space.at_target(runs.inputs), counts, maximize, space.targets)


def _under_limits(tradeoff: Tradeoff, seed: int) -> Guided:
    """Constrained improvement, and the inputs where it is largest at the dearest level."""
    scope, space, is_check = tradeoff.scope, tradeoff.scope.space, _is_check(tradeoff.scope)
    level = 0.0 if scope.closing is None else scope.closing.level

    def improvement(checks: bool) -> AcquisitionFunction:
        return acquisition.ConstrainedImprovement(
            tradeoff.model,
            tradeoff.constraints,
            maximize=bool(tradeoff.signs > 0),
            X_baseline=_allowed_runs(scope, at_target=False),
            target_fidelities=space.targets,
            check_at={-1: level} if checks else None,
            future_noise=scope.noises_of(tradeoff.names),
        )

    gain = switched(is_check, improvement(True), improvement(False)) if is_check.any() else improvement(False)

    @torch.no_grad()
    def worth(inputs: Tensor) -> Tensor:
        X = space.at_target(inputs)
        X = with_fidelity(inputs, level).where(is_check[..., None, None], X) if is_check.any() else X
        return FromTheCpu(gain)(X.movedim(-2, 0).unsqueeze(-2)).movedim(0, -1)

    return Guided(gain, space.at_target(leaders(worth, space, scope.runs.inputs, (0.1, 0.01), 16, seed)))
