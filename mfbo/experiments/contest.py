"""One method on one problem."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import known_name
from mfbo.experiments.callbacks import Callbacks, parameters_of
from mfbo.experiments.cohorts import Cohorts
from mfbo.experiments.lockstep import Lockstep, checked_ids, run_lockstep
from mfbo.experiments.methods import METHODS, without_levels
from mfbo.experiments.records import Location, Record, has_data, read_experiment, sole_use
from mfbo.experiments.scoring import evaluated
from mfbo.experiments.task import Task
from mfbo.numerics.random import forked, on_cpu
from mfbo.problems.base import Problem
from mfbo.space.space import Space

Method = str | Mapping[str, Any] | Callable[[Problem], str | Mapping[str, Any]]
_MEASUREMENTS = 12
_DEFAULTS = {
    name: inspect.signature(run_lockstep).parameters[name].default
    for name in ("initial", "inference", "model_options", "candidates", "refit", "surrogate", "acquisition")
}
_OF_A_METHOD = [*_DEFAULTS, "method", "goal", "fidelity", "noisy", "q", "repetitions", "initial_runs"]


@dataclass(frozen=True)
class Contest:
    """It holds only what can be sent to another process.

    Attributes:
        arguments: Those of `Study`. A method with one level has a budget in runs.
        level, unit: For such a method, the fidelity's values as the simulator takes them, and the cost of a run.
    """

    task: Task
    method: str
    arguments: dict[str, Any]
    initial_runs: dict[int, Tensor] | None
    level: list[float]
    unit: float

    @classmethod
    @on_cpu
    def checked(cls, task: Task, method: Method) -> "Contest":
        given = _keywords(method, task.problem)
        space, name = task.space(), given.pop("method")
        goal = task.same_question(given.pop("goal")) if "goal" in given else task.goal
        keywords: dict[str, Any] = {"goal": goal} | METHODS[name](space, goal) | given
        ids = checked_ids(keywords.pop("repetitions", task.repetitions))
        task = task._replace(repetitions=ids, q=keywords.pop("q", task.q))
        first_runs = keywords.pop("initial_runs", None)
        arguments = {**_DEFAULTS, **task.arguments(), **keywords}
        level, unit = _dearest_level(space) if arguments["fidelity"] is None else ([], 1.0)
        if level:
            arguments |= {"budget": task.budget / unit, "goal": without_levels(arguments["goal"])}
        contest = cls(task, name, arguments, None, level, unit)
        if first_runs is not None:
            plan = Lockstep.checked(arguments, ids, task.q, None, first_runs)
            runs = {id_: plan.setting.in_user_units(own) for id_, own in (plan.first_runs or {}).items()}
            contest = replace(contest, initial_runs=runs)
        return replace(contest, task=task._replace(at=task.at or contest._default_costs()))

    def definition(self) -> dict[str, Any]:
        """What stored repetitions must have in common with new ones."""
        plan = self._plan(self.task.repetitions[:1], "cpu")
        return plan.definition(self._callbacks(plan)) | {"method": self.method, "level": self.level, "unit": self.unit}

    @on_cpu
    def is_batched(self) -> bool:
        """Whether repetitions are quicker together than apart."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (first,) = self._plan(self.task.repetitions[:1], "cpu").repetitions({})
        return Cohorts(first.strategy, first.situation()).are_possible

    def run(self, ids: Sequence[int], device: str | None, path: Location | None) -> list[Record]:
        """Some of its repetitions, with the problem's own costs and fidelity. They are saved at `path` as they go."""
        plan = self._plan(ids, device)
        callbacks = self._callbacks(plan)
        with sole_use(path, waits=True):  # A worker of a call that was killed may still be at it.
            stored = read_experiment(path) if path is not None and has_data(path) else None
            return list(map(self._in_the_problems_terms, plan.run(callbacks, stored, path, progress=False)))

    def _callbacks(self, plan: Lockstep) -> Callbacks:
        return Callbacks(plan.setting, self._simulator, self.task.error)

    def _plan(self, ids: Sequence[int], device: str | None) -> Lockstep:
        at = self.task.at and [cost / self.unit for cost in self.task.at]
        arguments = self.arguments | {"device": device}
        if self.initial_runs is not None:
            return Lockstep.checked(arguments, ids, self.task.q, at, [self.initial_runs[id_] for id_ in ids])
        plan = Lockstep.checked(arguments, ids, self.task.q, at, None)
        if not self.level:
            return plan
        return Lockstep.checked(arguments | {"initial": None}, ids, self.task.q, at, self._shared_inputs(plan))

    def _shared_inputs(self, plan: Lockstep) -> list[Tensor]:
        """As many inputs as one level would start with, but those that the default starts with, the dearest first."""
        arguments = {**_DEFAULTS, **self.task.arguments()}
        arguments |= {"candidates": self.arguments["candidates"]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shared, own = Lockstep.checked(arguments, plan.ids, 1, None, None).designs(), plan.designs()
        tables = []
        for theirs, ours in zip(shared, own, strict=True):
            rows = theirs[:, : plan.setting.d].tolist()
            pool = ours.new_tensor([*dict.fromkeys(map(tuple, rows)), *ours.tolist()])
            tables.append(plan.setting.in_user_units(pool[: len(ours)]))
        return tables

    def _default_costs(self) -> list[float]:
        """That of the initial design, and equal shares of the budget after it."""
        plan = self._plan(self.task.repetitions[:1], "cpu")
        (first,), (design,) = plan.repetitions({}), plan.designs()
        start = first.spent_with(design) * self.unit
        shares = np.linspace(0, self.task.budget, _MEASUREMENTS + 1).tolist()
        return [start, *(cost for cost in shares if cost > start * (1 + 1e-6))]

    def _simulator(self, X: Tensor, seeds: list[int]) -> Tensor:
        """A problem gets a table of runs. A noisy one gets each repetition's by themselves, with their seed."""
        problem = self.task.problem
        runs = torch.cat([X, X.new_tensor(self.level).expand(*X.shape[:-1], -1)], dim=-1)
        if not problem.noisy:
            return evaluated(problem.evaluate, runs, problem)
        values = []
        for own, seed in zip(runs, seeds, strict=True):
            with forked(seed):
                values.append(evaluated(problem.seeded(seed).evaluate, own, problem))
        return torch.stack(values)

    def _in_the_problems_terms(self, record: Record) -> Record:
        return replace(
            record,
            X=[run + self.level for run in record.X],
            costs=[cost * self.unit for cost in record.costs],
            measured_at=[cost * self.unit for cost in record.measured_at],
            memory={},
        )


def _keywords(method: Method, problem: Problem) -> dict[str, Any]:
    if callable(method) and len(parameters_of(method)) == 1:
        method = method(problem)
    if not isinstance(method, str | Mapping):
        raise TypeError(f'A method is a name, or a dict of keywords such as {{"acquisition": mine}}; got {method!r}.')
    given = {"method": method} if isinstance(method, str) else {"method": "default", **method}
    for key in given:
        known_name(key, _OF_A_METHOD, "a keyword that a method may have")
    known_name(given["method"], METHODS, "one of the methods")
    return given


def _dearest_level(space: Space) -> tuple[list[float], float]:
    """The target as the simulator takes it, or the finest level if that cannot be run, and its cost."""
    fidelity = space.fidelity
    if not fidelity.names:
        return [], 1.0
    if not fidelity.codes:
        raise ValueError("Precision has no dearest level to keep to.")
    target = space.targets[space.d]
    code = target if fidelity.may_be_run([target]) else fidelity.codes[-1]
    if not fidelity.costs_known:
        raise ValueError("The fidelity's costs must be stated, since no run is timed.")
    return fidelity.in_user_units(torch.tensor([code], dtype=torch.float64)).tolist(), fidelity.cost(code)
