"""Adaptive Metropolis (Haario et al. 2001) and sequential Monte Carlo (Chopin 2002), in one batched tensor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.inference.bfgs import Objective, value_and_gradient
from mfbo.inference.importance import effective_size
from mfbo.numerics.random import normals
from mfbo.numerics.resampling import lower_median, systematic

_DIFFERENCE = 0.02  # Wide enough to step over the rounding noise of a nearly singular likelihood.

_SWEEPS = 16  # Between two adaptations of the proposal.
_LEAST_ROUNDS, MOST_ROUNDS = 3, 16
_FORGOTTEN = 0.25  # Chains stop when their correlation with their starts is below this.
_ACCEPTANCE = 0.3
_SURPLUS = 4
_MOST_STAGES = 40
IMPOSSIBLE = torch.finfo(torch.float64).min  # The log weight of no chance. Unlike -inf, it can be multiplied by zero.


class Gaussian(NamedTuple):
    """A mean, `batch x P`, and a lower factor of the covariance, `batch x P x P`."""

    mean: Tensor
    root: Tensor

    def color(self, z: Tensor) -> Tensor:
        """Map `K x batch x P` standard normal vectors to this distribution."""
        return self.mean + torch.einsum("...ij,k...j->k...i", self.root, z)

    def whiten(self, points: Tensor) -> Tensor:
        """The inverse of `color`."""
        columns = (points - self.mean).movedim(0, -1)
        return torch.linalg.solve_triangular(self.root, columns, upper=False).movedim(-1, 0)

    def towards(self, points: Tensor, share: float) -> "Gaussian":
        """The moments of a mixture in which `K x batch x P` points have the given share."""
        mean = torch.lerp(self.mean, points.mean(dim=0), share)
        columns = (points - mean).movedim(0, -1)
        covariance = torch.lerp(self.root @ self.root.mT, columns @ columns.mT / len(points), share)
        return Gaussian(mean, torch.linalg.cholesky(covariance))


def curvature(
    objective: Objective, mode: Tensor, at_once: int | None = None, is_central: bool = False
) -> tuple[Tensor, Tensor]:
    """The objective at or around a `batch x P` mode, and minus its Hessian there, from differences of its gradient.

    Args:
        at_once: How many gradients there is memory for. The default is all.
        is_central: Take differences to both sides, which is more exact and needs twice the gradients.
    """
    size = mode.shape[-1]
    axes = torch.eye(size, dtype=mode.dtype, device=mode.device).view(size, *[1] * (mode.dim() - 1), size)
    steps = _DIFFERENCE * axes
    points = torch.cat([mode - steps if is_central else mode.unsqueeze(0), mode + steps])
    parts = [value_and_gradient(objective, part) for part in points.split(at_once or len(points))]
    heights, slopes = (torch.cat(each) for each in zip(*parts, strict=True))
    hessian = (slopes[:-size] - slopes[-size:]).movedim(0, -2) / ((1 + is_central) * _DIFFERENCE)
    return heights.mean(dim=0) if is_central else heights[0], (hessian + hessian.mT) / 2


def laplace(objective: Objective, mode: Tensor, at_once: int = 2) -> Gaussian:
    """The Gaussian with the `curvature` at a mode, and no wider than a standard prior."""
    values, vectors = torch.linalg.eigh(curvature(objective, mode, at_once, is_central=True)[1])
    return Gaussian(mode, torch.linalg.cholesky(vectors / values.clamp(1.0, 1e8).unsqueeze(-2) @ vectors.mT))


class Population:
    """K equally weighted points for each batch entry, `K x batch x P`, and a log density at each."""

    def __init__(self, points: Tensor, values: Tensor, generator: torch.Generator) -> None:
        self.points, self.values, self._generator = points, values, generator

    def resample(self, log_weights: Tensor, count: int | None = None, offset: float | None = None) -> None:
        offset = float(torch.rand((), generator=self._generator, device="cpu")) if offset is None else offset
        rows = systematic(log_weights.softmax(dim=0).movedim(0, -1), count or len(self.points), offset).movedim(-1, 0)
        self.points, self.values = self.points.take_along_dim(rows[..., None], dim=0), self.values.gather(0, rows)

    def _metropolis(self, points: Tensor, values: Tensor, log_odds: Tensor) -> Tensor:
        """Move to each proposed point with these odds, and say which were taken."""
        taken = self._random(torch.rand, values).log() < log_odds
        self.points, self.values = points.where(taken[..., None], self.points), values.where(taken, self.values)
        return taken

    def _random(self, draw: Callable[..., Tensor], like: Tensor) -> Tensor:
        return draw(like.shape, generator=self._generator, dtype=torch.float64, device="cpu").to(like)


class Particles(Population):
    """Few points of a posterior that is nearly Gaussian, as that of the hyperparameters is.

    Args:
        shape: An approximation of the posterior, which learns from the points as they move.
    """

    def __init__(self, points: Tensor, shape: Gaussian, generator: torch.Generator) -> None:
        super().__init__(points, points.new_zeros(points.shape[:-1]), generator)
        self.shape = shape
        self._step = points.new_full(points.shape[1:-1], min(0.7, 2 / math.sqrt(points.shape[-1])))

    @classmethod
    def around(cls, shape: Gaussian, count: int, generator: torch.Generator) -> "Particles":
        """Points drawn from `shape`."""
        z = normals((count, *shape.mean.shape), generator)
        return cls(shape.color(z.to(shape.mean)), shape, generator)

    @classmethod
    @torch.no_grad()
    def nearer(cls, target: Objective, shape: Gaussian, count: int, generator: torch.Generator) -> "Particles":
        """Points drawn from `shape` in surplus, and then resampled as far towards the target as leaves enough apart."""
        many = cls.around(shape, _SURPLUS * count, generator)
        many.values = _finite(target(many.points))
        log_ratios = (many.values + shape.whiten(many.points).square().sum(dim=-1) / 2).clamp_min(IMPOSSIBLE)
        power = longest_step(log_ratios, torch.ones_like(log_ratios[0]), 1 / (2 * _SURPLUS))
        many.resample(power * log_ratios, count, 0.5)
        return many

    @torch.no_grad()
    def settle(self, target: Objective, most_rounds: int = MOST_ROUNDS) -> dict[str, float]:
        """Run each point as a chain until it has forgotten its start, and return diagnostics."""
        self.values = _finite(target(self.points))
        starts = self.points
        for count in range(1, most_rounds + 1):
            # A start far down a cliff would take many steps to climb back, so it is replaced.
            lost = self.values < lower_median(self.values, dim=0) - 2 * math.sqrt(self.points.shape[-1]) - 8
            if count <= _LEAST_ROUNDS and lost.any():
                self.resample(torch.where(lost, -math.inf, 0.0).to(self.values))
                starts = self.points
            acceptance = self._move(target)
            memory = _correlation(starts, self.points)
            if count >= _LEAST_ROUNDS and memory < _FORGOTTEN:
                break
        return {"acceptance": acceptance, "correlation_with_start": memory, "sweeps": count * _SWEEPS}

    @torch.no_grad()
    def follow(self, old: Objective, new: Objective) -> dict[str, float]:
        """Move from the posterior `old` to `new`, in stages that each keep half the effective size."""
        reached, stages, least = torch.zeros_like(self._step), 0, 1.0

        def bridge(theta: Tensor) -> Tensor:
            return new(theta) if reached.min() == 1 else torch.lerp(old(theta), new(theta), reached)

        while reached.min() < 1:
            stages += 1
            before, after = _finite(old(self.points)), _finite(new(self.points))
            surprise = torch.where(before.isfinite(), after - before, -math.inf).clamp_min(IMPOSSIBLE)
            step = 1 - reached if stages == _MOST_STAGES else longest_step(surprise, 1 - reached)
            reached = torch.where(step >= 1 - reached, 1.0, reached + step)
            least = min(least, float(effective_share(step * surprise).min()))
            self.values = _finite(torch.lerp(before, after, reached))
            self.resample(step * surprise)
            acceptance = self._move(bridge)
        return {"acceptance": acceptance, "effective_share": least, "stages": stages}

    def _move(self, target: Objective) -> float:
        """One round of Metropolis steps. Returns the least acceptance rate over the batch."""
        z, path, rates = self.shape.whiten(self.points), [], []
        for sweep in range(_SWEEPS):
            # Crank-Nicolson steps are long where the Gaussian fits; plain ones get out of its tails.
            step = self._step.unsqueeze(-1)
            plain = sweep % 4 == 3
            kick = step * self._random(torch.randn, z)
            moved = z + kick * min(1, 2.4 / math.sqrt(z.shape[-1])) if plain else (1 - step.square()).sqrt() * z + kick
            points = self.shape.color(moved)
            values = _finite(target(points))
            correction = 0 if plain else (moved.square() - z.square()).sum(dim=-1) / 2
            accept = self._metropolis(points, values, values - self.values + correction)
            z = moved.where(accept[..., None], z)
            path.append(self.points)
            rates.append(accept.to(z).mean(dim=0))
            if not plain:
                self._step = (self._step * (rates[-1] - _ACCEPTANCE).exp()).clamp_max(0.95)
        self.shape = self.shape.towards(torch.cat(path), 0.4)
        return float(torch.stack(rates).mean(dim=0).min())


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), -math.inf)


def _correlation(a: Tensor, b: Tensor) -> float:
    """Between two sets of points, averaged over the coordinates, for the worst batch entry."""
    a, b = a - a.mean(dim=0), b - b.mean(dim=0)
    each = (a * b).sum(dim=0) / (a.norm(dim=0) * b.norm(dim=0)).clamp_min(1e-300)
    return float(each.mean(dim=-1).max())


def effective_share(log_weights: Tensor) -> Tensor:
    """Of the weights in the first dimension, the share of equal ones that would be worth as much."""
    return effective_size(log_weights, 0) / len(log_weights)


def longest_step(surprise: Tensor, most: Tensor, least_share: float = 0.5) -> Tensor:
    lengths = most * 0.8 ** torch.arange(120, device=most.device).view(-1, *[1] * most.dim()).to(most)
    fine = effective_share(surprise.unsqueeze(1) * lengths) >= least_share
    return torch.where(fine, lengths, lengths[-1]).amax(dim=0)
