"""The scales that priors are set against, fixed when a model is built."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from mfbo.gp.runs import Runs, Sites, SlopeRows
from mfbo.space.columns import split_fidelity, with_fidelity

FEWEST_INSIDE = 3
"""Runs in the box, for a model to do without the far ones."""

_FAR = 0.1  # Of a side of the box. A run that is further outside it may be of another response.
_OF_A_CHANGE = 0.5  # A response turns, so it changes by less than its slopes would have it.
_ROUNDING = 4  # Numbers this many units in the last place apart differ by rounding alone.


class DataScales(torch.nn.Module):
    """The inputs' box and the output's centre and range.

    Args:
        bounds: `2 x d`, with or without the fidelity column. The default is the data's range.
        fidelity_range: That column's least and greatest value, where `bounds` does not give them.
    """

    bounds: Tensor
    output_center: Tensor
    output_range: Tensor

    def __init__(
        self, runs: Runs, bounds: Any, fidelity_dim: int | None = None, fidelity_range: Tensor | None = None
    ) -> None:
        super().__init__()
        self.fidelity_dim = fidelity_dim
        X, y = runs.X, runs.y
        box = torch.stack([X.amin(dim=-2), X.amax(dim=-2)], dim=-2)
        if bounds is not None:
            given = torch.as_tensor(bounds, dtype=X.dtype, device=X.device)
            widths = {X.shape[-1], X.shape[-1] - (fidelity_dim is not None)}
            if given.dim() < 2 or given.shape[-2] != 2 or given.shape[-1] not in widths:
                raise ValueError(f"bounds must be 2 x {X.shape[-1]}; got shape {tuple(given.shape)}.")
            if fidelity_dim is not None:
                given = given if given.shape[-1] < X.shape[-1] else split_fidelity(given, fidelity_dim)[0]
            if not (given.isfinite().all() and (given[..., 0, :] <= given[..., 1, :]).all()):
                raise ValueError(f"bounds must be finite, with the lower ones in the first row; got {given.tolist()}.")
            given = given.expand(*X.shape[:-2], -1, -1)
        else:
            given = box if fidelity_dim is None else split_fidelity(box, fidelity_dim)[0]
        # A column that never varies says nothing of its scale, except through its size.
        middle = given.mean(dim=-2, keepdim=True)
        half = _or_one(middle.abs()) / 2
        varies = given.diff(dim=-2) > _ROUNDING * torch.finfo(X.dtype).eps * middle.abs()
        given = torch.where(varies, given, torch.cat([middle - half, middle + half], dim=-2))
        if fidelity_dim is not None and fidelity_range is not None:
            given = with_fidelity(given, fidelity_range.to(X), fidelity_dim)
        center = y.where(runs.present, torch.nan).nanmean(dim=-1).nan_to_num(0.0)
        y = y.where(runs.present, center.unsqueeze(-1))
        spread = y.amax(dim=-1) - y.amin(dim=-1)
        flat = spread <= _ROUNDING * torch.finfo(y.dtype).eps * center.abs()
        self.register_buffer("bounds", given.clone())
        self.register_buffer("output_center", center)
        self.register_buffer("output_range", torch.where(flat, _or_one(center.abs()), spread))
        self._is_flat = flat

    def allow_for(self, change: Tensor) -> None:
        """Widen the output's range to suit slopes, which would `change` it by so much across the box."""
        least = (_OF_A_CHANGE * change).nan_to_num(0.0).to(self.output_range)
        self.output_range = least.where(self._is_flat & (least > 0), self.output_range.maximum(least))

    @property
    def side(self) -> Tensor:
        """The width of each column, `batch x d`."""
        return _or_one(self.bounds[..., 1, :] - self.bounds[..., 0, :])

    def is_far(self, X: Tensor, fidelity_columns: Collection[int]) -> Tensor:
        """Whether each of one model's `n x d` points is well outside the box."""
        beyond = torch.maximum(self.bounds[0] - X, X - self.bounds[1]) / self.side
        beyond[:, list(fidelity_columns)] = 0
        return (beyond > _FAR).any(dim=-1)

    def sites_of(self, runs: Runs, slopes: SlopeRows | None = None) -> Sites:
        """Runs merged where they are at the same point of the box."""
        return Sites(runs, self.bounds[..., 0, :], self.side, slopes)

    @property
    def box(self) -> Tensor:
        """`bounds` without the fidelity column."""
        return self.bounds if self.fidelity_dim is None else split_fidelity(self.bounds, self.fidelity_dim)[0]


def _or_one(size: Tensor) -> Tensor:
    return size + (size == 0)
