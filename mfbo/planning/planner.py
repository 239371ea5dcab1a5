"""One step of any goal: the model, the initial design, and the search for the next runs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import models
from mfbo.acquisition import MaxRateSUR
from mfbo.acquisition.rate import Cost
from mfbo.models.base import BeliefModel
from mfbo.models.diagnostics import Diagnostics, diagnose
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.optim.domain import Domain
from mfbo.optim.search import Effort, Preference, Search
from mfbo.planning.costs import Costs, costs_of
from mfbo.planning.failures import Failures
from mfbo.planning.history import History, Memory
from mfbo.planning.initial import InitialDesign, far_from
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting
from mfbo.planning.surrogate import Surrogate
from mfbo.space.columns import with_fidelity


class Criterion(NamedTuple):
    """What a goal wants of the next run.

    Attributes:
        gain: The logarithm of what a run is worth.
        starts: `batch x m x d` inputs worth trying at every level.
        preferences: Conditions that the run meets if any can.
    """

    gain: AcquisitionFunction
    starts: Tensor | None = None
    preferences: Sequence[Preference] = ()


class Planner(ABC):
    """A goal in one setting.

    Only `propose` and `choose` may change `memory`. So looking at a study never alters its runs, and
    a study that is stored and resumed makes the same ones.

    Attributes:
        runs_per_input: The default size of the initial design at the cheapest level.
        takes_precision: Whether it can choose numbers of Monte Carlo steps.
        divides_by_cost: Whether its next run is the one with most of its `criterion` per unit of cost.
        levels: The fidelities that runs after the initial design may have, or `None` for any.
    """

    runs_per_input = 10
    takes_precision = False
    divides_by_cost = True

    def __init__(self, setting: Setting, levels: Sequence[Any] | None = None) -> None:
        fidelity = setting.fidelity
        if fidelity.counts_steps and not self.takes_precision:
            raise ValueError("Precision works with Minimize and Maximize. For this goal use Levels, with noisy=True.")
        if levels is not None and not (fidelity.has_levels and len(levels)):
            raise ValueError("The goal's levels must list one or more values of the study's fidelity.")
        self.setting = setting
        self.levels = fidelity.choices if levels is None else [fidelity.encode(level) for level in levels]
        self.surrogate = Surrogate(setting, self.build)
        self._costs = costs_of(setting)
        self._failures: Failures | None = None

    @abstractmethod
    def result(self, history: History, memory: Memory) -> Result:
        """The answer so far."""

    def criterion(self, model: BeliefModel, history: History) -> Criterion:
        """What the next run should achieve. The model and the history may be a batch."""
        raise NotImplementedError

    @property
    def runs_in_lockstep(self) -> bool:
        """Whether `choose` takes a batch of histories."""
        return self.divides_by_cost and self.setting.fidelity.costs_known

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs that the budget affords: the rest of the initial design first."""
        runs = self.initial.remaining(history, self.costs(history))[:n]
        history = self.with_pending(history, runs)
        costs = self.costs(history)
        n -= len(runs)
        if n == 0 or history.left < self.setting.cheapest or (len(history.pending) and not costs.priced):
            return runs
        # A model of the first few results would spend the budget badly, so wait for half of them.
        awaited = min(len(history.pending), sum(self.initial.sizes) // 2)
        if costs.priced and history.finished >= max(1, awaited):
            more = self.choose(history, memory, n)
        else:
            more = self.initial.at_level(far_from(self.setting, history.tried, n, self.seed(history)), 0)
        return torch.cat([runs, costs.affordable(more, history.left)])

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs after the initial design, `batch x n x d`."""
        return self.search(self.criterion(self.current_model(history, memory), history), history, n)

    def search(
        self,
        criterion: Criterion,
        history: History,
        n: int,
        *,
        per_cost: bool = True,
        levels: Sequence[float] | None = None,
        reserve: Cost | None = None,
        avoid: Tensor | None = None,
    ) -> Tensor:
        """The n affordable runs with the most gain per unit of cost, given the pending ones.

        Args:
            levels: The fidelities to search. The default is the goal's.
            reserve: What a run needs of the budget. The default is its own cost.
            avoid: Runs not to repeat. The default is all trials, or a noisy simulator's failed ones.
        """
        setting, costs, failures = self.setting, self.costs(history), self.failures(history)

        def price(X: Tensor) -> Tensor:
            once = costs.expected(X) if per_cost else X.new_ones(X.shape[:-1])
            return once if failures is None else once * failures.tries(X)

        # The response is never learned where runs fail, so the gain there stays large. Only a wall keeps a study out.
        wall: list[Preference] = [] if failures is None else [lambda X, _: failures.allowed(X)]
        if avoid is None and (len(history.failed) or not setting.noisy):
            avoid = history.failed if setting.noisy else history.tried
        search = Search(
            MaxRateSUR(criterion.gain, price, X_pending=history.pending if len(history.pending) else None),
            self._domain(levels),
            torch.float64,
            reserve or costs.ceiling,
            history.y.new_tensor(history.left),
            avoid,
            [*wall, *criterion.preferences],
        )
        return search.runs(n, self._at_every_level(criterion.starts), self._effort, self.seed(history))

    @torch.no_grad()
    def gains(self, history: History, memory: Memory) -> tuple[Tensor, Tensor]:
        """The costs and the gains of runs such as the next search would begin with."""
        gain, starts, _ = self.criterion(self.surrogate.fitted(history, memory)[0], history)
        pool = self._domain().spread(self._effort.raw_samples, self.seed(history))
        if (more := self._at_every_level(starts)) is not None:
            pool = torch.cat([pool, more])
        return self.costs(history).expected(pool), gain(pool.unsqueeze(-2)).exp()

    def replay(self, histories: Iterable[History], memory: Memory) -> Iterator[Result]:
        """The answers that ever longer beginnings of a study give. `memory` is that of the whole."""
        memory = {}
        for history in histories:
            self.current_model(history, memory)
            yield self.result(history, memory)

    def build(self, history: History) -> BeliefModel:
        """A model of the finished runs, not yet fitted."""
        fidelity = self.setting.fidelity
        share = (history.variance.isnan() & self.setting.noisy).to(history.y)
        data = (history.X, history.y.unsqueeze(-1), history.variance.nan_to_num(0.0).unsqueeze(-1))
        options = self.model_options(noise_scale=share.unsqueeze(-1))
        model: BeliefModel = getattr(models, fidelity.model_name)(*data, **fidelity.model_arguments(), **options)
        return model

    def model_options(self, **own: Any) -> dict[str, Any]:
        """The keywords for a model's constructor. Each model gets its own copy of a user's kernel."""
        return {"bounds": self.setting.bounds, **own, **copy.deepcopy(self.setting.model_options)}

    def model(self, history: History, memory: Memory) -> BeliefModel:
        """The model that answers are read from."""
        return self.surrogate.reported(history, memory)

    def current_model(self, history: History, memory: Memory) -> BeliefModel:
        """The model that runs are chosen with. Its fit is remembered."""
        model, memory["fit"] = self.surrogate.fitted(history, memory)
        return model

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        """The model at `n x d` inputs, at the target fidelity."""
        mean, variance = predicted(self.model(history, memory), self.setting.at_target(inputs))
        return Prediction(mean.cpu().numpy(), variance.sqrt().cpu().numpy())

    def diagnostics(self, history: History, memory: Memory) -> Diagnostics:
        """Those of the model, with the study's costs and its names for the levels."""
        model, fidelity = self.model(history, memory), self.setting.fidelity
        if not fidelity.has_levels:
            return diagnose(model)
        codes = getattr(model, "levels", fidelity.codes)
        costs = self.level_costs(history, codes)
        names = [fidelity.decode(code) for code in codes]
        return diagnose(model, costs if min(costs) > 0 else None, levels=codes, names=names)

    @cached_property
    def initial(self) -> InitialDesign:
        return InitialDesign(self.setting, self.runs_per_input)

    def costs(self, history: History) -> Costs:
        self._costs = self._costs.updated(history)
        return self._costs

    def level_costs(self, history: History, codes: Sequence[float]) -> list[float]:
        """What a run in the middle of the box costs at each of these fidelities."""
        middle = self.setting.bounds[:, :-1].mean(dim=0).expand(len(codes), -1)
        return self.costs(history).charges(with_fidelity(middle, middle.new_tensor(codes)))

    def failures(self, history: History) -> Failures | None:
        """Where runs fail, once some have and some have not."""
        counts = (history.finished, len(history.failed))
        if min(counts) == 0:
            return None
        if self._failures is None or self._failures.counts != counts:
            self._failures = Failures(self.setting, history)
        return self._failures

    def with_pending(self, history: History, runs: Tensor) -> History:
        """The history once `runs` are handed out."""
        spent = sum(self.costs(history).charges(runs))
        return replace(history, pending=torch.cat([history.pending, runs]), left=history.left - spent)

    def seed(self, history: History, *keys: int) -> int:
        """A seed that depends on the study's and on the number of trials alone."""
        return derive(self.setting.seed, 2, history.finished + len(history.pending) + len(history.failed), *keys)

    @cached_property
    def _effort(self) -> Effort:
        d = self.setting.d
        free_columns = d + (self.setting.fidelity.has_levels and self.levels is None)
        per_level = max(64, 512 // len(self.levels or [0]))
        return Effort(min(32 * free_columns**2, per_level), restarts=4, iterations=min(2 + 2 * d, 20))

    def _domain(self, levels: Sequence[float] | None = None) -> Domain:
        return Domain(self.setting.bounds, levels or self.levels, -1, self.setting.inputs.integers)

    def _at_every_level(self, inputs: Tensor | None) -> Tensor | None:
        """The runs nearest to `batch x m x d` inputs, at each level."""
        if inputs is None:
            return None
        integers, codes = self.setting.inputs.integers, self.levels or self.setting.fidelity.codes
        inputs = inputs.clamp(*self.setting.inputs.bounds.to(inputs))
        inputs[..., integers] = inputs[..., integers].round()
        return torch.cat([with_fidelity(inputs, code) for code in codes], dim=-2) if codes else inputs
