"""One repetition of an experiment, which is a study without a store."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo.experiments.records import Record
from mfbo.planning.history import History, columns_of, in_model_coordinates, largest_value
from mfbo.planning.memory import Memory
from mfbo.planning.situation import Situation
from mfbo.policies.strategy import Strategy
from mfbo.store.trial import left_after, total_of


class Repetition:
    """Its record is up to date but for the memory, which `saved` adds."""

    def __init__(self, strategy: Strategy, record: Record) -> None:
        self.strategy, self.record, self._setting = strategy, record, strategy.setting
        self.memory = Memory.read(record.memory, self._setting.modelled) if record.memory else Memory()
        columns = columns_of(self._setting, self._setting.outputs.names)
        self._modelled = [i for name in self._setting.modelled for i in range(columns[name].start, columns[name].stop)]
        self._points = torch.tensor(record.points, dtype=torch.float64).view(-1, self._setting.width)
        self._values = torch.tensor(record.y, dtype=torch.float64).view(-1, [*columns.values()][-1].stop)
        self._columns = columns_of(self._setting, self._setting.modelled)
        self.history = self._history()

    @property
    def spent(self) -> float:
        return total_of(self._setting.budget, self.record.costs)

    def situation(self) -> Situation:
        return self.strategy.situation(self.history, self.memory)

    def design(self) -> Tensor:
        """Its initial runs that are still to be made."""
        return self._first(len(self.strategy.design.remaining(self.history, self.situation().costs)))

    def ready_runs(self) -> Tensor:
        """The first of those, which wait for no result."""
        return self._first(len(self.strategy.design.ready(self.history, self.situation().costs)))

    def _first(self, count: int) -> Tensor:
        self.strategy.design.check_budget(self.history)
        return self.as_made(self.strategy.policy.propose(self.situation(), count))

    def proposal(self, q: int) -> Tensor:
        """Its next runs, with any that must follow them. With q = 1 it takes blocks, as `Study.run` does."""
        policy, situation = self.strategy.policy, replace(self.situation(), takes_blocks=q == 1)
        runs = policy.propose(situation, q)
        return torch.cat([runs, policy.owed(situation.with_pending(runs), len(runs))])

    def as_made(self, runs: Tensor) -> Tensor:
        """Runs as a study records them: through the user's units, but at an earlier run's very inputs."""
        setting, d = self._setting, self._setting.d
        made = runs.new_tensor([setting.point(setting.params(run)) for run in runs]).view(runs.shape)
        is_repeat = (runs[:, None, :d] == self._points[:, :d]).all(dim=-1).any(dim=-1, keepdim=True)
        made[:, :d] = runs[:, :d].where(is_repeat, made[:, :d])
        return made

    def charges(self, runs: Tensor) -> list[float]:
        return self.situation().costs.charges(runs)

    def spent_with(self, runs: Tensor) -> float:
        return total_of(self._setting.budget, [*self.record.costs, *self.charges(runs)])

    def tell(self, runs: Tensor, values: Tensor, slopes: Tensor) -> None:
        """Record `n x D` runs, their `n x outputs` values, and any slopes. One that is not finite is missing."""
        record, values = self.record, values.where(values.isfinite(), math.nan)
        record.costs += self.charges(runs)
        record.slopes += slopes.tolist() if self._setting.gradients else []
        record.points += runs.tolist()
        record.X += self._setting.in_user_units(runs).tolist()
        record.y += (values if self._setting.outputs.given else values[:, 0]).tolist()
        self._points, self._values = torch.cat([self._points, runs]), torch.cat([self._values, values])
        self.history = self._history()

    def saved(self) -> Record:
        return replace(self.record, memory={} if self.record.has_ended else self.memory.written())

    def _history(self) -> History:
        """As `history_of`. A curve that lacks a number is missing, and a run that has no output has failed."""
        setting, Y = self._setting, self._values.numpy()[:, self._modelled]
        for own in self._columns.values():
            Y[~(abs(Y[:, own]) <= largest_value(setting)).all(axis=-1), own] = math.nan
        is_done, points = ~np.isnan(Y).all(axis=-1), self._points.numpy()
        arrays = (points, Y, np.full_like(Y, math.nan), np.array(self.record.costs))
        X, values, variance, cost = (torch.from_numpy(array[is_done]) for array in arrays)
        ids, failed_ids = (np.flatnonzero(own).tolist() for own in (is_done, ~is_done))
        runs = (X, values, variance, self._columns, cost, X[:0], torch.from_numpy(points[~is_done]))
        history = History(*runs, left_after(setting.budget, self.spent), len(is_done), ids, failed_ids=failed_ids)
        if not setting.gradients:
            return history
        slopes = X.new_tensor(self.record.slopes).view(*self._values.shape, setting.d)[ids][:, self._modelled]
        return replace(history, slopes=in_model_coordinates(setting, slopes, X))
