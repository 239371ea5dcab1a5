"""Means and variances at any number of points, in bounded memory."""

import torch
from torch import Tensor

from mfbo.models.belief import Belief


@torch.no_grad()
def moments(belief: Belief, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and noise variance at `n x d` points, each `samples x n`.

    A model with point estimates has one sample.
    """
    parts = []
    for block in X.split(max(16, 1024 // belief.batch_shape.numel())):
        points = belief.project(block)
        parts.append(torch.stack(torch.broadcast_tensors(points.mean, points.variance, belief.noise(block))))
    mean, variance, noise = torch.cat(parts, dim=-1).reshape(3, belief.batch_shape.numel(), len(X))
    return mean, variance, noise


def mixture_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of an equal mixture over the first dimension."""
    center = mean.mean(dim=0)
    return center, (variance + (mean - center).square()).mean(dim=0)
