"""An optimum or a front in words."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfbo.display import text_table, within
from mfbo.report.answers import Best, BestPoint, Front, Point
from mfbo.report.phrases import about_extrapolation, about_failures, place, verdict
from mfbo.report.result import Result
from mfbo.space.space import Space

_SHOWN, _SHOWN_INPUTS = 7, 6  # In a front's table.
_MISS = "No point is known to meet the limits, so {}the answer is the nearest miss."


def of_an_optimum(answer: BestPoint, space: Space, tolerance: float | None) -> Result:
    point, found = answer.point, _of_a_point(answer.point, space)
    value, std, interval = point.summaries[answer.objective]
    is_plain = not answer.limits and point.reliability is None
    details = ({} if is_plain else found.details) | {"may_improve_by": answer.error, **answer.about_the_runs}
    opening = f"The best so far has {found.message}"
    if is_plain:
        opening = f"The best so far is {found.message.removeprefix('value = ' * (space.outputs.given is None))}"
    claim = "The maximum may be higher" if answer.sign > 0 else "The minimum may be lower"
    sureness = "with 95% probability" if point.reliability is None else "if the model errs by two deviations"
    first = f"{opening}. {_how_much(answer, claim, sureness)}" if answer.is_feasible else _unmet(answer, found)
    lines = [first + verdict(answer, tolerance, ". That")]
    if answer.limits and answer.is_feasible:
        binding = f"Active: {', '.join(point.active)}" if point.active else "No limit is active"
        lines = [f"{lines[0]}.", f"It meets the limits with probability {point.feasibility:.3g}. {binding}"]
    if answer.price_of_safety is not None:
        details["price_of_safety"] = answer.price_of_safety
        lines.append(
            f"That is {answer.price_of_safety:.3g} worse than the optimum with every random input at its median"
        )
    warnings = [*([] if answer.is_feasible else [_MISS.format("")]), *found.warnings, *about_failures(answer)]
    if answer.closed_off is not None and answer.is_feasible:
        warnings.append(
            f"Failed runs keep the study from {place(answer.closed_off.params, space)}, which looks better: about "
            f"{answer.closed_off.summaries[answer.objective].value:.4g}. If the failures may have passed, retry them."
        )
    figures: dict[str, Any] = {"value": value, "std": std, "interval": interval, "details": details}
    feasibility = point.feasibility if answer.limits else None
    return replace(found, **figures, message="\n".join(lines), warnings=warnings, feasibility=feasibility)


def of_a_front(answer: Front, space: Space, tolerance: float | None) -> Result:
    front = [_of_a_point(point, space) for point in answer.points]
    details: dict[str, Any] = {"feasible": answer.is_feasible}
    if answer.hypervolume is not None:
        details |= {"hypervolume": answer.hypervolume, "may_improve_by": answer.error}
    if not answer.is_feasible:
        miss, warning = front[0], _MISS.format("the front is empty and ")
        return replace(miss, message=_unmet(answer, miss), front=[], details=miss.details | details, warnings=[warning])
    summary, warnings = f"The front has {len(front)} point(s)", [*front[0].warnings, *about_failures(answer)]
    if answer.hypervolume is not None:
        details["reference"] = dict(answer.reference)
        better = _how_much(answer, "The true front's may be larger", "with 95% probability")
        summary += f", and a hypervolume of {answer.hypervolume:.4g}. {better}"
        warnings += ["No point of the front is better than the reference in every objective."] * (
            not answer.hypervolume
        )
    shown = (answer.points[i] for i in np.unique(np.linspace(0, len(front) - 1, _SHOWN).round().astype(int)))
    rows = [
        {name: f"{own.value:.4g} +/- {own.std:.2g}" for name, own in point.summaries.items()}
        | {
            name: point.params[name]
            for name in [name for name in space.inputs.names if name in point.params][:_SHOWN_INPUTS]
        }
        for point in shown
    ]
    X = torch.stack([point.X for point in answer.points])
    return Result(
        message=f"{summary}. Along it:\n{text_table(rows)}", details=details, front=front, warnings=warnings, X=X
    )


def _of_a_point(point: Point, space: Space) -> Result:
    summaries = point.summaries
    details: dict[str, Any] = {
        "stds": {name: own.std for name, own in summaries.items()},
        "intervals": {name: own.interval for name, own in summaries.items()},
        "active": point.active,
        "feasible": point.is_feasible,
    }
    if point.reliability is not None:
        details |= {"statistics": {name: own._asdict() for name, own in summaries.items()}}
        details |= {"reliability": point.reliability}
    shown = ", ".join(
        space.with_unit(
            name, f"{name} = {within(own.value, *point.extremes.get(name, (0.0, 0.0)), 6)} +/- {own.std:.2g}"
        )
        for name, own in summaries.items()
    )
    return Result(
        params=point.params,
        message=f"{shown}, at {place(point.params, space)}",
        details=details,
        warnings=list(about_extrapolation(point.extrapolation, "what a statistic turns on")),
        values={name: own.value for name, own in summaries.items()},
        feasibility=point.feasibility,
        X=point.X,
    )


def _how_much(answer: Best, claim: str, sureness: str) -> str:
    claim += f" by up to {answer.bound:.2g}"
    if answer.can_tell:
        return f"{claim}, {sureness}"
    return f"{claim} if the model is right, but the runs are too few, so the study cannot tell"


def _unmet(answer: Best, miss: Result) -> str:
    return (
        f"No point is known to be feasible, with {', '.join(answer.limits)}. The nearest miss has {miss.message}. "
        f"It meets the limits with probability {miss.feasibility:.2g}"
    )
