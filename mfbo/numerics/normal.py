"""Expectations of normal variables, in logarithms."""

import math
from typing import Any

import torch
from torch import Tensor

TINY = 1e-300
"""A floor for quantities whose logarithm or reciprocal is taken, in float64."""


def log_positive_part(z: Tensor) -> Tensor:
    """Return `log E[(z + Z)+] = log(phi(z) + z Phi(z))`, with an accurate gradient for any z."""
    value: Tensor = _LogPositivePart.apply(z)
    return value


class _LogPositivePart(torch.autograd.Function):
    """The derivative is `Phi(z)` over the expectation, which the forward pass has at hand."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        # Below -1 the two terms cancel, so factor phi out, which leaves `1 - t mills(t)` at t = -z.
        # Below -50 even that loses digits, and its asymptotic series is exact to rounding.
        t = z.neg().clamp_(1.0, 1e150)
        mills, s = torch.special.erfcx(t * math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2)), t.pow(-2)
        series = s * (1 + s * (-3 + s * (15 + s * (-105 + s * 945))))
        log_phi, near = z.clamp_min(-1e150).square_().add_(math.log(2 * math.pi)).mul_(-0.5), z > -1
        cdf = torch.special.ndtr(z)
        rest = torch.where(near, log_phi.exp().addcmul_(z, cdf), torch.where(t < 50, 1 - t * mills, series))
        ctx.slope = torch.where(near, cdf, mills).div_(rest)
        return rest.log_().add_(log_phi.masked_fill_(near, 0.0))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return grads[0] * ctx.slope


def log_expected_improvement(improvement: Tensor, std: Tensor) -> Tensor:
    """Return `log E[(improvement + std Z)+]`, elementwise, for a positive `std`."""
    return std.log() + log_positive_part(improvement / std)
