"""Multi-level ES-LOO, whose upper runs each have a partner one level down (Kimpton et al., algorithm 1)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import PseudoExpectedImprovement
from mfbo.acquisition.rate import FromTheCpu, Guided
from mfbo.goals import Emulate
from mfbo.models import MultiLevelGP
from mfbo.models.surrogate.paired import unpaired_rows
from mfbo.planning.initial import InitialDesign
from mfbo.planning.memory import State
from mfbo.planning.situation import Situation
from mfbo.policies.criteria import Criterion, of_the_goal
from mfbo.policies.gain_per_cost import search
from mfbo.policies.policy import Policy, Wrapper, one_by_one
from mfbo.report.result import Result
from mfbo.space.columns import with_fidelity


@dataclass
class Choices(State):
    """How many runs have been chosen since the initial design."""

    key = "pairs"
    choices: int = 0


class OwedPartners(Wrapper):
    """The partners of earlier upper runs go ahead of any other run."""

    def propose(self, situation: Situation, n: int) -> Tensor:
        owed = self.owed(situation, n)
        return (
            owed
            if len(owed) == n
            else torch.cat([owed, self.inner.propose(situation.with_pending(owed), n - len(owed))])
        )

    def owed(self, situation: Situation, n: int) -> Tensor:
        return one_by_one(situation, n, _owed_partner)

    def report(self, situation: Situation, result: Result) -> Result:
        lone = len(unpaired_rows(situation.history.X, list(situation.setting.fidelity.codes), situation.setting.bounds))
        note = f". Not used, for lack of a partner one level down: {lone} run(s)"
        return replace(result, message=result.message + note) if lone else result


class UpperDesign(Wrapper):
    """Each upper level's initial runs are chosen by ES-LOO on the level below (section 3.5)."""

    def __init__(self, design: InitialDesign, edge_points: int, inner: Policy) -> None:
        super().__init__(inner)
        self._sizes = design.sizes
        self._edge_points = edge_points

    def propose(self, situation: Situation, n: int) -> Tensor:
        runs = one_by_one(situation, n, lambda now: owed if len(owed := _owed_partner(now)) else self._next(now))
        return (
            runs
            if len(runs) == n
            else torch.cat([runs, self.inner.propose(situation.with_pending(runs), n - len(runs))])
        )

    def _next(self, situation: Situation) -> Tensor:
        history = situation.history
        for level, code in enumerate(situation.setting.fidelity.codes[1:], start=1):
            at_level = history.tried[..., -1] == code
            if at_level.sum() >= self._sizes[level]:
                continue
            taken = history.tried[at_level, :-1]
            parts = cast(MultiLevelGP, situation.model()).parts_to_fit()[:level]
            below = next((part for part in reversed(parts) if part.sites().count > 2), parts[0])
            pending, box = taken if taken.numel() else None, situation.setting.inputs.bounds
            gain = _AtLevel(PseudoExpectedImprovement(below, box, edge_points=self._edge_points, X_pending=pending))
            run = _best(replace(situation, levels=[code]), Criterion(FromTheCpu(gain), Guided(gain)))
            if run.numel():
                return run
        return history.X[:0]


class Pairs(Policy):
    """Chooses a run for its gain over the cost of it and its partner, or now and then at random (section 4)."""

    def __init__(self, goal: Emulate) -> None:
        self._goal = goal

    def propose(self, situation: Situation, n: int) -> Tensor:
        criterion, state, levels = of_the_goal(situation), situation.memory.state(Choices), situation.levels

        def choose(now: Situation) -> Tensor:
            nonlocal levels
            if len(run := _owed_partner(now)):
                return run
            now = replace(now, levels=levels)
            if not len(run := self._random_run(now)):
                criterion.acquisition.set_X_pending(now.history.pending if len(now.history.pending) else None)
                run = _best(now, criterion)
            state.choices += len(run)
            levels = run[:, -1].tolist() if self._goal.same_level else levels
            return run

        return one_by_one(situation, n, choose)

    def _random_run(self, situation: Situation) -> Tensor:
        history, every, count = situation.history, self._goal.random_every, situation.memory.state(Choices).choices + 1
        upper = [code for code in situation.levels or () if code != situation.setting.fidelity.codes[0]]
        if not (every and upper and count % every == 0):
            return history.X[:0]
        run = with_fidelity(situation.setting.sample(1, situation.own_seed(2)), upper[count // every % len(upper)])
        fine = ~(run == history.tried).all(dim=-1).any() & (_pair_cost(situation, run) <= history.left)
        return run[fine if situation.avoided is None else fine & situation.avoided.allowed(run)]


def _best(situation: Situation, criterion: Criterion) -> Tensor:
    cost = partial(_pair_cost, situation)
    return search(situation, criterion, 1, cost=cost, reserve=cost)


def _partners(situation: Situation, X: Tensor) -> Tensor:
    """The same inputs one level down. A run at the first level is its own."""
    codes = X.new_tensor(situation.setting.fidelity.codes)
    position = (X[..., -1:] == codes).int().argmax(dim=-1)
    return with_fidelity(X[..., :-1], codes[(position - 1).clamp_min(0)])


def _pair_cost(situation: Situation, X: Tensor) -> Tensor:
    """What a run and its partner need of the budget."""
    ceiling, first = situation.costs.ceiling, situation.setting.fidelity.codes[0]
    return ceiling(X) + (X[..., -1] != first) * ceiling(_partners(situation, X))


def _owed_partner(situation: Situation) -> Tensor:
    setting, history = situation.setting, situation.history
    runs = torch.cat([history.X, history.pending])
    if len(runs) == 0:
        return runs
    owed = _partners(situation, runs[unpaired_rows(runs, list(setting.fidelity.codes), setting.bounds)])
    untried = ~(owed.unsqueeze(1) == history.failed).all(dim=-1).any(dim=-1)
    return situation.costs.affordable(owed[untried & setting.contains(owed[:, :-1])], history.left)[:1]


class _AtLevel(AcquisitionFunction):
    """A criterion over the inputs alone, for runs that have a fidelity column."""

    _log = True

    def __init__(self, inner: AcquisitionFunction) -> None:
        super().__init__(inner.model)
        self.inner = inner

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X[..., :-1])
