"""What runs cost: as stated, or as learned from the runs so far."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.goals.setting import History, Setting
from mfbo.models import LogCostGP
from mfbo.space.fidelity import Levels, cost_function

_MARGIN = 2.0  # A run of uncertain cost starts only if the budget covers this many standard deviations more.
_LEARNED_FROM = 128  # Runs, shared between the levels. More would slow every step and add little.


class Tariff:
    """Stated costs."""

    def __init__(self, setting: Setting) -> None:
        self._fidelity, ladder = setting.fidelity, setting.ladder
        self._smooth = None if ladder is None or ladder.costs is None else cost_function(ladder, setting.bounds)

    def expected(self, X: Tensor) -> Tensor:
        """The cost of the model's `... x d` points, with a gradient."""
        return X.new_ones(X.shape[:-1]) if self._smooth is None else self._smooth(X)

    def ceiling(self, X: Tensor) -> Tensor:
        """What must be left in the budget for a run at each point to start."""
        return self.expected(X)

    def charges(self, runs: Tensor) -> list[float]:
        """What each run is charged, unless its cost is reported."""
        fidelity = self._fidelity
        return [1.0 if fidelity is None else fidelity._cost(code) for code in runs[:, -1].tolist()]

    def affordable(self, runs: Tensor, left: float) -> Tensor:
        """Those of `runs` that can be paid for, taken in order."""
        kept = []
        for i, price in enumerate(self._reserves(runs)):
            if price <= left:
                kept.append(i)
                left -= price
        return runs[kept]

    def _reserves(self, runs: Tensor) -> Sequence[float]:
        return self.charges(runs)


class LearnedTariff(Tariff):
    """Costs from a `LogCostGP`. Before any run has a cost, all are taken to be free."""

    def __init__(self, setting: Setting, X: Tensor, cost: Tensor) -> None:
        super().__init__(setting)
        self.X, self.cost = X, cost
        levels = setting.levels if isinstance(setting.fidelity, Levels) else None
        self.model = LogCostGP(X, cost.unsqueeze(-1), levels=levels, bounds=setting.bounds) if len(X) else None

    def expected(self, X: Tensor) -> Tensor:
        return X.new_zeros(X.shape[:-1]) if self.model is None else self.model.quantile(X, 0.0)

    def ceiling(self, X: Tensor) -> Tensor:
        return X.new_zeros(X.shape[:-1]) if self.model is None else self.model.quantile(X, _MARGIN)

    def charges(self, runs: Tensor) -> list[float]:
        return self.expected(runs).tolist() if len(runs) else []

    def _reserves(self, runs: Tensor) -> Sequence[float]:
        return self.ceiling(runs).tolist() if len(runs) else []


def learned_tariff(setting: Setting, history: History, last: Tariff) -> LearnedTariff:
    """The tariff from the first runs at each fidelity, which is `last` if those have not changed."""
    X, cost = history.X[history.cost > 0], history.cost[history.cost > 0]
    group = X[:, -1] if setting.levels else (2 * X[:, -1].log()).round()
    rank = (group.unsqueeze(-1) == group).tril(-1).sum(dim=-1)
    kept = (rank < max(8, _LEARNED_FROM // len(setting.levels or range(8)))) & (
        (X[:, -1] > 0) | isinstance(setting.fidelity, Levels)
    )
    if isinstance(last, LearnedTariff) and torch.equal(last.X, X[kept]) and torch.equal(last.cost, cost[kept]):
        return last
    return LearnedTariff(setting, X[kept], cost[kept])
