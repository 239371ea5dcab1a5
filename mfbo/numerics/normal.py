"""Expectations of normal variables, in logarithms."""

import math

import torch
from botorch.utils.probability.utils import log_phi
from torch import Tensor

TINY = 1e-300
"""A floor for quantities whose logarithm or reciprocal is taken, in float64."""


def log_positive_part(z: Tensor) -> Tensor:
    """Return `log E[(z + Z)+] = log(phi(z) + z Phi(z))`, with an accurate gradient for any z."""
    near = z.clamp_min(-1.0)
    direct = (log_phi(near).exp() + near * torch.special.ndtr(near)).log()
    # Below -1 the two terms cancel, so factor phi out. Below -50 even that loses digits,
    # and the asymptotic series of Mills' ratio is exact to rounding.
    middle = -z.clamp(-50.0, -1.0)
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(middle / math.sqrt(2))
    far = z.clamp(-1e150, -50.0)
    s = far.square().reciprocal()
    series = s.log() + (s * (-3 + s * (15 + s * (-105 + s * 945)))).log1p()
    tail = torch.where(z > -50, log_phi(middle) + (-middle * mills).log1p(), log_phi(far) + series)
    return torch.where(z > -1, direct, tail)


def log_expected_improvement(improvement: Tensor, std: Tensor) -> Tensor:
    """Return `log E[(improvement + std Z)+]`, elementwise, for a positive `std`."""
    return std.log() + log_positive_part(improvement / std)


def log_expected_max_gain(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """Return `log(E[max_i (a_i + b_i Z)] - max_i a_i)` exactly, for `... x M` lines.

    This is `sum (b' - b) E[(Z - |z|)+]` over the corners z of the lines' upper envelope, where
    the slope steps from b to b' (Frazier, Powell and Dayanik 2009). All pairs of lines are
    compared, so the number of operations is fixed and the work is of order M^2.
    """
    intercepts, slopes = torch.broadcast_tensors(intercepts, slopes)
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
        corner = (overtaken > earlier) & (overtaken.abs() < 1e100)
        # Where several lines meet in one point, step straight to the next line that is kept.
        last = b == b[..., -1:]
        index = torch.arange(b.shape[-1], device=b.device).expand_as(successor)
        kept = torch.where(corner | last, index, b.shape[-1] - 1)
        following = kept.flip(-1).cummin(dim=-1).values.flip(-1).roll(-1, dims=-1)
    step = torch.where(corner, b.gather(-1, following) - b, 1.0)
    drop = torch.where(corner, (a - a.gather(-1, following)).abs(), 0.0)
    terms = log_expected_improvement(-drop, step.clamp_min(1e-150))
    return torch.where(corner, terms, -1e300).logsumexp(dim=-1)
