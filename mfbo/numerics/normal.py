"""Expectations of normal variables, in logarithms: a positive part, and the maximum of lines."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.arrays import Array, as_array, as_tensor, at_least, module_of, special_of

TINY = 1e-300
"""A floor for quantities whose logarithm or reciprocal is taken, in float64."""

_FARTHEST_CORNER = torch.finfo(torch.float64).max ** (1 / 3)  # Beyond, its gradient would overflow.
_LOG_OF_NOTHING = torch.finfo(torch.float64).min / 2  # With -inf, a sum of no terms would have a NaN gradient.
_FEW = 24
_PROBES = (-8.0, -2.0, 0.0, 2.0, 8.0)


def log_positive_part(z: Tensor) -> Tensor:
    """Return `log E[(z + Z)+] = log(phi(z) + z Phi(z))`, with an accurate gradient for any z."""
    value: Tensor = _LogPositivePart.apply(z)
    return value


def positive_part(z: Array) -> tuple[Array, Array]:
    """`log_positive_part`, and its derivative, which is `Phi(z)` over the expectation."""
    # Below -1 the two terms cancel, so factor phi out, which leaves `1 - t mills(t)` at t = -z.
    # Below -50 even that loses digits, and its asymptotic series is exact to rounding.
    xp, special, z = module_of(z), special_of(z), at_least(z, -1e150)
    t, near = at_least(-z, 1.0), z > -1
    mills, s = special.erfcx(t * math.sqrt(0.5)) * math.sqrt(math.pi / 2), 1 / (t * t)
    series = s * (1 + s * (-3 + s * (15 + s * (-105 + s * 945))))
    log_phi, cdf = log_density(z), special.ndtr(z)
    rest = xp.where(near, xp.exp(log_phi) + z * cdf, xp.where(t < 50, 1 - t * mills, series))
    return xp.log(rest) + xp.where(near, 0.0, log_phi), xp.where(near, cdf, mills) / rest


def log_density(z: Array) -> Array:
    return -0.5 * (z * z + math.log(2 * math.pi))


class _LogPositivePart(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            value, ctx.slope = map(as_tensor, positive_part(as_array(z)))
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return grads[0] * ctx.slope


def log_expected_improvement(improvement: Tensor, std: Tensor) -> Tensor:
    """Return `log E[(improvement + std Z)+]`, elementwise, for a positive `std`."""
    return std.log() + log_positive_part(improvement / std)


def work_per_row(count: int, device: torch.device) -> int:
    """About how many numbers `log_expected_max_gain` holds at once for one set of lines."""
    return count * (max(len(_PROBES), count // 32) if device.type == "cpu" else count)


def log_expected_max_gain(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """Return `log(E[max_i (a_i + b_i Z)] - max_i a_i)` exactly, for `... x M` lines.

    This is `sum (b' - b) E[(Z - |z|)+]` over the corners z of the lines' upper envelope, where
    the slope steps from b to b' (Frazier, Powell and Dayanik 2009). All pairs of lines are
    compared, so the number of operations is fixed and the work is of order M^2. On a CPU, where
    a shape may depend on the data at no cost, lines that cannot reach the envelope go first.
    """
    intercepts, slopes = torch.broadcast_tensors(intercepts, slopes)
    if slopes.device.type == "cpu" and slopes.shape[-1] > _FEW and slopes.numel():
        kept = _contenders(intercepts.detach(), slopes.detach())
        intercepts, slopes = intercepts.gather(-1, kept), slopes.gather(-1, kept)
    # Sorted by slope, and among parallel lines with the highest first.
    by_height = intercepts.argsort(dim=-1, descending=True)
    order = by_height.gather(-1, slopes.gather(-1, by_height).argsort(dim=-1, stable=True))
    a, b = intercepts.gather(-1, order), slopes.gather(-1, order)
    with torch.no_grad():
        rise = b.unsqueeze(-2) - b.unsqueeze(-1)
        crossing = (a.unsqueeze(-1) - a.unsqueeze(-2)).div_(rise).masked_fill_(rise <= 0, math.inf)
        overtaken, successor = crossing.min(dim=-1)
        # A line is on the envelope if it is overtaken later than every flatter line.
        earlier = torch.nn.functional.pad(overtaken.cummax(dim=-1).values[..., :-1], (1, 0), value=-math.inf)
        corner = (overtaken > earlier) & (overtaken.abs() < _FARTHEST_CORNER)
        # Where several lines meet in one point, step straight to the next line that is kept.
        last = b == b[..., -1:]
        index = torch.arange(b.shape[-1], device=b.device).expand_as(successor)
        kept = torch.where(corner | last, index, b.shape[-1] - 1)
        following = kept.flip(-1).cummin(dim=-1).values.flip(-1).roll(-1, dims=-1)
    step = torch.where(corner, b.gather(-1, following) - b, 1.0)
    drop = torch.where(corner, (a - a.gather(-1, following)).abs(), 0.0)
    terms = log_expected_improvement(-drop, step.clamp_min(1e-150))
    return torch.where(corner, terms, _LOG_OF_NOTHING).logsumexp(dim=-1)


def _contenders(a: Tensor, b: Tensor) -> Tensor:
    """The indices of some lines that include the whole upper envelope.

    The highest lines at a few places, with the flattest and the steepest, make a lower envelope.
    A line that is below all its corners is below it everywhere.
    """
    heights = torch.addcmul(a.unsqueeze(-2), b.unsqueeze(-2), a.new_tensor(_PROBES).unsqueeze(-1))
    known = torch.cat([b.argmin(dim=-1, keepdim=True), heights.argmax(dim=-1), b.argmax(dim=-1, keepdim=True)], dim=-1)
    a_known, b_known = a.gather(-1, known), b.gather(-1, known)
    rise = b_known.diff(dim=-1)
    corner = torch.where(rise > 0, -a_known.diff(dim=-1) / rise, 0.0)
    floor = torch.where(
        rise > 0, torch.addcmul(a_known[..., 1:], b_known[..., 1:], corner), a.amax(dim=-1, keepdim=True)
    )
    margin = (
        torch.addcmul(a.unsqueeze(-2), b.unsqueeze(-2), corner.unsqueeze(-1)).sub_(floor.unsqueeze(-1)).amax(dim=-2)
    )
    margin.scatter_(-1, known, math.inf)
    return margin.topk(int((margin > 0).sum(dim=-1).numpy().max()), dim=-1, sorted=False).indices
