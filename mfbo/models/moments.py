"""Means and variances at any number of points, in bounded memory. All but `estimate` are on a warp's scale.

The points may be on any device, and the results are on the same one.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.gp.runs import MAX_EXACT
from mfbo.models.adapter import belief_of, device_of, training_points
from mfbo.models.base import BeliefModel
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.linalg import take_rows

_NORMAL = NormalDist()
_BISECTIONS = 24
_TYPICAL_RUNS = 256


@torch.no_grad()
def moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and noise variance at `batch x n x d` points, each `samples x batch x n`.

    A model with point estimates has one sample.
    """
    mean, variance, noise = _moments(model, X, with_noise=True)
    return mean, variance, noise


def _moments(model: Model, X: Tensor, with_noise: bool) -> Sequence[Tensor]:
    belief, parts = belief_of(model), []
    for block in _blocks(model, belief.batch_shape, X):
        mean, variance, _ = belief.moments(block)
        fields = torch.broadcast_tensors(mean, variance, *([belief.noise(block)] if with_noise else []))
        parts.append(torch.stack(fields))
    joined = (parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)).to(X.device)
    return (joined.movedim(-2, 1) if is_ensemble(model) else joined.unsqueeze(1)).unbind()


@torch.no_grad()
def rough_means(model: Model, X: Tensor) -> Tensor:
    """The means of `predicted`, to fewer digits and in a fraction of the time."""
    belief = belief_of(model)
    means = torch.cat([belief.mean(block) for block in _blocks(model, belief.batch_shape, X)], dim=-1).to(X.device)
    return means.mean(dim=-2) if is_ensemble(model) else means


def output_range_of(model: Model) -> Tensor:
    """The range of a model's values, for each of a batch. For another library's, that of its means at its runs."""
    if isinstance(model, BeliefModel):
        return model.scales.output_range.double()
    points = training_points(model)
    if points is None:
        return torch.ones((), dtype=torch.float64, device=device_of(model))
    least, most = rough_means(model, points).aminmax(dim=-1)
    return torch.where(most > least, most - least, 1.0)


def output_deviation_of(model: Model) -> Tensor:
    """The deviation of a model's values in their own units, `batch x 1` on the CPU. It is one if they are all equal."""
    variances = _output_variances(model).cpu().unsqueeze(-1)
    return variances.where(variances > 0, 1.0).sqrt()


def output_variance_of(model: Model) -> float:
    """The variance of a model's values in their own units, on average over a batch. For another library's, roughly."""
    return float(_output_variances(model).mean())


def _output_variances(model: Model) -> Tensor:
    if not isinstance(model, BeliefModel):
        return (output_range_of(model) / 4).square()
    y = model.warp.inverse(model.runs.y).where(model.runs.present, torch.nan).double()
    return (y - y.nanmean(dim=-1, keepdim=True)).square().nanmean(dim=-1)


def leading_points(model: Model, X: Tensor, count: int, sign: float) -> Tensor:
    """Those `count` of `batch x n x d` points whose means are highest, or with a sign of -1 lowest."""
    return X if X.shape[-2] <= count else take_rows(X, (sign * rough_means(model, X)).topk(count, dim=-1).indices)


def _blocks(model: Model, batch_shape: torch.Size, X: Tensor) -> tuple[Tensor, ...]:
    """The points on the model's device, with any sample dimension, in pieces that there is memory for."""
    X = (X.unsqueeze(-3) if is_ensemble(model) and X.dim() > 2 else X).to(device_of(model), torch.float64)
    rows = max(64, chunk_rows(_width(model, X) * batch_shape.numel(), X.device))
    return (X,) if X.shape[-2] <= rows else X.split(rows, dim=-2)


def _width(model: Model, X: Tensor) -> int:
    """How many numbers to allow for each point. On a CPU, shorter blocks would only read a large factor more often."""
    runs = None if X.is_cpu else training_points(model)
    return _TYPICAL_RUNS if runs is None else max(_TYPICAL_RUNS, min(runs.shape[-2], MAX_EXACT))


def mixture_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of an equal mixture over the first dimension."""
    if len(mean) == 1:
        return mean[0], variance[0]
    center = mean.mean(dim=0)
    return center, (variance + (mean - center).square()).mean(dim=0)


@torch.no_grad()
def predicted(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance without noise, `batch x n`, over all of an ensemble's samples."""
    return mixture_moments(*_moments(model, X, with_noise=False))


class Estimate(NamedTuple):
    """A response in the output's units: its center, its standard deviation and its 95% interval."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor


@torch.no_grad()
def estimate(model: Model, X: Tensor) -> Estimate:
    """The response at `batch x n x d` points, without noise and over all of an ensemble's samples."""
    means, variances = _moments(model, X, with_noise=False)
    mean, variance = mixture_moments(means, variances)
    lower, upper = (mixture_quantile(means, variances.sqrt(), share) for share in (0.025, 0.975))
    if not isinstance(model, BeliefModel) or model.warp_at(X).name is None:
        return Estimate(mean, variance.sqrt(), lower, upper)
    mean, lower, upper = map(model.warp_at(X).inverse, (mean, lower, upper))
    return Estimate(mean, (upper - lower) / (2 * _NORMAL.inv_cdf(0.975)), lower, upper)


def mixture_quantile(means: Tensor, stds: Tensor, share: float) -> Tensor:
    """Of an equal mixture of normals over the first dimension, by bisection between its members' own."""
    own = means + _NORMAL.inv_cdf(share) * stds
    low, high = own.amin(dim=0), own.amax(dim=0)
    for _ in range(_BISECTIONS if len(means) > 1 else 0):
        middle = (low + high) / 2
        is_below = torch.special.ndtr((middle - means) / stds).mean(dim=0) < share
        low = middle.where(is_below, low)
        high = high.where(is_below, middle)
    return (low + high) / 2
