"""Running sums, medians and systematic resampling that are the same every time. On CUDA torch's own are not."""

import torch
from torch import Tensor


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """`cumsum`. On a device each step doubles the terms that every entry holds (Hillis and Steele 1986)."""
    if values.is_cpu:
        return values.cumsum(dim=dim)
    sums, reach = values.movedim(dim, -1), 1
    while reach < sums.shape[-1]:
        sums = sums + torch.nn.functional.pad(sums[..., :-reach], (reach, 0))
        reach *= 2
    return sums.movedim(-1, dim)


def lower_median(values: Tensor, dim: int) -> Tensor:
    """`median(dim).values`, for values that hold no NaN."""
    return values.sort(dim=dim).values.select(dim, (values.shape[dim] - 1) // 2)


def systematic(shares: Tensor, count: int, offset: float) -> Tensor:
    """`... x count` indices, each drawn about `count * share` times. `offset` is uniform on [0, 1)."""
    marks = (torch.arange(count, device=shares.device, dtype=shares.dtype) + offset) / count
    cumulative = running_sum(shares).contiguous()
    return torch.searchsorted(cumulative, marks.expand(*shares.shape[:-1], -1).contiguous()).clamp_max(
        shares.shape[-1] - 1
    )


def thin(shares: Tensor, count: int, offset: float) -> tuple[Tensor, Tensor]:
    """Keep at most `count` items, in proportion to `shares`, with factors that keep any sum unbiased.

    In a batch, the shorter lists end with items whose factors are zero.
    """
    drawn = systematic(shares, count, offset)
    is_new = torch.nn.functional.pad(drawn.diff(dim=-1) > 0, (1, 0), value=True)
    order = is_new.argsort(dim=-1, descending=True, stable=True)[..., : int(is_new.sum(dim=-1).max())]
    kept = drawn.gather(-1, order)
    return kept, is_new.gather(-1, order) / (count * shares.gather(-1, kept)).clamp(1e-6, 1)
