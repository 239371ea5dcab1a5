"""How far a study's target may be from the exact solution, and whether that could change its answer."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.fidelities.levelled import LevelledFidelity
from mfbo.functionals.field import Field
from mfbo.functionals.sampling import cloud_of
from mfbo.goals import Accuracy
from mfbo.goals.scope import Scope
from mfbo.goals.statistics import field_of, functionals_of
from mfbo.models import AdditiveFidelityGP
from mfbo.models.base import BeliefModel
from mfbo.models.combined import CombinedGP
from mfbo.models.moments import estimate, mixture_moments
from mfbo.numerics.random import derive
from mfbo.planning.situation import Situation
from mfbo.report.phrases import place
from mfbo.report.result import Result
from mfbo.space.columns import with_fidelity
from mfbo.space.statistics import Statistic

_POINTS = 128
_LEAST_ORDER = 0.4  # Below that of a crack or a shock, which is a half.
_APART = 1.15  # The least ratio of two step sizes whose difference shows an order.
# A change by a smaller share of the output's standard deviation, or of an estimate, gets no warning.
_OF_THE_SPREAD, _OF_AN_ESTIMATE = 0.003, 0.1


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
    warnings = [
        f"The meshes hardly converge for the {setting.outputs.label(name)}: each refinement changes it about as much "
        "as the last, or more. So the exact solution may be much further away than its error bar says."
        for name, own in members.items()
        if isinstance(own, AdditiveFidelityGP) and _hardly_converges(own, inputs)
    ]
    if exact != setting.targets[setting.d]:
        warnings += _broken_limits(scope, members, with_fidelity(inputs, exact)) if result.feasibility else []
        warnings += _other_statistics(situation, scope, result, inputs[:1], exact)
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


def _hardly_converges(model: AdditiveFidelityGP, inputs: Tensor) -> bool:
    """Whether three fine meshes that were run show an order below `_LEAST_ORDER`, whatever order the model has."""
    steps: list[float] = []
    for step in model.runs.X[:, model.fidelity_dim].unique().tolist():
        if len(steps) < 3 and step > _APART * max(steps, default=0):
            steps.append(step)
    if len(steps) < 3:
        return False
    means = torch.stack([estimate(model, with_fidelity(inputs, step)).mean for step in steps])
    last, before = means.diff(dim=0).norm(dim=-1).tolist()
    fine, middle, coarse = (step**_LEAST_ORDER for step in steps)
    least = _OF_THE_SPREAD * float(model.warp.inverse(model.runs.y).std()) * len(inputs) ** 0.5
    return last > max(least, before * (middle - fine) / (coarse - middle))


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


@torch.no_grad()
def _other_statistics(
    situation: Situation, scope: Scope, result: Result, design: Tensor, exact: float
) -> Iterator[str]:
    """Whether the exact solution would move an estimate far, or break a limit on a statistic at a `1 x d` design.

    The point estimate is asked at both fidelities, which is quick.
    """
    needs, setting, seed = scope.needs, situation.setting, derive(situation.setting.seed, 3)
    limits = [(each.statistic, each) for each in needs.requirements if result.feasibility]
    for statistic, required in [(needs.estimand, None)] if needs.estimand else limits:
        field = replace(field_of(situation.model(), scope), designs=design if required else None)
        here, there = (
            _rough_value(statistic, replace(field, targets={setting.d: code}), scope, seed)
            for code in (setting.targets[setting.d], exact)
        )
        if required is not None:
            if not min(here, required.limit.lower) <= there <= max(here, required.limit.upper):
                yield (
                    f"The exact solution is likely to break {required.text}: it has {statistic.text} = "
                    f"{there:.3g} at the answer. Aim at a finer target, or leave a margin."
                )
        elif abs(there - here) > max(
            2 * (result.std or 0), _OF_AN_ESTIMATE * min(abs(here), 1 - here if statistic.event else math.inf)
        ):
            what = "the probability" if statistic.event else statistic.text
            yield f"For the exact solution {what} would be about {there:.3g}. Aim at a finer target."


def _rough_value(statistic: Statistic, field: Field, scope: Scope, seed: int) -> float:
    clouds = {
        term: cloud_of(own, seed, math.inf) for term, own in functionals_of(statistic.terms, field, scope).items()
    }
    return float(statistic.of(lambda term, _: clouds[term].functional.of(clouds[term].law)))
