"""What goals share: the initial design, the search for the next run, and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition import MaxRateSUR
from mfbo.goals.initial import affordable_runs, default_sizes, nested_design, still_to_run
from mfbo.goals.result import Prediction, Result
from mfbo.goals.setting import History, Memory, Setting
from mfbo.goals.surrogate import Surrogate
from mfbo.models.adapter import belief_of
from mfbo.models.moments import mixture_moments, moments
from mfbo.numerics.random import derive, sobol
from mfbo.optim import choose_runs
from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Precision, cost_function


class Goal(ABC):
    """A question about a simulator. It holds no state, so one can serve many studies."""

    @abstractmethod
    def _planner(self, setting: Setting) -> "Planner":
        """The object that answers the question in one setting."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class Planner(ABC):
    """A goal in one setting.

    Only `propose` may change `memory`. So looking at a study never alters its runs, and a study
    that is stored and resumed makes the same ones.
    """

    runs_per_input = 10
    """The default size of the initial design at the cheapest level."""

    takes_precision = False

    def __init__(self, setting: Setting) -> None:
        if isinstance(setting.fidelity, Precision) and not self.takes_precision:
            raise ValueError("Precision works with Minimize and Maximize. For this goal use Levels, with noisy=True.")
        self.setting = setting
        self.surrogate = Surrogate(setting)
        if setting.initial is not None and len(setting.initial) != len(self.rungs or [0]):
            raise ValueError(
                f"initial must give the runs at each of {len(self.rungs or [0])} level(s), cheapest first; "
                f"got {list(setting.initial)}."
            )

    @abstractmethod
    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs after the initial design."""

    @abstractmethod
    def result(self, history: History, memory: Memory) -> Result:
        """The answer so far."""

    def model(self, history: History, memory: Memory) -> Model:
        """The model that answers are read from."""
        return self.surrogate.fitted(history, memory)[0]

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        """The model at `n x d` inputs, at the target fidelity."""
        model = self.model(history, memory)
        mean, variance = mixture_moments(*moments(belief_of(model), self.setting.at_target(inputs))[:2])
        return Prediction(mean.cpu().numpy(), variance.sqrt().cpu().numpy())

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs that the budget affords: the rest of the initial design first."""
        runs = self.initial_runs(history)[:n]
        if len(runs) == n:
            return runs
        spent = sum(self.cost(run) for run in runs)
        history = replace(history, pending=torch.cat([history.pending, runs]), left=history.left - spent)
        if history.left < self.setting.cheapest:
            return runs
        # A model of the first few results would spend the budget badly, so wait for half of them.
        ready = len(history.y) >= max(1, min(len(history.pending), sum(self.sizes) // 2))
        return torch.cat(
            [runs, self.choose(history, memory, n - len(runs)) if ready else self.fill(history, n - len(runs))]
        )

    @cached_property
    def rungs(self) -> list[float] | None:
        """The fidelities of the initial design, cheapest first."""
        ladder, initial = self.setting.ladder, self.setting.initial
        if ladder is None or self.setting.levels is not None or initial is None:
            return None if ladder is None else ladder._codes
        coarsest, finest = ladder._codes[0], ladder._codes[-1]
        between = [coarsest * (finest / coarsest) ** (i / (len(initial) - 1)) for i in range(1, len(initial) - 1)]
        return [coarsest, *between, finest][: len(initial)]

    @cached_property
    def sizes(self) -> list[int]:
        """The initial design's runs at each rung."""
        if self.setting.initial is not None:
            return list(self.setting.initial)
        ladder = self.setting.ladder
        costs = [1.0] if ladder is None else [ladder._cost(code) for code in ladder._codes]
        return default_sizes(self.setting, costs, self.runs_per_input)

    @cached_property
    def design(self) -> list[Tensor]:
        return nested_design(self.setting, self.sizes)

    def initial_runs(self, history: History) -> Tensor:
        """The initial design's runs that are still to be made, and affordable."""
        side = self.setting.bounds[1, : self.setting.d] - self.setting.bounds[0, : self.setting.d]
        runs = still_to_run(self.design, self.rungs, history.tried, side)
        return self.within_budget(runs, history)

    def within_budget(self, runs: Tensor, history: History) -> Tensor:
        """The affordable part of an initial design. A study that cannot start is refused."""
        kept = affordable_runs(runs, self.cost, history.left)
        if len(kept) < len(runs) and not history.asked and (self.setting.initial is not None or len(history.y) == 0):
            raise ValueError(
                f"The budget of {self.setting.budget:g} is below the cost of the initial design, "
                f"{sum(map(self.cost, runs)):g} for {len(runs)} runs. Raise the budget, or pass a smaller initial=."
            )
        return kept

    def cost(self, run: Tensor) -> float:
        """What one run will be charged."""
        return 1.0 if self.setting.fidelity is None else self.setting.fidelity._cost(float(run[-1]))

    def cost_model(self, history: History) -> Callable[[Tensor], Tensor]:
        """The cost of the model's points, with a gradient."""
        ladder = self.setting.ladder
        return (lambda X: X.new_ones(X.shape[:-1])) if ladder is None else cost_function(ladder, history.X)

    def fill(self, history: History, n: int) -> Tensor:
        """Up to n runs at the cheapest level, each as far as can be from the trials so far."""
        setting = self.setting
        pool = setting.inputs.from_unit(sobol(256 + 4 * n, setting.d, self.seed(history))).to(setting.device)
        low, high = setting.inputs.bounds.to(pool)
        taken, runs = history.tried[:, : setting.d], pool[:0]
        for _ in range(n):
            gaps = torch.cdist(
                pool / (high - low), torch.cat([taken, runs, 3 * high[None] - 2 * low]) / (high - low), p=1
            )
            gap, best = gaps.amin(dim=1).max(dim=0)
            if gap == 0 and not setting.noisy:
                break
            runs = torch.cat([runs, pool[best, None]])
        return affordable_runs(self.at_cheapest(runs), self.cost, history.left)

    def at_cheapest(self, inputs: Tensor) -> Tensor:
        return inputs if self.rungs is None else with_fidelity(inputs, self.rungs[0])

    def seed(self, history: History, *keys: int) -> int:
        """A seed that depends on the study's and on the number of trials alone."""
        return derive(self.setting.seed, 2, len(history.X) + len(history.pending) + len(history.failed), *keys)

    def current_model(self, history: History, memory: Memory) -> Any:
        """The model that runs are chosen with. Its fit is remembered."""
        model, memory["fit"] = self.surrogate.fitted(history, memory)
        return model

    def search(
        self, gain: AcquisitionFunction, history: History, n: int, starts: Tensor | None = None, **options: Any
    ) -> Tensor:
        """The n affordable runs with the most gain per unit of cost, given the pending ones.

        Args:
            starts: `m x d` inputs worth trying at every level.
        """
        setting = self.setting
        rate = MaxRateSUR(gain, self.cost_model(history), X_pending=history.pending if len(history.pending) else None)
        if starts is not None:
            starts = starts.clamp(*setting.inputs.bounds.to(starts))
            starts[:, setting.inputs.integers] = starts[:, setting.inputs.integers].round()
            starts = starts if self.rungs is None else torch.cat([with_fidelity(starts, c) for c in self.rungs])
        options = {"levels": setting.levels, "raw_samples": max(64, 512 // len(setting.levels or [0])), **options}
        runs = choose_runs(
            rate,
            setting.bounds,
            n,
            candidates=starts,
            budget=history.left,
            integer_dims=setting.inputs.integers,
            avoid=history.failed if setting.noisy and len(history.failed) else None if setting.noisy else history.tried,
            seed=self.seed(history),
            **options,
        )
        return affordable_runs(runs, self.cost, history.left)
