"""Between the CPU, where a study keeps its books and SciPy works, and the device that holds the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_FEW_POINTS = 128


def suits_the_cpu(X: Tensor) -> bool:
    """Whether a search for the hyperparameters of `batch x n x d` points is too small a job to send to a device.

    Each of its many evaluations would be hundreds of launches on tiny matrices, and then a wait.
    """
    return X.dim() == 2 and len(X) <= _FEW_POINTS


def on_device(function: Callable[[Tensor], Tensor], device: torch.device) -> Callable[[Tensor], Tensor]:
    """A function of the device's `... x q x d` points, for the CPU's. Its value and gradient take one wait together."""

    def from_the_cpu(X: Tensor) -> Tensor:
        if X.requires_grad and torch.is_grad_enabled():
            return _WithGradient.apply(X, function, device)
        return function(X.to(device)).cpu()

    return function if device.type == "cpu" else from_the_cpu


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, function: Callable[[Tensor], Tensor], device: torch.device) -> Tensor:
        with torch.enable_grad():
            points = X.detach().to(device).requires_grad_()
            value = function(points)
            (gradient,) = torch.autograd.grad(value.sum(), points)
        both = torch.cat([value.detach().flatten(), gradient.flatten()]).cpu()
        ctx.gradient = both[value.numel() :].view(X.shape)
        return both[: value.numel()].view(value.shape)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return grads[0][..., None, None] * ctx.gradient, None, None


def as_lists(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Each tensor's `tolist()`, in one download."""
    joined = torch.cat([tensor.detach().flatten().double() for tensor in tensors.values()]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors.values()])
    return {
        name: part.view(t.shape).to(t.dtype).tolist() for (name, t), part in zip(tensors.items(), parts, strict=True)
    }
