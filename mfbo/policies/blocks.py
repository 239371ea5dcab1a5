"""Runs that cost less than choosing them are chosen in blocks, for as long as a block is worth a step."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from mfbo.planning.memory import State
from mfbo.planning.situation import Situation
from mfbo.policies.criteria import Criterion, CriterionOf
from mfbo.policies.gain_per_cost import block, gains, search
from mfbo.policies.policy import Policy, Wrapper
from mfbo.report.result import Result
from mfbo.space.columns import with_fidelity

_NEARLY_FREE = 0.01  # Of a run at the dearest level. Below it, runs come in blocks.
# A block is priced in dear runs: a share of one, and a part that grows as a step's time does, with the runs' square.
_PRICE_OF_A_STEP, _RUNS_FOR_A_DEAR_ONE = 0.1, 500
_LEAST_BLOCK = 16
_SURVEY = 80  # Runs for each input.


@dataclass
class Sated(State):
    """How many runs had finished when nothing that the budget afforded was worth making."""

    key: ClassVar[str] = "sated"
    runs: int | None = None


class InBlocks(Wrapper):
    """Chooses as `inner` does, unless a level is nearly free. A block adds up to half as many runs again."""

    def __init__(self, inner: Policy, criterion_of: CriterionOf) -> None:
        super().__init__(inner)
        self._criterion_of = criterion_of

    def propose(self, situation: Situation, n: int) -> Tensor:
        if not (free := nearly_free(situation)):
            return self.inner.propose(situation, n)
        if situation.takes_blocks and len(runs := _survey(situation, free[0])):
            return runs
        criterion = self._criterion_of(situation)
        if len(runs := _best_block(situation, criterion, free, n)):
            if len(runs) >= n:
                return runs
            situation = situation.with_pending(runs)
            criterion = self._criterion_of(situation)
        others = [code for code in situation.levels or () if code not in free]
        more = search(replace(situation, levels=others), criterion, n - len(runs))
        if not (len(runs) or len(more)):
            situation.memory.state(Sated).runs = situation.history.finished
        return torch.cat([runs, more])

    def report(self, situation: Situation, result: Result) -> Result:
        result, history = self.inner.report(situation, result), situation.history
        if situation.memory.state(Sated).runs != history.finished or history.left < situation.setting.cheapest:
            return result
        line = f"{history.left:.3g} of the budget is left unspent. It buys only cheap runs, which would add little."
        return replace(result, message=f"{result.message}\n{line}", details=result.details | {"unspent": history.left})


def nearly_free(situation: Situation) -> list[float]:
    """The levels whose runs come in blocks."""
    setting, levels = situation.setting, situation.levels or ()
    if len(levels) < 2 or setting.fidelity.resumes:
        return []
    costs = situation.level_costs(levels)
    return [code for code, cost in zip(levels, costs, strict=True) if cost < _NEARLY_FREE * max(costs) * (1 - 1e-9)]


def _survey(situation: Situation, code: float) -> Tensor:
    """The first block fills the space. A model of the few runs before it would steer it to the wrong places."""
    setting, tried = situation.setting, situation.history.tried
    count = min(_SURVEY * setting.d, _most(situation, code)) - int((tried[:, -1] == code).sum())
    if count < max(_LEAST_BLOCK, len(tried)) or setting.pool:
        return tried[:0]
    runs = with_fidelity(setting.sample(count, situation.seed()), tried.new_tensor(code))
    return situation.costs.affordable(runs, situation.history.left)


def _most(situation: Situation, code: float) -> int:
    """The runs that a block's price pays for."""
    cost, dearest = situation.level_costs([code, situation.dearest_level])
    return math.floor(_PRICE_OF_A_STEP * dearest / cost)


def _best_block(situation: Situation, criterion: Criterion, free: list[float], n: int) -> Tensor:
    """The block with the most gain for its price, if that beats a run at any other level, affordable or not."""
    history, levels = situation.history, situation.levels or ()
    made, dearest = len(history.tried), max(situation.level_costs(levels))
    step = dearest * (_PRICE_OF_A_STEP + (made / _RUNS_FOR_A_DEAR_ONE) ** 2)
    costs, values = gains(replace(situation, levels=[code for code in levels if code not in free]), criterion)
    best, rate = history.X[:0], float((values / costs).nan_to_num(0).max())
    for code in free:
        count = min(max(made // 2, _LEAST_BLOCK), _most(situation, code))
        if count * dearest < step:  # It would lose even if each run were as good as a dear one.
            continue
        runs, worth = block(replace(situation, levels=[code]), criterion, count)
        # A sharp peak of the gain is easily missed, so the dearest level is also tried where the block begins.
        above = with_fidelity(runs[:_LEAST_BLOCK, :-1], runs.new_tensor(situation.dearest_level))
        if len(runs) and worth > step * max(rate, _best_gain(criterion, above) / dearest):
            best, rate = runs, float(worth) / step
    return best if situation.takes_blocks else best[:n]


@torch.no_grad()
def _best_gain(criterion: Criterion, runs: Tensor) -> float:
    return float(criterion.acquisition(runs.unsqueeze(-2)).exp().nan_to_num(0).max())
