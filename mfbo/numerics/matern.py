"""Matérn correlations of half-integer smoothness, with closed-form derivatives."""

import functools
import math
from typing import Any

import torch
from torch import Tensor


def correlation(z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None = None) -> Tensor:
    """The `... x n x m` correlations between points already divided by their lengthscales.

    Args:
        z1, z2: `... x n x d` and `... x m x d`.
        nu: 0.5, 1.5, 2.5, ..., or infinity for the Gaussian correlation.
        blend: `... x 1 x 1`. If given, the result is `blend * Matérn + (1 - blend) * Gaussian`.
    """
    if nu == 0.5:
        # The root would magnify the rounding in the expanded square below.
        return torch.cdist(z1, z2, compute_mode="donot_use_mm_for_euclid_dist").neg().exp()
    result: Tensor = _Correlation.apply(z1, z2, nu, blend)
    return result


@functools.cache
def _coefficients(p: int) -> list[float]:
    """The polynomial in `s = sqrt(2 nu) r` that multiplies `exp(-s)` for `nu = p + 1/2`."""
    return [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]


def _times_polynomial(decay: Tensor, s: Tensor, p: int) -> Tensor:
    if p == 0:
        return decay
    coefficients = _coefficients(p)
    total = torch.add(s.new_full((), coefficients[-2]), s, alpha=coefficients[-1])
    for coefficient in coefficients[-3::-1]:
        torch.addcmul(s.new_full((), coefficient), total, s, out=total)
    return total.mul_(decay)


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None) -> Tensor:
        # Minus half the squared distance, as one matrix product.
        half1, half2 = (z.square().sum(dim=-1, keepdim=True).mul_(-0.5) for z in (z1, z2))
        left = torch.cat([z1, half1, torch.ones_like(half1)], dim=-1)
        right = torch.cat([z2, torch.ones_like(half2), half2], dim=-1)
        # The floor keeps the exponentials out of the denormal range, which is slow.
        exponent = (left @ right.mT).clamp_(-300.0 if nu == math.inf else -2e4 / nu, 0.0)
        wanted = any(ctx.needs_input_grad)
        gap = None
        if nu == math.inf:
            value = slope = exponent.exp_()
        else:
            s = exponent.mul(-4 * nu).sqrt_()
            decay = s.neg().exp_()
            value = _times_polynomial(decay, s, int(nu))
            slope = _times_polynomial(decay, s, int(nu) - 1).mul_(nu / (nu - 1)) if wanted else value
            if blend is not None:
                gaussian = exponent.clamp_min_(-300.0).exp_()
                gap = value.sub_(gaussian)
                value = torch.addcmul(gaussian, gap, blend)
                slope = torch.lerp(gaussian, slope, blend) if wanted else value
        if wanted:
            ctx.save_for_backward(z1, z2, slope, gap)
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        z1, z2, slope, gap = ctx.saved_tensors
        pull = grads[0] * slope
        wanted = ctx.needs_input_grad
        return (
            pull @ z2 - pull.sum(dim=-1).unsqueeze(-1) * z1 if wanted[0] else None,
            pull.mT @ z1 - pull.sum(dim=-2).unsqueeze(-1) * z2 if wanted[1] else None,
            None,
            (grads[0] * gap).sum(dim=(-2, -1), keepdim=True) if wanted[3] else None,
        )
