"""Means and variances at any number of points, in bounded memory."""

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.models.adapter import belief_of


@torch.no_grad()
def moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and noise variance at `batch x n x d` points, each `samples x batch x n`.

    A model with point estimates has one sample.
    """
    belief, ensemble, parts = belief_of(model), is_ensemble(model), []
    X = X.unsqueeze(-3) if ensemble and X.dim() > 2 else X
    for block in X.double().split(max(64, 2048 // belief.batch_shape.numel()), dim=-2):
        points = belief.project(block)
        parts.append(torch.stack(torch.broadcast_tensors(points.mean, points.variance, belief.noise(block))))
    joined = torch.cat(parts, dim=-1)
    mean, variance, noise = joined.movedim(-2, 1) if ensemble else joined.unsqueeze(1)
    return mean, variance, noise


def mixture_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of an equal mixture over the first dimension."""
    center = mean.mean(dim=0)
    return center, (variance + (mean - center).square()).mean(dim=0)


def predicted(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance without noise, `batch x n`, over all of an ensemble's samples."""
    return mixture_moments(*moments(model, X)[:2])
