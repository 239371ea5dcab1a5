"""What runs cost: as stated, or as learned from the runs so far."""

from collections.abc import Callable, Sequence
from typing import Self, cast

import torch
from torch import Tensor

from mfbo.fidelities.levelled import LevelledFidelity
from mfbo.models import LogCostGP
from mfbo.planning.history import History
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity

_MARGIN = 2.0  # A run of uncertain cost starts only if the budget covers this many standard deviations more.
_LEARNED_FROM = 128  # Runs, shared between the levels. More would slow every step and add little.
_GROUPS_IN_A_RANGE = 8


class Costs:
    """Stated costs.

    Attributes:
        priced: Whether anything is known of them yet.
    """

    priced = True

    def __init__(
        self, setting: Setting, history: History | None = None, smooth: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self._setting = setting
        self._fidelity = setting.fidelity
        none = setting.bounds.new_empty(0, setting.width)
        self._finished, self._pending = none, none
        if history is not None and setting.fidelity.resumes:
            self._finished, self._pending = history.own_runs, history.pending
        self._smooth = smooth or setting.fidelity.cost_function(setting.bounds)

    def updated(self, history: History) -> "Costs":
        """The costs, given the runs so far. Going on with an earlier run may be cheaper than a new one."""
        return Costs(self._setting, None if history.is_batch else history, self._smooth)

    def expected(self, X: Tensor) -> Tensor:
        """The cost of the model's `... x d` points, with a gradient where the search can follow one."""
        cost = self._smooth(X if self._fidelity.choices is None else X.detach())
        if self._fidelity.resumes and isinstance(self._fidelity, LevelledFidelity):
            return cost - self._fidelity.already_paid(X, self._finished)
        return cost

    def ceiling(self, X: Tensor) -> Tensor:
        """What must be left in the budget for a run at each point to start."""
        return self.expected(X)

    def charges(self, runs: Tensor) -> list[float]:
        """What each run is charged, unless its cost is reported."""
        return self._fidelity.charges(runs, self._finished, self._pending)

    def affordable(self, runs: Tensor, left: float) -> Tensor:
        """Those of `runs` that can be paid for, taken in order."""
        kept: list[int] = []
        for i, price in enumerate(self._reserves(runs)):
            if len(kept) < i and self._setting.fidelity.resumes:  # The run that it was to go on from may be left out.
                price = self.charges(runs[[*kept, i]])[-1]
            if price <= left:
                kept.append(i)
                left -= price
        return runs[kept]

    def _reserves(self, runs: Tensor) -> Sequence[float]:
        return self.charges(runs)


class LearnedCosts(Costs):
    """Costs from a `LogCostGP` of the runs X. Before any run has a cost, all are taken to be free."""

    def __init__(self, setting: Setting, X: Tensor, cost: Tensor) -> None:
        self._setting = setting
        self._X = X
        self._cost = cost
        self.priced = len(X) > 0
        if self.priced:
            levels = setting.fidelity.separate_levels or None
            self._model = LogCostGP(self._with_step_sizes(X), cost.unsqueeze(-1), levels=levels, bounds=setting.bounds)

    def updated(self, history: History) -> Self:
        kept = self._first_at_each_level(history)
        X, cost = history.X[kept], history.cost[kept]
        if torch.equal(self._X, X) and torch.equal(self._cost, cost):
            return self
        return type(self)(self._setting, X, cost)

    def expected(self, X: Tensor) -> Tensor:
        return self._model.quantile(self._with_step_sizes(X), 0.0) if self.priced else X.new_zeros(X.shape[:-1])

    def ceiling(self, X: Tensor) -> Tensor:
        return self._model.quantile(self._with_step_sizes(X), _MARGIN) if self.priced else X.new_zeros(X.shape[:-1])

    def charges(self, runs: Tensor) -> list[float]:
        return self.expected(runs).tolist() if len(runs) else []

    def _reserves(self, runs: Tensor) -> Sequence[float]:
        return self.ceiling(runs).tolist() if len(runs) else []

    def _with_step_sizes(self, X: Tensor) -> Tensor:
        fidelity = cast(LevelledFidelity, self._setting.fidelity)
        return with_fidelity(X[..., :-1], fidelity.as_step_sizes(X[..., -1]))

    def _first_at_each_level(self, history: History) -> Tensor:
        """Which finished runs to learn from."""
        fidelity, code = self._setting.fidelity, self._with_step_sizes(history.X)[:, -1]
        usable = history.cost > 0
        if not fidelity.separate_levels:
            usable &= code > 0
        group = history.X[:, -1] if fidelity.choices else (2 * code.log()).round()
        groups = len(fidelity.choices) if fidelity.choices else _GROUPS_IN_A_RANGE
        earlier = ((group.unsqueeze(-1) == group) & usable).tril(-1).sum(dim=-1)
        return usable & (earlier < max(8, _LEARNED_FROM // groups))


class CostBook:
    """A study's costs. Learned ones are fitted again only once the runs that they rest on have changed."""

    def __init__(self, setting: Setting) -> None:
        is_known, none = setting.fidelity.costs_known, setting.bounds[:0]
        self._costs = Costs(setting) if is_known else LearnedCosts(setting, none, none[:, 0])

    def given(self, history: History) -> Costs:
        self._costs = self._costs.updated(history)
        return self._costs
