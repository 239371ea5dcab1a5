"""The initial design: its size at each level, and which of its runs are still to be made."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfbo.designs import nested_lhs
from mfbo.designs.representative import representatives
from mfbo.goals.scope import Needs
from mfbo.gp.slope_checks import short_step
from mfbo.numerics.random import derive
from mfbo.planning.costs import Costs
from mfbo.planning.history import History
from mfbo.planning.promising import best_first
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity

_CHOICE, _SAMPLE = 12, 2048  # A design in a region or a pool is chosen among so many points for each, and in all.
_SMALL_UP_TO = 10  # Inputs. With more, a search's design grows as the root of their number.
_POOL_INPUTS = 2  # A search among rows starts as small as one in so many inputs, however many features they have.
_SHARE = 0.4  # Of the budget, at most, unless that leaves too few runs to fit a model.
_OFF_THE_MIDDLE = 0.1  # Of the box, at most.
_UNPROVEN_SHARE = 0.1  # Of the budget, for cheap levels that may turn out useless.


class InitialDesign:
    """A nested maximin design.

    Args:
        needs: They size it. A search's dearer runs are made where the cheapest were best, if those have finished.
            That loses nothing if the cheap level is useless.
        paired: Each upper run needs a partner, and the goal chooses them, so only the first level is laid out here.

    Attributes:
        codes: Its fidelities, cheapest first. A single fidelity has none.
        sizes: Its runs at each.
    """

    def __init__(
        self,
        setting: Setting,
        needs: Needs,
        sizes: Sequence[int] | None = None,
        codes: list[float] | None = None,
        paired: bool = False,
    ) -> None:
        self._setting = setting
        self._paired = paired
        self.codes = codes or setting.fidelity.design_codes(None if setting.initial is None else len(setting.initial))
        may_be_staged = setting.rules.promising and len(self.codes) > 1 and setting.initial is None
        self._search = needs if may_be_staged and needs.is_a_search(setting.noisy) else None
        self._is_a_search = needs.is_a_search(setting.noisy)
        costs = self._level_costs()
        self.sizes = list(sizes or setting.initial or default_sizes(setting, costs, needs, paired))
        if len(self.sizes) != len(costs):
            raise ValueError(
                f"initial must give the runs at each of {len(costs)} level(s), cheapest first; got {self.sizes}."
            )
        self._cost = _total(self.sizes, costs)

    def check_budget(self, history: History) -> None:
        """Refuse a study that cannot pay for its initial design, before it spends anything."""
        setting = self._setting
        if history.asked or not setting.fidelity.costs_known or (history.finished and setting.initial is None):
            return
        is_as_planned = not (history.finished or setting.fidelity.resumes)
        cost = self._cost if is_as_planned else sum(Costs(setting).charges(self._unmade(history)))
        if cost > history.left:
            raise ValueError(
                f"The budget of {setting.budget:g} is below the cost of the initial design, {cost:g} for "
                f"{self.sizes} runs. Raise the budget, or pass a smaller initial=."
            )

    def remaining(self, history: History, costs: Costs) -> Tensor:
        """The runs that are still to be made, and affordable."""
        setting, runs = self._setting, self._unmade(history)
        if setting.fidelity.costs_known or len(runs) == 0:
            return costs.affordable(runs, history.left)
        if not (history.cost > 0).any():
            return runs[runs[:, -1] == self.codes[0]]
        if len(first := self._first_at_a_new_level(runs, history, costs)):
            return first
        if setting.initial is not None:
            return costs.affordable(runs, history.left)
        # The default sizes may be far too dear, so the levels advance together until their share is spent.
        still_to_make = (runs[:, -1:] == runs[:, -1]).triu().sum(dim=-1)
        sizes = runs.new_tensor([self.sizes[self.codes.index(code)] for code in runs[:, -1].tolist()])
        in_turns = runs[(-still_to_make / sizes).argsort(stable=True)]
        return costs.affordable(in_turns, history.left - (setting.budget - _SHARE * setting.design_budget))

    @property
    def is_staged(self) -> bool:
        """Whether its dearer runs depend on the results of its cheapest."""
        return self._search is not None

    def ready(self, history: History, costs: Costs) -> Tensor:
        """Those of the `remaining` runs that do not depend on the others' results."""
        runs = self.remaining(history, costs)
        cheapest = runs[runs[:, -1] == self.codes[0]] if self.is_staged else runs
        return cheapest if len(cheapest) else runs

    def at_level(self, inputs: Tensor, level: int) -> Tensor:
        """`n x d` inputs as runs at one of the design's levels."""
        return with_fidelity(inputs, self.codes[level]) if self.codes else inputs

    @cached_property
    def points(self) -> list[Tensor]:
        """The inputs at each level, in model coordinates."""
        setting = self._setting
        sizes = self.sizes[:1] if self._paired else self.sizes
        nested, seed = np.maximum.accumulate(sizes[::-1])[::-1].tolist(), derive(setting.seed, 0)
        if setting.region is None and setting.pool is None:
            points = _balanced(setting, setting.inputs.from_unit(nested_lhs(nested, setting.d, seed)[0]), seed)
        else:
            sample = setting.sample(min(_CHOICE * nested[0], max(_SAMPLE, 2 * nested[0])) or 1, seed)
            points = sample[representatives(_coordinates(setting, sample), nested[0])]
        if setting.gradients and setting.pool is None and not setting.noisy and len(points):
            points = (
                _from_the_middle(setting, points, seed) if self._is_a_search else _with_a_short_step(setting, points)
            )
        return [distinct(setting, points[:n]) for n in sizes]

    def _first_at_a_new_level(self, runs: Tensor, history: History, costs: Costs) -> Tensor:
        """Only a run shows what a separate level costs. One that seems too dear is tried if its likely cost is left."""
        untried = [code for code in self._setting.fidelity.separate_levels if code not in history.tried[:, -1]]
        first = runs[torch.isin(runs[:, -1], runs.new_tensor(untried))][:1]
        share = history.left - (self._setting.budget - _SHARE * self._setting.design_budget)
        is_due = len(first) and not len(costs.affordable(first, share)) and costs.charges(first)[0] <= history.left
        return first if is_due else runs[:0]

    def _level_costs(self) -> list[float]:
        """What a run at each level adds to the design's cost. Unknown costs are guessed to triple."""
        fidelity = self._setting.fidelity
        if fidelity.costs_known:
            costs = [fidelity.cost(code) for code in self.codes] or [fidelity.cheapest]
        else:
            costs = [3.0**level for level in range(len(self.codes))]
        if self._paired:
            return [cost + below for cost, below in zip(costs, [0.0, *costs], strict=False)]
        return costs

    def _with_the_held(self, inputs: Tensor) -> Tensor:
        return inputs.where(~self._setting.inputs.is_held, self._setting.inputs.bounds[0])

    def _promising(self, history: History) -> Tensor:
        """The distinct inputs of a search's cheapest runs, the best first."""
        setting, inputs = self._setting, history.X[..., : self._setting.d]
        if self._search is None or history.finished == 0:
            return inputs[:0]
        counts = (history.X[:, -1] == self.codes[0]) & setting.contains(inputs)
        return _without_repeats(best_first(self._search, history, counts)[:, : setting.d])

    def _unmade(self, history: History) -> Tensor:
        """A trial stands in for the design point nearest to it. An added one counts only if it is within the space.

        The study's own count wherever they are, so that narrower bounds do not begin the design again.
        """
        d, side, tried, runs = self._setting.d, self._setting.inputs.side, history.tried, [history.pending[:0]]
        if history.added:
            is_own = torch.ones(len(tried), dtype=torch.bool)
            is_own[list(history.added)] = False
            tried = tried[is_own | self._setting.contains(self._with_the_held(tried[:, :d]))]
        for level, points in enumerate(self.points):
            here = tried[tried[:, -1] == self.codes[level]] if self._setting.fidelity.codes else tried
            if (missing := len(points) - len(here)) <= 0:
                continue
            if level and len(best := self._promising(history)) >= len(points):
                points = best[: len(points)]
            if len(here):
                distance = torch.cdist(here[:, :d] / side, points / side, p=1).numpy()
                taken = np.zeros(len(points))
                for row in distance[distance.min(axis=1).argsort(kind="stable")]:
                    taken[(row + taken).argmin()] = np.inf
                points = points[np.flatnonzero(taken == 0)]
            runs.append(self.at_level(points[:missing], level))
        return torch.cat(runs)


def default_sizes(setting: Setting, costs: Sequence[float], needs: Needs, paired: bool) -> list[int]:
    """Runs per level: the goal's number for each input at the cheapest, fewer above, cut to suit the budget.

    A search's design is just large enough to fit a slope. Any other has five runs for each input at least.
    """
    d, count = max(1, setting.d - int(setting.inputs.is_held.sum())), len(costs)
    per_input, is_search = needs.runs_per_input, needs.is_a_search(setting.noisy)
    if setting.pool is not None and per_input < 10:
        d = min(d, _POOL_INPUTS)
    if is_search:
        d = min(d, round((_SMALL_UP_TO * d) ** 0.5))
    wanted = (max(4, d + 2) if count == 1 else 2 * d + 2) if is_search else max(per_input, 5) * d
    worth = _runs_worth(setting, is_search)
    if worth[0] > 1:
        wanted = 1 if is_search else max(4, round(wanted / worth[0]))
    cheapest = max([wanted, *setting.inputs.category_counts.values()]) * (2 if setting.noisy else 1)
    if count == 1:
        return _cut_to_budget(
            setting, costs, [cheapest], enough=[min(cheapest, math.ceil((d + 1) / worth[0]))], least=[min(cheapest, 2)]
        )
    few = max(3, math.ceil((d + 1) / min(worth)))
    sizes = [max(few, round(cheapest / 3**level)) for level in range(count)]
    if is_search:
        sizes[1:] = [3 if own == 1 else 1 for own in worth[1:]]
        sizes[0] = sizes[0] if worth[0] == 1 else cheapest
    # There is no sense in many cheap runs if they are hardly cheaper.
    sizes[0] = max(sizes[1], min(sizes[0], round(sizes[1] * costs[1] / costs[0])))
    # The additive model reaches the meshes that were not run; unrelated levels need their own runs.
    needed = count if paired or setting.fidelity.separate_levels or len(setting.fidelity.names) > 1 else 2
    if not setting.fidelity.costs_known:
        return [n if level <= needed else 0 for level, n in enumerate(sizes)]
    if setting.fidelity.separate_levels and not paired:
        # Separate cheap levels have yet to prove their worth, so they start small.
        outlay = max(costs[-1], _UNPROVEN_SHARE * setting.design_budget) / (count - 1)
        floors = [3 * d + 1] + [few] * (count - 2)
        for level, floor in enumerate(floors):
            sizes[level] = min(sizes[level], max(floor, int(outlay / costs[level] + 1e-9)))
        sizes = np.minimum.accumulate(sizes).tolist()
    enough = [few] + [3 if level < needed else 0 for level in range(1, count)]
    least = [2] + [int(level < needed) for level in range(1, count)]
    return _cut_to_budget(setting, costs, sizes, enough, least)


def _runs_worth(setting: Setting, is_search: bool) -> list[float]:
    """For each level, how many runs without slopes one of its runs stands for.

    A search needs to know which way is down, and one gradient says that. A map of the whole box still needs spread.
    """
    numbers = 1 + int(setting.inputs.stretch(setting.inputs.bounds[0]).isfinite().sum())
    codes = setting.fidelity.design_codes(None) or [0.0]
    return [(numbers if is_search else numbers**0.5) if setting.gives_slopes(code) else 1 for code in codes]


def _cut_to_budget(
    setting: Setting, costs: Sequence[float], sizes: list[int], enough: list[int], least: list[int]
) -> list[int]:
    """The less of the budget is left for chosen runs, the further the sizes may be cut."""
    scant = [max(n, min(m, 2)) for n, m in zip(least, enough, strict=True)]
    for share, floors in ((_SHARE, enough), (0.7, scant), (1, least)):
        while setting.fidelity.costs_known and _total(sizes, costs) > share * setting.design_budget * (1 + 1e-12):
            spare = [level for level in range(len(sizes)) if sizes[level] > floors[level]]
            if not spare:
                break
            sizes[max(spare, key=lambda level: sizes[level] * costs[level])] -= 1
    return sizes


def _total(sizes: Sequence[int], costs: Sequence[float]) -> float:
    return sum(n * c for n, c in zip(sizes, costs, strict=True))


def _balanced(setting: Setting, points: Tensor, seed: int) -> Tensor:
    """Each categorical input runs through its categories in turn, so that any first rows have each about as often."""
    rng = np.random.default_rng(seed)
    for column, count in setting.inputs.category_counts.items():
        turns = np.concatenate([rng.permutation(count) for _ in range(len(points) // count + 1)])
        points[:, column] = points.new_tensor(turns[: len(points)])
    return points


def _from_the_middle(setting: Setting, points: Tensor, seed: int) -> Tensor:
    """With slopes a search begins with next to no design, and the middle of the box is nearest to any optimum.

    It begins a little off the middle, where an input that acts alike to either side has no slope, and would never move.
    """
    rng, categories = np.random.default_rng(seed), list(setting.inputs.categories)
    offsets = rng.choice([-1, 1], setting.d) * rng.uniform(_OFF_THE_MIDDLE / 2, _OFF_THE_MIDDLE, setting.d)
    middle = setting.inputs.from_unit(0.5 + points.new_tensor(offsets).unsqueeze(0))
    middle[:, categories] = points[:1, categories]
    return torch.cat([middle, points[1:]]) if setting.contains(middle) else points


def _with_a_short_step(setting: Setting, points: Tensor) -> Tensor:
    """The third point gives way to one just beside the first, which checks the slopes against the values."""
    inputs = setting.inputs
    step = points.new_tensor(short_step(setting.d)) * inputs.side * (inputs.bounds.mean(dim=0) - points[0]).sign()
    step[inputs.integers] = 0
    beside = points[:1] + step
    is_wanted = len(points) > 3 and step.any() and setting.contains(beside)
    return torch.cat([points[:2], beside, points[3:]]) if is_wanted else points


def _coordinates(setting: Setting, points: Tensor) -> np.ndarray:
    """In which distances are fair: numbers in their own deviations, and any two categories equally far apart."""
    counts = setting.inputs.category_counts
    columns = [
        2 * np.eye(counts[i])[column.round().astype(int)] if i in counts else (column / (column.std() or 1))[:, None]
        for i, column in enumerate(points.numpy().T)
    ]
    return np.hstack(columns)


def distinct(setting: Setting, points: Tensor) -> Tensor:
    """The points without the repeats that integer inputs can cause, unless repeats are of use."""
    if setting.noisy or not (setting.inputs.integers or setting.inputs.is_held.all()):
        return points
    return _without_repeats(points)


def _without_repeats(points: Tensor) -> Tensor:
    return points[np.sort(np.unique(points.numpy(), axis=0, return_index=True)[1])]


def far_from(setting: Setting, tried: Tensor, n: int, seed: int) -> Tensor:
    """Up to n inputs, each as far as can be from the trials and from the ones before it."""
    pool = setting.sample(256 + 4 * n, seed)
    side = setting.inputs.side.to(pool)
    # One point well outside the box, so that there is always a nearest.
    taken = torch.cat([tried[:, : setting.d], pool[:1] + 3 * side])
    chosen = pool[:0]
    for _ in range(n):
        distances = torch.cdist(pool / side, torch.cat([taken, chosen]) / side, p=1)
        gap, best = distances.amin(dim=1).max(dim=0)
        if gap == 0 and not setting.noisy:
            break
        chosen = torch.cat([chosen, pool[best, None]])
    return chosen
