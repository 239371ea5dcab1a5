"""A trust region: the box around the best run, within which a search converges."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfbo.space.inputs import Inputs


class TrustRegion(NamedTuple):
    """Its center and its corners are `batch x 1 x d`. Its `radius` is `batch x 1 x 1`, as a share of the box."""

    center: Tensor
    low: Tensor
    high: Tensor
    radius: Tensor

    @classmethod
    def around(cls, center: Tensor, runs: Tensor, inputs: Inputs) -> Self:
        """It reaches to the d + 1 nearest of `batch x n x d` runs, which are as many as fix a slope.

        So it shrinks as runs gather at a best one that they do not beat, and grows when the best moves to its edge.
        It has no state, and is the same in a resumed study and in a user's own loop. It leaves categories free, and
        a whole number may always move by one.
        """
        gaps = (runs - center).abs() / inputs.side
        gaps[..., list(inputs.categories)] = 0
        distances = gaps.amax(dim=-1, keepdim=True)
        distances = distances.where(distances > 0, 1.0)
        radius = distances.kthvalue(min(len(inputs) + 1, runs.shape[-2]), dim=-2, keepdim=True).values
        reach = radius * inputs.side
        reach[..., inputs.integers] = reach[..., inputs.integers].clamp_min(1)
        reach[..., list(inputs.categories)] = torch.inf
        return cls(
            center, (center - reach).maximum(inputs.bounds[0]), (center + reach).minimum(inputs.bounds[1]), radius
        )

    def contains(self, X: Tensor) -> Tensor:
        """For `batch x n x d` inputs."""
        rounding = 1e-9 * (self.high - self.low)
        return ((self.low - rounding <= X) & (self.high + rounding >= X)).all(dim=-1)
