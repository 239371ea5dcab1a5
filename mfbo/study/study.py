"""A simulator, a question and a budget."""

import inspect
import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch

from mfbo.display import Printable
from mfbo.errors import StorageError, StudyError, _import_extra
from mfbo.goals.base import Goal
from mfbo.goals.result import Prediction, Result
from mfbo.goals.setting import History, Memory
from mfbo.models.base import BeliefModel
from mfbo.models.diagnostics import Diagnostics
from mfbo.numerics.random import Seed
from mfbo.space.checks import whole
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import InputSpec
from mfbo.study import definition, encoding, execution, outcome, summary
from mfbo.study.outcome import Outcome
from mfbo.study.repeats import already_present
from mfbo.study.storage import Store, Transaction
from mfbo.study.trial import Trial

Path = str | os.PathLike[str]


class Study(Printable):
    """Chooses each next run of a simulator, to answer a question within a budget.

    Args:
        inputs: For each name, `(low, high)`, `Real` or `Integer`.
        fidelity: `Levels`, `Discretization` or `Precision`. With `None` each run costs 1.
        goal: `Minimize`, `Maximize`, `Exceedance`, `Emulate` or `Accuracy`.
        budget: For all runs asked for: the initial design, pending runs and failed ones too.
        noisy: Whether a repeated run can give another value.
        initial: The initial design's runs at each level, cheapest first.
        seed: Fixes every choice. With `None` one is drawn, and stored with the study.
        path: A file to keep the study in. If it holds this study already, that is resumed.
        device: For the models. The default is CUDA where there is one.
        inference: A method of `fit`, for the model that answers are read from. "auto" samples by
            "smc" up to 250 distinct points, and is "map" beyond. Runs are chosen with a point estimate.
        refit: Fit the hyperparameters every so many runs. 0 fits them once, and "auto" then keeps them.
        model_options: Keywords for the model's constructor, such as `nu`, `noise` or `covar_module`.
    """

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
        path: Path | None = None,
        device: str | torch.device | None = None,
        inference: str = "auto",
        refit: int = 1,
        model_options: Mapping[str, Any] | None = None,
    ) -> None:
        given = definition.checked_setting(
            inputs, fidelity, budget, noisy, initial, seed, device, inference, refit, model_options
        )
        self._goal, self._store = goal, Store(path)
        self._setting, self._planner = definition.open_or_create(self._store, given, goal, keep_seed=seed is None)
        self._points: dict[int, list[float]] = {}
        self._added: Counter[Hashable] = Counter()
        self._planning = threading.RLock()

    @classmethod
    def load(cls, path: Path, *, device: str | torch.device | None = None, **callables: Any) -> Self:
        """Open a stored study. A file holds no code, so pass any of your own by name, as in `costs=...`."""
        header = Store(path).header()
        if header is None:
            raise StorageError(f"There is no study in {path}.")
        if (wanted := encoding.requested(header.definition)) != set(callables):
            needs = ", ".join(f"{name}=..." for name in sorted(wanted)) or "none"
            raise StudyError(
                f"Of your own objects, which a file cannot hold, this study needs {needs}; got {sorted(callables)}."
            )
        arguments = {
            key: encoding.revive(value, callables) for key, value in header.definition.items() if key != "model_options"
        }
        options = {key: encoding.revive(value, callables) for key, value in header.definition["model_options"].items()}
        return cls(**arguments, model_options=options, budget=header.budget, path=path, device=device)

    @property
    def goal(self) -> Goal:
        """The question."""
        return self._goal

    @property
    def trials(self) -> list[Trial]:
        """All trials, in the order of their ids."""
        with self._store.reading():
            return list(self._store.trials)

    @property
    def budget(self) -> float:
        """What the study may spend in all."""
        with self._store.reading():
            return self._store.budget

    @property
    def spent(self) -> float:
        """The cost of the trials asked for, whatever their state."""
        with self._store.reading():
            return definition.spent(self._store.budget, self._store.trials)

    @property
    def model(self) -> BeliefModel:
        """The fitted BoTorch model. It sees a log-scale input's logarithm, and a label's position."""
        with self._planning:
            return self._planner.model(*self._snapshot())

    def ask(self, n: int = 1) -> list[Trial]:
        """The next n runs: fewer, or none, if the budget or the goal allows no more for now."""
        return self._ask(whole(n, "n", 0), None)

    def tell(self, trial: Trial | int, value: float, variance: float | None = None, cost: float | None = None) -> None:
        """Record a run's result. NaN or infinity marks it failed.

        Args:
            variance: Of the noise in `value`, if it is known.
            cost: Replaces the expected cost. Where costs are learned, the default is the seconds since `ask`.
        """
        self._tell(
            trial.id if isinstance(trial, Trial) else whole(trial, "A trial's id", 0),
            outcome.checked(value, variance, cost),
        )

    def add(
        self, params: Mapping[str, Any], value: float, variance: float | None = None, cost: float | None = None
    ) -> Trial:
        """Record a run made earlier. It counts towards the initial design, and is not charged.

        A script that is run again adds nothing twice: its k-th `add` of a run is the stored k-th.
        """
        run, result = definition.stored_params(self._setting, params), outcome.checked(value, variance, cost)
        key = (*run.values(), result.value, result.variance)
        with self._planning:
            with self._store.writing() as transaction:
                same = [
                    t.id
                    for t in self._store.trials
                    if self._store.origins[t.id].source == "add" and t.value == result.value and self._key(t) == key
                ]
                id_ = (
                    same[self._added[key]]
                    if self._added[key] < len(same)
                    else self._insert(transaction, run, result, "add")
                )
            self._added[key] += 1
        return self._store.trials[id_]

    def run(
        self,
        simulator: Callable[..., Any],
        workers: int = 1,
        executor: Any = None,
        progress: bool = True,
        *,
        timeout: float | None = None,
    ) -> Result:
        """Make runs until the budget is spent or the goal is reached, and return the answer.

        Args:
            simulator: Takes the inputs and the fidelity by name. Returns the value, or a tuple or
                dict of `value`, `variance` and `cost`. An exception marks the run failed.
            workers: How many runs to make at once. Without an executor, each is a local process.
            executor: Any `concurrent.futures` executor, or a Dask client. With `workers=1` its own size is used.
            timeout: Seconds after which a run is marked failed, and stopped if it is in a local process.
        """
        self._check_signature(simulator)
        execution.run(self, simulator, whole(workers, "workers", 1), executor, progress, timeout)
        return self.result()

    def predict(self, X: Any) -> Prediction:
        """The model at the target fidelity. X is `n x d` in the order of `inputs`, or a table with their names."""
        with self._planning:
            return self._planner.predict(*self._snapshot(), self._setting.inputs.points(X))

    def result(self) -> Result:
        """The answer so far."""
        with self._planning:
            return replace(self._planner.result(*self._snapshot()), spend=summary.spend(self._setting, self.trials))

    def diagnose(self) -> Diagnostics:
        """Each level's leave-one-out errors and coverage, its correlations, and whether it is worth its cost."""
        with self._planning:
            return summary.diagnostics(self._planner, *self._snapshot())

    def to_dataframe(self) -> Any:
        """The trials as a pandas DataFrame. Needs the `pandas` extra."""
        columns, rows = summary.table(self._setting, self.trials)
        return _import_extra("pandas", "pandas").DataFrame(rows, columns=columns)

    def __str__(self) -> str:
        return summary.status(self._setting, self._goal, self.trials, self.budget)

    def _snapshot(self) -> tuple[History, Memory]:
        with self._store.reading() as transaction:
            return definition.history_of(
                self._setting, self._store.budget, self._store.trials, self._points
            ), transaction.memory()

    def _ask(self, n: int, owner: str | None) -> list[Trial]:
        # Runs are chosen outside the transaction, so that results can be told meanwhile.
        store = self._store
        with self._planning:
            while True:
                history, memory = self._snapshot()
                self._planner.initial.check_budget(history)
                runs = self._planner.propose(history, memory, n)
                charges, known = self._planner.tariff(history).charges(runs), len(history.tried)
                with store.writing() as transaction:
                    if len(store.trials) > known or definition.left(store.budget, store.trials) < history.left:
                        continue
                    transaction.set_memory(memory)
                    for run, cost in zip(runs, charges, strict=True):
                        transaction.insert(self._params_of(run), cost, owner=owner)
                return store.trials[known : known + len(runs)]

    def _params_of(self, run: torch.Tensor) -> dict[str, Any]:
        """A run at an earlier one's inputs gets exactly its numbers, which a logarithm and back might not give."""
        setting, point = self._setting, run[: self._setting.d].tolist()
        params = setting.params(run)
        if setting.inputs.logs:
            same = next(
                (self._store.trials[i] for i, known in self._points.items() if known[: setting.d] == point), None
            )
            params |= {} if same is None else {name: same.params[name] for name in setting.inputs.names}
        return definition.stored_params(setting, params)

    def _tell(self, id_: int, result: Outcome) -> None:
        store = self._store
        with store.writing() as transaction:
            if id_ >= len(store.trials):
                raise StudyError(f"There is no trial {id_}: this study has {len(store.trials)}.")
            trial, cost = store.trials[id_], result.cost
            if trial.state != "pending":
                raise StudyError(f"Trial {id_} was already told: it is {trial.state}, with the value {trial.value}.")
            if cost is None and not self._setting.costs_known:
                cost = max(result.seconds or time.time() - store.origins[id_].asked_at, 1e-9)
            transaction.finish(id_, result.value, result.variance, trial.cost if cost is None else cost, result.reason)

    def _import(self, runs: Sequence[tuple[Mapping[str, Any], Outcome]], source: str) -> int:
        """Add all of a file's runs that are not here yet, or none. Returns how many were new."""
        checked = [(definition.stored_params(self._setting, params), result) for params, result in runs]
        keys = [(*run.values(), result.value, result.variance) for run, result in checked]
        store, count = self._store, 0
        with store.writing() as transaction:
            stored = [
                (o.source or "", self._key(t))
                for t, o in zip(store.trials, store.origins, strict=True)
                if t.state != "pending"
            ]
            present = already_present(keys, source, stored, self._setting.noisy)
            for key, (run, result) in zip(keys, checked, strict=True):
                present[key] -= 1
                if present[key] < 0:
                    self._insert(transaction, run, result, source)
                    count += 1
        return count

    def _key(self, trial: Trial) -> Hashable:
        return (*definition.stored_params(self._setting, trial.params).values(), trial.value, trial.variance)

    def _insert(self, transaction: Transaction, run: dict[str, Any], result: Outcome, source: str) -> int:
        fidelity, id_ = self._setting.fidelity, transaction.insert(run, 0.0, source)
        stated = 1.0 if fidelity is None else fidelity._cost(run[fidelity.name]) if self._setting.costs_known else 0.0
        transaction.finish(id_, result.value, result.variance, result.cost or stated, result.reason)
        return id_

    def _check_signature(self, simulator: Callable[..., Any]) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator must be callable; got {simulator!r}.")
        try:
            signature = inspect.signature(simulator)
        except ValueError:
            return
        try:
            signature.bind(**dict.fromkeys(self._setting.names, math.nan))
        except TypeError as error:
            raise TypeError(f"The simulator must take the keywords {self._setting.names}: {error}.") from None
