"""From a standard normal prior to a posterior of any shape, by tempering (Del Moral, Doucet and Jasra 2006).

Particles are `S x batch x P`. Each half of them is moved with proposals that are made from the other half, so that
no particle's proposal depends on where it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.inference.importance import spread_out
from mfbo.inference.particles import IMPOSSIBLE, Population, longest_step
from mfbo.numerics.random import cpu_generator, derive, normals, sobol_normals

LogLikelihood = Callable[[Tensor], Tensor]

_SURPLUS = 4  # Of the first draws from the prior, so that a narrow mode is less easily missed.
_MOST_STAGES, _MOST_ROUNDS, _MOST_MOVES = 60, 30, 8
_MOST_CLUSTERS, _EM_STEPS = 8, 5


class Draws(NamedTuple):
    """Equally weighted points, and the log likelihood at each."""

    points: Tensor
    values: Tensor


@torch.no_grad()
def tempered(log_likelihood: LogLikelihood, count: int, shape: tuple[int, ...], seed: int, more: int) -> Draws:
    """`count * more` draws for each posterior of a batch. `shape` is `batch x P`.

    Args:
        count: How many are tempered, an even number. Each then starts `more` chains on the posterior itself.
    """
    points = sobol_normals(_SURPLUS * count, shape[-1], seed).view(-1, *[1] * len(shape[1:]), shape[-1])
    chains = _Tempered(log_likelihood, points.expand(-1, *shape), cpu_generator(derive(seed, 1)))
    for stage in range(_MOST_STAGES):
        chains.cool(count, is_last=stage == _MOST_STAGES - 1)
        if (chains.power == 1).all():
            break
    chains.points, chains.values = (part.repeat_interleave(more, dim=0) for part in (chains.points, chains.values))
    for _ in range(2 * (more > 1)):
        chains.move()
    return Draws(chains.points, chains.values)


class _Tempered(Population):
    """Many points of the prior times a `power` of the likelihood. Their values are log likelihoods."""

    def __init__(self, log_likelihood: LogLikelihood, points: Tensor, generator: torch.Generator) -> None:
        self._evaluate: LogLikelihood = lambda X: log_likelihood(X).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
        super().__init__(points, self._evaluate(points), generator)
        self.power = torch.zeros_like(self.values[0])

    def cool(self, count: int, is_last: bool) -> None:
        """Raise the power, and move the points for as long as they climb. Down a funnel that takes a while."""
        is_possible, values, left = self.values > IMPOSSIBLE, self.values - self.values.amax(dim=0), 1 - self.power
        least = float(is_possible.double().mean(dim=0).min()) * count / len(values) / 2
        step = left if is_last else longest_step(values, left, least)
        self.power = (self.power + step).where(step < left, 1.0)
        self.resample((step * values).where(is_possible, IMPOSSIBLE), count, float(_uniform((), self._generator)))
        for _ in range(_MOST_ROUNDS):
            before = self.values
            self.move()
            if ((rises := self.values - before).mean(dim=0) <= 2.5 * rises.std(dim=0) / math.sqrt(count)).all():
                break

    def move(self) -> None:
        """Metropolis steps, until each point has been replaced by an independent one about once."""
        renewed = torch.zeros_like(self.power)
        for move in range(_MOST_MOVES):
            if move % 2 == 0:
                proposal = _Clusters(_halves(self.points).flip(0))
            points = proposal.draw(self._generator)
            log_odds = proposal.log_density(_halves(self.points)) - proposal.log_density(points)
            renewed += self._step(_whole(points), _whole(log_odds.unsqueeze(-1)).squeeze(-1)).double().mean(dim=0)
            self._step(self.points + _differences(self.points, self._generator), 0.0)
            if renewed.min() >= 1:
                break

    def _step(self, points: Tensor, log_odds: Tensor | float) -> Tensor:
        values, prior = self._evaluate(points), (self.points.square() - points.square()).sum(dim=-1) / 2
        log_odds = self.power * (values - self.values) + prior + log_odds
        return self._metropolis(points, values, log_odds.where(values > IMPOSSIBLE, -math.inf))


def _halves(points: Tensor) -> Tensor:
    """From `S x batch x P` to `2 x batch x S/2 x P`."""
    return points.unflatten(0, (2, -1)).movedim(1, -2)


def _whole(halves: Tensor) -> Tensor:
    return halves.movedim(-2, 1).flatten(0, 1)


def _uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def _differences(points: Tensor, generator: torch.Generator) -> Tensor:
    """Steps of differential evolution (ter Braak 2006), of many lengths, since a ridge may be thin and bent."""
    others = _halves(points).flip(0)
    first, second = (others[..., torch.randperm(others.shape[-2], generator=generator), :] for _ in range(2))
    lengths = 30 ** -_uniform((*others.shape[:-1], 1), generator)
    return _whole(lengths * (first - second))


class _Clusters:
    """A mixture of normals that is fitted to `... x n x P` points, with a wide one over all of them."""

    def __init__(self, points: Tensor) -> None:
        self._count, size = points.shape[-2:]
        clusters = max(1, min(_MOST_CLUSTERS, self._count // (6 * (size + 2))))
        shares = _nearest_seeds(points, clusters)
        for _ in range(_EM_STEPS if clusters > 1 else 0):
            self._fit(points, shares)
            shares = self._log_parts(points).softmax(dim=-2)
        self._fit(points, torch.cat([shares, torch.full_like(shares[..., :1, :], 0.1)], dim=-2))
        self._factors[..., -1, :, :] *= 1.5

    def draw(self, generator: torch.Generator) -> Tensor:
        marks = _uniform((*self._log_shares.shape[:-1], self._count, 1), generator)
        which = (marks > self._log_shares.exp().cumsum(dim=-1)[..., None, :-1]).sum(dim=-1)
        z = normals((*which.shape, self._means.shape[-1]), generator).unsqueeze(-3)
        each = self._means + z @ self._factors.mT
        return each.take_along_dim(which[..., None, :, None], dim=-3).squeeze(-3)

    def log_density(self, points: Tensor) -> Tensor:
        return self._log_parts(points).logsumexp(dim=-2)

    def _fit(self, points: Tensor, shares: Tensor) -> None:
        """A cluster of few points takes its shape from the others."""
        size, counts = points.shape[-1], shares.sum(dim=-1)[..., None, None] + 1e-9
        self._means = shares.unsqueeze(-2) @ points.unsqueeze(-3) / counts
        centred = points.unsqueeze(-3) - self._means
        sums = (shares.unsqueeze(-1) * centred).mT @ centred
        pooled = sums[..., : max(1, sums.shape[-3] - 1), :, :].sum(dim=-3, keepdim=True) / self._count
        covariances = (sums + pooled) / (counts - size).clamp_min(1)
        floor = 1e-10 * covariances.diagonal(dim1=-2, dim2=-1) + 1e-20
        self._factors = torch.linalg.cholesky(covariances + floor.diag_embed())
        self._log_shares = counts[..., 0, 0].log().log_softmax(dim=-1)

    def _log_parts(self, points: Tensor) -> Tensor:
        z = torch.linalg.solve_triangular(self._factors, (points.unsqueeze(-3) - self._means).mT, upper=False)
        heights = self._log_shares - self._factors.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        return heights.unsqueeze(-1) - z.square().sum(dim=-2) / 2


def _nearest_seeds(points: Tensor, count: int) -> Tensor:
    """`... x count x n`: one where a point is nearest to that one of some points that lie far apart."""
    z = points / points.std(dim=-2, keepdim=True).clamp_min(1e-12)
    nearest = torch.cdist(z, spread_out(z, torch.ones_like(z[..., 0]), count)).argmin(dim=-1)
    return torch.nn.functional.one_hot(nearest, count).mT.to(points)
