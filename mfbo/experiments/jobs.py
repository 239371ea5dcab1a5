"""The parts of a comparison, and the processes, devices or clusters that run them."""

import contextlib
import os
import pickle
import queue
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import torch

from mfbo.errors import StudyError
from mfbo.experiments.contest import Contest
from mfbo.experiments.records import Record
from mfbo.runners.detached import Detached, Function
from mfbo.runners.outcome import Order, Outcome, Run, failure
from mfbo.runners.slurm import Queue, Slurm
from mfbo.runners.workers import Pool

_ONE_AT_A_TIME = threading.Lock()  # BoTorch draws from a generator that a process's threads share.


class Job(NamedTuple):
    """Some repetitions of one method on one problem.

    Attributes:
        number, stamp: The same in every call that has this job, so that a cluster's is picked up again.
        path: Where it is saved as it goes.
    """

    number: int
    stamp: str
    problem: str
    method: str
    contest: Contest
    ids: list[int]
    path: Path | None

    def run(self, device: str | None) -> list[Record]:
        is_reachable = self.path is not None and self.path.parent.is_dir()  # A worker may have other disks.
        return self.contest.run(self.ids, device, self.path if is_reachable else None)

    def __str__(self) -> str:
        return f"{self.method!r} on {self.problem!r}"


class JobError(StudyError):
    """A job failed in another process."""

    def __init__(self, job: Job, reason: str | None) -> None:
        super().__init__(f"The method {job} has failed. {reason}")
        self.job = job


class Spread(NamedTuple):
    """Where jobs are run.

    Attributes:
        folder: For Slurm's jobs, unless it has its own.
    """

    devices: list[str | None]
    workers: int
    executor: Any
    folder: Path

    def results(self, jobs: Sequence[Job]) -> Generator[tuple[Job, list[Record]], None, None]:
        """Each job's records, as they arrive."""
        if self.workers > 1 or self.executor is not None:
            yield from self._results_from_elsewhere(jobs)
            return
        for job in jobs:
            try:
                records = job.run(self.devices[0])
            except Exception as error:
                error.add_note(f"This is in the method {job}.")
                raise
            yield job, records

    def _results_from_elsewhere(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, list[Record]]]:
        waiting, running = list(jobs)[::-1], dict[int, tuple[Job, str | None]]()
        arrived: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()
        threads = max(1, _cores() // self.workers) if self.executor is None else None
        calls: dict[int, bytes] = {}
        with self._pool(calls, lambda order, outcome: arrived.put((order.id, outcome))) as pool:
            while waiting or running:
                while waiting and pool.running < pool.size:
                    job, busy = waiting.pop(), Counter(device for _, device in running.values())
                    running[job.number] = job, min(self.devices, key=busy.__getitem__)
                    call = calls[job.number] = _pickled(*running[job.number], threads)
                    pool.start(Order(job.number, {} if isinstance(self.executor, Slurm) else {"call": call}, job.stamp))
                if arrived.empty():
                    pool.wait()
                while not arrived.empty():
                    number, outcome = arrived.get()
                    del calls[number]
                    job, _ = running.pop(number)
                    yield job, _records_in(outcome, job)

    @contextlib.contextmanager
    def _pool(self, calls: Mapping[int, bytes], record: Callable[[Order, Outcome], None]) -> Iterator[Pool]:
        run: Run = partial(_called, None)
        executor = self.executor
        with contextlib.ExitStack() as stack:
            if isinstance(executor, Slurm):
                run = detached = Detached(executor.folder or self.folder, _Calls(calls), Queue(executor, None))
                executor = stack.enter_context(ThreadPoolExecutor(self.workers))
                stack.callback(detached.leave)
            pool = Pool(run, record, self.workers, executor, None)
            stack.callback(pool.close)
            yield pool


class _Calls:
    """Slurm's jobs each have a function of their own."""

    former_roots: Sequence[Path] = ()

    def __init__(self, calls: Mapping[int, bytes]) -> None:
        self._calls, self._functions = calls, dict[Path, Function]()

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        self._functions[folder] = Function(partial(_called, self._calls[order.id]))
        return self._functions[folder].prepare(folder, order)

    def command(self, folder: Path) -> list[str]:
        return self._functions.pop(folder).command(folder)

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        return Outcome(*ending)


def _pickled(job: Job, device: str | None, threads: int | None) -> bytes:
    """Every executor can send bytes, but not all can send a notebook's functions."""
    try:
        return cloudpickle.dumps((job, device, threads))
    except Exception as error:
        raise StudyError(f"The method {job} cannot be sent to a worker: {error}") from error


def _called(call: bytes | None, order: Order) -> Outcome:
    """Run a job in a worker. Its warnings go back with its records."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        try:
            job, device, threads = pickle.loads(call or order.params["call"])
            if threads is not None:
                torch.set_num_threads(min(threads, torch.get_num_threads()))
            records = job.run(device)
        except Exception:
            return failure(traceback.format_exc(limit=-8))
    doubts = list(dict.fromkeys(str(each.message) for each in caught))
    return Outcome({"records": [record.as_data() for record in records]}, {}, doubts=doubts)


def _records_in(outcome: Outcome, job: Job) -> list[Record]:
    if not outcome.values:
        raise JobError(job, outcome.reason)
    for doubt in outcome.doubts:
        warnings.warn(doubt, stacklevel=1)
    return list(map(Record.of, outcome.values["records"]))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
