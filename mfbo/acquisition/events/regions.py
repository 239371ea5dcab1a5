"""Where an event happens: the most likely point of each region, and the inputs that lead there."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from mfbo.acquisition.events.event import Event
from mfbo.acquisition.events.probability import Cloud
from mfbo.inference.mixture import spread_out
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import on_cpu
from mfbo.numerics.resampling import systematic

_STARTS = 6
_SAME_REGION = 1.0  # The distance between normal scores.
_LEAST_SHARE = 0.01
_BOUNDARY_POINTS = 64


class Region(NamedTuple):
    """Its most likely inputs, their distance from the median in normal scores, and its share of the probability."""

    inputs: Tensor
    distance: float
    share: float


@on_cpu
def regions_of(event: Event, cloud: Cloud) -> list[Region]:
    """The design points of reliability analysis, likeliest region first. Each point counts towards its nearest."""
    mass = cloud.weights * cloud.margin.signed(cloud.sign).probability
    if cloud.scores is None or not mass.sum() > 0:
        return []
    scores = cloud.scores[systematic(mass / mass.sum(), 1024, 0.5)]
    unit = float(cloud.margin.gap.std()) or 1.0
    starts = spread_out(scores, (-scores.square().sum(dim=-1) / 8).exp(), _STARTS)
    found = [point for start in starts if (point := _nearest_point(event, start, unit)) is not None]
    distinct: list[Tensor] = []
    for point in sorted(found, key=lambda point: float(point.norm())):
        if all((point - other).norm() > _SAME_REGION for other in distinct):
            distinct.append(point)
    if not distinct:
        return []
    points = torch.stack(distinct)[:, :-1]
    shares = torch.bincount(torch.cdist(scores, points).argmin(dim=-1), minlength=len(points)) / len(scores)
    regions = map(Region, event.measure.at(points), [float(point.norm()) for point in distinct], shares.tolist())
    return sorted((region for region in regions if region.share >= _LEAST_SHARE), key=lambda region: -region.share)


def _nearest_point(event: Event, start: Tensor, unit: float) -> Tensor | None:
    """The scores nearest to zero at which the mean passes the threshold. The last of them is the noise's."""
    steps = 1e-4 * torch.eye(len(start) + 1, dtype=torch.float64)

    def limit(z: Tensor) -> np.ndarray:
        margin = event.margin(z[:, :-1])
        return ((margin.gap + margin.noise.sqrt() * z[:, -1]) / unit).numpy()

    def slope(z: np.ndarray) -> np.ndarray:
        above, below = np.split(limit(torch.from_numpy(z) + torch.cat([steps, -steps])), 2)
        return (above - below) / 2e-4

    passes = {"type": "ineq", "fun": lambda z: limit(torch.from_numpy(z)[None]), "jac": slope}
    first = np.append(start.numpy(), 0.0)
    options = {"maxiter": 30, "ftol": 1e-5}
    end = optimize.minimize(
        lambda z: (z @ z / 2, z), first, jac=True, method="SLSQP", constraints=passes, options=options
    )  # type: ignore[call-overload]
    # Where the inputs move in steps there is no slope to follow, and the start is the best that is known.
    passing = [z for z in map(torch.from_numpy, (end.x, first)) if z.isfinite().all() and limit(z[None])[0] > -1e-3]
    return min(passing, key=lambda z: float(z.norm()), default=None)


@on_cpu
def importance_of(event: Event, cloud: Cloud) -> Tensor:
    """Each input's share of the squared slope across the boundary, in normal scores and averaged along it.

    For a flat boundary these are the importance factors of the first-order reliability method. They sum to one.
    """
    margin = cloud.margin
    width = margin.total + (margin.gap.abs().median() / 8).square()
    nearness = (cloud.weights.clamp_min(TINY).log() - margin.gap.square() / width / 2).softmax(dim=-1)
    rows = systematic(nearness, _BOUNDARY_POINTS, 0.5)
    inputs, moves = cloud.inputs[rows].unsqueeze(-2), torch.eye(event.d, dtype=torch.float64)
    if cloud.scores is None:
        steps = cloud.inputs.std(dim=0, correction=0) / 2
    else:
        up, down = (event.measure.at(cloud.scores[rows].unsqueeze(-2) + side * moves / 4) for side in (1, -1))
        steps = ((up - down) * moves).sum(dim=-2, keepdim=True)
    above, below = (event.margin_of((inputs + side * moves * steps / 2).flatten(0, 1)).gap for side in (1, -1))
    squares = (above - below).view(len(rows), -1).square() + TINY
    return (squares / squares.sum(dim=-1, keepdim=True)).mean(dim=0)
