"""A fixed estimate of one level, around which the next is linearised."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfbo.gp.conditioning import Factorization
from mfbo.numerics.linalg import whiten
from mfbo.numerics.matern import correlation

_BUFFERS = ("origin", "lengthscale", "blend", "anchors", "weights", "line")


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
        """Set the estimate, and return its variance at all the `batch x n x k` arguments.

        Args:
            y, own, noise: `batch x n`. Only the rows that `own` marks are this level's.
            kernel: Its variance, `batch`, its lengthscales, `batch x 1 x k`, and its blend, `batch x 1 x 1`.
        """
        variance, self.lengthscale, self.blend = kernel
        self.origin = arguments.mean(dim=-2, keepdim=True)
        self.anchors = (arguments - self.origin) / self.lengthscale
        variance = variance.unsqueeze(-1)
        center = y.mean(dim=-1, keepdim=True)
        below = (arguments - self.origin)[..., -1] * self._has_parent
        cross = variance.unsqueeze(-1) * self._correlation(self.anchors, self.anchors, self.blend) * own.unsqueeze(-2)
        basis = torch.stack([torch.ones_like(below), below], dim=-1) * own.unsqueeze(-1)
        # The constant's prior is all but flat. It only keeps a level with no runs defined.
        precision = torch.cat([1e-9 / variance, torch.ones_like(variance)], dim=-1)
        solved = Factorization(
            cross * own.unsqueeze(-1), noise.where(own, 1.0), basis, precision, (y - center - below) * own
        )
        self.weights = (variance.unsqueeze(-1) * solved.unwhiten(solved.residual)).mT.nan_to_num(0.0)
        self.line = solved.beta.nan_to_num(0.0) + torch.stack([center, torch.ones_like(center)], dim=-1)
        return (variance - whiten(solved.factor, cross).square().sum(dim=-1)).nan_to_num(0.0).relu()

    def bind(self) -> Callable[[Tensor], Tensor]:
        """The function from `... x n x k` arguments to `... x n x 1` means, in float64."""
        origin, lengthscale, blend, anchors, weights, line = (getattr(self, name).double() for name in _BUFFERS)

        def mean(arguments: Tensor) -> Tensor:
            offset = arguments - origin
            trend = line[..., :1] + line[..., 1:] * offset[..., -1:] * self._has_parent
            return trend + self._correlation(offset / lengthscale, anchors, blend) @ weights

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
