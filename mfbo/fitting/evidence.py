"""The probability of some runs under a model, whatever its hyperparameters are."""

import torch
from torch import Tensor

from mfbo.fitting.log_posterior import LogPosterior
from mfbo.inference.bfgs import value_and_gradient

_STEP = 0.02  # Wide enough to step over the rounding noise of a nearly singular likelihood.


def log_evidence(target: LogPosterior) -> Tensor:
    """Laplace's approximation about the present values, for each model of a batch.

    It is the height of the posterior times the share of the prior's volume that the posterior fills. So a
    hyperparameter costs as much as the runs have had to tune it.
    """
    mode = target.hyperparameters.read().detach()
    size = mode.shape[-1]
    if size == 0:
        return target(mode)
    steps = _STEP * torch.eye(size + 1, dtype=mode.dtype, device=mode.device)[:, 1:]
    points = mode + steps.reshape(size + 1, *[1] * (mode.dim() - 1), size)
    heights, slopes = value_and_gradient(target, points)
    curvature = ((slopes[0] - slopes[1:]) / _STEP).movedim(0, -2)
    precisions = torch.linalg.eigvalsh((curvature + curvature.mT) / 2).clamp_min(1)
    return heights[0] - precisions.log().sum(dim=-1) / 2
