"""A simulator, a question and a budget."""

import contextlib
import functools
import hashlib
import inspect
import math
import os
import pathlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from botorch.models.model import Model

from mfbo.acquisition.sensitivity import Sensitivity, indices_over, with_separate_effects
from mfbo.checks import known_name, positive, whole
from mfbo.display import Printable
from mfbo.errors import StorageError, StudyError
from mfbo.export.model import write_model
from mfbo.extras import import_extra
from mfbo.goals import Calibrate, Emulate
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs
from mfbo.models.diagnostics import Diagnostics
from mfbo.models.outputs.multi_output import members_of
from mfbo.numerics.random import Seed, derive, on_cpu
from mfbo.planning.setting import setting_of
from mfbo.planning.situation import Situation
from mfbo.planning.step import OwnAcquisition, OwnSurrogate
from mfbo.policies import criteria
from mfbo.policies.gain_per_cost import gains
from mfbo.policies.strategy import Strategy
from mfbo.progress import working
from mfbo.report.result import Prediction, Result
from mfbo.runners import outcome
from mfbo.runners.program import Program
from mfbo.space.distributions import Measure
from mfbo.space.fidelity import Fidelity, Level
from mfbo.space.inputs import InputSpec
from mfbo.space.outputs import Output, OutputSpec
from mfbo.space.space import Space
from mfbo.store.definition import main_output, requested
from mfbo.store.store import Store
from mfbo.store.trial import Trial
from mfbo.study import amending, definition, encoding, loop, questions, reading, records, summary, verifying
from mfbo.study.earlier import EarlierRuns
from mfbo.study.gradients import checked_outcome
from mfbo.study.importing import read_runs, table_of, warn_if_far_outside
from mfbo.study.ledger import Ledger
from mfbo.study.project import Chapter, Moment, Project, as_data
from mfbo.tables.status import field_named
from mfbo.tables.trials import trial_table

Path = str | os.PathLike[str]


class Study(Printable):
    """Chooses the runs of a simulator, one after another, to answer a question within a budget.

    Args:
        inputs: A dict from each input's name to `(low, high)`, a `Real`, an `Integer`, a `Categorical`, a distribution,
            or a fixed value. With `candidates`, a list of the names of its columns will do.
        fidelity: A `Levels`, `Discretization`, `Fraction` or `Precision`, or a list of several. With `None`, there is
            one fidelity and each run costs 1.
        goal: The question: `Minimize`, `Maximize`, `Pareto`, `Exceedance`, `Estimate`, `Emulate`, `Accuracy`,
            `Calibrate`, or your own `Goal`.
        budget: The total cost of all the runs that the study asks for, including the initial design and pending and
            failed runs. With 0, the study only models the runs that you add.
        noisy: Whether repeating a run can give a different value.
        initial: The number of runs in the initial design at each level, cheapest first.
        seed: The seed of every random choice. With `None`, one is drawn and stored with the study.
        path: A file in which to keep the study. If the file already holds this study, the study is resumed.
        device: The device for the models. The default is CUDA if it is available.
        inference: The method of `fit` for the model that answers are read from. "auto" is "smc" for up to 250 distinct
            points, and "map" for more. Runs are always chosen with a point estimate.
        refit: The number of runs between fits of the hyperparameters. From 64 runs on, a fit also waits until the new
            runs could change them. With 0 they are fitted once, and `inference="auto"` then keeps those values.
        model_options: Keywords for the model's constructor, such as `nu`, `noise` or `covar_module`, and any choices of
            `select_model` that you want to fix, such as `warp`. The string "published" gives the model of the paper
            that the goal's method comes from.
        outputs: The names of the outputs, or a dict from names to `Output`. A run's value and variance are then dicts
            by name.
        allowed: Constraints on the inputs of runs and answers. Each is an inequality in the inputs' names, such as "w
            >= 5 * t", or a function of the inputs that returns whether a point is allowed.
        candidates: A table of inputs, in any form that `add_table` takes. Runs and answers are then rows of this table,
            and come with its other columns.
        surrogate: A function from a `Step` to a fitted BoTorch model, which replaces mfbo's model.
        acquisition: A function from the model and a `Step` to a BoTorch acquisition function, which replaces the
            goal's. It is maximised over the affordable runs, and is not divided by the cost. The string "random" picks
            any affordable run.
        gradients: Whether the simulator returns its gradient with respect to the inputs, or a list of the fidelity
            values at which it does.

    Examples:
        >>> def simulator(x, level):
        ...     return (x - 0.3) ** 2 + (0.1 * x if level == "coarse" else 0)
        >>> fidelity = mfbo.Levels("level", ["coarse", "fine"], costs=[0.25, 1])
        >>> study = mfbo.Study({"x": (0, 1)}, fidelity, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> round(study.run(simulator, progress=False).params["x"], 1)
        0.3
    """

    def __init__(
        self,
        inputs: InputSpec | Sequence[str],
        fidelity: Fidelity | Sequence[Fidelity] | None = None,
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
        model_options: Mapping[str, Any] | str | None = None,
        outputs: OutputSpec = None,
        allowed: Any = None,
        candidates: Any = None,
        surrogate: OwnSurrogate | None = None,
        acquisition: OwnAcquisition | None = None,
        gradients: bool | Sequence[Level] = False,
    ) -> None:
        self._arguments: dict[str, Any] = {
            "inputs": inputs,
            "fidelity": fidelity,
            "goal": goal,
            "budget": budget,
            "noisy": noisy,
            "initial": initial,
            "seed": seed,
            "device": device,
            "inference": inference,
            "refit": refit,
            "model_options": model_options,
            "outputs": outputs,
            "allowed": allowed,
            "candidates": candidates,
            "surrogate": surrogate,
            "acquisition": acquisition,
            "gradients": gradients,
        }
        store, setting = Store(path), setting_of(self._arguments)
        self._arguments["goal"] = goal = definition.with_data(
            goal, setting, lambda: definition.stored_project(store).latest_posterior()
        )
        self._use(store, definition.open_or_create(store, setting, goal, Study, seed is None))

    @classmethod
    def load(cls, path: Path, *, device: str | torch.device | None = None, **callables: Any) -> Self:
        """Open a stored study.

        Args:
            path: The study's file.
            device: The device for the models. The default is CUDA if it is available.
            **callables: Any functions or objects of your own that the study was defined with, by name, as in
                `costs=...`. They must be given again because the file holds no code.

        Returns:
            The study, with all its trials.
        """
        header = Store(path).header()
        if header is None:
            raise StorageError(f"There is no study in {path}.")
        if (wanted := requested(header.definition)) != set(callables):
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
        """The question that the study is asked."""
        return self._arguments["goal"]

    @property
    def inputs(self) -> dict[str, Any]:
        """The inputs, by name and in order."""
        return dict(self._setting.inputs.given)

    @property
    def outputs(self) -> dict[str, Output] | None:
        """The outputs by name, if they have names."""
        given = self._setting.outputs.given
        return None if given is None else dict(given)

    @property
    def space(self) -> Space:
        """Its inputs, fidelity and outputs together, for mfbo's plots and commands. Internal."""
        return self._setting

    @property
    def needs(self) -> Needs:
        """What its goal asks of the runs, for the same. Internal."""
        return self._strategy.needs

    @property
    def fidelity(self) -> Fidelity | None:
        """The fidelity, as it was given. A list of several is a `Fidelities`."""
        given = self._arguments["fidelity"]
        return self._setting.fidelity if isinstance(given, list | tuple) else given

    @property
    def trials(self) -> list[Trial]:
        """All trials, in the order of their ids."""
        return self._ledger.trials

    @property
    def budget(self) -> float:
        """The total cost that the study may spend."""
        return self._ledger.budget

    @property
    def spent(self) -> float:
        """The total cost that is charged for the trials that were asked for, including pending and failed ones."""
        return self._ledger.spent

    @property
    def spend(self) -> dict[Any, tuple[int, float]]:
        """For each level that was run, cheapest first, the number of runs and their total cost."""
        return summary.spend(self._setting.fidelity, self.trials)

    @property
    def answers(self) -> list[Result]:
        """The answer to each question that the study has been asked, oldest first and ending with the current one."""
        return [each.answer for each in self.asked]

    @property
    def asked(self) -> list[questions.Asked]:
        """The same, with the questions in words, for mfbo's report and commands. Internal."""
        store = self._ledger.store
        with store.reading() as transaction:
            chapters = Project.read(transaction).chapters
            earlier = [questions.Asked(own.question, own.result(store.records), own.importance) for own in chapters]
        try:
            present = self.result()
        except StudyError as error:
            present = Result(message=f"There is no answer yet. {error}")
        return [*earlier, questions.Asked(questions.in_words(self._strategy), present, {})]

    @property
    @on_cpu
    def model(self) -> Model:
        """The fitted BoTorch model of the goal's outputs, with the objectives first.

        docs/limits.md gives the coordinates in which it takes its inputs.
        """
        with self._ledger.looking() as situation:
            return reading.model_of(situation, *self._setting.modelled)

    @on_cpu
    def model_of(self, output: str | None = None) -> Any:
        """Return the fitted BoTorch model of one output.

        Args:
            output: The output's name. The default is the goal's output, or the only one.

        Returns:
            The model. For an output that is a curve, it is the model of the curve's components.
        """
        with self._looking_at(output) as (situation, name):
            return reading.model_of(situation, name)

    def ask(self, n: int = 1) -> list[Trial]:
        """Choose the next runs, and record them as pending.

        Args:
            n: The number of runs that are wanted.

        Returns:
            The trials to run. There are fewer than n, or none, if the budget or the goal allows no more for now.

        Examples:
            >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0)
            >>> while trials := study.ask():
            ...     study.tell(trials[0], (trials[0].params["x"] - 0.3) ** 2)
            >>> len(study.trials), study.spent
            (6, 6.0)
        """
        return self._ledger.ask(whole(n, "n", 0))

    def tell(
        self, trial: Trial | int, value: Any, variance: Any = None, cost: float | None = None, *, gradient: Any = None
    ) -> None:
        """Record the result of a run.

        Args:
            trial: The trial from `ask`, or its id.
            value: The result, in any form that a simulator may return to `run`. NaN or infinity marks the run as
                failed. For one of several outputs, it marks that output as missing.
            variance: The variance of the noise in `value`, if it is known.
            cost: The actual cost, which replaces the expected cost. If the study learns its costs, the default is the
                number of seconds since `ask`.
            gradient: The partial derivatives, as a dict by input name or a list in the order of the inputs. For several
                outputs, give a dict of these by output name.

        Examples:
            >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=10, seed=0)
            >>> first, second = study.ask(2)
            >>> study.tell(first, 1.5)
            >>> study.tell(second, float("nan"))
            >>> [trial.state for trial in study.trials]
            ['done', 'failed']
        """
        self._ledger.tell(_id_of(trial), self._checked(value, variance, cost, gradient))

    def correct(
        self, trial: Trial | int, value: Any, variance: Any = None, cost: float | None = None, *, gradient: Any = None
    ) -> None:
        """Replace the recorded result of a trial. The old result stays on record.

        The arguments are those of `tell`. A failed or abandoned trial may be given a value. The cost, and any named
        output, stay as they are unless they are given. If an output changes, its intermediate results (stages) and its
        gradient are dropped, unless they are given again.
        """
        checked = self._checked(value, variance, cost, gradient)
        is_empty = isinstance(value, Mapping) and all(value.get(name) is None for name in self._setting.outputs.names)
        if is_empty and not (checked.values or "value" in value or any(map(field_named, value))):
            raise ValueError(f"The correction gives no output; got {value!r}. Give NaN for one that is missing.")
        self._ledger.correct(_id_of(trial), checked)

    def abandon(self, trial: Trial | int) -> None:
        """Take a trial out of the model, together with its intermediate results (stages).

        Args:
            trial: The trial, or its id. If it is pending or failed, it is no longer charged.
        """
        with self._ledger.store.writing() as transaction:
            records.abandon(transaction, _id_of(trial))

    def retry(self, trials: Sequence[Trial | int] | Trial | int | None = None) -> list[Trial]:
        """Have `ask` and `run` hand out failed trials again, at no further charge.

        Args:
            trials: A trial or its id, or a list of them. The default is all the failed trials that are still within the
                study's bounds, allowed region and candidates.

        Returns:
            The trials that will be handed out again.
        """
        listed = [trials] if isinstance(trials, Trial | int) else trials
        return self._ledger.retry(None if listed is None else list(map(_id_of, listed)))

    def amend(self, **arguments: Any) -> None:
        """Change the study's definition, and keep its runs and what it has spent.

        The old definition stays on record. Runs that lie outside the new bounds still inform the model. If the question
        changes, the answer to the old question is worked out first and kept in `answers`.

        Args:
            **arguments: New values for any of the arguments of `Study` except `path`.

        Examples:
            >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
            >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
            >>> study.amend(goal=mfbo.Maximize(), budget=10)
            >>> study.budget, study.spent, len(study.answers)
            (10.0, 6.0, 2)
        """
        for name in arguments:
            known_name(name, self._arguments, "an argument that can be amended")
        with self._ledger.planning:
            kept = {"budget": self.budget, "seed": self._setting.seed}
            amended: dict[str, Any] = self._arguments | kept | arguments
            amended["seed"] = kept["seed"] if amended["seed"] is None else amended["seed"]
            setting = setting_of(amended)
            amended["goal"] = definition.with_data(amended["goal"], setting, self._latest_posterior)
            strategy = amending.amend(self._ledger.store, self._strategy, setting, amended["goal"], self._closed)
            self._arguments = amended
            self._use(self._ledger.store, strategy)

    def add(
        self,
        params: Mapping[str, Any],
        value: Any,
        variance: Any = None,
        cost: float | None = None,
        *,
        gradient: Any = None,
    ) -> Trial:
        """Record a run that was made earlier. It counts towards the initial design, and is not charged.

        Running a script again adds nothing twice: the k-th time that it adds a run is matched with the k-th stored copy
        of that run.

        Args:
            params: The run's inputs and fidelity, by name.
            value: The result, as for `tell`.
            variance: The variance of the noise in `value`, if it is known.
            cost: What the run cost, if that is known.
            gradient: The partial derivatives, as for `tell`.

        Returns:
            The trial that records the run.
        """
        return self._earlier.add(params, self._checked(value, variance, cost, gradient))

    def add_table(
        self,
        table: Any,
        *,
        value: str | None = None,
        cost: str | None = None,
        decimal: str | None = None,
        columns: Mapping[Any, str] | None = None,
        sheet: str | None = None,
    ) -> int:
        """Record the runs in a table that the study does not have yet. If any row is refused, none is recorded.

        Args:
            table: A DataFrame, a dict of columns, or the path of a text file or a workbook. Columns are matched by
                name. Instead of a fidelity column, the table may have a column of values for each level.
            value: The name of the output's column. The default is "value", or else the only column that has no other
                use.
            cost: The name of the cost's column. The default is "cost", if there is such a column.
            decimal: "point" or "comma", for a file whose decimal mark is ambiguous.
            columns: A dict from the study's names, or its levels, to the table's column names, where they differ.
            sheet: The name of the workbook's sheet, if several sheets have the columns.

        Returns:
            The number of runs that were new.

        Examples:
            >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=0)
            >>> table = {"x": [0.0, 0.5, 1.0], "drag": [1.2, 0.7, 1.9]}
            >>> study.add_table(table, value="drag"), study.add_table(table, value="drag")
            (3, 0)
        """
        rows = table_of(self._setting, table, decimal, columns, sheet)
        is_file = isinstance(table, str | os.PathLike)
        source = (
            f"file {pathlib.Path(table).name}"
            if is_file
            else f"table {hashlib.sha256(repr(rows.rows).encode()).hexdigest()[:16]}"
        )
        runs = read_runs(self._setting, rows, value, cost)[0]
        if runs:
            warn_if_far_outside(self._setting, self._setting.inputs.points([params for params, _ in runs]), "runs")
        return self._earlier.add_all(runs, source)

    def run(
        self,
        simulator: Callable[..., Any],
        workers: int = 1,
        executor: Any = None,
        progress: bool = True,
        *,
        timeout: float | None = None,
    ) -> Result:
        """Make runs until the budget is spent or the goal is reached.

        Args:
            simulator: A function that takes the inputs and the fidelity by name. It returns the value; or a tuple or
                dict of `value`, `variance` and `cost`; or a dict of the named outputs. An exception marks the run as
                failed.
            workers: The number of runs to make at once. Without an executor, each worker is a local process.
            executor: Any `concurrent.futures` executor, a Dask client, or `Slurm`. With `workers=1`, the executor's own
                size is used.
            progress: Whether to show progress.
            timeout: The number of seconds after which a run is marked as failed. A run in a local process is also
                stopped.

        Returns:
            The answer, as `result` gives it.
        """
        make_runs = self._runner(simulator, workers, executor, progress, timeout)
        with contextlib.nullcontext() if progress else working(None):
            verifying.finish(self._ledger, make_runs)
            make_runs(True)
            return self.result()

    def verify(
        self,
        simulator: Callable[..., Any],
        runs: int,
        workers: int = 1,
        executor: Any = None,
        progress: bool = True,
        *,
        timeout: float | None = None,
    ) -> Result:
        """Check the answer with fresh runs at the target fidelity, whose error bar does not depend on the model.

        The runs are kept, and the budget grows by their cost. Repeating the call resumes the check. It makes no run if
        nothing has changed since the check ended.

        The arguments other than `runs` are those of `run`.

        Args:
            runs: The most runs to make. The optimum of a deterministic simulator needs only one.

        Returns:
            The estimate from the fresh runs. Its `details["survived"]` says whether the answer passed the check.

        Examples:
            >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
            >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
            >>> checked = study.verify(lambda x: (x - 0.3) ** 2, runs=1, progress=False)
            >>> checked.details["survived"]
            True
        """
        make_runs = self._runner(simulator, workers, executor, progress, timeout)
        with contextlib.nullcontext() if progress else working(None):
            verifying.begin(self._ledger, self._answers, whole(runs, "runs", 1))
            verifying.finish(self._ledger, make_runs)
        if (found := verifying.verdict(self._ledger)) is None:
            raise StudyError("Another process is making some of the fresh runs. Call verify again once it has ended.")
        return replace(found, warnings=[*found.warnings, *self._inherited_doubts()])

    @on_cpu
    def predict(self, X: Any, output: str | None = None) -> Prediction:
        """Predict an output at the target fidelity.

        Args:
            X: The points: an `n x d` array in the order of `inputs`, or a table with the inputs' names. With
                `Calibrate`, a table that names no unknown gives predictions under the posterior of the unknowns.
            output: The output's name. The default is the goal's output, or the only one.

        Returns:
            The means, standard deviations and 95% intervals at the n points.

        Examples:
            >>> study = mfbo.Study({"x": (0, 4)}, goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
            >>> count = study.add_table({"x": [0, 1, 2, 3, 4], "value": [0, 1, 4, 9, 16]})
            >>> study.predict({"x": [1.5, 2.5]}).mean.round().tolist()
            [2.0, 6.0]
        """
        settings = reading.with_any_unknowns(self._setting, self.needs, X)
        points, predictive = self._setting.inputs.points(settings or X), None
        warn_if_far_outside(self._setting, points, "points")
        if settings and isinstance(self.goal, Calibrate):
            with self._ledger.looking() as situation:
                predictive = self.goal.predictive(situation.scope(), self._setting.seed)
        with self._looking_at(output) as (situation, name):
            if predictive:
                return predictive.at(situation.scope(), name, points)
            goal = situation.goal if name in situation.needs.outputs else Emulate()
            return goal.prediction(situation.scope(), name, points)

    @on_cpu
    def export_model(self, path: Path, output: str | Sequence[str] | None = None) -> None:
        """Write the model at the target fidelity as an ONNX file. This needs the `onnx` extra.

        The file's input "X" is `n x d` in float64, in the order of `inputs`, and a category is given as its position.
        The file's outputs "mean", "lower" and "upper" are those of `predict`.

        Args:
            path: The file to write.
            output: An output's name, or a list of names. For a list, the file's outputs are "NAME_mean" and so on. The
                default is the goal's output, or else all the outputs.
        """
        import_extra("onnx", "onnx")
        output = output or self._main_output or self._setting.outputs.names
        predictors = {}
        for wanted in [output] if isinstance(output, str) else output:
            with self._looking_at(wanted) as (situation, name):
                predictors[name] = reading.intervals(situation, name)
        write_model(path, predictors, self._setting, are_named=not isinstance(output, str))

    @on_cpu
    def design_map(self, designs: torch.Tensor) -> torch.Tensor:
        """At `n x d` designs, the objective that is a statistic and each limit's slack, for mfbo's plots. Internal."""
        best = self._setting.inputs.to_model(cast(torch.Tensor, self.result().X)[None, : self._setting.d].cpu())
        with self._ledger.looking() as situation:
            return reading.design_map(situation, best, designs)

    @on_cpu
    def result(self) -> Result:
        """Return the answer from the runs so far. Its warnings include those of `diagnose`."""
        with self._ledger.looking() as situation:
            result = self._answers.given(situation)
            doubts = [*result.warnings, *self._ledger.overflows(), *reading.model_warnings(situation)]
        result = replace(result, spend=self.spend, warnings=[*doubts, *self._inherited_doubts()])
        return verifying.with_verdict(result, verifying.verdict(self._ledger))

    @on_cpu
    def diagnose(self, output: str | None = None) -> Diagnostics:
        """Check the model by leave-one-out cross-validation, and judge whether each level is worth its cost.

        Args:
            output: The output's name. The default is the goal's output, or the only one.

        Returns:
            The leave-one-out errors and coverage of each level, the correlations between levels, and warnings.
        """
        with self._looking_at(output) as (situation, name):
            found = reading.diagnostics(situation, name)
            return replace(found, warnings=[*self._ledger.overflows([name]), *found.warnings])

    @on_cpu
    def sensitivity(self, output: str | None = None, *, rough: bool = False) -> Sensitivity:
        """Compute the model's Sobol' indices at the target fidelity.

        The indices are over the inputs' distribution if they have one, and otherwise over their bounds.

        Args:
            output: The output's name. The default is the goal's output, or the only one.
            rough: Whether to use far fewer points and fit no further model. The standard deviations then include the
                error that comes from using so few points.

        Returns:
            The first-order and total indices, with their standard deviations.
        """
        setting, seed = self._setting, derive(self._setting.seed, 6)
        measure = Measure(getattr(self.goal, "distribution", None), setting.inputs)
        with self._looking_at(output) as (situation, name):
            reading.check_enough_for_indices(situation, name)
            model = reading.model_of(situation, name)
            known = self._indices.setdefault(model, {})
            if rough not in known:
                is_as_it_is = rough or hasattr(model, "models")
                models = members_of(model) if is_as_it_is else [with_separate_effects(model, seed)]
                known[rough] = indices_over(models, measure, setting.at_target, seed, rough)
            return known[rough]

    @on_cpu
    def progress(self, points: int = 10) -> list[tuple[float, Result]]:
        """Work out what the answer was at earlier stages of the study. The model is fitted again for each.

        Args:
            points: The number of stages.

        Returns:
            For each stage, the cost so far and the answer.
        """
        memory = self._ledger.snapshot().memory
        return summary.progress(self._setting, self.goal, self.trials, memory, whole(points, "points", 1))

    @on_cpu
    def gains(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Score many possible next runs.

        Returns:
            An array of their costs and an array of their expected gains. It is `None` instead if the study does not
                choose its runs by the ratio of gain to cost.
        """
        if not self._strategy.divides_by_cost:
            return None
        with self._ledger.planning:
            situation = self._ledger.snapshot()
            cost, gain = gains(situation, criteria.of_the_goal(situation))
        return cost.numpy(), gain.numpy()

    def to_dataframe(self) -> Any:
        """Return the trials as a pandas DataFrame. This needs the `pandas` extra."""
        columns, rows = trial_table(
            [*self._setting.names, *self._setting.other_names], self._setting.outputs.sizes, self.trials
        )
        return import_extra("pandas", "pandas").DataFrame(rows, columns=columns)

    def __str__(self) -> str:
        return summary.status(self._setting, self.goal, self.trials, self.budget)

    def __reduce__(self) -> Any:
        raise TypeError(
            "A study cannot be pickled or copied. Give it path= to store it, and open that with Study.load."
        )

    def _runner(
        self, simulator: Callable[..., Any], workers: int, executor: Any, progress: bool, timeout: float | None
    ) -> Callable[[bool], None]:
        """What makes the pending runs, and then new ones if it is told to ask for any."""
        make: Any = simulator
        if not isinstance(simulator, Program):
            make = functools.partial(outcome.call, simulator, self._keywords_of(simulator), self._setting.outputs.sizes)
        workers, timeout = whole(workers, "workers", 1), None if timeout is None else positive(timeout, "timeout")
        return functools.partial(loop.run, self._ledger, make, workers, executor, progress, timeout)

    def _closed(self) -> Chapter | None:
        """The present question with its answer, unless the runs give none."""
        try:
            answer = as_data(self.result())
        except StudyError:
            return None
        except Exception as error:  # An amendment may be just what mends it.
            warnings.warn(f"The question before this amendment has no answer to keep: {error}", stacklevel=2)
            return None
        importance = {}
        for name in self.needs.outputs if isinstance(self.goal, Emulate) and self._setting.d > 1 else ():
            with contextlib.suppress(StudyError):
                importance[name] = self.sensitivity(name, rough=True).total
        return Chapter(questions.in_words(self._strategy), answer, Moment.now(self._ledger.store.records), importance)

    def _latest_posterior(self) -> Mapping[str, np.ndarray] | None:
        if isinstance(self.goal, Calibrate):
            return self.result().samples
        return definition.stored_project(self._ledger.store).latest_posterior()

    def _inherited_doubts(self) -> list[str]:
        with self._ledger.store.reading() as transaction:
            project, distribution = Project.read(transaction), getattr(self.goal, "distribution", None)
            return list(project.inherited_doubts(distribution, self._ledger.store.records))

    def _checked(self, value: object, variance: object, cost: float | None, gradient: object) -> outcome.Outcome:
        return checked_outcome(self._setting, value, variance, cost, gradient)

    def _use(self, store: Store, strategy: Strategy) -> None:
        self._strategy = strategy
        self._setting = strategy.setting
        self._ledger = Ledger(store, strategy)
        self._earlier = EarlierRuns(store, strategy.setting)
        self._answers = reading.Answers(strategy)
        self._others: dict[str, Strategy] = {}
        self._indices: WeakKeyDictionary[Any, dict[bool, Sensitivity]] = WeakKeyDictionary()
        with store.reading():
            pass

    @property
    def _main_output(self) -> str | None:
        own = self.needs.outputs[0] if self.needs.measurements else getattr(self.goal, "output", None)
        return main_output(own, self._setting.outputs.sizes)

    @contextlib.contextmanager
    def _looking_at(self, output: str | None) -> Iterator[tuple[Situation, str]]:
        """The study's situation and an output's name. One that the goal ignores is modelled from now on."""
        setting = self._setting
        name = setting.outputs.named(output or self._main_output)
        if name not in setting.modelled and name not in self._others:
            by_default = replace(setting, refit=1, surrogate=None, acquisition=None, initial=None)
            self._others[name] = Strategy(by_default, Emulate(output=name))
        with self._ledger.looking(self._others.get(name)) as situation:
            yield situation, name

    def _keywords_of(self, simulator: Callable[..., Any]) -> list[str]:
        """What the simulator is given. Of a pool's columns, that is those that it takes, if they name a row."""
        if not callable(simulator):
            raise TypeError(f"simulator must be callable; got {simulator!r}.")
        setting = self._setting
        try:
            signature = inspect.signature(simulator)
        except ValueError:
            return setting.names
        names = [*setting.names, *setting.other_names]
        if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
            others = [name for name in setting.other_names if name in signature.parameters]
            names = [
                name for name in setting.names if not others or name in (*signature.parameters, *setting.fidelity.names)
            ] + others
        try:
            signature.bind(**dict.fromkeys(names, math.nan))
        except TypeError as error:
            raise TypeError(f"The simulator must take the keywords {setting.names}: {error}.") from None
        return names


def _id_of(trial: Trial | int) -> int:
    return trial.id if isinstance(trial, Trial) else whole(trial, "A trial's id", 0)
