"""Euclidean distances that can be differentiated more than once."""

from typing import Any

import torch
from torch import Tensor


def distances(a: Tensor, b: Tensor, exact: bool = False) -> Tensor:
    """`torch.cdist`, which by itself has no second derivative. Where two points meet, all derivatives are zero.

    Args:
        exact: Never expand the square into a matrix product, whose rounding the root would magnify.
    """
    mode = "donot_use_mm_for_euclid_dist" if exact else "use_mm_for_euclid_dist_if_necessary"
    lengths = torch.cdist(a, b, compute_mode=mode)
    return _Differentiable.apply(lengths, a, b) if lengths.requires_grad else lengths


def differences(a: Tensor, b: Tensor) -> Tensor:
    """From `... x n x d` and `... x m x d` points to `... x n x m x d`."""
    return a.unsqueeze(-2) - b.unsqueeze(-3)


def gradients_along(gaps: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in both sets of points of half their `differences`' squared lengths, under constant weights."""
    terms = weights.unsqueeze(-1) * gaps
    return terms.sum(dim=-2), -terms.sum(dim=-3)


class _Differentiable(torch.autograd.Function):
    """Leaves the gradient to `cdist`, unless it is to be differentiated again."""

    @staticmethod
    def forward(ctx: Any, lengths: Tensor, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return lengths.view_as(lengths)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return grads[0], None, None
        gaps = differences(*ctx.saved_tensors)
        squares = gaps.square().sum(dim=-1)
        return None, *gradients_along(gaps, grads[0] * squares.where(squares > 0, torch.inf).rsqrt())
