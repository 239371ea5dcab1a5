"""What goals share: the model, the initial design, and the search for the next run."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import MaxRateSUR
from mfbo.goals.feasibility import Feasibility
from mfbo.goals.initial import InitialDesign, far_from
from mfbo.goals.result import Prediction, Result
from mfbo.goals.setting import History, Memory, Setting
from mfbo.goals.surrogate import Surrogate
from mfbo.goals.tariff import LearnedTariff, Tariff, learned_tariff
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive
from mfbo.optim import choose_runs
from mfbo.optim.domain import Domain
from mfbo.optim.search import Search
from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Discretization, Levels, Precision


class Goal(ABC):
    """A question about a simulator. Its attributes are its arguments, so one can serve many studies."""

    @abstractmethod
    def _planner(self, setting: Setting) -> "Planner":
        """The object that answers the question in one setting."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class Planner(ABC):
    """A goal in one setting.

    Only `propose` may change `memory`. So looking at a study never alters its runs, and a study
    that is stored and resumed makes the same ones.

    Attributes:
        levels: The fidelities that runs after the initial design may have, or `None` for any.
        effort: Options for `choose_runs`.
    """

    runs_per_input = 10
    """The default size of the initial design at the cheapest level."""

    takes_precision = False
    takes_batches = True

    def __init__(self, setting: Setting, levels: Sequence[Any] | None = None) -> None:
        if isinstance(setting.fidelity, Precision) and not self.takes_precision:
            raise ValueError("Precision works with Minimize and Maximize. For this goal use Levels, with noisy=True.")
        self.setting, self.surrogate, self.levels = setting, Surrogate(setting, self.build), setting.levels
        if levels is not None:
            if setting.ladder is None or len(levels) == 0:
                raise ValueError("The goal's levels must list one or more values of the study's fidelity.")
            self.levels = [setting.ladder._encode(level) for level in levels]
        self.effort = {"num_restarts": 4, "max_iterations": min(2 + 2 * setting.d, 20)}
        self._tariff: Tariff = Tariff(setting)
        self._feasibility: Feasibility | None = None

    @abstractmethod
    def result(self, history: History, memory: Memory) -> Result:
        """The answer so far."""

    def gain(self, model: BeliefModel, history: History) -> tuple[AcquisitionFunction, Tensor | None]:
        """The criterion, and `batch x m x d` inputs worth trying at every level. The model may be a batch."""
        raise NotImplementedError

    def gain_for_each(
        self, model: BeliefModel, history: History, left: Tensor
    ) -> tuple[AcquisitionFunction, Tensor | None]:
        """The same, for a batch of studies that have different budgets left."""
        return self.gain(model, history)

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs after the initial design."""
        gain, starts = self.gain(self.current_model(history, memory), history)
        return self.tariff(history).affordable(self.search(gain, history, n, starts), history.left)

    def choose_for_each(self, model: BeliefModel, history: History, left: Tensor) -> tuple[Tensor, Tensor]:
        """The next run of each of a batch of studies with nothing pending, and whether it can afford one."""
        setting, cost, (gain, starts) = self.setting, self._tariff.expected, self.gain_for_each(model, history, left)
        domain = Domain(setting.bounds, self.levels, -1, setting.inputs.integers)
        pool = domain.spread(self.raw_samples, self.seed(history)).unsqueeze(1).expand(-1, len(left), -1)
        pool = pool if starts is None else torch.cat([pool, self.at_every_level(starts).transpose(0, 1)])
        search = Search(MaxRateSUR(gain, cost), domain, pool.dtype, cost, left, None if setting.noisy else history.X)
        return search.best(pool, self.effort["num_restarts"], self.effort["max_iterations"])

    def build(self, history: History) -> BeliefModel:
        """A model of the finished runs, not yet fitted."""
        setting, fidelity = self.setting, self.setting.fidelity
        share = (history.variance.isnan() & setting.noisy).to(history.y)
        data = (history.X, history.y.unsqueeze(-1), history.variance.nan_to_num(0.0).unsqueeze(-1))
        options = self.model_options(noise_scale=share.unsqueeze(-1))
        if isinstance(fidelity, Levels):
            return AutoregressiveGP(*data, levels=fidelity._codes, **options)
        if isinstance(fidelity, Discretization):
            return AdditiveFidelityGP(*data, target=fidelity.target, levels=fidelity._codes, **options)
        return KrigingGP(*data, **options)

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

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs that the budget affords: the rest of the initial design first."""
        tariff = self.tariff(history)
        runs = self.initial.remaining(history, tariff)[:n]
        history, n = self.with_pending(history, runs), n - len(runs)
        unpriced = isinstance(tariff, LearnedTariff) and tariff.model is None
        if n == 0 or history.left < self.setting.cheapest or (unpriced and len(history.pending)):
            return runs
        # A model of the first few results would spend the budget badly, so wait for half of them.
        if len(history.y) >= max(1, min(len(history.pending), sum(self.initial.sizes) // 2)) and not unpriced:
            return torch.cat([runs, self.choose(history, memory, n)])
        spread = self.initial.at_rung(far_from(self.setting, history.tried, n, self.seed(history)), 0)
        return torch.cat([runs, tariff.affordable(spread, history.left)])

    @cached_property
    def initial(self) -> InitialDesign:
        return InitialDesign(self.setting, self.runs_per_input)

    def tariff(self, history: History) -> Tariff:
        if not self.setting.costs_known:
            self._tariff = learned_tariff(self.setting, history, self._tariff)
        return self._tariff

    def level_costs(self, history: History, codes: Sequence[float]) -> list[float]:
        """What a run in the middle of the box costs at each of these fidelities."""
        middle = self.setting.bounds[:, :-1].mean(dim=0).expand(len(codes), -1)
        return self.tariff(history).charges(with_fidelity(middle, middle.new_tensor(codes)))

    def feasibility(self, history: History) -> Feasibility | None:
        """Where runs fail, once some have and some have not."""
        counts = (history.X.shape[-2], len(history.failed))
        if min(counts) and (self._feasibility is None or self._feasibility.counts != counts):
            self._feasibility = Feasibility(self.setting, history)
        return self._feasibility if min(counts) else None

    def with_pending(self, history: History, runs: Tensor) -> History:
        """The history once `runs` are handed out."""
        spent = sum(self.tariff(history).charges(runs))
        return replace(history, pending=torch.cat([history.pending, runs]), left=history.left - spent)

    def seed(self, history: History, *keys: int) -> int:
        """A seed that depends on the study's and on the number of trials alone."""
        return derive(self.setting.seed, 2, history.X.shape[-2] + len(history.pending) + len(history.failed), *keys)

    def search(
        self,
        gain: AcquisitionFunction,
        history: History,
        n: int,
        starts: Tensor | None = None,
        per_cost: bool = True,
        **options: Any,
    ) -> Tensor:
        """The n affordable runs with the most gain per unit of cost, given the pending ones."""
        setting, tariff, feasibility = self.setting, self.tariff(history), self.feasibility(history)
        price: Callable[[Tensor], Tensor] = tariff.expected if per_cost else lambda X: X.new_ones(X.shape[:-1])
        cost = price if feasibility is None else lambda X: price(X) * feasibility.tries(X)
        defaults = {
            "levels": self.levels,
            "cost": tariff.ceiling,
            "budget": history.left,
            "avoid": (history.failed if len(history.failed) else None) if setting.noisy else history.tried,
            "raw_samples": self.raw_samples,
            **self.effort,
        }
        options = defaults | options
        choose = partial(
            choose_runs,
            MaxRateSUR(gain, cost, X_pending=history.pending if len(history.pending) else None),
            setting.bounds,
            n,
            candidates=None if starts is None else self.at_every_level(starts),
            integer_dims=setting.inputs.integers,
            seed=self.seed(history),
            **options,
        )
        if feasibility is None:
            return choose()
        # The response is never learned where runs fail, so the gain there stays large. Only a wall keeps a study out.
        walled = choose(
            cost=lambda X: options["cost"](X).where(feasibility.allowed(X), math.inf), budget=min(history.left, 1e300)
        )
        return walled if len(walled) else choose()

    @property
    def raw_samples(self) -> int:
        """How many points spread over the box are scored at each level."""
        free = self.setting.d + (self.setting.ladder is not None and self.levels is None)
        return min(32 * free**2, max(64, 512 // len(self.levels or [0])))

    def at_every_level(self, inputs: Tensor) -> Tensor:
        """The runs nearest to `batch x m x d` inputs, at each level."""
        inputs, integers = inputs.clamp(*self.setting.inputs.bounds.to(inputs)), self.setting.inputs.integers
        inputs[..., integers] = inputs[..., integers].round()
        if self.setting.ladder is None:
            return inputs
        return torch.cat([with_fidelity(inputs, code) for code in self.levels or self.setting.ladder._codes], dim=-2)
