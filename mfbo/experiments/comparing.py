"""Methods side by side, on problems with known answers."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import torch
from numpy.typing import ArrayLike
from tqdm import tqdm

from mfbo.checks import known_name, whole
from mfbo.experiments.archive import Archive, Key
from mfbo.experiments.callbacks import Error
from mfbo.experiments.cohorts import groups_of
from mfbo.experiments.comparison import Comparison
from mfbo.experiments.contest import Contest, Method
from mfbo.experiments.curves import Curves
from mfbo.experiments.jobs import Job, JobError, Spread
from mfbo.experiments.lockstep import checked_ids
from mfbo.experiments.records import Experiment, Location, sole_use
from mfbo.experiments.task import Task
from mfbo.goals.goal import Goal
from mfbo.numerics.devices import working_device
from mfbo.numerics.random import Seed, as_integer
from mfbo.problems.base import Problem

T = TypeVar("T")
ByProblem: TypeAlias = T | Mapping[str, T] | Callable[[Problem], T]
Device = str | torch.device | None

MAX_STUDIES = 100_000
_TOGETHER = {"cpu": 16, "cuda": 256}  # Repetitions in one job.


def compare(
    problems: Mapping[str, Problem],
    methods: Sequence[str] | Mapping[str, Method],
    *,
    goal: ByProblem[Goal],
    budget: ByProblem[float],
    repetitions: int | Iterable[int],
    q: int = 1,
    path: Location | None = None,
    seed: ByProblem[Seed] = None,
    device: Device | Sequence[Device] = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool = True,
    at: ByProblem[ArrayLike | None] = None,
    error: Error | None = None,
) -> Comparison:
    """Run several methods on several problems, with repetitions.

    On a problem, all methods start from the same initial runs, as far as their fidelities allow. `goal`, `budget`,
    `seed` and `at` may each be a dict by problem name, or a function of the problem.

    Args:
        problems: A dict from a name to a `Problem`.
        methods: A list of method names, or a dict from labels to methods. The names are "default", "one-level" and
            "random"; BoTorch's "log-ei", "mf-kg" and "mf-gibbon"; and the published methods "mr-sur", "eqi" and
            "es-loo". In a dict, a method is a name, a dict of keywords of `run_lockstep`, or a function of the problem
            that returns either. A dict of keywords may also have a name as its "method", and its own "goal" and
            "repetitions". With `"fidelity": None`, the method uses only the most expensive level.
        goal: The goal of each study.
        budget: The budget of each repetition.
        repetitions: The number of repetitions, or their ids.
        q: The number of runs that each repetition chooses in a step.
        path: A file in which the comparison is saved as it goes. The same call resumes it, and a call with further
            repetitions, methods or problems extends it.
        seed: The seed from which those of the repetitions follow. With `None`, one is drawn and saved.
        device: The device for the models, or a list of devices that each get a process.
        workers: The number of processes, as for `Study.run`.
        executor: An executor, as for `Study.run`.
        progress: Whether to show a progress bar.
        at: The costs at which errors are measured, besides the budget itself. The default is after the initial runs and
            at each twelfth of the budget.
        error: The measure of error, as for `run_lockstep`. If it has a parameter `problem`, it is given the problem.
            The default is the regret for an optimum, the relative error for a probability, and for an emulator the RMSE
            divided by the standard deviation of the true response.

    Returns:
        The error curves of each method on each problem. Printing them shows a table.

    Examples:
        >>> found = mfbo.compare(
        ...     {"forrester": mfbo.problems.Forrester()}, ["default", "random"],
        ...     goal=mfbo.Minimize(), budget=4, repetitions=2, seed=0, at=[4], progress=False,
        ... )
        >>> list(found.curves["forrester"])
        ['default', 'random']
    """
    problems, labelled, ids = _checked_problems(problems), _labelled(methods), checked_ids(repetitions)
    if (count := len(problems) * len(labelled) * len(ids)) > MAX_STUDIES:
        raise ValueError(f"One call may run at most {MAX_STUDIES:,} studies; got {count:,}.")
    devices = _checked_devices(device, is_local=executor is None)
    with sole_use(path):
        archive = Archive.at(path)
        archive.seed = as_integer(None) if archive.seed is None else archive.seed
        drawn = seed if seed is None or isinstance(seed, Mapping) or callable(seed) else as_integer(seed)
        contests: dict[Key, Contest] = {}
        for name, problem in problems.items():
            own = {
                key: _for_one(value, name, problems, key)
                for key, value in {"goal": goal, "budget": budget, "seed": drawn, "at": at}.items()
            }
            own_seed = _seed_for(archive, name) if own["seed"] is None else as_integer(own["seed"])
            with _naming(f"The problem {name!r} cannot be run."):
                task = Task.checked(problem, own["goal"], own["budget"], own_seed, ids, q, own["at"], error)
            for label, method in labelled.items():
                with _naming(f"The method {label!r} cannot run on {name!r}."):
                    contests[name, label] = Contest.checked(task, method)
            archive.admit(name, task.definition())
        folder = (archive.folder or Path("mfbo-runs").resolve()) / "jobs"
        spread = Spread(devices, max(whole(workers, "workers", 1), len(devices)), executor, folder)
        _run(_jobs(contests, archive, _is_for_gpus(devices)), archive, spread, progress)
    curves: dict[str, dict[str, Curves]] = {name: {} for name in problems}
    for (name, label), contest in contests.items():
        records = archive.experiments[name, label].records
        curves[name][label] = Curves.of([records[id_] for id_ in contest.task.repetitions])
    return Comparison(curves, {name: archive.measure_of(name) for name in problems})


@contextlib.contextmanager
def _naming(subject: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{subject} {error}") from error


def _jobs(contests: Mapping[Key, Contest], archive: Archive, is_for_gpus: bool) -> list[Job]:
    """Those that the archive lacks. They do not depend on the workers, and every method has one among the first."""
    ranked = []
    for (problem, label), contest in contests.items():
        definition = contest.definition()
        stored = archive.experiments.get((problem, label))
        if stored is not None and stored.records:
            stored.check(definition, f"For {label!r} on {problem!r}, {archive.path}")
        else:
            stored = archive.experiments[problem, label] = Experiment(definition, {})
        missing = [id_ for id_ in contest.task.repetitions if id_ not in stored.records]
        size = _TOGETHER["cuda" if is_for_gpus else "cpu"] if missing[1:] and contest.is_batched() else 1
        for rank, ids in enumerate(_in_blocks(missing, size)):
            digest = hashlib.sha256(
                json.dumps([problem, label, archive.tasks[problem], definition, ids]).encode()
            ).hexdigest()
            stamp = f"{digest[:16]}-{archive.failures.get(digest[:16], 0)}" if archive.path else uuid.uuid4().hex
            part = archive.folder and archive.folder / f"{digest[:16]}.json"
            own = (
                contest
                if contest.initial_runs is None
                else replace(contest, initial_runs={i: contest.initial_runs[i] for i in ids})
            )
            ranked.append((rank, Job(int(digest[:12], 16), stamp, problem, label, own, ids, part)))
    return [job for _, job in sorted(ranked, key=lambda pair: pair[0])]


def _in_blocks(ids: Sequence[int], size: int) -> list[list[int]]:
    return list(groups_of(ids, lambda id_: id_ // size).values())


def _run(jobs: Sequence[Job], archive: Archive, spread: Spread, progress: bool) -> None:
    if not jobs:
        return
    archive.save()
    if archive.folder is not None:
        archive.folder.mkdir(exist_ok=True)
    bar = tqdm(total=sum(len(job.ids) for job in jobs), unit=" studies", smoothing=0, disable=not progress)
    with contextlib.closing(archive), bar, contextlib.closing(spread.results(jobs)) as results:
        try:
            for job, records in results:
                archive.experiments[job.problem, job.method].records.update({each.id: each for each in records})
                archive.replaces(job.path)
                bar.update(len(records))
        except JobError as error:
            digest = error.job.stamp.partition("-")[0]
            archive.failures[digest] = archive.failures.get(digest, 0) + 1
            raise


def _seed_for(archive: Archive, problem: str) -> int:
    """With no seed given, stored repetitions keep theirs."""
    return as_integer(archive.tasks.get(problem, {}).get("seed", archive.seed))


def _for_one(value: Any, name: str, problems: Mapping[str, Problem], what: str) -> Any:
    if not isinstance(value, Mapping):
        return value(problems[name]) if callable(value) and not isinstance(value, type) else value
    if name not in value:
        for key in value:
            known_name(key, problems, f"one of the problems, but {what} names it")
        raise ValueError(f"{what} has no entry for the problem {name!r}.")
    return value[name]


def _checked_problems(problems: object) -> dict[str, Problem]:
    if not isinstance(problems, Mapping) or not problems or not all(isinstance(name, str) for name in problems):
        raise TypeError(f"problems must be a dict from names to problems; got {repr(problems)[:200]}.")
    for name, problem in problems.items():
        if not isinstance(problem, Problem):
            raise TypeError(
                f"The problem {name!r} must be an instance of mfbo.problems.Problem; got {problem!r}. For one of "
                "BoTorch's test functions, use mfbo.problems.from_botorch."
            )
    return dict(problems)


def _labelled(methods: object) -> dict[str, Method]:
    listed = [methods] if isinstance(methods, str) else methods
    if not isinstance(listed, Mapping | list | tuple) or not listed or not all(isinstance(x, str) for x in listed):
        raise TypeError(f"methods must be a list of names, or a dict from labels to methods; got {methods!r}.")
    return dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}


def _checked_devices(device: Device | Sequence[Device], is_local: bool) -> list[str | None]:
    """An executor's machines may have devices that this one lacks."""
    listed = [device] if isinstance(device, str | int | torch.device | None) else list(device)
    if not listed:
        raise ValueError("device must list at least one device.")
    if is_local:
        return [str(working_device(each)) for each in listed]
    return [None if each is None else str(torch.device(each)) for each in listed]


def _is_for_gpus(devices: Sequence[str | None]) -> bool:
    return all(device is not None and device.startswith("cuda") for device in devices)
