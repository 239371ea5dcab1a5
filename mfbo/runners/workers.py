"""Where runs are made: in this process, in local ones, or on an executor."""

import concurrent.futures as futures
import contextlib
import os
import pickle
import queue
import re
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mfbo.errors import StudyError
from mfbo.runners.crashes import CrashWitness
from mfbo.runners.outcome import Order, Outcome, Run, failure

Record = Callable[[Order, Outcome], None]

GRACE = 0.5
"""Seconds. A shutdown can reach a run before it reaches the study, so a failure is believed only after so long."""

_OF_A_PROCESS = re.compile(r"CalledProcessError|SIG[A-Z]{3}|[Ss]ignal|(?:exit|status|code)\D{1,12}\d")
_POLL = 0.05
_RECOUNT = 0.5  # Seconds between counts of a cluster's workers.


class Inline:
    """One run at a time, in this process."""

    size = 1

    def __init__(self, run: Run, record: Record) -> None:
        self._run = run
        self._record = record
        self.running = 0

    def start(self, order: Order) -> None:
        outcome = self._run(order)
        if _OF_A_PROCESS.search(outcome.reason or ""):
            time.sleep(GRACE)
        self._record(order, outcome)
        self.running = 1

    def wait(self) -> None:
        self.running = 0

    def close(self) -> None:
        pass


@dataclass
class _Job:
    """`claim` is taken by whichever comes first: the result, the time-out or the end of the study."""

    order: Order
    executor: Any
    future: Any
    has_begun: Callable[[], bool]
    submitted: float = field(default_factory=time.monotonic)
    started: float | None = None
    claim: threading.Lock = field(default_factory=threading.Lock)
    failed: tuple[float, Outcome] | None = None


class Pool:
    """Up to `size` runs at once. A result is stored the moment it arrives, even while the next run is being chosen.

    Without an executor each worker is a process with an executor of its own, so that one that dies
    or has to be killed takes no other run with it.

    Attributes:
        size: With an executor and `workers` of 1, the executor's own size, which follows a Dask cluster's.
    """

    def __init__(self, run: Run, record: Record, workers: int, executor: Any, timeout: float | None) -> None:
        self._run = run
        self._record = record
        self._timeout = timeout
        self._workers = workers
        self._shared = None if executor is None else _with_submit(executor)
        self._count_workers()
        self._witness = CrashWitness() if isinstance(executor, futures.ProcessPoolExecutor) else None
        self._idle: list[_Worker] = []
        self._jobs: dict[int, _Job] = {}
        self._ended: queue.SimpleQueue[tuple[_Job, BaseException | None]] = queue.SimpleQueue()

    @property
    def running(self) -> int:
        return len(self._jobs)

    def start(self, order: Order) -> None:
        executor = self._shared or (self._idle.pop() if self._idle else _Worker(self._run))
        try:
            future = executor.submit(self._witness.watching(self._run) if self._witness else self._run, order)
        except Exception as error:
            if self._shared is None and isinstance(error, futures.BrokenExecutor):  # It died while idle.
                return self.start(order)
            self._record_failures(error)
            raise _not_the_runs_fault(error) from error
        job = self._jobs[order.id] = _Job(order, executor, future, self._start_signal(executor, future))
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._arrive(job))
        return None

    def wait(self) -> None:
        """Return once at least one run has ended, or there is room for more."""
        running, size = self.running, self.size
        while (self.running == running and self.size <= size) or not self._ended.empty():
            try:
                job, error = self._ended.get(timeout=_POLL)
            except queue.Empty:
                self._look_round()
                continue
            self._release(job, is_sound=error is None)
            if error is not None:
                self._record_failures(error.__cause__)
                raise error
        self._look_round()

    def close(self) -> None:
        """Leave the runs under way. They stay pending, and the next `run` collects them or makes them again."""
        for job in self._jobs.values():
            if job.claim.acquire(blocking=False):
                _cancel(job.future)
        for worker in [*self._idle, *(job.executor for job in self._jobs.values())] if self._shared is None else ():
            worker.stop()
        if self._witness:
            self._witness.close()

    def _count_workers(self) -> None:
        self._capacity = _capacity(self._shared)
        self._counted = time.monotonic()
        self.size = self._workers if self._workers > 1 else max(self._capacity, 1)

    def _start_signal(self, executor: Any, future: Any) -> Callable[[], bool]:
        """Other executors do not say when a run starts, so there its time counts from when they have any worker."""
        if isinstance(executor, _Worker):
            return executor.ready.done
        if isinstance(executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor):
            return future.running
        return lambda: self._capacity > 0

    def _outcome_of(self, job: _Job) -> Outcome:
        try:
            outcome: Outcome = job.future.result()
        except StudyError:
            raise
        except Exception as error:
            if not self._killed_its_worker(job, error):
                raise _not_the_runs_fault(error) from error
            seconds = time.monotonic() - (job.started or job.submitted)
            return failure(f"The worker died. {type(error).__name__}: {error}", seconds)
        return outcome

    def _killed_its_worker(self, job: _Job, error: Exception) -> bool:
        """An executor that breaks gives the same error to all its runs, of which one at most is to blame."""
        if not re.search("Broken|Killed|Terminated|JobError", type(error).__name__) or _is_about_pickling(error):
            return False
        if self._shared is None or not isinstance(error, futures.BrokenExecutor):
            return True
        if self._witness:
            return self._witness.culprit() == job.order.id
        return self.running == 1 and not isinstance(self._shared, futures.ThreadPoolExecutor)

    def _record_failures(self, cause: BaseException | None) -> None:
        """Before a broken executor ends the study, fail the run that broke it, or it would break the next one too."""
        if isinstance(cause, futures.BrokenExecutor):
            deadline = time.monotonic() + GRACE
            while time.monotonic() < deadline or any(job.failed for job in self._jobs.values()):
                time.sleep(_POLL)
                self._look_round()

    def _arrive(self, job: _Job) -> None:
        if not job.claim.acquire(blocking=False):
            return
        try:
            outcome = self._outcome_of(job)
            if not outcome.values:
                job.failed = (time.monotonic(), outcome)
                return
            self._record(job.order, outcome)
        except BaseException as error:  # This is an executor's thread, so the error is passed to the study's.
            self._ended.put((job, error))
        else:
            self._ended.put((job, None))

    def _look_round(self) -> None:
        """Record the failures that no shutdown has followed, and stop the runs that have taken too long."""
        if time.monotonic() - self._counted > _RECOUNT:
            with contextlib.suppress(StudyError):  # If the cluster is gone, its runs will say so.
                self._count_workers()
        for job in list(self._jobs.values()):
            now = time.monotonic()
            if not hasattr(job.future, "add_done_callback") and job.future.done():
                self._arrive(job)
            if job.started is None and job.has_begun():
                job.started = now
            seconds = now - (job.started or now)
            if job.failed is not None and now - job.failed[0] >= GRACE:
                self._release(job, is_sound=self._shared is None and job.future.exception() is None)
                self._record(job.order, job.failed[1])
            elif self._timeout is not None and seconds > self._timeout and job.claim.acquire(blocking=False):
                _cancel(job.future)
                self._release(job, is_sound=False)
                self._record(job.order, failure(f"Timed out after {self._timeout:g} s.", seconds))

    def _release(self, job: _Job, is_sound: bool) -> None:
        del self._jobs[job.order.id]
        if self._shared is None and is_sound:
            self._idle.append(job.executor)
        elif self._shared is None:
            job.executor.stop()


class _Worker:
    """A local process, which leads a process group that holds whatever its simulator starts.

    Attributes:
        ready: Done once it has imported the simulator, which a run's time does not include.
    """

    def __init__(self, run: Run) -> None:
        from loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(1, initializer=_attach, initargs=(os.getpid(),))
        self.ready = self._executor.submit(_process_id, run)
        self.submit = self._executor.submit

    def stop(self) -> None:
        if os.name == "posix" and self.ready.done() and self.ready.exception() is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.ready.result(), signal.SIGKILL)
        self._executor.shutdown(wait=True, kill_workers=True)


def _cancel(future: Any) -> None:
    with contextlib.suppress(Exception):  # Its executor may be gone.
        future.cancel()


def _is_about_pickling(error: Exception) -> bool:
    return isinstance(error, pickle.PickleError) or bool(re.search("pickl|serializ", str(error), re.IGNORECASE))


def _not_the_runs_fault(error: Exception) -> StudyError:
    if _is_about_pickling(error):
        return StudyError(f"The simulator cannot be sent to a worker: {error}")
    text = f"The executor has stopped working ({type(error).__name__}: {error}). "
    if isinstance(error, futures.BrokenExecutor):
        return StudyError(
            f"{text}A run that is known to have crashed it has failed, and the others stay pending. Call run again "
            "with a new one, or with workers= and no executor, where a crash takes no other run with it."
        )
    return StudyError(f"{text}The runs under way stay pending. Call run again with a new one to go on.")


def _with_submit(executor: Any) -> Any:
    """An executor whose `submit` gives futures or jobs."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor, a Dask client or mfbo.Slurm; got {executor!r}."
        )
    return executor


def _capacity(executor: Any) -> int:
    """How many runs an executor can make at once, as of now."""
    client: Any = getattr(executor, "_client", None)
    try:
        return sum(client.nthreads().values()) if hasattr(client, "nthreads") else getattr(executor, "_max_workers", 1)
    except Exception as error:
        raise _not_the_runs_fault(error) from error


def _process_id(_: Run) -> int:
    return os.getpid()


def _attach(parent: int) -> None:
    """Keep the terminal's signals from the simulator, and never outlive the study."""
    if os.name != "posix":
        signal.signal(signal.SIGINT, lambda *_: None)
        return
    os.setsid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
