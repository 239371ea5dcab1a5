"""How much better than an answer the best may be, from joint draws of the outputs where it could be."""

import math
from collections.abc import Callable

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Forecast
from mfbo.goals.optima.limits import Tradeoff
from mfbo.goals.scope import Scope, among
from mfbo.models.adapter import belief_of, device_of, warp_of
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import cpu_generator, derive, normals, sobol
from mfbo.optim.maximiser import leaders

_CONFIDENCE = 0.95
_DRAWS, _DRAWS_OF_A_FRONT = 512, 64
_RIVALS = 160
_RADII = (0.4, 0.2, 0.1, 0.03, 0.01, 0.002)
_LATEST = 256  # Of the runs.


def regret_bound(tradeoff: Tradeoff, best: Tensor, others: Tensor, seed: int) -> float:
    """The 95% quantile of how far the best feasible point is ahead of `best`.

    Args:
        others: `n x d` inputs that must be among the rivals.
    """
    mark = tradeoff.forecast(best.unsqueeze(0)).mean[0, 0]

    def log_gain(forecast: Forecast) -> Tensor:
        return log_expected_improvement(tradeoff.signs * (forecast.mean[:, 0] - mark), forecast.std[:, 0])

    inputs = torch.cat([best.unsqueeze(0), others, _rivals(tradeoff, log_gain, others, seed)])
    heights, is_feasible = _drawn(tradeoff, inputs, _DRAWS, seed)
    gains = (heights[..., 0] - heights[:, :1, 0]).where(is_feasible, 0.0)
    return float(gains.amax(dim=-1).relu().quantile(_CONFIDENCE))


def hypervolume_bound(tradeoff: Tradeoff, front: Tensor, reference: Tensor, seed: int) -> float:
    """The 95% quantile of the hypervolume that other points would add to that of some `n x d` inputs."""
    count, signs = len(tradeoff.signs), tradeoff.signs
    ahead = tradeoff.forecast(front).mean[:, :count] * signs

    def log_gain(forecast: Forecast) -> Tensor:
        """The logarithm of the chance of passing the nearest point of the front in some objective."""
        margins = (forecast.mean[:, None, :count] * signs - ahead) / forecast.std[:, None, :count]
        return torch.special.log_ndtr(margins.amax(dim=-1).amin(dim=-1))

    inputs = torch.cat([front, _rivals(tradeoff, log_gain, front, seed)])
    heights, is_feasible = _drawn(tradeoff, inputs, _DRAWS_OF_A_FRONT, seed)
    low, unit, gains = reference * signs, sobol(2048, count, seed), []
    for own in heights.where(is_feasible.unsqueeze(-1), low):
        sides = (own.amax(dim=0) - low).relu()
        is_beaten = (own >= (low + unit * sides).unsqueeze(-2)).all(dim=-1)
        gains.append(sides.prod() * (is_beaten.any(dim=-1) & ~is_beaten[:, : len(front)].any(dim=-1)).double().mean())
    return float(torch.stack(gains).quantile(_CONFIDENCE))


def can_tell(scope: Scope) -> bool:
    """Whether the runs could at least fix a parabola along each input. A space that was run in full needs no model."""
    space, runs = scope.space, scope.runs
    if space.pool is not None and runs.at_target.any() and among(space.pool.points, runs.inputs[runs.at_target]).all():
        return True
    points = (space.inputs.user_bounds.diff(dim=0) + 1).prod() if len(space.inputs.integers) == space.d else math.inf
    if len(runs.inputs[runs.at_target].unique(dim=0)) >= points:
        return True
    return len(runs.inputs.unique(dim=0)) > 2 * int((~space.inputs.is_held).sum())


def _rivals(tradeoff: Tradeoff, log_gain: Callable[[Forecast], Tensor], known: Tensor, seed: int) -> Tensor:
    """Inputs drawn without replacement, in proportion to their gain and to their chance of meeting the limits."""
    scope, generator = tradeoff.scope, cpu_generator(derive(seed, 1))

    def score(inputs: Tensor) -> Tensor:
        forecast = tradeoff.forecast(inputs)
        waits = torch.empty_like(inputs[:, 0]).exponential_(generator=generator)
        value = log_gain(forecast) + tradeoff.limits.log_probabilities(forecast)[0].sum(dim=-1) - waits.log()
        return value.where(scope.finishes(inputs), -torch.inf)

    return leaders(score, scope.space, torch.cat([known, scope.runs.inputs[-_LATEST:]]), _RADII, _RIVALS, seed)


def _drawn(tradeoff: Tradeoff, inputs: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Joint draws of the objectives, `count x n x k` with larger being better, and whether the limits hold in each."""
    X, generator = tradeoff.scope.space.at_target(inputs), cpu_generator(seed)
    values = torch.stack([_draws_of(member, X, count, generator) for member in tradeoff.members], dim=-1)
    is_feasible = (tradeoff.limits.slacks(Forecast(values, torch.zeros_like(values)), 0.0) >= 0).all(dim=-1)
    objectives = zip(tradeoff.members[: len(tradeoff.signs)], values.unbind(-1), strict=False)
    heights = torch.stack([warp_of(member).inverse(column) for member, column in objectives], dim=-1)
    return heights * tradeoff.signs, is_feasible


def _draws_of(model: Model, X: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count x n` draws on the warp's scale, shared among an ensemble's samples."""
    belief = belief_of(model)
    points, members = belief.project(X.to(device_of(model))), belief.batch_shape
    z = normals((*members, math.ceil(count / members.numel()), len(X)), generator).to(points.mean)
    draws = points.mean.unsqueeze(-2) + belief.deviations(points, z)
    return draws.movedim(-2, 0).reshape(-1, len(X))[:count].cpu()
