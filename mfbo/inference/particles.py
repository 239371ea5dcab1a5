"""Adaptive Metropolis (Haario et al. 2001) and sequential Monte Carlo (Chopin 2002), in one batched tensor."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfbo.inference.bfgs import Objective
from mfbo.inference.gaussian import Gaussian
from mfbo.numerics.random import normals
from mfbo.numerics.resampling import lower_median, systematic

_SWEEPS = 16  # Between two adaptations of the proposal.
_LEAST_ROUNDS, MOST_ROUNDS = 3, 16
_FORGOTTEN = 0.25  # Chains stop when their correlation with their starts is below this.
_ACCEPTANCE = 0.3
_SURPLUS = 4
_MOST_STAGES = 40
IMPOSSIBLE = torch.finfo(torch.float64).min  # The log weight of no chance. Unlike -inf, it can be multiplied by zero.


class Particles:
    """K equally weighted points for each batch entry, `K x batch x P`.

    Args:
        shape: An approximation of the posterior, which learns from the points as they move.
    """

    def __init__(self, points: Tensor, shape: Gaussian, generator: torch.Generator) -> None:
        self.points, self.shape, self._generator = points, shape, generator
        self.values = points.new_zeros(points.shape[:-1])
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
        rows = systematic((power * log_ratios).softmax(dim=0).movedim(0, -1), count, 0.5).movedim(-1, 0)
        return cls(many.points.take_along_dim(rows.unsqueeze(-1), dim=0), shape, generator)

    @torch.no_grad()
    def settle(self, target: Objective, most_rounds: int = MOST_ROUNDS) -> dict[str, float]:
        """Run each point as a chain until it has forgotten its start, and return diagnostics."""
        self.values = _finite(target(self.points))
        starts = self.points
        for count in range(1, most_rounds + 1):
            # A start far down a cliff would take many steps to climb back, so it is replaced.
            lost = self.values < lower_median(self.values, dim=0) - 2 * math.sqrt(self.points.shape[-1]) - 8
            if count <= _LEAST_ROUNDS and lost.any():
                self._resample(torch.where(lost, -math.inf, 0.0).to(self.values))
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
            self._resample(step * surprise)
            acceptance = self._move(bridge)
        return {"acceptance": acceptance, "effective_share": least, "stages": stages}

    def _random(self, draw: Callable[..., Tensor], like: Tensor) -> Tensor:
        return draw(like.shape, generator=self._generator, dtype=torch.float64, device="cpu").to(like)

    def _resample(self, log_weights: Tensor) -> None:
        offset = float(torch.rand((), generator=self._generator, device="cpu"))
        index = systematic(log_weights.softmax(dim=0).movedim(0, -1), len(self.points), offset).movedim(-1, 0)
        self.points = self.points.gather(0, index.unsqueeze(-1).expand_as(self.points))
        self.values = self.values.gather(0, index)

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
            accept = self._random(torch.rand, values).log() < values - self.values + correction
            self.values = values.where(accept, self.values)
            z, self.points = moved.where(accept[..., None], z), points.where(accept[..., None], self.points)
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
    return 1 / (log_weights.softmax(dim=0).square().sum(dim=0) * len(log_weights))


def longest_step(surprise: Tensor, most: Tensor, least_share: float = 0.5) -> Tensor:
    lengths = most * 0.8 ** torch.arange(120, device=most.device).view(-1, *[1] * most.dim()).to(most)
    fine = effective_share(surprise.unsqueeze(1) * lengths) >= least_share
    return torch.where(fine, lengths, lengths[-1]).amax(dim=0)
