"""The probability of some runs under a model, whatever its hyperparameters are."""

import torch
from torch import Tensor

from mfbo.fitting.log_posterior import LogPosterior
from mfbo.inference.particles import curvature


def log_evidence(target: LogPosterior) -> Tensor:
    """Laplace's approximation about the present values, for each model of a batch.

    It is the height of the posterior times the share of the prior's volume that the posterior fills. So a
    hyperparameter costs as much as the runs have had to tune it.
    """
    mode = target.hyperparameters.read().detach()
    if mode.shape[-1] == 0:
        return target(mode)
    height, precision = curvature(target, mode)
    return height - torch.linalg.eigvalsh(precision).clamp_min(1).log().sum(dim=-1) / 2
