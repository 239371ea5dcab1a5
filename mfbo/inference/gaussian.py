"""Gaussian approximations of a posterior, which shape the samplers' steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.inference.bfgs import Objective, value_and_gradient

_DIFFERENCE = 0.02  # Wide enough to step over the rounding noise of a nearly singular likelihood.


class Gaussian(NamedTuple):
    """A mean, `batch x P`, and a lower factor of the covariance, `batch x P x P`."""

    mean: Tensor
    root: Tensor

    def color(self, z: Tensor) -> Tensor:
        """Map `K x batch x P` standard normal vectors to this distribution."""
        return self.mean + torch.einsum("...ij,k...j->k...i", self.root, z)

    def whiten(self, points: Tensor) -> Tensor:
        """The inverse of `color`."""
        columns = (points - self.mean).movedim(0, -1)
        return torch.linalg.solve_triangular(self.root, columns, upper=False).movedim(-1, 0)

    def towards(self, points: Tensor, share: float) -> "Gaussian":
        """The moments of a mixture in which `K x batch x P` points have the given share."""
        mean = torch.lerp(self.mean, points.mean(dim=0), share)
        columns = (points - mean).movedim(0, -1)
        covariance = torch.lerp(self.root @ self.root.mT, columns @ columns.mT / len(points), share)
        return Gaussian(mean, torch.linalg.cholesky(covariance))


def laplace(objective: Objective, mode: Tensor, at_once: int = 2) -> Gaussian:
    """The Gaussian with the curvature at a `batch x P` mode, and no wider than a standard prior.

    Args:
        at_once: How many gradients there is memory for.
    """
    size = mode.shape[-1]
    steps = _DIFFERENCE * torch.eye(size, dtype=mode.dtype, device=mode.device).view(
        size, *[1] * (mode.dim() - 1), size
    )
    points = torch.cat([mode - steps, mode + steps])
    slopes = torch.cat([value_and_gradient(objective, part)[1] for part in points.split(at_once)])
    curvature = (slopes[:size] - slopes[size:]).movedim(0, -2) / (2 * _DIFFERENCE)
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    return Gaussian(mode, torch.linalg.cholesky(vectors / values.clamp(1.0, 1e8).unsqueeze(-2) @ vectors.mT))
