"""Where an event happens: whether a run has been there, the likeliest point of each region, and what leads there."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.functionals.kinds import Functional
from mfbo.functionals.sampling import Cloud
from mfbo.inference.importance import spread_out
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import on_cpu
from mfbo.numerics.resampling import systematic

_NEAR = 0.02  # Of the margins' range: a run this near the boundary has as good as reached it.
_NOISE_REACH = 2.0  # Or so many deviations of its noise.
_STARTS = 6
_SAME_REGION = 1.0  # The distance between normal scores.
_LEAST_SHARE = 0.01
_BOUNDARY_POINTS = 64
_SHORT_REACH, _LONG_REACH = 0.25, 1.0  # To either side, in standard deviations.
_ITERATIONS, _SETTLED, _STEP = 40, 2e-3, 1e-4


class Region(NamedTuple):
    """Its most likely inputs, their distance from the median in normal scores, and its share of the probability."""

    inputs: Tensor
    distance: float
    share: float


def is_reached(event: Functional, sign: Tensor, inputs: Tensor) -> Tensor:
    """Whether, at any of the runs' inputs, the target is on the `sign` side of an event or close to it: `batch x 1`."""
    latents = event.field.at_runs(event.term.outputs, inputs)
    gaps, lower, upper = (event.subject.values(latents, lean) for lean in (0.0, -_NOISE_REACH, _NOISE_REACH))
    reach = _NEAR * (gaps.amax(dim=-1, keepdim=True) - gaps.amin(dim=-1, keepdim=True))
    return (torch.where(sign > 0, upper, -lower) + reach >= 0).any(dim=-1, keepdim=True)


@on_cpu
def regions_of(cloud: Cloud) -> list[Region]:
    """The design points of reliability analysis, likeliest region first. Each point counts towards its nearest."""
    event, mass = cloud.functional, cloud.weights * cloud.margin.probability
    if cloud.scores is None or not mass.sum() > 0:
        return []
    scores = cloud.scores[systematic(mass / mass.sum(), 1024, 0.5)]
    unit = float(cloud.margin.gap.std()) or 1.0
    starts = spread_out(scores, (-scores.square().sum(dim=-1) / 8).exp(), _STARTS)
    found = _nearest_points(event, starts, unit)
    distinct: list[Tensor] = []
    for point in sorted(found, key=lambda point: float(point.norm())):
        if all((point - other).norm() > _SAME_REGION for other in distinct):
            distinct.append(point)
    if not distinct:
        return []
    points = torch.stack(distinct)[:, :-1]
    shares = torch.bincount(torch.cdist(scores, points).argmin(dim=-1), minlength=len(points)) / len(scores)
    regions = map(Region, event.field.inputs(points), [float(point.norm()) for point in distinct], shares.tolist())
    return sorted((region for region in regions if region.share >= _LEAST_SHARE), key=lambda region: -region.share)


def _nearest_points(event: Functional, starts: Tensor, unit: float) -> Tensor:
    """From each start, the scores nearest to zero at which the mean passes the threshold. The last is the noise's.

    This is the iteration of Hasofer and Lind, for all starts at once. A step is cut wherever it turns back.
    """
    first = torch.nn.functional.pad(starts, (0, 1))
    steps = _STEP * torch.eye(first.shape[-1], dtype=torch.float64)
    steps = torch.cat([0 * steps[:1], steps, -steps])
    z, move, pace = first, torch.zeros_like(first), torch.ones_like(first[:, :1])
    # Where the inputs move in steps there is no slope to follow, and the start is the best that is known.
    best = torch.full_like(first, torch.inf)
    for _ in range(_ITERATIONS):
        around = (z.unsqueeze(-2) + steps).flatten(0, 1)
        margin = event.margin(around[:, :-1])
        limits = ((margin.gap + margin.noise.sqrt() * around[:, -1]) / unit).view(len(z), -1)
        limit, (above, below) = limits[:, :1], limits[:, 1:].chunk(2, dim=-1)
        is_nearer = z.norm(dim=-1, keepdim=True) < best.norm(dim=-1, keepdim=True) + _SETTLED
        best = z.where((limit > -1e-3) & is_nearer, best)
        slope = (above - below) / (2 * _STEP)
        reach = ((slope * z).sum(dim=-1, keepdim=True) - limit).relu() / slope.square().sum(dim=-1, keepdim=True)
        earlier, move = move, (reach * slope - z).nan_to_num(0.0, 0.0, 0.0)
        pace = torch.where((move * earlier).sum(dim=-1, keepdim=True) < 0, pace / 2, (1.2 * pace).clamp_max(1))
        if (pace * move).abs().max() < _SETTLED:
            break
        z = z + pace * move / move.norm(dim=-1, keepdim=True).clamp_min(1)
    return best[best.isfinite().all(dim=-1)]


@on_cpu
def importance_of(cloud: Cloud) -> Tensor:
    """Each input's share of the squared slope across the boundary, in normal scores and averaged along it.

    For a flat boundary these are the importance factors of the first-order reliability method. They sum to one.
    """
    margin, event, field = cloud.margin, cloud.functional, cloud.functional.field
    width = margin.total + (margin.gap.abs().median() / 8).square()
    nearness = (cloud.weights.clamp_min(TINY).log() - margin.gap.square() / width / 2).softmax(dim=-1)
    rows = systematic(nearness, _BOUNDARY_POINTS, 0.5)
    inputs, moves = cloud.inputs[rows].unsqueeze(-2), torch.eye(len(field.columns), dtype=torch.float64)
    # Integers and categories have no slope, so theirs is taken over a long step.
    reach = torch.full_like(moves[0], _SHORT_REACH)
    reach[field.measure.inputs.integers] = _LONG_REACH
    if cloud.scores is None:
        ends = [inputs + side * reach * cloud.inputs.std(dim=0, correction=0) for side in (1, -1)]
    else:
        ends = [field.inputs(cloud.scores[rows, None, : len(moves)] + side * reach * moves) for side in (1, -1)]
    points = torch.cat([inputs, *(end.where(moves > 0, inputs) for end in ends)], dim=-2).movedim(1, 0)
    latents = field.latents(event.term.outputs, points.flatten(0, 1))
    gaps = event.subject.values(event.with_noise(latents, None if cloud.scores is None else cloud.scores[rows]))
    changes = (gaps.view(-1, len(rows))[1:] - gaps[: len(rows)]).view(2, -1, len(rows)).mT
    squares = (changes.abs().mean(dim=0) / reach).square() + TINY
    return (squares / squares.sum(dim=-1, keepdim=True)).mean(dim=0)
