"""The initial design: its size at each level, and which of its runs are still to be made."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfbo.designs import nested_lhs
from mfbo.goals.setting import History, Setting
from mfbo.goals.tariff import Tariff
from mfbo.numerics.random import derive, sobol
from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Discretization

_SHARE = 0.4  # Of the budget, at most, unless that leaves too few runs to fit a model.


class InitialDesign:
    """A nested maximin design.

    Args:
        per_input: The default number of runs for each input at the cheapest level.
        paired: Each upper run needs a partner, and the goal chooses them, so only the first level is laid out here.

    Attributes:
        rungs: Its fidelities, cheapest first, or `None` if there is no fidelity.
        sizes: Its runs at each.
    """

    def __init__(
        self,
        setting: Setting,
        per_input: int,
        sizes: Sequence[int] | None = None,
        rungs: list[float] | None = None,
        paired: bool = False,
    ) -> None:
        self._setting, self._paired, self.rungs = setting, paired, rungs or _rungs(setting)
        count = len(self.rungs or [0])
        costs = [3.0**level for level in range(count)]
        if setting.fidelity is not None and self.rungs is not None and setting.costs_known:
            costs = [setting.fidelity._cost(code) for code in self.rungs]
        if paired:
            costs = [cost + below for cost, below in zip(costs, [0.0, *costs], strict=False)]
        self.sizes = list(sizes or setting.initial or default_sizes(setting, costs, per_input, paired))
        if len(self.sizes) != count:
            raise ValueError(
                f"initial must give the runs at each of {count} level(s), cheapest first; got {self.sizes}."
            )
        self._cost = _total(self.sizes, costs) if setting.costs_known else 0.0

    def check_budget(self, history: History) -> None:
        """Refuse a study that cannot pay for its initial design, before it spends anything."""
        setting = self._setting
        if history.asked or not setting.costs_known or (len(history.y) and setting.initial is None):
            return
        cost = sum(Tariff(setting).charges(self._unmade(history))) if len(history.y) else self._cost
        if cost > history.left:
            raise ValueError(
                f"The budget of {setting.budget:g} is below the cost of the initial design, {cost:g} for "
                f"{self.sizes} runs. Raise the budget, or pass a smaller initial=."
            )

    def remaining(self, history: History, tariff: Tariff) -> Tensor:
        """The runs that are still to be made, and affordable."""
        setting, runs = self._setting, self._unmade(history)
        if setting.costs_known or len(runs) == 0:
            return tariff.affordable(runs, history.left)
        if not (history.cost > 0).any():
            return runs[runs[:, -1] == (self.rungs or [0])[0]]
        if setting.initial is not None:
            return tariff.affordable(runs, history.left)
        # The default sizes may be far too dear, so the levels advance together until their share is spent.
        same = runs[:, -1:] == runs[:, -1]
        sizes = runs.new_tensor([self.sizes[(self.rungs or []).index(code)] for code in runs[:, -1].tolist()])
        runs = runs[(-same.triu().sum(dim=-1) / sizes).argsort(stable=True)]
        return tariff.affordable(runs, history.left - (setting.budget - _SHARE * setting.design_budget))

    def at_rung(self, inputs: Tensor, rung: int) -> Tensor:
        return inputs if self.rungs is None else with_fidelity(inputs, self.rungs[rung])

    @cached_property
    def points(self) -> list[Tensor]:
        """The inputs at each rung, in model coordinates."""
        setting, sizes = self._setting, self.sizes[:1] if self._paired else self.sizes
        unit = nested_lhs(sizes, setting.d, derive(setting.seed, 0))[0]
        return [distinct(setting, setting.inputs.from_unit(unit[:n])).to(setting.device) for n in sizes]

    def _unmade(self, history: History) -> Tensor:
        """Any trial at a level counts towards it, and stands in for the design point nearest to it."""
        d, tried, runs = self._setting.d, history.tried, []
        side = self._setting.bounds[1, :d] - self._setting.bounds[0, :d]
        for rung, points in enumerate(self.points):
            here = (
                tried[:, :d]
                if self._setting.ladder is None or not self.rungs
                else tried[tried[:, -1] == self.rungs[rung], :d]
            )
            missing = max(len(points) - len(here), 0)
            if len(here) and missing:
                distance = torch.cdist(here / side, points / side, p=1).cpu().numpy()
                taken = np.zeros(len(points))
                for row in distance[distance.min(axis=1).argsort(kind="stable")]:
                    taken[(row + taken).argmin()] = np.inf
                points = points[np.flatnonzero(taken == 0)]
            runs.append(self.at_rung(points[:missing], rung))
        return torch.cat(runs)


def _rungs(setting: Setting) -> list[float] | None:
    ladder, initial = setting.ladder, setting.initial
    if ladder is None or setting.levels is not None or initial is None:
        return None if ladder is None else ladder._codes
    coarsest, finest = ladder._codes[0], ladder._codes[-1]
    between = [coarsest * (finest / coarsest) ** (i / (len(initial) - 1)) for i in range(1, len(initial) - 1)]
    return [coarsest, *between, finest][: len(initial)]


def default_sizes(setting: Setting, costs: Sequence[float], per_input: int, paired: bool = False) -> list[int]:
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
        needed = 2 if isinstance(setting.fidelity, Discretization) and not paired else count
        enough = [max(3, d + 1)] + [3 if level < needed else 0 for level in range(1, count)]
        least = [2] + [int(level < needed) for level in range(1, count)]
        if not setting.costs_known:
            return [n if level <= needed else 0 for level, n in enumerate(sizes)]
    for limit, floors in (
        (_SHARE, enough),
        (0.7, [max(n, min(m, 2)) for n, m in zip(least, enough, strict=True)]),
        (1, least),
    ):
        while setting.costs_known and _total(sizes, costs) > limit * setting.design_budget * (1 + 1e-12):
            spare = [level for level in range(count) if sizes[level] > floors[level]]
            if not spare:
                break
            sizes[max(spare, key=lambda level: sizes[level] * costs[level])] -= 1
    return sizes


def _total(sizes: Sequence[int], costs: Sequence[float]) -> float:
    return sum(n * c for n, c in zip(sizes, costs, strict=True))


def distinct(setting: Setting, points: Tensor) -> Tensor:
    """The points without the repeats that integer inputs can cause, unless repeats are of use."""
    if setting.noisy or not setting.inputs.integers:
        return points
    return points[np.sort(np.unique(points.cpu().numpy(), axis=0, return_index=True)[1])]


def far_from(setting: Setting, tried: Tensor, n: int, seed: int) -> Tensor:
    """Up to n inputs, each as far as can be from the trials and from the ones before it."""
    pool = setting.inputs.from_unit(sobol(256 + 4 * n, setting.d, seed)).to(setting.device)
    low, high = setting.inputs.bounds.to(pool)
    # One point well outside the box, so that there is always a nearest.
    taken, chosen = torch.cat([tried[:, : setting.d], 3 * high[None] - 2 * low]), pool[:0]
    for _ in range(n):
        gap, best = (
            torch.cdist(pool / (high - low), torch.cat([taken, chosen]) / (high - low), p=1).amin(dim=1).max(dim=0)
        )
        if gap == 0 and not setting.noisy:
            break
        chosen = torch.cat([chosen, pool[best, None]])
    return chosen
