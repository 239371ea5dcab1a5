"""Importance sampling of a rare set of standard normal vectors: particles that reach it, and a mixture around them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfbo.numerics.random import as_normals, normals, sobol_sets
from mfbo.numerics.resampling import systematic

_KEPT = 8  # One particle in so many passes each level.
_LEVELS = 13  # So the last has a probability of 2e-12.
_MOVES = 3
_ACCEPTED = 0.4

_CENTERS = 8
_ITERATIONS = 3
_MARGIN, _SPREADS = 1.1, (0.7, 1.5)  # Narrower than their target, they would give a few draws most of the weight.
_PLAIN, _WIDE = 0.15, 0.1  # Of the draws. The first bounds the weights, and the second finds what the centres miss.


def particles_in(
    limit: Callable[[Tensor], Tensor], shape: Sequence[int], generator: torch.Generator, rarity: float | None = None
) -> tuple[Tensor, Tensor]:
    """Standard normal vectors, given that `limit` is at least zero there.

    Args:
        limit: From `batch x n x d` vectors to `batch x n` values.
        shape: `batch x n x d`. All of a batch use the same random numbers, so each gets what it would alone.
        rarity: In place of zero, stop at the value that is exceeded with this probability.

    Returns:
        The particles, and the `batch` shortfalls. Where the set is too rare to reach, the particles are those at
        which `limit` is at least minus the shortfall. Otherwise that is zero, unless there is a `rarity`.
    """
    z = normals(shape[-2:], generator).expand(*shape)
    values, count = limit(z), shape[-2]
    step, has_arrived = z.new_full((*shape[:-2], 1, 1), 0.7), torch.zeros_like(values[..., :1], dtype=torch.bool)
    levels = _LEVELS if rarity is None else max(1, math.ceil(-math.log(rarity, _KEPT)))
    kept = count // _KEPT if rarity is None else round(count * rarity ** (1 / levels))
    for _ in range(levels):
        level = values.topk(kept, dim=-1).values[..., -1:].clamp_max(0 if rarity is None else math.inf)
        passed = (values >= level).to(z)
        rows = systematic(passed / passed.sum(dim=-1, keepdim=True), count, 0.5)  # If all pass, they stay as they are.
        z = z.take_along_dim(rows.unsqueeze(-1), dim=-2)
        values = values.gather(-1, rows)
        for _ in range(_MOVES):
            # This move leaves the normal distribution as it is, in any dimension.
            moved = (1 - step.square()).sqrt() * z + step * normals(shape[-2:], generator)
            new = limit(moved)
            accepted = (new >= level) & ~has_arrived
            z = moved.where(accepted.unsqueeze(-1), z)
            values = new.where(accepted, values)
            step = (step * (accepted.to(z).mean(dim=-1) - _ACCEPTED).exp()[..., None, None]).clamp(0.05, 1.0)
        if (has_arrived := (level == 0) & (rarity is None)).all():
            break
    return z, -level.squeeze(-1)


class Mixture(NamedTuple):
    """Normal distributions with `batch x K x d` centres and standard deviations, and `batch x K` shares."""

    centers: Tensor
    spreads: Tensor
    shares: Tensor

    @classmethod
    def fitted(cls, z: Tensor, weights: Tensor) -> Self:
        """To `batch x n x d` particles whose weights sum to one, by expectation-maximisation."""
        centers = spread_out(z, weights, _CENTERS)
        shares = weights.new_ones(centers.shape[:-1])
        for _ in range(_ITERATIONS):
            belonging = (
                shares.log().unsqueeze(-2) - _squared_distances(z, centers, torch.ones_like(centers)) / 2
            ).softmax(dim=-1)
            belonging = belonging * weights.unsqueeze(-1) + 1e-200
            shares = belonging.sum(dim=-2)
            centers = belonging.mT @ z / shares.unsqueeze(-1)
        variance = weights.unsqueeze(-2) @ z.square() - shares.unsqueeze(-2) @ centers.square()
        spread = (_MARGIN * variance.clamp_min(0).sqrt()).clamp(*_SPREADS).expand_as(centers)
        # A lesser region gets more than its share of draws, so that it is not forgotten by chance.
        return cls(centers, spread, shares.sqrt() / shares.sqrt().sum(dim=-1, keepdim=True))

    def draw(self, count: int, seed: int, sets: int = 1) -> tuple[Tensor, Tensor]:
        """Sets of `count` quasi-random vectors, `batch x n x d`, and log weights that make them standard normal."""
        *batch, _, d = self.centers.shape
        centers = torch.nn.functional.pad(self.centers, (0, 0, 2, 0))
        defensive = self.shares.new_tensor([_PLAIN, _WIDE]).expand(*batch, -1)
        shares = torch.cat([defensive, (1 - _PLAIN - _WIDE) * self.shares], dim=-1)
        scales = torch.nn.functional.pad(self.spreads, (0, 0, 2, 0))
        scales[..., 0, :], scales[..., 1, :] = 1.0, 1 + 3 / math.sqrt(d)

        unit = sobol_sets(count, d + 1, seed, sets)
        marks = unit[:, 0].expand(*batch, -1).contiguous()
        source = torch.searchsorted(shares.cumsum(dim=-1), marks).clamp_max(shares.shape[-1] - 1).unsqueeze(-1)
        steps = as_normals(unit[:, 1:])
        z = centers.take_along_dim(source, dim=-2) + scales.take_along_dim(source, dim=-2) * steps

        densities = (shares.log() - scales.log().sum(dim=-1)).unsqueeze(-2) - _squared_distances(z, centers, scales) / 2
        return z, -z.square().sum(dim=-1) / 2 - densities.logsumexp(dim=-1) - math.log(len(unit))


def spread_out(z: Tensor, weights: Tensor, count: int) -> Tensor:
    """`count` of the `batch x n x d` particles: each is the heaviest of those that are far from the ones before."""
    chosen, nearest = [], torch.full_like(weights, 1e6)
    for _ in range(count):
        row = (weights * nearest.square()).argmax(dim=-1, keepdim=True)
        chosen.append(z.take_along_dim(row.unsqueeze(-1), dim=-2))
        nearest = nearest.minimum((z - chosen[-1]).square().sum(dim=-1))
    return torch.cat(chosen, dim=-2)


def effective_size(log_weights: Tensor, dim: int = -1) -> Tensor:
    """How many equal weights would be worth as much as those along a dimension."""
    return log_weights.softmax(dim=dim).square().sum(dim=dim).reciprocal()


def _squared_distances(z: Tensor, centers: Tensor, scales: Tensor) -> Tensor:
    precision = scales**-2
    constant = (centers.square() * precision).sum(dim=-1).unsqueeze(-2)
    return z.square() @ precision.mT - 2 * z @ (centers * precision).mT + constant
