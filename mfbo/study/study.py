"""A simulator, a question and a budget."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from tqdm.auto import tqdm

from mfbo.errors import StudyError
from mfbo.goals.base import Goal
from mfbo.goals.result import Prediction, Result
from mfbo.goals.setting import History, Memory
from mfbo.numerics.random import Seed
from mfbo.space.checks import finite, positive, whole
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import InputSpec
from mfbo.study import definition
from mfbo.study.trial import Trial


class Study:
    """Chooses each next run of a simulator, to answer a question within a budget."""

    def __init__(
        self,
        inputs: InputSpec,
        fidelity: Fidelity | None = None,
        *,
        goal: Goal,
        budget: float,
        noisy: bool = False,
        initial: int | Sequence[int] | None = None,
        seed: Seed = None,
        device: str | torch.device | None = None,
        inference: str = "map",
        refit: int = 1,
    ) -> None:
        if not isinstance(goal, Goal):
            raise TypeError(f"goal must be a goal such as mfbo.Exceedance(threshold); got {goal!r}.")
        self._setting = definition.checked_setting(
            inputs, fidelity, budget, noisy, initial, seed, device, inference, refit
        )
        self._planner = goal._planner(self._setting)
        self._trials: list[Trial] = []
        self._memory: Memory = {}
        self._encoded: dict[int, list[float]] = {}

    @property
    def trials(self) -> list[Trial]:
        return list(self._trials)

    @property
    def spent(self) -> float:
        return definition.spent(self._setting, self._trials)

    @property
    def model(self) -> Model:
        return self._planner.model(self._history(), self._memory)

    def ask(self, n: int = 1) -> list[Trial]:
        runs = self._planner.propose(self._history(), self._memory, whole(n, "n", 0))
        first = len(self._trials)
        new = [Trial(first + i, self._setting.params(run), cost=self._planner.cost(run)) for i, run in enumerate(runs)]
        self._trials += new
        return new

    def tell(self, trial: Trial | int, value: float, variance: float | None = None, cost: float | None = None) -> None:
        own = self._trials[trial.id if isinstance(trial, Trial) else trial]
        if own.state != "pending":
            raise StudyError(f"Trial {own.id} was already told.")
        _record(own, value, variance, cost)

    def add(
        self, params: Mapping[str, Any], value: float, variance: float | None = None, cost: float | None = None
    ) -> Trial:
        run = torch.tensor(definition.encode(self._setting, params), dtype=torch.float64)
        trial = Trial(len(self._trials), dict(params), cost=self._planner.cost(run), added=True)
        _record(trial, value, variance, cost)
        self._trials.append(trial)
        return trial

    def run(self, simulator: Callable[..., float], *, progress: bool = True) -> Result:
        with tqdm(total=self._setting.budget, initial=self.spent, disable=not progress) as bar:
            while trials := self.ask():
                self.tell(trials[0], simulator(**trials[0].params))
                bar.update(self.spent - bar.n)
        return self.result()

    def predict(self, X: Any) -> Prediction:
        return self._planner.predict(self._history(), self._memory, self._setting.inputs.points(X))

    def result(self) -> Result:
        spend: dict[Any, tuple[int, float]] = {}
        if (fidelity := self._setting.fidelity) is not None:
            for trial in self._trials:
                runs, cost = spend.get(trial.params[fidelity.name], (0, 0.0))
                spend[trial.params[fidelity.name]] = (runs + 1, cost + trial.cost)
        return replace(self._planner.result(self._history(), self._memory), spend=spend)

    def _history(self) -> History:
        return definition.history_of(self._setting, self._trials, self._encoded)


def _record(trial: Trial, value: float, variance: float | None, cost: float | None) -> None:
    trial.variance = None if variance is None else finite(variance, "variance")
    trial.cost = trial.cost if cost is None else positive(cost, "cost")
    trial.state, trial.value = ("done", float(value)) if math.isfinite(value) else ("failed", None)
