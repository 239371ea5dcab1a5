"""The initial design comes before any run is chosen."""

import torch
from torch import Tensor

from mfbo.planning.initial import InitialDesign, far_from
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Policy, Wrapper


class FirstRuns(Wrapper):
    """Hands out the rest of a design, and fills the space until there is enough for a model."""

    def __init__(self, design: InitialDesign, inner: Policy) -> None:
        super().__init__(inner)
        self._design = design

    def propose(self, situation: Situation, n: int) -> Tensor:
        runs = self._design.remaining(situation.history, situation.costs)[:n]
        situation, n = situation.with_pending(runs), n - len(runs)
        setting, history, costs = situation.setting, situation.history, situation.costs
        if n == 0 or history.left < setting.cheapest or (len(history.pending) and not costs.priced):
            return runs
        # A model of the first few results would spend the budget badly, so wait for half of them.
        awaited = min(len(history.pending), sum(self._design.sizes) // 2)
        if costs.priced and history.finished >= awaited and history.has_every_output:
            more = self.inner.propose(situation, n)
        else:
            more = self._design.at_level(far_from(setting, history.tried, n, situation.own_seed()), 0)
        return torch.cat([runs, costs.affordable(more, history.left)])
