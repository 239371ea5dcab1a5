"""The answer of an optimum or a front whose objectives or limits are statistics."""

import math
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy import special
from torch import Tensor

from mfbo.functionals.posterior import Posterior, posterior_of
from mfbo.functionals.sampling import Cloud, cloud_of
from mfbo.goals.optima.limits import safety_for
from mfbo.goals.optima.regret import can_tell
from mfbo.goals.optima.robust import OPTIMISM, Robust, Samples
from mfbo.goals.scope import Scope
from mfbo.goals.statistics import extrapolation_of, field_of
from mfbo.numerics.random import derive, sobol
from mfbo.report.answers import BestPoint, Front, Point
from mfbo.space.statistics import Requirement, Statistic, Term

_ROUNDS = 4
_SETTLED = 0.3  # Of the margin that the confidence asks for.
_ACTIVE = 0.03  # Of a slack's spread.
_CUSHION = 1e-3  # Of a margin's unit or a spread. It is more than a threshold is moved for the sake of ties.
_POINTS_OF_A_FRONT = 7
_PARTICLES = 1024


class Placed(NamedTuple):
    """A `1 x d` design, with the posterior of each limit's slack there and the samples that it was searched on.

    Attributes:
        searched: Each slack as the search saw it, with its margin, in its spread.
    """

    design: Tensor
    samples: Samples
    clouds: dict[Term, Cloud]
    slacks: list[Posterior]
    searched: Tensor

    @property
    def feasibility(self) -> float:
        holds = torch.stack([own.draws[: min(len(each.draws) for each in self.slacks)] >= 0 for own in self.slacks])
        return float(holds.all(dim=0).double().mean())


def robust_optimum(model: Model, scope: Scope, seed: int) -> BestPoint:
    """The design that is best if the model errs against it, among those that meet the limits with the confidence."""
    robust, ((aim, sign),) = Robust(model, scope, seed), scope.needs.aims
    placed = _placed(robust, None)
    point, design, samples = _point_at(robust, placed), placed.design, placed.samples
    # An optimist's search is corrected for its quadrature's error, and has no margin.
    offsets = robust.columns(design, samples, 0.0)[0]
    offsets -= offsets.new_tensor([0, *(own.summary.value for own in placed.slacks)]) / robust.spreads[0]
    offsets[0] = 0
    hopeful = robust.best(robust.start(OPTIMISM), samples, OPTIMISM, offsets=offsets)
    best = robust.columns(torch.cat([hopeful, design]), samples, OPTIMISM)[:, 0].max()
    return BestPoint(
        limits=[each.text for each in scope.needs.requirements],
        is_feasible=point.is_feasible,
        bound=float((best - robust.columns(design, samples, -OPTIMISM)[0, 0]).relu() * robust.spreads[0, 0]),
        can_tell=can_tell(scope),
        point=point,
        objective=aim.text,
        sign=sign,
        price_of_safety=_price_of_safety(model, robust, sign * point.summaries[aim.text].value),
        failing_share=scope.failing_share(),
    )


def robust_front(model: Model, scope: Scope, seed: int) -> Front:
    """The best designs for some weights of the objectives, of which the first favour each one alone."""
    robust, aims = Robust(model, scope, seed), scope.needs.aims
    between = sobol(_POINTS_OF_A_FRONT - len(aims), len(aims), seed).log().neg()
    weights = torch.cat([torch.eye(len(aims), dtype=torch.float64) + 1e-3, between])
    designs = {tuple(own.design[0].tolist()): own for own in (_placed(robust, each) for each in weights)}
    points = [_point_at(robust, own) for own in designs.values()]
    front = [point for point in points if point.is_feasible]
    heights = torch.tensor([[sign * point.summaries[aim.text].value for aim, sign in aims] for point in front])
    front = [point for point, is_kept in zip(front, is_non_dominated(heights) if front else (), strict=True) if is_kept]
    return Front(
        limits=[each.text for each in scope.needs.requirements],
        is_feasible=bool(front),
        points=sorted(front, key=lambda point: point.summaries[aims[0][0].text].value) or points[:1],
        failing_share=scope.failing_share(),
    )


def _placed(robust: Robust, weights: Tensor | None) -> Placed:
    """A search sees few scores and no ensemble. So each limit is shifted until it agrees with its posterior."""
    scope, slacks = robust.scope, robust.statistics[robust.aims :]
    samples = robust.samples_at(start := robust.start(-OPTIMISM, weights))
    design, reported = robust.best(start, samples, -OPTIMISM, weights), field_of(scope.reported(), scope)
    if not slacks:
        return Placed(design, samples, {}, [], design.new_zeros(0))
    functionals = robust.functionals_at(design, slacks)
    clouds = {term: cloud_of(own, robust.seed, particles=_PARTICLES) for term, own in functionals.items()}
    offsets, found = design.new_zeros(len(robust.statistics)), list[Placed]()
    spreads = robust.spreads[0, robust.aims :]
    is_of_an_event = torch.tensor([bool(each.terms[0].comparisons and each.terms[0].kind != "P") for each in slacks])
    # Where a random input has atoms, a limit is a step, and a design on its very edge may be on either side.
    whole, designed = set(scope.space.inputs.integers), set(robust.field.designed)
    cushion = _CUSHION * bool(whole - designed and designed - whole) * spreads.reciprocal().where(is_of_an_event, 1.0)
    while True:
        posteriors = [posterior_of(each, clouds, reported, derive(robust.seed, i)) for i, each in enumerate(slacks)]
        middle, cautious = _levels(posteriors, scope.needs.confidence) / spreads - cushion
        searched = robust.columns(design, samples, -OPTIMISM)[0, robust.aims :]
        believed, room = searched - offsets[robust.aims :], _SETTLED * ((middle - cautious).abs() + cushion) + 1e-6
        found.append(Placed(design, samples, clouds, posteriors, believed))
        is_settled = ((cautious - believed).abs() <= room) | ((believed > _ACTIVE) & (cautious > 0))
        is_decided = found[-1].feasibility >= scope.needs.confidence or believed.min() < -_ACTIVE
        if (is_settled.all() and is_decided) or len(found) == _ROUNDS:
            return next((own for own in found[::-1] if own.feasibility >= scope.needs.confidence), found[-1])
        offsets[robust.aims :] = searched - cautious
        design = robust.best(design, samples, -OPTIMISM, weights, offsets)
        clouds = {term: clouds[term].within(own) for term, own in robust.functionals_at(design, slacks).items()}


def _levels(posteriors: list[Posterior], confidence: float) -> Tensor:
    """Their medians, and the values that lie the safety margin below, in deviations of their lower halves."""
    score = max(float(special.ndtri(confidence ** (1 / len(posteriors)))), 1.0)
    shares = posteriors[0].draws.new_tensor([0.5, special.ndtr(-score)])
    middle, lower = torch.stack([own.draws.quantile(shares) for own in posteriors], dim=-1)
    return torch.stack([middle, middle - (middle - lower) * safety_for(confidence, len(posteriors)) / score])


def _point_at(robust: Robust, placed: Placed) -> Point:
    """An active limit on a probability is integrated on the points of its slack, which is a quantile."""
    scope, design, seed = robust.scope, placed.design, robust.seed
    needs, space, reported = scope.needs, scope.space, field_of(scope.reported(), scope)
    active = [each for each, slack in zip(needs.requirements, placed.searched, strict=True) if slack.abs() < _ACTIVE]
    statistics = {
        each.text: each for each in (*(aim for aim, _ in needs.aims), *(r.statistic for r in needs.requirements))
    }
    shared = {each.statistic.terms[0]: placed.clouds[each.slack.terms[0]] for each in active}
    clouds = placed.clouds | {
        term: shared[term].within(own) if term in shared else cloud_of(own, seed, particles=_PARTICLES)
        for term, own in robust.functionals_at(design, statistics.values()).items()
        if term not in placed.clouds
    }
    summaries = {text: posterior_of(each, clouds, reported, seed).summary for text, each in statistics.items()}
    random = [
        name for i, name in enumerate(space.inputs.names) if i not in needs.designed and not space.inputs.is_held[i]
    ]
    feasibility = placed.feasibility if placed.slacks else None
    return Point(
        params={name: value for name, value in space.params_at_target(design[0]).items() if name not in random},
        X=space.at_target(design[0]),
        summaries=summaries,
        feasibility=feasibility,
        is_feasible=feasibility is None or feasibility >= needs.confidence,
        active=[each.text for each, holds in zip(needs.requirements, _hold_back(robust, placed), strict=True) if holds],
        reliability={
            each.text: _reliability(each, clouds, summaries[each.statistic.text].value, scope)
            for each in needs.requirements
            if each.statistic.event is not None
        },
        extrapolation=extrapolation_of(
            [*(clouds[term] for aim, _ in needs.aims for term in aim.terms), *placed.clouds.values()], scope
        ),
    )


def _hold_back(robust: Robust, placed: Placed) -> list[bool]:
    """Which limits are active. A whole number may stop well short of one that the best design without limits breaks."""
    is_active = placed.searched < _ACTIVE
    if placed.slacks and robust.aims == 1 and set(robust.field.designed) & set(robust.scope.space.inputs.integers):
        waived = placed.searched.new_tensor([0.0] + [-1e6] * len(placed.slacks))
        free = robust.best(placed.design, placed.samples, 0.0, offsets=waived)
        is_active |= robust.columns(free, placed.samples, 0.0)[0, 1:] < 0
    return is_active.tolist()


def _reliability(limit: Requirement, clouds: dict[Term, Cloud], probability: float, scope: Scope) -> dict[str, object]:
    """The reliability index, and the likeliest of a cloud's inputs at which the rarer outcome happens."""
    cloud, sign = clouds[limit.statistic.terms[0]], 1.0 if probability < 0.5 else -1.0
    assert cloud.scores is not None
    happens = cloud.influence > 0.5
    likeliest = cloud.inputs[cloud.scores.norm(dim=-1).where(happens, math.inf).argmin()]
    point = scope.space.inputs.decode(likeliest) if happens.any() else None
    return {"index": float(-sign * special.ndtri(probability)), "likeliest": point}


def _price_of_safety(model: Model, robust: Robust, height: float) -> float | None:
    """How much better the objective could be with every random input at its median, if it keeps a meaning there."""

    def nominal(statistic: Statistic) -> Statistic:
        terms = [(c, part) for c, part in statistic.parts if isinstance(part, Term) and part.kind != "std"]
        return statistic._replace(parts=tuple((c, term._replace(kind="nominal")) for c, term in terms))

    parts = [part for each in robust.statistics for _, part in each.parts]
    statistics = list(map(nominal, robust.statistics))
    if not (statistics[0].parts and all(isinstance(part, Term) and part.kind != "P" for part in parts)):
        return None
    plain = Robust(model, robust.scope, robust.seed, [each for each in statistics if each.parts])
    samples = plain.samples_at(start := plain.start(0.0))
    return float(plain.columns(plain.best(start, samples, 0.0), samples, 0.0)[0, 0] * plain.spreads[0, 0]) - height
