"""Many repetitions of one study, advanced together."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm import tqdm

from mfbo.checks import finite, whole
from mfbo.errors import StudyError
from mfbo.experiments.archive import outline
from mfbo.experiments.callbacks import Callbacks, Error, Simulator
from mfbo.experiments.curves import Curves
from mfbo.experiments.given_runs import FirstRuns, given_runs
from mfbo.experiments.own_parts import for_one_study
from mfbo.experiments.records import Experiment, Location, Record, has_data, read_experiment, sole_use, write
from mfbo.experiments.repetition import Repetition
from mfbo.experiments.rounds import Rounds
from mfbo.goals.goal import Goal
from mfbo.numerics.random import Seed, on_cpu
from mfbo.planning.setting import SEEDS, Setting, setting_of
from mfbo.planning.step import OwnAcquisition, OwnSurrogate
from mfbo.policies.strategy import Strategy
from mfbo.progress import working
from mfbo.space.fidelity import Fidelity, Level
from mfbo.space.inputs import InputSpec
from mfbo.space.outputs import OutputSpec
from mfbo.study.definition import described, new_strategy, with_data

MAX_REPETITIONS, _LARGEST_ID = 10_000, 2**31 - 1


def run_lockstep(
    simulator: Simulator,
    inputs: InputSpec,
    fidelity: Fidelity | Sequence[Fidelity] | None = None,
    *,
    goal: Goal,
    budget: float,
    repetitions: int | Iterable[int],
    error: Error,
    noisy: bool = False,
    initial: int | Sequence[int] | None = None,
    seed: Seed = None,
    device: str | torch.device | None = None,
    inference: str = "map",
    model_options: Mapping[str, Any] | str | None = None,
    allowed: Any = None,
    candidates: Any = None,
    outputs: OutputSpec = None,
    refit: int = 1,
    surrogate: OwnSurrogate | None = None,
    acquisition: OwnAcquisition | None = None,
    q: int = 1,
    path: Location | None = None,
    progress: bool = True,
    at: ArrayLike | None = None,
    initial_runs: FirstRuns | None = None,
    gradients: bool | Sequence[Level] = False,
) -> Curves:
    """Run independent repetitions of a study together, with one call of the simulator for each step.

    The repetition with the id i makes the same runs as a `Study` whose seed is `seed + i * 2**32`. Repetitions that are
    alike are fitted and searched as one batch. The costs must be stated, and cannot be learned.

    The arguments that are not listed here are those of `Study`.

    Args:
        simulator: A function from `... x d` runs to their values, of shape `...`. The runs are in the user's units with
            the fidelity last, and a category is given as its position. With named outputs, the function returns
            `... x m` values in their order. NaN marks a run as failed. If the function has a parameter `repetitions`,
            it is given the id of each entry along the first dimension. If it has a parameter `seeds`, it is given a
            seed for each entry.
        repetitions: The number of repetitions, or their ids.
        error: A function that measures the error. It takes the model, which is a batch of some of the repetitions, and
            returns the error of each, or a dict of several measures. It may have further parameters: `answer` is given
            a list of their results, `runs` their `Step`, `repetitions` their ids, and `predict` a function from `n x d`
            inputs to a list of their predictions.
        inference: The method of `fit` for the answers. The model that `error` is given is always a point estimate.
        q: The number of runs that each repetition chooses in a step.
        path: A file in which the experiment is saved at each step. The same call resumes it, and a call with further
            repetitions extends it.
        progress: Whether to show a progress bar.
        at: The costs at which `error` is called. The default is after every step.
        initial_runs: Runs that replace the initial design: `n x d`, as the simulator takes them, or such a set for each
            repetition.
        gradients: As for `Study`. The simulator then returns its values and their gradients. The gradients have an
            extra last dimension for the inputs, and NaN where they are unknown. Each repetition is then fitted and
            searched separately.

    Returns:
        The error against the cost, and the runs, of each repetition.

    Examples:
        >>> curves = mfbo.run_lockstep(
        ...     lambda X: (X[..., 0] - 0.3) ** 2, {"x": (0, 1)}, goal=mfbo.Minimize(), budget=5, initial=4,
        ...     repetitions=2, error=lambda model, runs: runs.Y.amin(dim=(-2, -1)), seed=0, progress=False,
        ... )
        >>> curves.error.shape  # repetitions x steps
        (2, 2)
    """
    arguments = {
        "inputs": inputs, "fidelity": fidelity, "outputs": outputs, "allowed": allowed, "candidates": candidates,
        "budget": budget, "noisy": noisy, "initial": initial, "seed": seed, "device": device, "inference": inference,
        "refit": refit, "model_options": model_options, "surrogate": surrogate, "acquisition": acquisition,
        "goal": goal, "gradients": gradients,
    }  # fmt: skip
    with sole_use(path):
        stored = read_experiment(path) if path is not None and has_data(path) else None
        if stored is not None and seed is None:
            arguments["seed"] = stored.definition.get("seed")
        plan = Lockstep.checked(arguments, repetitions, q, at, initial_runs)
        callbacks = Callbacks(plan.setting, simulator, error)
        if stored is not None and path is not None:
            stored.check(plan.definition(callbacks), path)
        return Curves.of(plan.run(callbacks, stored, path, progress))


@dataclass(frozen=True)
class Lockstep:
    """An experiment's arguments, checked.

    Attributes:
        first_runs: By id, if they are given.
    """

    setting: Setting
    goal: Goal
    ids: list[int]
    q: int
    at: list[float] | None
    first_runs: dict[int, Tensor] | None

    @classmethod
    @on_cpu
    def checked(
        cls,
        arguments: Mapping[str, Any],
        repetitions: int | Iterable[int],
        q: int,
        at: ArrayLike | None,
        initial_runs: FirstRuns | None,
    ) -> "Lockstep":
        """From `Study`'s arguments by name, and those of `run_lockstep`."""
        setting, ids = setting_of(arguments), checked_ids(repetitions)
        if not setting.fidelity.costs_known:
            raise ValueError("Lockstep takes only a fidelity whose costs are stated, since no run is timed.")
        if initial_runs is not None and setting.initial is not None:
            raise ValueError("Give either initial, the size of a design, or initial_runs.")
        first_runs = None if initial_runs is None else given_runs(setting, initial_runs, ids)
        goal = with_data(arguments["goal"], setting)
        return cls(setting, goal, ids, whole(q, "q", 1), checked_costs(at), first_runs)

    def definition(self, callbacks: Callbacks) -> dict[str, Any]:
        """What repetitions must have in common to be of one experiment."""
        own = {"budget": self.setting.budget, "q": self.q, "at": self.at, "initial_runs": self.first_runs is not None}
        parts = {name: getattr(self.setting, name) for name in ("surrogate", "acquisition", "model_options")}
        return described(self.setting, self.goal) | own | {"own": outline(parts | {"error": callbacks.error})}

    @on_cpu
    def repetitions(self, stored: Mapping[int, Record]) -> list[Repetition]:
        """Those that have not ended. Only the first may warn of the setting."""
        setting = for_one_study(self.setting)
        strategy = new_strategy(setting, self.goal)
        if self.first_runs is not None:
            setting = replace(setting, initial=(0,) * len(strategy.design.sizes))
        records = [stored.get(id_) or Record(id_, setting.seed + id_ * SEEDS) for id_ in self.ids]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [
                Repetition(Strategy(replace(setting, seed=record.seed), self.goal), record)
                for record in records
                if not record.has_ended
            ]

    @on_cpu
    def run(
        self, callbacks: Callbacks, stored: Experiment | None, path: Location | None, progress: bool
    ) -> list[Record]:
        """The records of its repetitions, once all have ended. The file keeps any others that it had."""
        records = {} if stored is None else stored.records
        self._check_first_runs(records, path)
        everyone = running = self.repetitions(records)
        if not running:
            return [records[id_] for id_ in self.ids]
        rounds = Rounds(running[0], callbacks, self.q, self.at)
        records |= {repetition.record.id: repetition.record for repetition in everyone}
        definition = {} if path is None else self.definition(callbacks)

        def save() -> None:
            if path is not None:
                saved = {repetition.record.id: repetition.saved() for repetition in everyone}
                write(path, "experiment", Experiment(definition, records | saved).as_data())

        with self._progress_bar(records, progress) as show:
            save()
            fresh = [repetition for repetition in running if not repetition.record.costs]
            rounds.make({each: self._given_to(each) if self.first_runs else each.ready_runs() for each in fresh})
            rounds.make({each: each.ready_runs() for each in fresh if each.strategy.design.is_staged})
            while running := [repetition for repetition in running if not repetition.record.has_ended]:
                save()
                show()
                rounds.advance(running)
            save()
            show()
        return [records[id_] for id_ in self.ids]

    @on_cpu
    def designs(self) -> list[Tensor]:
        """Each repetition's first runs."""
        return [self._given_to(each) if self.first_runs else each.design() for each in self.repetitions({})]

    def _given_to(self, repetition: Repetition) -> Tensor:
        assert self.first_runs is not None
        runs = self.first_runs[repetition.record.id]
        if (cost := repetition.spent_with(runs)) > self.setting.budget:
            raise ValueError(f"The budget of {self.setting.budget:g} is below the cost of initial_runs, {cost:g}.")
        return runs

    def _check_first_runs(self, records: Mapping[int, Record], path: Location | None) -> None:
        for id_, runs in (self.first_runs or {}).items():
            made = records[id_].points[: len(runs)] if id_ in records else []
            if made and not (len(made) == len(runs) and runs.allclose(runs.new_tensor(made), 1e-12, 0)):
                raise StudyError(f"{path} holds a different experiment: repetition {id_} had other initial_runs.")

    @contextlib.contextmanager
    def _progress_bar(self, records: Mapping[int, Record], is_wanted: bool) -> Iterator[Callable[[], None]]:
        own, budget = [records[id_] for id_ in self.ids], self.setting.budget
        layout = "{percentage:3.0f}%|{bar}| of the budgets [{elapsed}{postfix}]"
        with working(None), tqdm(total=len(own), bar_format=layout, disable=not is_wanted) as bar:

            def show() -> None:
                done = sum(1.0 if record.has_ended else min(sum(record.costs) / budget, 1.0) for record in own)
                bar.set_postfix_str(f"{sum(each.has_ended for each in own)} of {len(own)} ended", refresh=False)
                bar.update(min(done, len(own)) - bar.n)

            yield show


def checked_ids(repetitions: int | Iterable[int]) -> list[int]:
    listed = repetitions.tolist() if isinstance(repetitions, np.ndarray | Tensor) else repetitions
    given = listed if isinstance(listed, Iterable) else range(whole(listed, "repetitions", 1))
    ids = [whole(id_, "A repetition's id", 0) for id_, _ in zip(given, range(MAX_REPETITIONS + 1), strict=False)]
    if not 0 < len(ids) <= MAX_REPETITIONS:
        raise ValueError(f"There must be from 1 to {MAX_REPETITIONS:,} repetitions in one call.")
    if len(set(ids)) < len(ids) or max(ids) > _LARGEST_ID:
        raise ValueError(f"The ids of repetitions must differ, and be below 2**31; got {ids[:20]}.")
    return ids


def checked_costs(at: ArrayLike | None) -> list[float] | None:
    if at is None:
        return None
    listed = np.ravel(at.cpu() if isinstance(at, Tensor) else at).tolist()
    if not (costs := sorted({finite(cost, "Each cost in at") for cost in listed})) or costs[0] < 0:
        raise ValueError(f"at must list one or more costs, from zero up; got {at!r}.")
    return costs
