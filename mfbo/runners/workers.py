"""Where runs are made: in this process, in local ones, or on an executor."""

import concurrent.futures as futures
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfbo.errors import StudyError
from mfbo.runners.outcome import Outcome, failure
from mfbo.store.trial import Trial

Run = Callable[[int, dict[str, Any]], Outcome]
"""From a trial's id and parameters to its outcome."""

Record = Callable[[Trial, Outcome], None]


class Inline:
    """One run at a time, in this process."""

    size = 1

    def __init__(self, run: Run, record: Record) -> None:
        self._run = run
        self._record = record
        self.running = 0

    def start(self, trial: Trial) -> None:
        self._record(trial, self._run(trial.id, dict(trial.params)))
        self.running = 1

    def wait(self) -> None:
        self.running = 0

    def close(self) -> None:
        pass


@dataclass
class _Job:
    trial: Trial
    executor: Any
    future: futures.Future[Outcome]
    started: float
    claim: threading.Lock  # Taken by whichever comes first: the result, the time-out or the end of the study.


class Pool:
    """Up to `size` runs at once. A result is stored the moment it arrives, even while the next run is being chosen.

    Without an executor each worker is a process with an executor of its own, so that one that dies
    or has to be killed takes no other run with it.
    """

    def __init__(self, run: Run, record: Record, size: int, executor: Any, timeout: float | None) -> None:
        self.size = size
        self._run = run
        self._record = record
        self._timeout = timeout
        self._shared = executor
        self._idle: list[Any] = []
        self._jobs: dict[int, _Job] = {}
        self._finished: queue.SimpleQueue[tuple[_Job, BaseException | None]] = queue.SimpleQueue()

    @property
    def running(self) -> int:
        return len(self._jobs)

    def start(self, trial: Trial) -> None:
        executor = self._shared or (self._idle.pop() if self._idle else _local_worker())
        try:
            future = executor.submit(self._run, trial.id, dict(trial.params))
        except futures.BrokenExecutor as error:
            if self._shared is None:  # It died while idle.
                return self.start(trial)
            raise StudyError(f"The executor is broken: {error} Call run again with a new one to go on.") from error
        job = self._jobs[trial.id] = _Job(trial, executor, future, time.monotonic(), threading.Lock())
        future.add_done_callback(lambda _: self._arrive(job))
        return None

    def wait(self) -> None:
        """Return once at least one run has ended."""
        before = self.running
        while self.running == before or not self._finished.empty():
            try:
                job, error = self._finished.get(timeout=0.2)
            except queue.Empty:
                self._expire()
                continue
            del self._jobs[job.trial.id]
            if error is not None:
                self._discard(job.executor)
                raise error
            if self._shared is None and job.future.exception() is None:
                self._idle.append(job.executor)
            else:
                self._discard(job.executor)
        self._expire()

    def close(self) -> None:
        """Abandon the runs under way. They stay pending, and the next `run` makes them again."""
        for job in self._jobs.values():
            if job.claim.acquire(blocking=False):
                job.future.cancel()
            self._idle.append(job.executor)
        for executor in self._idle:
            self._discard(executor)

    def _arrive(self, job: _Job) -> None:
        if not job.claim.acquire(blocking=False):
            return
        try:
            self._record(job.trial, _outcome_of(job))
        except BaseException as error:  # This is an executor's thread, so the error is passed to the study's.
            self._finished.put((job, error))
        else:
            self._finished.put((job, None))

    def _expire(self) -> None:
        for job in list(self._jobs.values()):
            seconds = time.monotonic() - job.started
            if self._timeout is not None and seconds > self._timeout and job.claim.acquire(blocking=False):
                del self._jobs[job.trial.id]
                job.future.cancel()
                self._discard(job.executor)
                self._record(job.trial, failure(f"Timed out after {self._timeout:g} s.", seconds=seconds))

    def _discard(self, executor: Any) -> None:
        if self._shared is None:
            executor.shutdown(wait=True, kill_workers=True)


def _outcome_of(job: _Job) -> Outcome:
    try:
        return job.future.result()
    except Exception as error:
        if isinstance(error, pickle.PicklingError) or "pickle" in str(error).lower():
            raise StudyError(f"The simulator cannot be sent to a worker: {error}") from error
        reason = f"The worker died or the run was cancelled. {type(error).__name__}: {error}"
        return failure(reason, seconds=time.monotonic() - job.started)


def executor_and_size(executor: Any, workers: int) -> tuple[Any, int]:
    """A `concurrent.futures` executor, and how many runs to keep on it."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}.")
    client: Any = getattr(executor, "_client", None)
    own = sum(client.nthreads().values()) if hasattr(client, "nthreads") else getattr(executor, "_max_workers", 1)
    return executor, workers if workers > 1 else max(own, 1)


def _local_worker() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, initializer=_attach, initargs=(os.getpid(),))


def _attach(parent: int) -> None:
    """Leave Ctrl-C to the study, which must not take it for a failed run, and never outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
