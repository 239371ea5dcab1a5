"""How much a cheap level may spend, given the evidence that it helps."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from mfbo.optim.search import Preference
from mfbo.planning.history import History

_BY_CHANCE = 4.0  # A useless level can show this much log evidence on a few runs.
_EVIDENCE_PER_RUN = 1.5


def within_allowance(
    history: History, codes: Sequence[float], costs: Sequence[float], support: Mapping[float, float], on_trust: float
) -> Preference:
    """A level may spend what one run at the target costs, and that much again for each step in the evidence for it.

    The evidence grows only with runs at the target that bear the level out. So those check it as the study goes,
    and a level that misleads costs about one of them.

    Args:
        codes, costs: The levels, and a run's cost at each.
        support: The log evidence for each cheap level's link.
        on_trust: What the cheap levels may spend together without any, if that is more than one run at the target.
    """
    levels, prices = history.y.new_tensor(codes), history.y.new_tensor(costs)
    earned = {code: costs[-1] * max(value - _BY_CHANCE, 0) / _EVIDENCE_PER_RUN for code, value in support.items()}
    allowances = [max(costs[-1], on_trust) / len(support) + earned.get(code, math.inf) for code in codes]
    tried, added = ((X[..., -1:] == levels).sum(dim=-2) for X in (history.tried, history.X[..., history.added, :]))
    room = prices.new_tensor(allowances) - (tried - added + 1 - 1e-9) * prices
    at_first = prices.new_tensor(history.left)

    def preferred(X: Tensor, left: Tensor) -> Tensor:
        has_room = room >= (at_first - left).relu().unsqueeze(-1)
        return ((X[..., -1:] == levels) & has_room).any(dim=-1)

    return preferred


def ending_with_a_dear_run(cost: Callable[[Tensor], Tensor], cheapest: float, dearest: float) -> Preference:
    """Once the budget covers only one more run at the dearest level, the change is spent before that run."""

    def preferred(X: Tensor, left: Tensor) -> Tensor:
        price, change = cost(X), left - dearest
        in_turn = torch.where(change >= cheapest, price <= change, price >= dearest * (1 - 1e-9))
        return in_turn | (change < 0) | (change >= dearest)

    return preferred
