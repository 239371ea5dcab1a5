"""The answer of `Minimize` and `Maximize`, with limits or without."""

import math
from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.goals.optima.limits import Tradeoff
from mfbo.goals.optima.regret import can_tell, regret_bound
from mfbo.goals.scope import Scope
from mfbo.models.adapter import warp_of
from mfbo.models.moments import leading_points
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.surrogate.lengthscales import with_capped_lengthscales
from mfbo.report.answers import BestPoint, Point

_SURELY = 2.0  # Standard deviations.
_CONTENDERS = 512  # Of the runs.
_AT_THE_LIMIT, _WORTH_SAYING = 1e-3, 5e-3  # Of an output's range.


def plain_optimum(model: Model, scope: Scope, factor: float, seed: int) -> BestPoint:
    """The point whose quantile, `factor` deviations out, is best among those that meet the limits with a margin.

    The best mean would be too bold: it is often where the model extrapolates.
    """
    if not scope.runs.at_target.any() and scope.space.fidelity.separate_levels:
        scope = replace(scope, failures=None)  # If the target fails everywhere, the cheap levels still give an answer.
    reported, limits, cap = Tradeoff(scope.reported(), scope), scope.needs.limits, scope.rules.cap
    # The point estimate is quick to search. Only a limit needs all the doubt there is, since it must not be broken.
    capped = model if cap is None else joined([with_capped_lengthscales(own, cap) for own in members_of(model)])
    searched = reported if limits else Tradeoff(capped, scope)
    best = searched.with_enough_margin(lambda safety: _best_point(searched, factor, safety, seed))
    closed_off = _closed_off(searched, best, seed)
    # Beside failed runs, only a finished one shows where the simulator works.
    is_in_doubt = closed_off is not None or reported.feasibility(best) < scope.needs.confidence
    best = _or_best_run(best, reported, math.inf if is_in_doubt else _SURELY)
    (point,), rival = reported.points_at(best), best
    if limits and point.is_feasible:
        rival = _without_margins(reported, best)
        point = replace(point, active=_active(reported, rival, point.active))
    return BestPoint(
        limits=[limit.text(name) for name, limit in limits.items()],
        is_feasible=point.is_feasible,
        bound=regret_bound(reported, best[0], rival, seed) if point.is_feasible else math.inf,
        can_tell=can_tell(scope),
        point=point,
        objective=reported.names[0],
        sign=float(reported.signs),
        about_the_runs=_about_the_runs(reported, best[0], factor),
        closed_off=closed_off,
    )


def _about_the_runs(tradeoff: Tradeoff, best: Tensor, factor: float) -> dict[str, object]:
    """The best run at the target whose own values meet the limits, or for Monte Carlo runs the steps at the answer."""
    runs, space, sign = tradeoff.scope.runs, tradeoff.scope.space, float(tradeoff.signs)
    if runs.steps is not None:
        mean, std = (float(t[0, 0]) for t in tradeoff.forecast(best.unsqueeze(0)))
        steps = round(float(runs.steps[(runs.inputs - best).abs().sum(dim=-1).argmin()]))
        quantile = float(warp_of(tradeoff.members[0]).inverse(best.new_tensor(mean - sign * factor * std)))
        return {"quantile": quantile, "steps": steps, "points": len(runs.inputs.unique(dim=0))}
    y = runs.values[tradeoff.names[0]]
    met = tradeoff.met_the_limits & y.isfinite()
    if not met.any():
        return {"best_run": None}
    row = int((sign * y).where(met, -torch.inf).argmax())
    run = {"params": space.params_at_target(runs.inputs[row]), "value": float(y[row])}
    values = {name: float(runs.values[name][row]) for name in tradeoff.names}
    return {"best_run": run | {"values": values} if tradeoff.constraints else run}


def _best_point(tradeoff: Tradeoff, factor: float, safety: float, seed: int) -> Tensor:
    """The best quantile among the points that meet the limits with a margin, or else the nearest miss: `1 x d`."""
    space, inputs = tradeoff.scope.space, tradeoff.scope.runs.inputs
    if not tradeoff.constraints:
        ahead = leading_points(tradeoff.model, space.at_target(inputs), _CONTENDERS, float(tradeoff.signs))
        inputs = space.fidelity.inputs_of(ahead)
    maximiser = tradeoff.maximiser(factor, safety, is_an_answer=True)
    if tradeoff.scope.runs.steps is not None:  # With Monte Carlo steps the answer is a point that was run, as in EQI.
        return maximiser.maximum(inputs, (), seed, spread=0, iterations=0)
    return maximiser.maximum(inputs, (0.1, 0.03, 0.005), seed)


def _or_best_run(point: Tensor, tradeoff: Tradeoff, deviations: float) -> Tensor:
    """The best exact run that meets the limits, unless the point beats it by so many deviations."""
    scope, space = tradeoff.scope, tradeoff.scope.space
    known = scope.runs.inputs[tradeoff.met_the_limits]
    known = known[tradeoff.is_known(known) & scope.usable(known)] if len(known) else known
    if len(known) == 0:
        return point
    run = space.fidelity.inputs_of(
        leading_points(tradeoff.members[0], space.at_target(known), 1, float(tradeoff.signs))
    )
    mean, std = (t[:, 0] for t in tradeoff.forecast(torch.cat([point, run])))
    return point if tradeoff.signs * (mean[0] - mean[1]) > deviations * std[0] else run


def _without_margins(tradeoff: Tradeoff, best: Tensor) -> Tensor:
    """The local optimum of the means. With jitter, a run's own value is a spike, so the search starts beside it."""
    space = tradeoff.scope.space
    return (
        best
        if space.pool
        else tradeoff.maximiser(0.0, 0.0).polished(space.snapped(best.lerp(space.sample(1, 0), 1e-3)))
    )


def _active(tradeoff: Tradeoff, at_the_limits: Tensor, near: list[str]) -> list[str]:
    """The limits that the answer is `near`, and those that would stop it if it needed no safety margin.

    An answer that was run has no error bar, and may be well inside a limit that keeps it from doing better.
    """
    texts = [limit.text(name) for name, limit in tradeoff.scope.needs.limits.items()]
    if tradeoff.scope.space.pool is not None:
        return near
    slacks = tradeoff.height_and_slacks(at_the_limits, 0.0, 0.0)[0, 1:].tolist()
    reached = {i for i, slack in zip(tradeoff.limits.outputs, slacks, strict=True) if slack < _AT_THE_LIMIT}
    return [text for i, text in zip(tradeoff.constraints, texts, strict=True) if text in near or i in reached]


def _closed_off(tradeoff: Tradeoff, best: Tensor, seed: int) -> Point | None:
    """Any better point that the model expects where runs fail."""
    scope = tradeoff.scope
    if scope.failures is None:
        return None
    heedless = Tradeoff(tradeoff.model, replace(scope, failures=None, outputs=tradeoff.names))
    point = _best_point(heedless, 0.0, tradeoff.safety, seed)
    here, there = tradeoff.forecast(torch.cat([best, point])).mean[:, 0]
    is_slight = tradeoff.signs * (there - here) < _WORTH_SAYING * tradeoff.ranges[0]
    return None if scope.usable(point) or is_slight else tradeoff.points_at(point)[0]
