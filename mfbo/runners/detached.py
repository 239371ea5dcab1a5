"""Runs that live in folders of their own, outlive the study's process, and are picked up again by the next."""

import contextlib
import hashlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

from mfbo.errors import StudyError
from mfbo.extras import import_extra
from mfbo.runners import jobs, supervisor
from mfbo.runners.folders import Verdict, has_note, latest_folder, next_folder, read_note, write_note
from mfbo.runners.outcome import Interrupted, Order, Outcome, Run, failure
from mfbo.runners.supervisor import ENDED, LOCK, ORDER, STARTED, STOP, STOPPED
from mfbo.runners.workers import GRACE
from mfbo.store.lease import is_locked, locked

_MOST_STARTS = 10  # Of one run by one call, beyond which something keeps stopping it.
_FALSE_STARTS = 2
_STOP_PATIENCE = 5.0  # Seconds for programs to stop once they are asked to.
_CALL = ".mfbo-call.pickle"


class Task(Protocol):
    """What is to be done in a run's folder.

    Attributes:
        former_roots: Other places where runs under way may have their folders.
    """

    former_roots: Sequence[Path]

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        """Write its files, and return what its worker needs to know. A `ValueError` fails the run."""

    def command(self, folder: Path) -> list[str]:
        """The command that makes a prepared run, and notes how it ended."""

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        """The result of a run, from the note of how it ended."""


class Launcher(Protocol):
    """Where a run's command is started."""

    def launch(self, folder: Path, order: Order, command: Sequence[str], pause: Callable[[float], None]) -> None:
        """Start it. Any waiting is done through `pause`, which raises an exception once the study is leaving."""


class Detached:
    """A `Run` that finds an order's folder or makes one, and waits there for its result.

    A folder shows whether its run is a job or a local program, so it is followed rightly whatever starts new runs.
    """

    def __init__(self, root: Path, task: Task, launcher: Launcher) -> None:
        self._root = root
        self._task = task
        self._launcher = launcher
        self._jobs = jobs.Jobs()
        self._leaving = threading.Event()

    def __call__(self, order: Order) -> Outcome:
        folder, false_starts = latest_folder([self._root, *self._task.former_roots], order), 0
        for _ in range(_MOST_STARTS):
            if folder is None:
                folder = next_folder(self._root, order)
                try:
                    self._begin(folder, order)
                except ValueError as error:
                    return failure(f"{str(error).rstrip('.')}.")
            verdict = self._awaited(folder)
            if verdict.fault is not None:
                return failure(
                    f"{' | '.join(filter(None, [verdict.fault, verdict.log]))}. See {folder}", verdict.seconds
                )
            if verdict.is_believed and (ending := read_note(folder / ENDED)) is not None:
                return self._task.outcome(folder, ending)
            false_starts += not (folder / STARTED).exists()
            last = folder
            folder = None
            if false_starts > _FALSE_STARTS:
                break
            self._pause(2 * GRACE)  # What stopped it may be about to stop the study.
        words = f" Its job's log ends: {verdict.log}" if verdict.log else ""
        if jobs.is_job(last) and not any((last / jobs.FILES).glob("*.out")):
            words = " Its job left no log: it was cancelled in the queue, or the nodes cannot write to that folder."
        raise StudyError(
            f"Trial {order.id} keeps being stopped, or cannot start, so it stays pending. See {last}.{words}"
        )

    def leave(self) -> None:
        """Stop waiting. The runs go on."""
        self._leaving.set()

    def _begin(self, folder: Path, order: Order) -> None:
        self._pause(0)
        folder.mkdir(parents=True)
        write_note(folder / ORDER, {"stamp": order.stamp, **self._task.prepare(folder, order)})
        self._launcher.launch(folder, order, self._task.command(folder), self._pause)

    def _awaited(self, folder: Path) -> Verdict:
        start, look = time.monotonic(), self._jobs.verdict if jobs.is_job(folder) else _verdict_of_a_program
        try:
            while (verdict := look(folder)) is None:
                self._pause(min(0.005 + (time.monotonic() - start) / 20, 1.0))
        except FileNotFoundError:
            raise StudyError(
                f"{folder} has been moved or removed. Runs under way carry on: run the study again from its new place."
            ) from None
        return verdict

    def _pause(self, seconds: float) -> None:
        if self._leaving.wait(seconds):
            raise Interrupted


class Local:
    """Each program is watched by a supervisor in a session of its own, which no signal to the study reaches."""

    def __init__(self) -> None:
        require_posix("A simulator that is a program")

    def launch(self, folder: Path, order: Order, command: Sequence[str], pause: Callable[[float], None]) -> None:
        # The lock is handed on, so there is no moment at which the run looks dead.
        lock = locked(folder / LOCK)
        assert lock is not None
        try:
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            process = subprocess.Popen([*command, str(lock)], start_new_session=True, pass_fds=[lock], **quiet)
        finally:
            os.close(lock)
        threading.Thread(target=process.wait, daemon=True).start()


def require_posix(subject: str) -> None:
    if sys.platform == "win32":
        raise StudyError(
            f"{subject} is not supported on Windows. Use WSL, or start the runs yourself between `mfbo ask` and "
            "`mfbo tell`, or give Study.run a Python function that calls the program."
        )


def stop(folders: Sequence[Path]) -> tuple[list[Path], dict[Path, str]]:
    """Stop the programs or jobs in these folders. Return those that have stopped, and why any other may run on."""
    stopped, left = [], {}
    programs = [folder for folder in folders if not jobs.is_job(folder) and _may_be_running(folder)]
    for folder in programs:
        (folder / STOP).touch()
        _signal_an_earlier_supervisor(folder)
    for folder in filter(jobs.is_job, folders):
        try:
            stopped += [folder] * jobs.stop(folder)
        except StudyError as error:
            left[folder] = str(error)
    deadline = time.monotonic() + _STOP_PATIENCE
    while any(map(_may_be_running, programs)) and time.monotonic() < deadline:
        time.sleep(0.05)
    for folder in programs:
        if _may_be_running(folder):
            host = _host(folder) or "the host that started it"
            left[folder] = f"Its program has not answered, and may still be running on {host}."
        elif not has_note(folder, ENDED):
            stopped.append(folder)
    return stopped, left


def _verdict_of_a_program(folder: Path) -> Verdict | None:
    if not (folder / ENDED).exists() and is_locked(folder / LOCK):
        return None
    return Verdict(is_believed=has_note(folder, ENDED))


def _may_be_running(folder: Path) -> bool:
    """Whether a program has not been seen to end. Some file systems do not show one host's locks to another."""
    if has_note(folder, ENDED) or has_note(folder, STOPPED):
        return False
    return is_locked(folder / LOCK) or _host(folder) not in (None, socket.gethostname())


def _host(folder: Path) -> str | None:
    started = read_note(folder / STARTED)
    return started["host"] if isinstance(started, dict) else None


def _signal_an_earlier_supervisor(folder: Path) -> None:
    """Earlier releases noted a bare process id, and heed only a signal. The id may be another host's."""
    if isinstance(process := read_note(folder / STARTED), int):
        with contextlib.suppress(OSError):
            listed = Path(f"/proc/{process}/cmdline")
            ps = ["ps", "-ww", "-o", "command=", "-p", str(process)]
            line = listed.read_bytes() if listed.exists() else subprocess.run(ps, capture_output=True).stdout
            if b"supervisor.py" in line and os.fsencode(Path(*folder.parts[-2:])) in line:
                os.kill(process, signal.SIGTERM)


class Function:
    """A Python simulator as a `Task`."""

    former_roots: Sequence[Path] = ()

    def __init__(self, run: Run) -> None:
        cloudpickle = import_extra("cloudpickle", "slurm")
        try:
            self._pickled: bytes = cloudpickle.dumps(run)
        except Exception as error:
            raise StudyError(f"The simulator cannot be sent to a job: {error}") from error

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        (folder / _CALL).write_bytes(self._pickled)
        return {"order": order}

    def command(self, folder: Path) -> list[str]:
        return [sys.executable, "-u", "-m", __name__, str(folder), hashlib.sha256(self._pickled).hexdigest()]

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        return Outcome(*ending)


def _call_and_note(run: Run, order: Order, folder: str) -> None:
    """Make a run within its job. Jobs that earlier releases left in a queue call this function by its name."""
    for number in supervisor.SHUTDOWNS:
        signal.signal(number, signal.SIG_DFL)
    directory = os.open(folder, os.O_RDONLY)
    supervisor.note_start(directory)
    outcome = run(order)
    time.sleep(GRACE)
    supervisor.note(directory, ENDED, outcome)


def _main(folder: str, digest: str) -> None:
    """Call the simulator that was sent to a job. Only the very bytes that the study pickled are ever loaded."""
    pickled = Path(folder, _CALL).read_bytes()
    if hashlib.sha256(pickled).hexdigest() != digest:
        sys.exit(f"{_CALL} has changed since the job was submitted.")
    _call_and_note(pickle.loads(pickled), Order(*read_note(Path(folder, ORDER))["order"]), folder)


if __name__ == "__main__":
    _main(*sys.argv[1:])
