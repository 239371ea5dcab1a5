"""Matérn correlations of half-integer smoothness, with closed-form derivatives."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

_LOG2_E = math.log2(math.e)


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
    """The polynomial that multiplies `exp(-s)` for `nu = p + 1/2`, in `t = -s log2(e)`, with `s = sqrt(2 nu) r`."""
    return [(-2 / _LOG2_E) ** k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]


def _polynomial(t: Tensor, p: int, factor: float = 1.0) -> Tensor:
    """`factor` times the polynomial, in one pass over t for each degree."""
    *lower, highest = (factor * c for c in _coefficients(p))
    if not lower:
        return torch.full_like(t, highest)
    total = torch.add(t.new_full((), lower[-1]), t, alpha=highest)
    for coefficient in lower[-2::-1]:
        torch.addcmul(t.new_full((), coefficient), total, t, out=total)
    return total


class _Correlation(torch.autograd.Function):
    """In base 2, and with `x * rsqrt(x)` for the root: on a CPU both are faster than `exp` and `sqrt`."""

    @staticmethod
    def forward(ctx: Any, z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None) -> Tensor:
        # Minus half the squared distance, as one matrix product.
        half1, half2 = (torch.linalg.vecdot(z, z).mul_(-0.5).unsqueeze(-1) for z in (z1, z2))
        left = torch.cat([z1, half1, torch.ones_like(half1)], dim=-1)
        right = torch.cat([z2, torch.ones_like(half2), half2], dim=-1)
        # The floors keep the exponentials out of the denormal range, which is slow.
        floor = -400.0 if nu == math.inf or blend is not None else -3e4 / nu
        exponent = ((left * _LOG2_E) @ right.mT).clamp_(floor, -1e-30)
        wanted = any(ctx.needs_input_grad)
        gap = None
        if nu == math.inf:
            value = slope = exponent.exp2_()
        else:
            t = exponent.mul(-1 / (4 * nu * _LOG2_E)).rsqrt_().mul_(exponent)
            value = slope = _polynomial(t, int(nu))
            if wanted:
                slope = _polynomial(t, int(nu) - 1, nu / (nu - 1))
            value.mul_(t.exp2_())
            if wanted:
                slope.mul_(t)
            if blend is not None:
                gaussian = exponent.exp2_()
                if wanted:
                    gap, slope = value - gaussian, torch.lerp(gaussian, slope, blend)
                fits = blend.shape[:-2] in ((), gaussian.shape[:-2])
                value = gaussian.lerp_(value, blend) if fits else torch.lerp(gaussian, value, blend)
        if wanted:
            ctx.save_for_backward(left, right, slope, gap)
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        left, right, slope, gap = ctx.saved_tensors
        pull, wanted = grads[0] * slope, ctx.needs_input_grad
        results: list[Tensor | None] = [None] * 4
        # The column of ones in each factor gives the sum of `pull` from the same product.
        if wanted[0]:
            sums = (right.mT @ pull.mT).mT
            results[0] = torch.addcmul(sums[..., :-2], sums[..., -2:-1], left[..., :-2], value=-1)
        if wanted[1]:
            sums = (left.mT @ pull).mT
            results[1] = torch.addcmul(sums[..., :-2], sums[..., -1:], right[..., :-2], value=-1)
        if wanted[3]:
            results[3] = torch.mul(grads[0], gap, out=pull).sum(dim=(-2, -1), keepdim=True)
        return tuple(results)
