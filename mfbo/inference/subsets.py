"""Subset simulation (Au and Beck 2001): particles that reach a rare set through a sequence of commoner ones."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.numerics.random import normals
from mfbo.numerics.resampling import systematic

_KEPT = 8  # One particle in so many passes each level.
_LEVELS = 13  # So the last has a probability of 2e-12.
_MOVES = 3
_ACCEPTED = 0.4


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
