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
    """Chooses each next run of a simulator, to answer a question within a budget.

    Args:
        inputs: For each name, `(low, high)`, `Real`, `Integer`, `Categorical`, a distribution, or a value to hold
            it at. With `candidates`, a list of its columns' names will do.
        fidelity: `Levels`, `Discretization`, `Fraction` or `Precision`, or a list of several. With `None` each
            run costs 1.
        goal: `Minimize`, `Maximize`, `Pareto`, `Exceedance`, `Estimate`, `Emulate`, `Accuracy`, `Calibrate`, or
            your own `Goal`.
        budget: For all runs asked for: the initial design, pending runs and failed ones too. With 0, a study only
            models the runs that are added.
        noisy: Whether a repeated run can give another value.
        initial: The initial design's runs at each level, cheapest first.
        seed: Fixes every choice. With `None` one is drawn, and stored with the study.
        path: A file to keep the study in. If it holds this study already, that is resumed.
        device: For the models. The default is CUDA where there is one.
        inference: A method of `fit`, for the model that answers are read from. "auto" samples by
            "smc" up to 250 distinct points, and is "map" beyond. Runs are chosen with a point estimate.
        refit: Fit the hyperparameters every so many runs. From 64 runs on, a fit also waits until new runs can move
            them. 0 fits them once, and "auto" then keeps them.
        model_options: Keywords for the model's constructor, such as `nu`, `noise` or `covar_module`, and any
            of the choices of `select_model` to fix, such as `warp`. "published" gives the model of the goal's paper.
        outputs: Their names, or a dict from names to `Output`. A run's value and its variance are then dicts by name.
        allowed: Where runs and answers may be: inequalities in the inputs' names, such as "w >= 5 * t", or
            functions of the inputs that return whether a point is allowed.
        candidates: A table of inputs, as for `add_table`. Runs and answers are rows of it, with its other columns.
        surrogate: In place of mfbo's model, a function from a `Step` to a fitted BoTorch model.
        acquisition: In place of the goal's, a function from the model and a `Step` to a BoTorch acquisition
            function, which is maximised as it is over the affordable runs. "random" picks any one of those.
        gradients: Whether the simulator gives its slopes along the inputs, or the fidelity values at which it does.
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
        """Open a stored study. A file holds no code, so pass any of your own by name, as in `costs=...`."""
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
        """The question."""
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
        """What the study may spend in all."""
        return self._ledger.budget

    @property
    def spent(self) -> float:
        """The cost of the trials asked for, whatever their state."""
        return self._ledger.spent

    @property
    def spend(self) -> dict[Any, tuple[int, float]]:
        """For each level that was run, cheapest first, its number of runs and their cost."""
        return summary.spend(self._setting.fidelity, self.trials)

    @property
    def answers(self) -> list[Result]:
        """The answer to each question that it has been asked, oldest first. The last is the present one's."""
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
        """The fitted BoTorch model of the goal's outputs, objectives first. docs/limits.md gives its coordinates."""
        with self._ledger.looking() as situation:
            return reading.model_of(situation, *self._setting.modelled)

    @on_cpu
    def model_of(self, output: str | None = None) -> Any:
        """The fitted BoTorch model of one output, or of a curve's components."""
        with self._looking_at(output) as (situation, name):
            return reading.model_of(situation, name)

    def ask(self, n: int = 1) -> list[Trial]:
        """The next n runs: fewer, or none, if the budget or the goal allows no more for now."""
        return self._ledger.ask(whole(n, "n", 0))

    def tell(
        self, trial: Trial | int, value: Any, variance: Any = None, cost: float | None = None, *, gradient: Any = None
    ) -> None:
        """Record a run's result. NaN or infinity marks it failed, or one of several outputs missing.

        Args:
            value: Whatever a simulator may return to `run`.
            variance: Of the noise in `value`, if it is known.
            cost: Replaces the expected cost. Where costs are learned, the default is the seconds since `ask`.
            gradient: The slopes, as a dict by input or a list in their order. Several outputs have a dict of those.
        """
        self._ledger.tell(_id_of(trial), self._checked(value, variance, cost, gradient))

    def correct(
        self, trial: Trial | int, value: Any, variance: Any = None, cost: float | None = None, *, gradient: Any = None
    ) -> None:
        """Replace what was told of a trial. A failed or abandoned one may get a value. What it had stays on record.

        The arguments are those of `tell`. The cost, and any named output that is not given, stay as they are. The
        run's stages and slopes lose each output that changes, unless they are given again.
        """
        checked = self._checked(value, variance, cost, gradient)
        is_empty = isinstance(value, Mapping) and all(value.get(name) is None for name in self._setting.outputs.names)
        if is_empty and not (checked.values or "value" in value or any(map(field_named, value))):
            raise ValueError(f"The correction gives no output; got {value!r}. Give NaN for one that is missing.")
        self._ledger.correct(_id_of(trial), checked)

    def abandon(self, trial: Trial | int) -> None:
        """Take a trial out of the model, with its stages. A pending or failed one is no longer charged."""
        with self._ledger.store.writing() as transaction:
            records.abandon(transaction, _id_of(trial))

    def retry(self, trials: Sequence[Trial | int] | Trial | int | None = None) -> list[Trial]:
        """Have `ask` and `run` hand out failed trials again, at no further charge, and return them. The default is
        all that are still within the study's bounds, region and candidates.
        """
        listed = [trials] if isinstance(trials, Trial | int) else trials
        return self._ledger.retry(None if listed is None else list(map(_id_of, listed)))

    def amend(self, **arguments: Any) -> None:
        """Change any of `Study`'s arguments but for `path`, and keep the runs and the spend.

        The old definition stays on record. Runs that the new bounds leave outside still inform the model. If the
        question changes, its answer is worked out first, and is kept in `answers`.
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
        """Record a run made earlier. It counts towards the initial design, and is not charged.

        A script that is run again adds nothing twice: its k-th `add` of a run is the stored k-th.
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
        """Record all of a table's runs that are not here yet, or none of them, and return how many were new.

        Args:
            table: A DataFrame, a dict of columns, or the path of a text file or a workbook. Columns are matched by
                name. In place of the fidelity's column it may have a column of values for each level.
            value: The output's column. The default is "value", or else the only column with no other use.
            cost: The cost's column. The default is "cost", if there is one.
            decimal: "point" or "comma", for a file that leaves its decimal mark in doubt.
            columns: From the study's names, or its levels, to the table's columns, where those differ.
            sheet: A workbook's, if several have the columns.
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
        """Make runs until the budget is spent or the goal is reached, and return the answer.

        Args:
            simulator: Takes the inputs and the fidelity by name. Returns the value, or a tuple or
                dict of `value`, `variance` and `cost`, or a dict of the named outputs. An exception
                marks the run failed.
            workers: How many runs to make at once. Without an executor, each is a local process.
            executor: Any `concurrent.futures` executor, a Dask client, or `Slurm`.
                With `workers=1` its own size is used.
            timeout: Seconds after which a run is marked failed, and stopped if it is in a local process.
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
        """Check the answer with fresh runs at the target, whose error bar does not rest on the model.

        The result has their estimate, and `details["survived"]` says whether the answer did. The runs are kept, and
        the budget grows by their cost. The same call resumes, and makes no run if nothing has changed since it ended.

        Args:
            runs: The most to make. An exact optimum needs only one. The other arguments are those of `run`.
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
        """The model at the target fidelity. X is `n x d` in the order of `inputs`, or a table with their names.

        After `Calibrate`, a table that names no unknown gets predictions under the posterior.

        Args:
            output: The default is the goal's own, or the only one.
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
        """Write the model at the target fidelity as an ONNX file. It needs the `onnx` extra.

        The file's input "X" is `n x d` in float64, in the order of `inputs`, with a category as its position. Its
        outputs "mean", "lower" and "upper" are those of `predict`.

        Args:
            output: A name, or a list of names, for which the file has "NAME_mean" and so on. The default is the
                goal's own output, or else all.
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
        """The answer so far, with the warnings of `diagnose`."""
        with self._ledger.looking() as situation:
            result = self._answers.given(situation)
            doubts = [*result.warnings, *self._ledger.overflows(), *reading.model_warnings(situation)]
        result = replace(result, spend=self.spend, warnings=[*doubts, *self._inherited_doubts()])
        return verifying.with_verdict(result, verifying.verdict(self._ledger))

    @on_cpu
    def diagnose(self, output: str | None = None) -> Diagnostics:
        """Each level's leave-one-out errors and coverage, its correlations, and whether it is worth its cost."""
        with self._looking_at(output) as (situation, name):
            found = reading.diagnostics(situation, name)
            return replace(found, warnings=[*self._ledger.overflows([name]), *found.warnings])

    @on_cpu
    def sensitivity(self, output: str | None = None, *, rough: bool = False) -> Sensitivity:
        """Sobol' indices of the model at the target fidelity, over the inputs' distribution or else their box.

        Args:
            rough: Use far fewer points, and fit no further model. The deviations show what the points cost.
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
        """The cost so far and the answer, at so many stages of the study. The model is fitted again for each."""
        memory = self._ledger.snapshot().memory
        return summary.progress(self._setting, self.goal, self.trials, memory, whole(points, "points", 1))

    @on_cpu
    def gains(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The costs and the expected gains of many possible next runs, if the study chooses a level by their ratio."""
        if not self._strategy.divides_by_cost:
            return None
        with self._ledger.planning:
            situation = self._ledger.snapshot()
            cost, gain = gains(situation, criteria.of_the_goal(situation))
        return cost.numpy(), gain.numpy()

    def to_dataframe(self) -> Any:
        """The trials as a pandas DataFrame. Needs the `pandas` extra."""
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
