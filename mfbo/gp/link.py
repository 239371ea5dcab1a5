"""A fixed estimate of one level, around which the next is linearised."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfbo.gp.blocks import row_blocks
from mfbo.gp.conditioning import Factorization
from mfbo.numerics.linalg import cholesky_with_nugget, whiten
from mfbo.numerics.matern import correlation

_BUFFERS = ("origin", "lengthscale", "blend", "anchors", "weights", "line")
_FEW = 64


class LevelEstimate(torch.nn.Module):
    """The kriging mean of one level's runs, as a function of k arguments. It holds all that it needs as buffers.

    Its trend is a constant. If the last argument is the level below, the trend is a line in that, of slope N(1, 1).
    """

    origin: Tensor
    lengthscale: Tensor
    blend: Tensor
    anchors: Tensor
    weights: Tensor
    line: Tensor

    def __init__(self, nu: float | None, has_parent: bool) -> None:
        super().__init__()
        self._nu = nu
        self._has_parent = has_parent
        for name in _BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    def estimate(
        self, arguments: Tensor, y: Tensor, own: Tensor, noise: Tensor, kernel: tuple[Tensor, Tensor, Tensor]
    ) -> Tensor:
        """Set the estimate, and return its variance at those of the `batch x n x k` arguments that are not its own.

        Args:
            y, own, noise: `batch x n`. Only the rows that `own` marks are this level's.
            kernel: Its variance, `batch`, its lengthscales, `batch x 1 x k`, and its blend, `batch x 1 x 1`.
        """
        variance, self.lengthscale, self.blend = kernel
        variance = variance.unsqueeze(-1)
        self.origin = arguments.mean(dim=-2, keepdim=True)
        center, offsets = y.mean(dim=-1, keepdim=True), arguments - self.origin
        rows, others = _needed(own), _needed(~own)
        y, own, noise = (column[..., rows] for column in (y, own, noise))
        self.anchors = offsets[..., rows, :] / self.lengthscale

        def cross(points: Tensor) -> Tensor:
            return self._correlation(points, self.anchors, self.blend).mul_((variance * own).unsqueeze(-2))

        below = offsets[..., rows, -1] * self._has_parent
        basis = torch.stack([torch.ones_like(below), below], dim=-1) * own.unsqueeze(-1)
        # The constant's prior is all but flat. It only keeps a level with no runs defined.
        precision = torch.cat([1e-9 / variance, torch.ones_like(variance)], dim=-1)
        cholesky = cholesky_with_nugget(cross(self.anchors).mul_(own.unsqueeze(-1)), noise.where(own, 1.0))
        solved = Factorization(cholesky, basis, precision, (y - center - below) * own)
        self.weights = (variance.unsqueeze(-1) * solved.unwhiten(solved.residual)).mT.nan_to_num(0.0)
        self.line = solved.beta.nan_to_num(0.0) + torch.stack([center, torch.ones_like(center)], dim=-1)
        explained = whiten(solved.factor, cross(offsets[..., others, :] / self.lengthscale)).square().sum(dim=-1)
        left = (variance - explained).nan_to_num(0.0).relu()
        return left.new_zeros(*left.shape[:-1], offsets.shape[-2]).index_copy(-1, others, left)

    def bind(self) -> Callable[[Tensor], Tensor]:
        """The function from `... x n x k` arguments to `... x n x 1` means, in float64."""
        origin, lengthscale, blend, anchors, weights, line = (getattr(self, name).double() for name in _BUFFERS)

        def mean(arguments: Tensor) -> Tensor:
            offset = arguments - origin
            trend = line[..., :1] + line[..., 1:] * offset[..., -1:] * self._has_parent
            scaled = offset / lengthscale
            blocks = row_blocks(scaled.shape[-2], anchors.shape[-2], scaled)
            parts = [self._correlation(scaled[..., rows, :], anchors, blend) @ weights for rows in blocks]
            return trend + (parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2))

        return mean

    def _correlation(self, a: Tensor, b: Tensor, blend: Tensor) -> Tensor:
        return correlation(a, b, 2.5, blend) if self._nu is None else correlation(a, b, self._nu)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # The weights cancel to many digits, so they follow the model to a device but stay in float64.
        for name in _BUFFERS:
            setattr(self, name, getattr(self, name).to(fn(getattr(self, name)).device))
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in _BUFFERS:
            if prefix + name in state_dict:
                setattr(self, name, self.weights.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _needed(marked: Tensor) -> Tensor:
    """The rows that any model of a batch marks, and always the first. Of a few rows, all are taken."""
    rows = torch.arange(marked.shape[-1], device=marked.device)
    return rows if len(rows) < _FEW else rows[marked.reshape(-1, len(rows)).any(dim=0) | (rows == 0)]
