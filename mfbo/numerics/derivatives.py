"""Refusing the derivatives that a hand-written gradient would get wrong in silence."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad


def differentiable_once(X: Tensor, what: str) -> Tensor:
    """X, such that whatever is computed from it has autograd's gradient in it, and any other derivative raises.

    torch's `once_differentiable` does not serve, because it is silent when the incoming gradient is a constant.

    Args:
        what: The name of what is computed, for the errors.
    """
    check_reverse_mode(X, what)
    return _Once.apply(X, what) if X.requires_grad and torch.is_grad_enabled() else X


def check_reverse_mode(X: Tensor, what: str) -> None:
    """Refuse points that forward mode or one of `torch.func`'s transforms is following."""
    if forward_ad.unpack_dual(X).tangent is not None:
        raise NotImplementedError(f"{what} has no forward-mode derivative. Use torch.autograd.grad.")
    try:
        X.data_ptr()
    except RuntimeError:  # A transform's tensors have no memory of their own.
        raise NotImplementedError(f"{what} does not work under torch.func. Use torch.autograd.grad.") from None


class _Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, what: str) -> Tensor:
        ctx.what = what
        ctx.save_for_backward(X)
        return X.view_as(X)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        if not torch.is_grad_enabled():
            return grads[0], None
        return _Last.apply(grads[0], *ctx.saved_tensors, ctx.what), None


class _Last(torch.autograd.Function):
    """A gradient that depends on X, even if autograd has lost sight of how."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, X: Tensor, what: str) -> Tensor:
        ctx.what = what
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise NotImplementedError(f"{ctx.what} has no second derivative. Take finite differences of its gradient.")
