"""The initial design: its size at each level, and which of its runs are still to be made."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo.designs import nested_lhs
from mfbo.goals.setting import Setting
from mfbo.numerics.random import derive
from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Discretization

_SHARE = 0.4  # Of the budget, at most, unless that leaves too few runs to fit a model.


def default_sizes(setting: Setting, costs: Sequence[float], per_input: int) -> list[int]:
    """Runs per level: `per_input` for each input at the cheapest, fewer above, cut to suit the budget."""
    d, count = setting.d, len(costs)
    cheapest = per_input * d * (2 if setting.noisy else 1)
    if count == 1:
        sizes, enough, least = [cheapest], [min(cheapest, d + 1)], [2]
    else:
        few = max(3, d + 1)
        sizes = [max(few, round(cheapest / 3**level)) for level in range(count)]
        # There is no sense in many cheap runs if they are hardly cheaper.
        sizes[0] = max(sizes[1], min(sizes[0], round(sizes[1] * costs[1] / costs[0])))
        # The additive model reaches the meshes that were not run; unrelated levels need their own runs.
        needed = 2 if isinstance(setting.fidelity, Discretization) else count
        enough = [max(3, d + 1)] + [3 if level < needed else 0 for level in range(1, count)]
        least = [2] + [int(level < needed) for level in range(1, count)]
    for limit, floors in (
        (_SHARE, enough),
        (0.7, [max(n, min(m, 2)) for n, m in zip(least, enough, strict=True)]),
        (1, least),
    ):
        while _total(sizes, costs) > limit * setting.budget * (1 + 1e-12):
            spare = [level for level in range(count) if sizes[level] > floors[level]]
            if not spare:
                break
            sizes[max(spare, key=lambda level: sizes[level] * costs[level])] -= 1
    return sizes


def _total(sizes: Sequence[int], costs: Sequence[float]) -> float:
    return sum(n * c for n, c in zip(sizes, costs, strict=True))


def nested_design(setting: Setting, sizes: Sequence[int]) -> list[Tensor]:
    """A nested maximin design in model coordinates, one `n x d` tensor for each level."""
    points = nested_lhs(sizes, setting.d, derive(setting.seed, 0))[0]
    return [_distinct(setting, setting.inputs.from_unit(points[:n])).to(setting.device) for n in sizes]


def _distinct(setting: Setting, points: Tensor) -> Tensor:
    if setting.noisy or not setting.inputs.integers:
        return points
    return points[~(points.unsqueeze(0) == points.unsqueeze(1)).all(dim=-1).tril(-1).any(dim=-1)]


def still_to_run(design: list[Tensor], codes: Sequence[float] | None, tried: Tensor, side: Tensor) -> Tensor:
    """The design's runs that are not yet made, cheapest first. Any trial at a level counts towards it."""
    runs = []
    for level, points in enumerate(design):
        here = tried if codes is None else tried[tried[:, -1] == codes[level], :-1]
        missing = max(len(points) - len(here), 0)
        if len(here) and missing:
            # Each trial stands in for the design point nearest to it.
            distance = torch.cdist(here / side, points / side, p=1).cpu().numpy()
            taken = np.zeros(len(points))
            for row in distance[distance.min(axis=1).argsort(kind="stable")]:
                taken[(row + taken).argmin()] = np.inf
            points = points[np.flatnonzero(taken == 0)]
        runs.append(points[:missing] if codes is None else with_fidelity(points[:missing], codes[level]))
    return torch.cat(runs)


def affordable_runs(runs: Tensor, cost: Callable[[Tensor], float], left: float) -> Tensor:
    """Those of `runs` that can be paid for, taken in order."""
    kept = []
    for i, run in enumerate(runs):
        if (price := cost(run)) <= left:
            kept.append(i)
            left -= price
    return runs[kept]
