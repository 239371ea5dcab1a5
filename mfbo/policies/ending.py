"""Ending an optimisation with a dear run, which checks what the cheap ones suggest."""

from dataclasses import replace

import torch
from torch import Tensor

from mfbo.goals.scope import Closing
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Wrapper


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
        if len(levels) < 2 or not setting.fidelity.costs_known:
            return self.inner.propose(situation, n)
        cost, cheapest, dearest = (
            situation.costs.expected,
            setting.cheapest,
            max(situation.level_costs(levels)),
        )

        def in_turn(X: Tensor, left: Tensor) -> Tensor:
            price, change = cost(X), left - dearest
            is_due = torch.where(change >= cheapest, price <= change, price >= dearest * (1 - 1e-9))
            return is_due | (change < 0) | (change >= dearest)

        closing = Closing(situation.dearest_level, (dearest <= left) & (left < dearest + cheapest))
        return self.inner.propose(replace(situation, closing=closing).preferring(in_turn), n)
