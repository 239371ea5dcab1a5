"""How far a study's target may be from the exact solution, and whether that could change its answer."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.fidelities.levelled import LevelledFidelity
from mfbo.goals import Accuracy, Exceedance
from mfbo.goals.optima.limits import place
from mfbo.goals.result import Result
from mfbo.goals.scope import Scope
from mfbo.models import AdditiveFidelityGP
from mfbo.models.base import BeliefModel
from mfbo.models.convergent.combined import CombinedGP
from mfbo.models.moments import estimate, mixture_moments
from mfbo.numerics.random import derive
from mfbo.planning.situation import Situation
from mfbo.space.columns import with_fidelity

_POINTS = 128
# A change by a smaller share of the output's standard deviation, or of the probability, gets no warning.
_OF_THE_SPREAD, _OF_A_PROBABILITY = 0.003, 0.1


def with_convergence(situation: Situation, result: Result) -> Result:
    """The answer, with each output's discretization error at its own points, or over the inputs if it has none.

    `details["discretization_error"]` has, for each output and each parameter, the root mean square of the change
    that refining that parameter without end would make. It includes the model's doubt about that change.
    """
    setting, scope = situation.setting, situation.scope()
    pairs = setting.fidelity.refinements() if isinstance(setting.fidelity, LevelledFidelity) else {}
    if not pairs or isinstance(situation.goal, Accuracy):
        return result
    names = [name for name in scope.needs.outputs if name not in scope.curves]
    models = {name: scope.members(scope.reported(), name)[0] for name in names}
    members = {name: model for name, model in models.items() if isinstance(model, AdditiveFidelityGP | CombinedGP)}
    if not members:
        return result
    inputs = (scope.needs.measure or setting).sample(_POINTS, 0)
    if result.X is not None and result.X.shape[-1] == setting.bounds.shape[-1]:
        inputs = setting.fidelity.inputs_of(result.X.detach().cpu().double().reshape(-1, result.X.shape[-1]))[:_POINTS]
    errors = {name: {key: _change(own, inputs, *pair) for key, pair in pairs.items()} for name, own in members.items()}
    start, exact = list(pairs.values())[-1]
    where = place(dict(setting.fidelity.params_at(start)), setting)
    sizes = "; ".join(_described(setting.outputs.label(name), each) for name, each in errors.items())
    message = f"{result.message}\nAt {where}, the distance from the exact solution is about {sizes}"
    warnings = []
    if exact != setting.targets[setting.d]:
        warnings = _broken_limits(scope, members, with_fidelity(inputs, exact)) if result.feasibility else []
        warnings += _other_probability(situation, scope, result, exact)
    details = result.details | {"discretization_error": errors}
    return replace(result, message=message, details=details, warnings=[*result.warnings, *warnings])


@torch.no_grad()
def _change(model: BeliefModel, inputs: Tensor, start: float, end: float) -> float:
    belief = model.belief()
    before, after = (belief.project(with_fidelity(inputs, code).to(model.bounds.device)) for code in (start, end))
    variance = before.variance + after.variance - 2 * belief.covariance(before, after).diagonal(dim1=-2, dim2=-1)
    shift = after.mean - before.mean
    shift, variance = mixture_moments(*(t.reshape(-1, len(inputs)) for t in (shift, variance.relu())))
    slope = model.warp.slope(model.warp.inverse(before.mean.reshape(-1, len(inputs)).mean(dim=0)))
    return float(((shift.square() + variance) / slope.square()).mean().sqrt())


def _described(label: str, errors: dict[str, float]) -> str:
    *each, (_, whole) = errors.items()
    shares = " and ".join(f"{error:.2g} is due to {name}" for name, error in each)
    return f"{whole:.2g} for the {label}" + (f", of which {shares}" if each else "")


def _broken_limits(scope: Scope, members: Mapping[str, Model], X: Tensor) -> list[str]:
    texts = []
    for name, limit in scope.needs.limits.items():
        found = estimate(members[name], X)
        beyond = torch.maximum(limit.lower - found.mean, found.mean - limit.upper)
        values = scope.runs.values[name]
        if beyond.max() > _OF_THE_SPREAD * values[values.isfinite()].std(correction=0):
            worst = int(beyond.argmax())
            texts.append(
                f"The exact solution is likely to break {limit.text(name)}: it has {name} = {found.mean[worst]:.4g} "
                f"+/- {found.std[worst]:.2g} at the answer. Aim at a finer target, or leave a margin."
            )
    return texts


def _other_probability(situation: Situation, scope: Scope, result: Result, exact: float) -> list[str]:
    """The point estimate is asked, which is quick."""
    fidelity, goal, model = copy.copy(situation.setting.fidelity), situation.goal, situation.model()
    if not (isinstance(goal, Exceedance) and isinstance(fidelity, LevelledFidelity)):
        return []
    fidelity.target_code = exact
    there = replace(scope, space=replace(situation.setting, fidelity=fidelity), reported=lambda: model, failures=None)
    value, seed = result.value or 0.0, derive(situation.setting.seed, 3)
    slight = max(2 * (result.std or 0.0), _OF_A_PROBABILITY * min(value, 1 - value))
    with torch.no_grad():
        if abs(goal.rough_value(model, there, seed) - value) <= slight / 2:
            return []
        moved = goal.result(model, there, seed).value or 0.0
    if abs(moved - value) <= slight:
        return []
    return [f"For the exact solution the probability would be about {moved:.3g}. Aim at a finer target."]
