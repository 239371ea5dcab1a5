"""The best trade-offs between a model's objectives under its limits."""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo.numerics.linalg import concatenate, stack_ragged
from mfbo.numerics.random import cpu_generator
from mfbo.optim.maximiser import Maximiser


def front_of(
    maximiser: Maximiser,
    objectives: int,
    known: Tensor,
    count: int,
    radii: Sequence[float],
    seed: int,
    worst: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Up to `count` inputs along the front, and their objectives. If none is feasible, the nearest miss.

    Each generation moves the front's points at random and towards each other, and keeps an even spread of the best.
    In a batch, a shorter front ends with repeats of its last point.

    Args:
        known: `batch x n x d` inputs to begin with.
        worst: Of interest, in each objective.
    """
    space, generator, is_batch = maximiser.space, cpu_generator(seed), known.dim() > 2

    def joined(parts: Sequence[Tensor]) -> Tensor:
        return stack_ragged(parts) if is_batch else parts[0]

    def rated(each: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
        """Each model's inputs, with their objectives and by how much they miss the limits."""
        inputs = joined(each)
        columns = maximiser.columns(inputs)
        both = (columns[..., :objectives], maximiser.shortfall(inputs, columns[..., objectives:]))
        rows = zip(each, *(both if is_batch else [t[None] for t in both]), strict=True)
        return [(own, heights[: len(own)], misses[: len(own)]) for own, heights, misses in rows]

    def best(inputs: Tensor, heights: Tensor, missed: Tensor) -> tuple[Tensor, ...]:
        rows = (missed <= missed.min()).nonzero()[:, 0]
        if worst is not None and (wanted := (heights[rows] > worst).all(dim=-1)).any():
            rows = rows[wanted]
        rows = rows[is_non_dominated(heights[rows])]
        rows = rows[_evenly(heights[rows].numpy(), count)]
        return inputs[rows], heights[rows], missed[rows]

    def children(inputs: Tensor, radius: float) -> Tensor:
        parents = inputs[torch.randint(len(inputs), (2, 3 * count), generator=generator)]
        between = space.snapped(parents[0, :count].lerp(parents[1, :count], 0.3))
        return torch.cat([space.near(parents[0], radius, generator), space.near(between, radius / 10, generator)])

    first = concatenate([space.survey(4 * count + 64, seed), known], dim=-2)
    fronts = [best(*own) for own in rated(list(first) if is_batch else [first])]
    for radius in radii if space.pool is None else ():
        offspring = rated([children(front[0], radius) for front in fronts])
        fronts = [best(*map(torch.cat, zip(*pair, strict=True))) for pair in zip(fronts, offspring, strict=True)]
    inputs, heights, _ = map(joined, zip(*fronts, strict=True))
    return inputs, heights


def _evenly(heights: np.ndarray, count: int) -> list[int]:
    """The best in each objective, and then each time the point that is farthest from those chosen."""
    if len(heights) <= count:
        return list(range(len(heights)))
    unit = heights / np.ptp(heights, axis=0).clip(1e-300)
    chosen = list(dict.fromkeys(heights.argmax(axis=0).tolist()))
    nearest = np.abs(unit[:, None] - unit[chosen]).sum(axis=-1).min(axis=-1)
    while len(chosen) < count:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.abs(unit - unit[chosen[-1]]).sum(axis=-1))
    return chosen
