"""Systematic resampling."""

import torch
from torch import Tensor

from mfbo.numerics.ordered import running_sum


def systematic(shares: Tensor, count: int, offset: float) -> Tensor:
    """`... x count` indices, each drawn about `count * share` times. `offset` is uniform on [0, 1)."""
    marks = (torch.arange(count, device=shares.device, dtype=shares.dtype) + offset) / count
    cumulative = running_sum(shares).contiguous()
    return torch.searchsorted(cumulative, marks.expand(*shares.shape[:-1], -1).contiguous()).clamp_max(
        shares.shape[-1] - 1
    )


def thin(shares: Tensor, count: int, offset: float) -> tuple[Tensor, Tensor]:
    """Keep at most `count` items, in proportion to `shares`, with factors that keep any sum unbiased."""
    kept = systematic(shares, count, offset)
    if shares.dim() > 1:  # A batch needs equal lengths, so it keeps its repeats.
        return kept, (count * shares.gather(-1, kept)).clamp_min(1e-6).reciprocal()
    kept = kept.unique()
    return kept, (count * shares[kept]).clamp(1e-6, 1).reciprocal()
