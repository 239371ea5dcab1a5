"""Euclidean distances and Matérn correlations that can be differentiated more than once."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo.numerics.devices import block_count

_LOG2_E = math.log2(math.e)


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


def correlation(z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None = None) -> Tensor:
    """The `... x n x m` correlations between points already divided by their lengthscales.

    Args:
        z1, z2: `... x n x d` and `... x m x d`.
        nu: 0.5, 1.5, 2.5, ..., or infinity for the Gaussian correlation.
        blend: `... x 1 x 1`. If given, the result is `blend * Matérn + (1 - blend) * Gaussian`.
    """
    if nu == 0.5:
        return distances(z1, z2, exact=True).neg().exp()
    if not (torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (z1, z2, blend))):
        return _in_place(_exponent(z1, z2, nu, blend)[0], nu, blend)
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


def _exponent(z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Minus half the squared distances, in base 2, as one matrix product. Also that product's two factors."""
    half1, half2 = (torch.linalg.vecdot(z, z).mul_(-0.5).unsqueeze(-1) for z in (z1, z2))
    left = torch.cat([z1, half1, torch.ones_like(half1)], dim=-1)
    right = torch.cat([z2, torch.ones_like(half2), half2], dim=-1)
    # The floors keep the exponentials out of the denormal range, which is slow.
    floor = -400.0 if nu == math.inf or blend is not None else -3e4 / nu
    return ((left * _LOG2_E) @ right.mT).clamp_(floor, -1e-30), left, right


def _root(exponent: Tensor, nu: float) -> Tensor:
    """The polynomial's t, from the Gaussian correlation's exponent."""
    return exponent.mul(-1 / (4 * nu * _LOG2_E)).rsqrt_().mul_(exponent)


def _in_place(exponent: Tensor, nu: float, blend: Tensor | None) -> Tensor:
    """The correlation alone. On a CPU its dozen passes go over blocks that stay in the nearest cache."""
    if nu == math.inf:
        return exponent.exp2_()
    if blend is not None and blend.shape[:-2] not in ((), exponent.shape[:-2]):
        exponent = exponent + torch.zeros_like(blend)
    count = block_count(exponent) if exponent.is_cpu else 1
    blocks: Sequence[Tensor] = [exponent]
    blends: Sequence[Tensor | None] = [blend]
    if count > 1:
        blocks = exponent.view(-1, exponent.shape[-1]).chunk(count)
        blends = (
            (None,) * len(blocks)
            if blend is None
            else blend.expand(*exponent.shape[:-1], 1).reshape(-1, 1).chunk(count)
        )
    for block, share in zip(blocks, blends, strict=True):
        t = _root(block, nu)
        if share is None:
            torch.mul(_polynomial(t, int(nu)), t.exp2_(), out=block)
        else:
            block.exp2_().lerp_(_polynomial(t, int(nu)).mul_(t.exp2_()), share)
    return exponent


class _Correlation(torch.autograd.Function):
    """In base 2, and with `x * rsqrt(x)` for the root: on a CPU both are faster than `exp` and `sqrt`."""

    @staticmethod
    def forward(ctx: Any, z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None) -> Tensor:
        exponent, left, right = _exponent(z1, z2, nu, blend)
        gap = None
        if nu == math.inf:
            value = slope = exponent.exp2_()
        else:
            t = _root(exponent, nu)
            value, slope = _polynomial(t, int(nu)), _polynomial(t, int(nu) - 1, nu / (nu - 1))
            value.mul_(t.exp2_())
            slope.mul_(t)
            if blend is not None:
                gaussian = exponent.exp2_()
                gap = value - gaussian
                value, slope = torch.addcmul(gaussian, gap, blend), torch.lerp(gaussian, slope, blend)
        ctx.nu = nu
        ctx.save_for_backward(left, right, slope, gap, z1, z2, blend)
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        left, right, slope, gap, z1, z2, blend = ctx.saved_tensors
        if torch.is_grad_enabled():
            return _differentiable_gradients(grads[0], z1, z2, ctx.nu, blend)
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


def _differentiable_gradients(
    grad: Tensor, z1: Tensor, z2: Tensor, nu: float, blend: Tensor | None
) -> tuple[Tensor | None, ...]:
    """`_Correlation.backward` in operations that autograd can follow, for second derivatives.

    It takes the differences themselves, since the slope's derivative would magnify an expanded square's rounding.
    """
    gaps = differences(z1, z2)
    squares = gaps.square().sum(dim=-1)
    gaussian = (-squares / 2).exp()
    slope, for_blend = gaussian, None
    if nu != math.inf:
        t = -_LOG2_E * (2 * nu * squares.clamp_min(1e-60)).sqrt()
        slope = nu / (nu - 1) * _differentiable_matern(t, int(nu) - 1)
        if blend is not None:
            slope = torch.lerp(gaussian, slope, blend)
            for_blend = (grad * (_differentiable_matern(t, int(nu)) - gaussian)).sum(dim=(-2, -1), keepdim=True)
    return *gradients_along(gaps, -grad * slope), None, for_blend


def _differentiable_matern(t: Tensor, p: int) -> Tensor:
    return sum(coefficient * t**k for k, coefficient in enumerate(_coefficients(p))) * t.exp2()
