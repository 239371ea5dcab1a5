"""When a run at the target is due: to keep pace with the cheap levels, and to end an optimisation."""

from dataclasses import replace

import torch
from torch import Tensor

from mfbo.goals.scope import Closing
from mfbo.optim.search import Preference
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Policy, Wrapper
from mfbo.space.columns import with_fidelity


class KeepingPace(Wrapper):
    """The cheap levels together may spend what the target has.

    A criterion counts what a run tells about the response, and not what it tells about the link between levels. Only
    runs at the target test that link. If it is sound this rule costs at most half of a small budget, and if it is not,
    the cheap levels waste at most that.

    Args:
        enough: Runs at the target. Beyond these, the cheap levels' allowance grows with their square.
    """

    def __init__(self, inner: Policy, enough: int) -> None:
        super().__init__(inner)
        self._enough = enough

    def propose(self, situation: Situation, n: int) -> Tensor:
        codes = situation.setting.fidelity.separate_levels
        has_a_choice = len(codes) > 1 and codes[-1] in (situation.levels or codes)
        if has_a_choice:
            situation = situation.preferring(_within(situation, codes, self._enough))
        return self.inner.propose(situation, n)


def _within(situation: Situation, codes: list[float], enough: int) -> Preference:
    history = situation.history
    levels, prices = history.X.new_tensor(codes), history.X.new_tensor(situation.level_costs(codes))
    tried, added = ((X[..., -1:] == levels).sum(dim=-2) for X in (history.tried, history.X[..., history.added, :]))
    dear = tried[..., -1]
    allowance = prices[-1] * dear * (dear / enough).clamp_min(1)
    room, at_first = allowance - (tried - added)[..., :-1].to(prices) @ prices[:-1], prices.new_tensor(history.left)

    def preferred(X: Tensor, left: Tensor) -> Tensor:
        price = (X[..., -1:] == levels).to(prices) @ prices
        return (X[..., -1] == levels[-1]) | (price + (at_first - left).relu() <= room + 1e-9 * prices[-1])

    return preferred


class Ending(Wrapper):
    """Once the budget covers only one more run at the dearest level, the change is spent first.

    The goal is then told that the next run is the last.
    """

    def propose(self, situation: Situation, n: int) -> Tensor:
        setting, left = situation.setting, situation.history.X.new_tensor(situation.history.left)
        if not setting.fidelity.codes:
            return self.inner.propose(situation, n)
        situation = replace(
            situation, closing=Closing(situation.dearest_level, torch.zeros_like(left, dtype=torch.bool))
        )
        levels = situation.levels or setting.fidelity.codes
        if len(levels) < 2 or not situation.costs.priced:
            return self.inner.propose(situation, n)
        cost, cheapest, dearest = situation.costs.ceiling, setting.cheapest, max(situation.level_costs(levels))
        is_learned = not setting.fidelity.costs_known
        if is_learned:  # They vary with the inputs, and the last run may be at any.
            reserves = torch.stack([cost(with_fidelity(situation.history.X[:, :-1], code)) for code in levels])
            cheapest, dearest = float(reserves.amin(dim=0).max()), float(reserves.max())

        def in_turn(X: Tensor, left: Tensor) -> Tensor:
            price, change = cost(X), left - dearest
            is_dear = X[..., -1] == situation.dearest_level if is_learned else price >= dearest * (1 - 1e-9)
            is_due = torch.where(change >= cheapest, price <= change, is_dear)
            return is_due | (change < 0) | (change >= dearest)

        closing = Closing(situation.dearest_level, (dearest <= left) & (left < dearest + cheapest))
        return self.inner.propose(replace(situation, closing=closing).preferring(in_turn), n)
