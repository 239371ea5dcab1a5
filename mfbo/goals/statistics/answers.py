"""The answer of an optimum or a front whose objectives or limits are statistics."""

import math
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy import special
from torch import Tensor

from mfbo.display import text_table
from mfbo.goals.emulate import failure_warning
from mfbo.goals.optima.limits import place
from mfbo.goals.optima.regret import stated
from mfbo.goals.result import Result
from mfbo.goals.scope import Scope
from mfbo.goals.statistics.doubt import Summary, posterior_of
from mfbo.goals.statistics.field import Field
from mfbo.goals.statistics.robust import Robust
from mfbo.numerics.random import sobol
from mfbo.space.statistics import Requirement, Statistic, statistic_of

_CAUTION = 2.0  # In the model's deviations.
_SCORES = (256, 4096)
_LIKELY = 0.5
_ACTIVE = 0.03  # Of a slack's spread.
_POINTS_OF_A_FRONT = 7


def robust_result(model: Model, scope: Scope, seed: int) -> Result:
    """The design that is best if the model errs against it."""
    robust, (aim,) = Robust(model, scope, seed), scope.needs.aims
    design = robust.best(-_CAUTION, scores=_SCORES)
    found = _at(robust, Field(scope.reported(), scope), design, seed)
    value, std, interval = Summary(**found.details["statistics"][aim.text])
    samples, sign = robust.samples_at(design, _SCORES[-1]), _sign_of(aim, scope)
    cautious, hopeful = robust.field.statistic(aim, design, samples, -_CAUTION), robust.best(_CAUTION, scores=_SCORES)
    bound = float((robust.field.statistic(aim, hopeful, samples, _CAUTION) - cautious).relu())
    claim = "The maximum may be higher" if sign > 0 else "The minimum may be lower"
    margin, better = stated(scope, bound, claim, "if the model errs by two deviations")
    first, *rest = found.message.split("\n")
    details = found.details | {"may_improve_by": margin if found.details["feasible"] else math.inf}
    if (price := _price_of_safety(robust, aim, sign * value)) is not None:
        details["price_of_safety"] = price
        rest.append(f"That is {price:.3g} worse than the optimum with every random input at its median")
    message = "\n".join([f"The best so far has {first}. {better}", *rest])
    return replace(found, value=value, std=std, interval=interval, message=message, details=details)


def robust_front(model: Model, scope: Scope, seed: int) -> Result:
    """The best designs for some weights of the objectives, of which the first favour each one alone."""
    robust, reported, count = Robust(model, scope, seed), Field(scope.reported(), scope), len(scope.needs.aims)
    between = sobol(_POINTS_OF_A_FRONT - count, count, seed).log().neg()
    weights = torch.cat([torch.eye(count, dtype=torch.float64) + 1e-3, between])
    designs = torch.cat([robust.best(-_CAUTION, each) for each in weights]).unique(dim=0)
    points = [_at(robust, reported, design.unsqueeze(0), seed) for design in designs]
    if not (feasible := [point for point in points if point.details["feasible"]]):
        return replace(points[0], front=[])
    heights = [[_sign_of(aim, scope) * point.values[aim.text] for aim in scope.needs.aims] for point in feasible]
    front = [point for point, is_kept in zip(feasible, is_non_dominated(torch.tensor(heights)), strict=True) if is_kept]
    front.sort(key=lambda point: point.values[scope.needs.aims[0].text])
    table = text_table([point.values | (point.params or {}) for point in front])
    X = torch.stack([point.X for point in front if point.X is not None])
    message = f"The front has {len(front)} point(s):\n{table}"
    return Result(message=message, details={"feasible": True}, front=front, warnings=failure_warning(scope), X=X)


def _sign_of(aim: Statistic, scope: Scope) -> float:
    return 1.0 if statistic_of(aim.text, scope.space.outputs.names) == aim else -1.0


def _at(robust: Robust, reported: Field, design: Tensor, seed: int) -> Result:
    """Each statistic at one design, and whether the limits hold."""
    scope, field = reported.scope, robust.field
    requirements, space = scope.needs.requirements, scope.space
    statistics = [*(aim.scaled(_sign_of(aim, scope)) for aim in scope.needs.aims), *(r.statistic for r in requirements)]
    posteriors = {each.text: posterior_of(field, reported, each, design, seed) for each in statistics}
    summaries = {text: posterior.summary for text, posterior in posteriors.items()}
    holds = [posteriors[each.statistic.text].is_within(each.limit) for each in requirements]
    feasibility = float(torch.stack(holds).all(dim=0).double().mean()) if holds else None
    slacks = robust.columns(design, robust.samples_at(design, _SCORES[-1]), -_CAUTION)[0, robust.aims :]
    active = [each.text for each, slack in zip(requirements, slacks, strict=True) if slack < _ACTIVE]
    random = [
        name for i, name in enumerate(space.inputs.names) if i not in field.designed and not space.inputs.is_held[i]
    ]
    params = {name: value for name, value in space.params_at_target(design[0]).items() if name not in random}
    details: dict[str, Any] = {
        "statistics": {text: summary._asdict() for text, summary in summaries.items()},
        "stds": {text: summary.std for text, summary in summaries.items()},
        "intervals": {text: summary.interval for text, summary in summaries.items()},
        "feasible": feasibility is None or feasibility >= _LIKELY,
        "active": active,
        "reliability": {
            each.text: _reliability(field, each, design, summaries[each.statistic.text].value, seed)
            for each in requirements
            if each.statistic.event is not None
        },
    }
    shown = ", ".join(f"{text} = {summary.value:.6g} +/- {summary.std:.2g}" for text, summary in summaries.items())
    lines, warnings = [f"{shown}, at {place(params, scope.space)}"], failure_warning(scope)
    if feasibility is not None:
        binding = f"Active: {', '.join(active)}" if active else "No limit is active"
        lines.append(f"It meets the limits with probability {feasibility:.3g}. {binding}")
    if not details["feasible"]:
        warnings.append("No design is known to meet the limits, so the answer is the nearest miss.")
    return Result(
        params=params,
        message="\n".join(lines),
        details=details,
        warnings=warnings,
        values={text: summary.value for text, summary in summaries.items()},
        feasibility=feasibility,
        X=space.at_target(design[0]),
    )


def _reliability(field: Field, limit: Requirement, design: Tensor, probability: float, seed: int) -> dict[str, object]:
    """The reliability index, and the likeliest of many drawn inputs at which the rarer outcome happens."""
    ((_, term),), sign = limit.statistic.terms, 1.0 if probability < 0.5 else -1.0
    scores = field.sample(term, design, 4 * _SCORES[-1], seed).scores
    happens = sign * field.subject(term, field.values(term, design, scores, 0.0), 0.0)[0] > 0
    likeliest = field.points(design, scores[scores.norm(dim=-1).where(happens, math.inf).argmin(), None])[0]
    space = field.scope.space
    point = space.inputs.decode(space.fidelity.inputs_of(likeliest)) if happens.any() else None
    return {"index": float(-sign * special.ndtri(probability)), "likeliest": point}


def _price_of_safety(robust: Robust, aim: Statistic, height: float) -> float | None:
    """How much better the objective could be if nothing were random, unless that would leave it no meaning."""
    if any(term.kind == "P" for each in robust.statistics for _, term in each.terms) or all(
        term.kind == "std" for _, term in aim.terms
    ):
        return None
    nominal = robust.without_randomness()
    design = nominal.best(0.0)
    return float(nominal.field.statistic(nominal.statistics[0], design, nominal.samples_at(design, 1), 0.0)) - height
