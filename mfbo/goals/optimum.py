"""Where the optimum is."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo import acquisition
from mfbo.acquisition.improvement import ImprovementOnRuns, quantile_factor
from mfbo.acquisition.incumbent import IncumbentAcquisition
from mfbo.acquisition.rate import Guided
from mfbo.acquisition.targets import promising_in
from mfbo.checks import finite, one_of, positive, whole
from mfbo.fidelities import Precision
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.optima.answer import plain_optimum
from mfbo.goals.optima.limits import Tradeoff, checked_confidence
from mfbo.goals.optima.robust import Robust, has_statistics, robust_needs
from mfbo.goals.optima.robust_answer import robust_optimum
from mfbo.goals.optima.search import Improvement, allowed_runs
from mfbo.goals.scope import Needs, Scope
from mfbo.report.answers import BestPoint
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
        tolerance: float | None = None,
        distribution: Any = None,
        confidence: float | None = None,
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
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.distribution = distribution
        self.confidence = checked_confidence(confidence, self.subject_to)
        if self.subject_to and method is not None:
            raise ValueError(f"subject_to has a criterion of its own, so it takes no method; got {method!r}.")

    def needs(self, space: Space) -> Needs:
        return replace(self._question(space), tolerance=self.tolerance, confidence=self.confidence or Needs.confidence)

    def _question(self, space: Space) -> Needs:
        if has_statistics([self.output, *(self.subject_to or ())], space, self.distribution):
            if self.method is not None:
                raise ValueError(f"A statistic has a criterion of its own, so it takes no method; got {self.method!r}.")
            objectives = {self.output or space.outputs.named(None): self._sign}
            return robust_needs(space, objectives, self.subject_to or (), self.distribution)
        output, limits = space.outputs.scalar(self.output), space.outputs.limits(self.subject_to)
        if not isinstance(space.fidelity, Precision):
            if given := [name for name, default in _FOR_PRECISION.items() if getattr(self, name) != default]:
                warnings.warn(f"{given[0]} applies only to a study with Precision, so it is ignored.", stacklevel=2)
        elif self.method in ("entropy", "knowledge-gradient"):
            raise ValueError('With Precision, method must be "eqi", "aei" or "ei".')
        outputs = tuple(dict.fromkeys([output, *limits]))
        return Needs(outputs, {output: self._sign}, limits, limits, runs_per_input=5)

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        if scope.needs.aims:
            return Robust(model, scope, seed).gain()
        space, is_exact_default = scope.space, self.method is None and not scope.is_noisy
        has_a_region = is_exact_default and space.pool is None
        if has_a_region or scope.needs.limits:
            improvement = Improvement(Tradeoff(model, scope), seed)
            return improvement.near_or_far() if has_a_region else improvement.anywhere()
        (model,) = scope.members(model, *scope.needs.outputs)
        if scope.future_noise is not None:  # Monte Carlo runs go back to earlier points.
            starts = allowed_runs(scope)
        else:
            starts = promising_in(model, space, self._sign > 0, getattr(scope.failures, "allowed", None), seed)
        if is_exact_default:  # A pool's best row is there to be run.
            return Guided(_on_dear_runs(model, scope, self._sign > 0), starts)
        gain = self._criterion(model, scope, starts)
        if isinstance(gain, IncumbentAcquisition) and not space.contains(scope.runs.inputs).all():
            gain.keep_to(scope.contains, starts[..., :1, :])
        return Guided(gain, starts)

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> BestPoint:
        if scope.needs.aims:
            return robust_optimum(model, scope, seed)
        return plain_optimum(model, scope, quantile_factor(self.beta), seed)

    def _criterion(self, model: Model, scope: Scope, points: Tensor) -> AcquisitionFunction:
        name, maximize, targets = scope.needs.outputs[0], self._sign > 0, scope.space.targets
        default = "eqi" if scope.future_noise else "knowledge-gradient"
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
    """The goal of finding the lowest response at the target fidelity, and the inputs that give it.

    Args:
        method: The criterion, which is divided by the cost of a run: "eqi", "entropy", "knowledge-gradient", "aei" or
            "ei". The default is expected improvement, searched within a trust region for as long as that region
            promises enough, and the study ends with an expensive run. For a noisy simulator the default is the
            knowledge gradient, and with `Precision` it is expected quantile improvement (EQI).
        beta: The answer is the point whose posterior quantile at this level is best. EQI uses the same level.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        allocation: How EQI spends Monte Carlo steps with `Precision`. "constant" chooses a point afresh for each
            increment. "online" stays at a point until its EQI has fallen to `gamma` times its first value.
        gamma: The fraction, between 0 and 1, at which "online" allocation leaves a point.
        increment: With `Precision`, the number of steps in each run. The default is 1/200 of the budget.
        initial_steps: With `Precision`, the number of steps in each initial run. By default the initial runs take a
            quarter of the budget.
        output: The name of the output to optimise, if the study has several. It may also be a statistic, such as
            "mean(cost) + 2 * std(cost)".
        subject_to: Constraints such as "stress <= 200", each between an output and a number. They must hold at the
            target fidelity. A statistic may take the output's place, as in "P(stress > 200) <= 1e-4".
        tolerance: Stop early once the result's `details["may_improve_by"]`, a bound on how much better the true optimum
            may be, is at most this. It is in the output's units.
        distribution: For statistics, a dict from the names of the random inputs, or tuples of names, to their
            distributions.
        confidence: The probability with which all the constraints must hold at the answer. The default is 0.95.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
        >>> round(result.params["x"], 1)
        0.3
    """

    _sign = -1.0


class Maximize(Optimum):
    """The goal of finding the highest response at the target fidelity, and the inputs that give it.

    The arguments are those of `Minimize`.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Maximize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: 4 * x * (1 - x), progress=False)
        >>> round(result.params["x"], 1), round(result.value, 1)
        (0.5, 1.0)
    """

    _sign = 1.0


def _on_dear_runs(model: Model, scope: Scope, maximize: bool) -> AcquisitionFunction:
    runs, space = scope.runs, scope.space
    counts = scope.dear_runs & space.contains(runs.inputs) & runs.values[scope.needs.outputs[0]].isfinite()
    return ImprovementOnRuns(model, space.at_target(runs.inputs), counts, maximize, space.targets)
