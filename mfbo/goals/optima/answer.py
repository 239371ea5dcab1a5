"""The answer of `Minimize` and `Maximize`, with limits or without."""

import math
from dataclasses import replace
from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.goals.optima.limits import CONFIDENT, SAFETY, Tradeoff, leaders, place
from mfbo.goals.optima.regret import regret_bound, stated
from mfbo.goals.result import Result
from mfbo.goals.scope import Scope, among
from mfbo.models.adapter import warp_of
from mfbo.models.moments import leading_points
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.surrogate.lengthscales import with_capped_lengthscales
from mfbo.optim.domain import Domain
from mfbo.optim.polish import polish

_SURELY = 2.0  # Standard deviations.
_CONTENDERS = 512  # Of the runs.
_TIE = 1e-7  # Of the objective's range. A point that gains less than this on a run gives way to it.
_AT_THE_LIMIT, _WORTH_SAYING = 1e-3, 5e-3  # Of an output's range.


def optimum_result(model: Model, scope: Scope, factor: float, seed: int) -> Result:
    """The point whose quantile, `factor` deviations out, is best among those that meet the limits with a margin.

    The best mean would be too bold: it is often where the model extrapolates.
    """
    if not scope.runs.at_target.any() and scope.space.fidelity.separate_levels:
        scope = replace(scope, failures=None)  # If the target fails everywhere, the cheap levels still give an answer.
    reported = Tradeoff(scope.reported(), scope)
    # The point estimate is quick to search. Only a limit needs all the doubt there is, since it must not be broken.
    capped = joined(list(map(with_capped_lengthscales, members_of(model))))
    searched = reported if scope.needs.limits else Tradeoff(capped, scope)
    best = _best_point(searched, factor, seed)
    closed_off = _closed_off(searched, best, seed)
    # Beside failed runs, only a finished one shows where the simulator works.
    best = _or_best_run(best, reported, math.inf if closed_off else _SURELY)
    found, name = reported.results_at(best.unsqueeze(0))[0], reported.names[0]
    found = replace(
        found, value=found.values[name], std=found.details["stds"][name], interval=found.details["intervals"][name]
    )
    found = (_under_limits if scope.needs.limits else _free)(found, reported, best, seed)
    details = found.details | _about_the_runs(reported, best, factor)
    return replace(found, details=details, warnings=found.warnings or closed_off)


def _free(found: Result, tradeoff: Tradeoff, best: Tensor, seed: int) -> Result:
    name = "" if tradeoff.scope.space.outputs.given is None else f"{tradeoff.names[0]} = "
    margin, better = _how_much_better(tradeoff, best, best, seed)
    where = place(found.params or {}, tradeoff.scope.space)
    value = tradeoff.shown(tradeoff.names[0], found.value)
    message = f"The best so far is {name}{value} +/- {found.std:.2g}, at {where}. {better}"
    return replace(found, message=message, details={"may_improve_by": margin}, feasibility=None)


def _under_limits(found: Result, tradeoff: Tradeoff, best: Tensor, seed: int) -> Result:
    if (found.feasibility or 0) < CONFIDENT:
        warning = "No point is known to meet the limits, so the answer is the nearest miss."
        details = found.details | {"feasible": False, "may_improve_by": math.inf}
        return replace(found, message=tradeoff.unmet(found), details=details, warnings=[warning])
    at_the_limits = _without_margins(tradeoff, best)
    margin, better = _how_much_better(tradeoff, best, at_the_limits, seed)
    active = _active(tradeoff, at_the_limits, found.details["active"])
    binding = f"Active: {', '.join(active)}" if active else "No limit is active"
    message = (
        f"The best so far has {found.message}. {better}.\n"
        f"It meets the limits with probability {found.feasibility:.3g}. {binding}"
    )
    details = found.details | {"active": active, "feasible": True, "may_improve_by": margin}
    return replace(found, message=message, details=details)


def _how_much_better(tradeoff: Tradeoff, best: Tensor, rival: Tensor, seed: int) -> tuple[float, str]:
    claim = "The maximum may be higher" if tradeoff.signs > 0 else "The minimum may be lower"
    return stated(tradeoff.scope, regret_bound(tradeoff, best, rival.unsqueeze(0), seed), claim)


def _about_the_runs(tradeoff: Tradeoff, best: Tensor, factor: float) -> dict[str, object]:
    """The best run at the target whose own values meet the limits, or for Monte Carlo runs the steps at the answer."""
    runs, space, sign = tradeoff.scope.runs, tradeoff.scope.space, float(tradeoff.signs)
    if runs.steps is not None:
        mean, std = (float(t[0, 0]) for t in tradeoff.forecast(best.unsqueeze(0)))
        steps = round(float(runs.steps[(runs.inputs - best).abs().sum(dim=-1).argmin()]))
        quantile = float(warp_of(tradeoff.members[0]).inverse(best.new_tensor(mean - sign * factor * std)))
        return {"quantile": quantile, "steps": steps, "points": len(runs.inputs.unique(dim=0))}
    y = runs.values[tradeoff.names[0]]
    met = tradeoff.met_the_limits(runs) & y.isfinite()
    if not met.any():
        return {"best_run": None}
    row = int((sign * y).where(met, -torch.inf).argmax())
    run = {"params": space.params_at_target(runs.inputs[row]), "value": float(y[row])}
    values = {name: float(runs.values[name][row]) for name in tradeoff.names}
    return {"best_run": run | {"values": values} if tradeoff.constraints else run}


def _best_point(tradeoff: Tradeoff, factor: float, seed: int) -> Tensor:
    """The best quantile among the points that meet the limits with a margin, or else the point that comes nearest."""
    scope, space = tradeoff.scope, tradeoff.scope.space
    known, inputs = tradeoff.known_feasible(scope.runs), scope.runs.inputs
    columns = partial(tradeoff.height_and_slacks, factor=factor, safety=SAFETY)
    if not tradeoff.constraints:
        ahead = leading_points(tradeoff.model, space.at_target(inputs), _CONTENDERS, float(tradeoff.signs))
        inputs = space.fidelity.inputs_of(ahead)
    middle = columns(inputs)[:, 0].median()

    def rank(X: Tensor) -> Tensor:
        """Any point that meets the limits comes before any that does not."""
        values, is_known = columns(X), among(X, known)
        shortfall = (-values[:, 1:]).relu().sum(dim=-1) * ~is_known
        height = (values[:, 0] - middle).atan() + 2 + _TIE * is_known
        return torch.where(shortfall > 0, -shortfall, height).where(scope.usable(X), -torch.inf)

    def lenient(X: Tensor) -> Tensor:
        """The optimum can lie where the runs have only just missed the limits."""
        values = columns(X)
        return values[:, 0] + 3 * values[:, 1:].clamp_max(0).sum(dim=-1)

    if scope.runs.steps is not None:  # With Monte Carlo steps the answer is a point that was run, as in EQI.
        return inputs[rank(inputs).argmax()]
    pool = leaders(rank, space, inputs, (0.1, 0.03, 0.005), 2, seed)
    if space.pool is not None:
        return pool[0]
    starts = torch.cat([pool[:1], leaders(lenient, space, inputs, (), 1, seed)])
    pool = torch.cat([pool, torch.stack([polish(columns, start, Domain.of_inputs(space)) for start in starts])])
    return pool[rank(pool).argmax()]


def _or_best_run(point: Tensor, tradeoff: Tradeoff, deviations: float) -> Tensor:
    """The best exact run that meets the limits, unless the point beats it by so many deviations."""
    known = tradeoff.known_feasible(tradeoff.scope.runs)
    known = known[tradeoff.scope.usable(known)] if len(known) else known
    if len(known) == 0:
        return point
    space = tradeoff.scope.space
    ahead = leading_points(tradeoff.members[0], space.at_target(known), 1, float(tradeoff.signs))
    run = space.fidelity.inputs_of(ahead)
    mean, std = (t[:, 0] for t in tradeoff.forecast(torch.cat([point.unsqueeze(0), run])))
    return point if tradeoff.signs * (mean[0] - mean[1]) > deviations * std[0] else run[0]


def _without_margins(tradeoff: Tradeoff, best: Tensor) -> Tensor:
    """The local optimum of the means, from the answer."""
    space, columns = tradeoff.scope.space, partial(tradeoff.height_and_slacks, factor=0.0, safety=0.0)
    if space.pool is not None:
        return best
    # With jitter, a run's own value is a spike that a local search cannot leave.
    return polish(columns, space.snapped(best.lerp(space.sample(1, 0)[0], 1e-3)), Domain.of_inputs(space))


def _active(tradeoff: Tradeoff, at_the_limits: Tensor, near: list[str]) -> list[str]:
    """The limits that the answer is `near`, and those that would stop it if it needed no safety margin.

    An answer that was run has no error bar, and may be well inside a limit that keeps it from doing better.
    """
    texts = [limit.text(name) for name, limit in tradeoff.scope.needs.limits.items()]
    if tradeoff.scope.space.pool is not None:
        return near
    slacks = tradeoff.height_and_slacks(at_the_limits.unsqueeze(0), 0.0, 0.0)[0, 1:].tolist()
    reached = {i for i, slack in zip(tradeoff.limits.outputs, slacks, strict=True) if slack < _AT_THE_LIMIT}
    return [text for i, text in zip(tradeoff.constraints, texts, strict=True) if text in near or i in reached]


def _closed_off(tradeoff: Tradeoff, best: Tensor, seed: int) -> list[str]:
    """A warning if the model expects a better point where runs fail."""
    scope = tradeoff.scope
    if scope.failures is None:
        return []
    heedless = Tradeoff(tradeoff.model, replace(scope, failures=None, outputs=tradeoff.names))
    point = _best_point(heedless, 0.0, seed).unsqueeze(0)
    here, there = tradeoff.forecast(torch.cat([best.unsqueeze(0), point])).mean[:, 0]
    if scope.usable(point) or tradeoff.signs * (there - here) < _WORTH_SAYING * tradeoff.ranges[0]:
        return []
    better = tradeoff.results_at(point)[0]
    return [
        f"Failed runs keep the study from {place(better.params or {}, scope.space)}, which looks better: about "
        f"{better.values[tradeoff.names[0]]:.4g}. If the failures may have passed, retry them."
    ]
