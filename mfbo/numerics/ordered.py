"""Running sums and medians that are the same every time. On CUDA torch's own are not, or are refused as if not."""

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
