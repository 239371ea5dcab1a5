"""Emulation by multi-level ES-LOO."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import MultiLevelPseudoExpectedImprovement, PseudoExpectedImprovement
from mfbo.goals.variance import VariancePlanner
from mfbo.models.base import BeliefModel
from mfbo.planning.history import History, Memory
from mfbo.planning.initial import InitialDesign
from mfbo.planning.modelling.paired import checked_levels, paired_model, unpaired_rows
from mfbo.planning.planner import Criterion
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity


class EsLooOptions(NamedTuple):
    """As `Emulate` describes them."""

    same_level: bool
    random_every: int
    edge_points: int
    published: bool


class EsLooPlanner(VariancePlanner):
    """Algorithm 1 of Kimpton et al., with sections 3.5 and 4. Remembers how many choices it has made."""

    takes_precision = False
    divides_by_cost = False
    chooses_form = False

    def __init__(
        self, setting: Setting, levels: Sequence[Any] | None, tolerance: float | None, options: EsLooOptions
    ) -> None:
        super().__init__(setting, levels, tolerance)
        if setting.inputs.categories or setting.inputs.is_held.any() or (setting.pool and setting.pool.has_twins):
            raise ValueError(
                "ES-LOO needs distances between runs, so it takes no categories, held inputs or rows with equal "
                'inputs. Use method="variance".'
            )
        self._options = options
        self._codes = checked_levels(setting, "ES-LOO") if setting.fidelity.has_levels else []
        if self._codes and setting.at_target(setting.inputs.bounds)[0, -1] != self._codes[-1]:
            raise ValueError('ES-LOO emulates the finest level that is run. For another target use method="variance".')

    @cached_property
    def initial(self) -> InitialDesign:
        return InitialDesign(self.setting, self.runs_per_input, paired=True)

    def build(self, history: History) -> BeliefModel:
        return paired_model(history, self._codes, self.model_options()) if self._codes else super().build(history)

    def criterion(self, model: Any, history: History, memory: Memory) -> Criterion:
        box, edge_points = self.setting.bounds[:, : self.setting.d], self._options.edge_points
        if not self._codes:
            return Criterion(PseudoExpectedImprovement(model, box, edge_points=edge_points))
        costs, published = self.level_costs(history, self._codes), self._options.published
        return Criterion(
            MultiLevelPseudoExpectedImprovement(model, box, costs, published=published, edge_points=edge_points)
        )

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        """The partners of earlier upper runs come first, so that they are part of the initial design."""
        first = len(history.pending)
        while self._codes and len(history.pending) < first + n and len(run := self._owed_partner(history)):
            history = self.with_pending(history, run)
        owed = history.pending[first:]
        return torch.cat([owed, super().propose(history, memory, n - len(owed))]) if len(owed) < n else owed

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        if not self._codes:
            return super().choose(history, memory, n)
        if history.is_batch:
            return self._with_partners(self._choose_together(history, memory), history)
        first = len(history.pending)
        levels = self.levels or []
        gain = None
        while len(history.pending) < first + n:
            run = self._owed_partner(history)
            if len(run) == 0:
                run = self._upper_initial_run(history, memory)
            if len(run) == 0:
                if gain is None and self._is_accurate(history, memory):
                    break
                gain = gain or self.criterion(self.current_model(history, memory), history, memory).gain
                run = self._random_run(history, memory, levels)
                run = run if len(run) else self._best(gain, history, levels)
                if len(run) == 0:
                    break
                memory["choices"] = memory.get("choices", 0) + 1
                levels = [float(run[0, -1])] if self._options.same_level else levels
            history = self.with_pending(history, run)
        return history.pending[first:]

    def _choose_together(self, history: History, memory: Memory) -> Tensor:
        """One run for each repetition, `batch x 1 x d`. They all finish the initial design at the same step."""
        if (runs := self._upper_initial_run(history, memory)).numel():
            return runs
        levels = self.levels or []
        runs = self._random_run(history, memory, levels)
        memory["choices"] = memory.get("choices", 0) + 1
        if runs.numel() and runs.isfinite().all():
            return runs
        best = self._best(self.criterion(self.current_model(history, memory), history, memory).gain, history, levels)
        return runs.where(runs.isfinite(), best) if runs.numel() and best.numel() else max(runs, best, key=Tensor.numel)

    def _with_partners(self, runs: Tensor, history: History) -> Tensor:
        """`batch x 2 x d`, with NaN where a run needs no partner."""
        partners = self._partners(runs)
        is_made = (partners == history.X).all(dim=-1).any(dim=-1, keepdim=True) if runs.numel() else False
        return torch.cat(
            [runs, partners.masked_fill(((partners == runs).all(dim=-1) | is_made)[..., None], math.nan)], -2
        )

    def _partners(self, X: Tensor) -> Tensor:
        """The same inputs one level down. A run at the first level is its own."""
        codes = X.new_tensor(self._codes)
        position = (X[..., -1:] == codes).int().argmax(dim=-1)
        return with_fidelity(X[..., :-1], codes[(position - 1).clamp_min(0)])

    def result(self, history: History, memory: Memory) -> Result:
        result = super().result(history, memory)
        if self._codes and (lone := len(unpaired_rows(history.X, self._codes, self.setting.bounds))):
            return replace(
                result, message=f"{result.message}. Not used, for lack of a partner one level down: {lone} run(s)"
            )
        return result

    def _pair_cost(self, history: History, X: Tensor) -> Tensor:
        """What a run and its partner need of the budget."""
        ceiling = self.costs(history).ceiling
        return ceiling(X) + (X[..., -1] != self._codes[0]) * ceiling(self._partners(X))

    def _best(self, gain: AcquisitionFunction, history: History, levels: list[float]) -> Tensor:
        reserve = partial(self._pair_cost, history)
        return self.search(Criterion(gain), history, 1, per_cost=False, levels=levels, reserve=reserve)

    def _owed_partner(self, history: History) -> Tensor:
        runs = torch.cat([history.X, history.pending])
        if len(runs) == 0:
            return runs
        owed = self._partners(runs[unpaired_rows(runs, self._codes, self.setting.bounds)])
        untried = ~(owed.unsqueeze(1) == history.failed).all(dim=-1).any(dim=-1)
        return self.costs(history).affordable(owed[untried & self.may_be_run(owed)], history.left)[:1]

    def _upper_initial_run(self, history: History, memory: Memory) -> Tensor:
        """The next run of an upper level's initial design, by ES-LOO on the level below."""
        for level, code in enumerate(self._codes[1:], start=1):
            at_level = history.tried[..., -1] == code
            if at_level.sum(dim=-1).max() < self.initial.sizes[level]:
                taken = history.tried[..., at_level.reshape(-1, at_level.shape[-1])[0], :]
                parts = self.surrogate.fitted(history, memory)[0].parts_to_fit()[:level]
                below = next((part for part in reversed(parts) if part.sites().count > 2), parts[0])
                gain = _AtLevel(
                    PseudoExpectedImprovement(below, self.setting.bounds[:, :-1], edge_points=self._options.edge_points)
                )
                if (run := self._best(gain, replace(history, pending=taken), [code])).numel():
                    return run
        return history.X[:0]

    def _random_run(self, history: History, memory: Memory, levels: list[float]) -> Tensor:
        every, count = self._options.random_every, memory.get("choices", 0) + 1
        upper = [code for code in levels if code != self._codes[0]]
        if not (every and upper and count % every == 0):
            return history.X[:0]
        batch = history.X.shape[:-2]
        points = self.setting.sample(batch.numel(), self.seed(history, 2))
        points = points[torch.arange(batch.numel()) % len(points)]  # A pool may have fewer rows.
        run = with_fidelity(points.view(*batch, 1, -1), upper[count // every % len(upper)])
        is_new = ~(run == history.tried).all(dim=-1).any(dim=-1, keepdim=True)
        fine = is_new & (self._pair_cost(history, run) <= run.new_tensor(history.left).unsqueeze(-1))
        if history.is_batch:
            return run.where(fine.unsqueeze(-1), math.nan)
        failures = self.failures(history)
        return run[fine if failures is None else fine & failures.allowed(run)]


class _AtLevel(AcquisitionFunction):
    """A criterion over the inputs alone, for runs that have a fidelity column."""

    _log = True

    def __init__(self, inner: AcquisitionFunction) -> None:
        super().__init__(inner.model)
        self.inner = inner

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.inner.set_X_pending(None if X_pending is None else X_pending[..., :-1])

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X[..., :-1])
