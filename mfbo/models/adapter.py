"""Any single-output BoTorch model with a Gaussian posterior, as a belief."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.gp.belief import Belief, Projection
from mfbo.gp.warp import Warp
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.numerics.linalg import concatenate

_BLOCK = 512  # Covariances come from joint posteriors, whose size is quadratic in their points.


class PosteriorBelief(Belief):
    """Reads a model through `posterior` alone, so its transforms apply as usual."""

    def __init__(self, model: Model) -> None:
        if model.num_outputs != 1:
            raise UnsupportedError(f"mfbo needs a model with one output; this one has {model.num_outputs}.")
        self._model = model
        self._dtype = next((p.dtype for p in model.parameters()), torch.float64)
        self.batch_shape = model.batch_shape

    def project(self, X: Tensor) -> Projection:
        normals = [self._normal(block) for block in X.split(_BLOCK, dim=-2)]
        mean = torch.cat([normal.mean for normal in normals], dim=-1).double()
        variance = torch.cat([_variance(normal) for normal in normals], dim=-1).double()
        return Projection(X, mean, variance, variance.detach() * 100 * torch.finfo(self._dtype).eps)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        def block(a: Tensor, b: Tensor) -> Tensor:
            matrix = self._normal(concatenate([a, b], dim=-2)).covariance_matrix
            return matrix[..., : a.shape[-2], a.shape[-2] :]

        columns = right.X.split(_BLOCK, dim=-2)
        rows = [torch.cat([block(a, b) for b in columns], dim=-1) for a in left.X.split(_BLOCK, dim=-2)]
        return torch.cat(rows, dim=-2).double()

    def noise(self, X: Tensor) -> Tensor:
        parts = [_variance(self._normal(x, True)) - _variance(self._normal(x)) for x in X.split(_BLOCK, dim=-2)]
        return torch.cat(parts, dim=-1).double().clamp_min(0)

    def _normal(self, X: Tensor, observation_noise: bool = False) -> Any:
        # An ensemble's posterior inserts the sample dimension itself.
        X = X.select(-3, 0) if is_ensemble(self._model) and X.dim() > 2 else X
        posterior = self._model.posterior(X.to(self._dtype), observation_noise=observation_noise)
        normal = getattr(posterior, "distribution", None)
        if not isinstance(normal, torch.distributions.MultivariateNormal):
            raise UnsupportedError(
                f"mfbo needs a Gaussian posterior, but {type(self._model).__name__} gives a "
                f"{type(posterior).__name__}. Remove any non-linear outcome transform."
            )
        return normal


def _variance(normal: Any) -> Tensor:
    """GPyTorch's `variance` has a fixed floor, which would make a choice depend on the output's units."""
    if not hasattr(normal, "lazy_covariance_matrix"):
        return normal.variance
    diagonal = normal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(normal.mean.shape)
    # Rounding can leave it at or below zero. The mean's own rounding is a floor in the right units.
    precision = torch.finfo(diagonal.dtype)
    return torch.maximum(diagonal.abs(), (precision.eps * normal.mean.detach()).square() + precision.tiny**0.5)


def warp_of(model: Model) -> Warp:
    """From a model's output to the scale of its belief."""
    return model.warp if isinstance(model, BeliefModel) else Warp()


def belief_of(model: Model) -> Belief:
    """The conditioning core of an mfbo model, or an adapter for any other."""
    return model.belief() if isinstance(model, BeliefModel) else PosteriorBelief(model)


def device_of(model: Model) -> torch.device:
    """Where a model computes."""
    if isinstance(model, BeliefModel):
        return model.runs.X.device
    return next((t.device for t in itertools.chain(model.parameters(), model.buffers())), torch.device("cpu"))


@contextlib.contextmanager
def unchanging(model: Model) -> Iterator[None]:
    """Promise not to change the hyperparameters within the block. Each look at them would make a device wait."""
    parts = [part for part in model.modules() if isinstance(part, JointGP) and not part.is_unchanging]
    try:
        for part in parts:
            part.belief()
            part.is_unchanging = True
        yield
    finally:
        for part in parts:
            part.is_unchanging = False
