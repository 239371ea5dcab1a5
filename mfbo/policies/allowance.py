"""How much a cheap level may spend, given the evidence that it helps."""

import math
from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from mfbo.kernels.autoregressive import useless_levels
from mfbo.optim.search import Preference
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Policy, Wrapper

_BY_CHANCE = 4.0  # A useless level can show this log Bayes factor on a few runs.
_EVIDENCE_PER_RUN = 1.5


class Allowance(Wrapper):
    """A level may spend what one run at the target costs, and that much again for each step in the evidence for it.

    The evidence grows only with runs at the target that bear the level out. So those check it as the study goes,
    and a level that misleads costs about one of them. A level that every output's model has cut off gets no more runs.

    Args:
        on_trust: The share of the budget that the cheap levels may spend together without any evidence.
    """

    def __init__(self, on_trust: float, inner: Policy) -> None:
        super().__init__(inner)
        self._on_trust = on_trust

    def propose(self, situation: Situation, n: int) -> Tensor:
        codes = situation.setting.fidelity.separate_levels
        verdicts = list(situation.surrogate.verdicts(situation).values())
        if not (verdicts and codes):
            return self.inner.propose(situation, n)
        useless = set.intersection(*(set(useless_levels(codes, verdict.form.unlinked)) for verdict in verdicts))
        levels = [code for code in situation.levels or codes if code not in useless]
        situation = replace(situation, levels=levels or situation.levels)
        each = [dict(verdict.support) for verdict in verdicts]
        support = {code: sum(max(own[code], 0) for own in each) for code in codes if all(code in own for own in each)}
        return self.inner.propose(situation.preferring(self._within(situation, support)) if support else situation, n)

    def _within(self, situation: Situation, support: Mapping[float, float]) -> Preference:
        history, codes = situation.history, situation.setting.fidelity.separate_levels
        costs = situation.level_costs(codes)
        levels, prices = history.X.new_tensor(codes), history.X.new_tensor(costs)
        earned = {code: costs[-1] * max(value - _BY_CHANCE, 0) / _EVIDENCE_PER_RUN for code, value in support.items()}
        at_least = max(costs[-1], self._on_trust * situation.setting.budget) / len(support)
        allowances = prices.new_tensor([at_least + earned.get(code, math.inf) for code in codes])
        tried, added = ((X[..., -1:] == levels).sum(dim=-2) for X in (history.tried, history.X[..., history.added, :]))
        room, at_first = allowances - (tried - added + 1 - 1e-9) * prices, prices.new_tensor(history.left)

        def preferred(X: Tensor, left: Tensor) -> Tensor:
            has_room = room >= (at_first - left).relu().unsqueeze(-1)
            return ((X[..., -1:] == levels) & has_room).any(dim=-1)

        return preferred
