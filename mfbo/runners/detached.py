"""Runs that live in folders of their own, outlive the study's process, and are picked up again by the next."""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from mfbo.errors import StudyError
from mfbo.runners import supervisor
from mfbo.runners.outcome import Interrupted, Order, Outcome, Run, failure
from mfbo.runners.supervisor import ENDED, LOCK, ORDER, STARTED, note
from mfbo.runners.workers import GRACE
from mfbo.store.lease import is_locked, locked

_MOST_STARTS = 10  # Of one run by one call, beyond which something keeps stopping it.
_FALSE_STARTS = 2


class Task(Protocol):
    """What is to be done in a run's folder."""

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        """Write its files, and return what its worker needs to know. A `ValueError` fails the run."""

    def work(self, folder: Path, order: Order) -> Callable[[], None]:
        """What a job is to call. That notes how the run ended."""

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        """From that note."""


class Launcher(Protocol):
    """Where it is done."""

    def launch(self, folder: Path, order: Order, work: Callable[[], None]) -> None: ...

    def is_at_work(self, folder: Path) -> bool: ...

    def blame(self, folder: Path) -> str | None:
        """For a run that ended without a note: how it was at fault, or `None` if it was merely stopped."""

    def stop(self, folder: Path) -> None: ...


class Detached:
    """A `Run` that finds an order's folder or makes one, and waits there for its result."""

    def __init__(self, root: Path, task: Task, launcher: Launcher) -> None:
        self._root = root
        self._task = task
        self._launcher = launcher
        self._leaving = threading.Event()

    def __call__(self, order: Order) -> Outcome:
        folder, false_starts = latest_folder(self._root, order), 0
        for _ in range(_MOST_STARTS):
            if folder is None:
                folder = next(path for path in _folders(self._root, order.id) if not path.exists())
                try:
                    self._begin(folder, order)
                except ValueError as error:
                    return failure(f"{str(error).rstrip('.')}.")
            if (outcome := self._awaited(folder)) is not None:
                return outcome
            false_starts += not (folder / STARTED).exists()
            if false_starts > _FALSE_STARTS:
                break
            self._pause(2 * GRACE)  # What stopped it may be about to stop the study.
            folder, last = None, folder
        raise StudyError(
            f"Trial {order.id} keeps being stopped, or cannot start, so it stays pending. See {folder or last}"
        )

    def leave(self) -> None:
        """Stop waiting. The runs go on."""
        self._leaving.set()

    def _begin(self, folder: Path, order: Order) -> None:
        self._pause(0)
        folder.mkdir(parents=True)
        note(str(folder), ORDER, {"stamp": order.stamp, **self._task.prepare(folder, order)})
        self._launcher.launch(folder, order, self._task.work(folder, order))

    def _awaited(self, folder: Path) -> Outcome | None:
        start = time.monotonic()
        while (ending := _noted(folder / ENDED)) is None and self._launcher.is_at_work(folder):
            self._pause(min(0.005 + (time.monotonic() - start) / 20, 1.0))
        # A shared file system may list a new file only once its folder has been read.
        if ending is None and ENDED in os.listdir(folder):
            ending = _noted(folder / ENDED)
        if ending is not None:
            return self._task.outcome(folder, ending)
        if (fault := self._launcher.blame(folder)) is None:
            return None
        started = (folder / STARTED).stat().st_mtime if (folder / STARTED).exists() else time.time()
        return failure(f"{fault}. See {folder}", max(time.time() - started, 1e-3))

    def _pause(self, seconds: float) -> None:
        if self._leaving.wait(seconds):
            raise Interrupted


class Local:
    """Each program is watched by a supervisor in a session of its own, which no signal to the study reaches."""

    def launch(self, folder: Path, order: Order, work: Callable[[], None]) -> None:
        # The lock is handed on, so there is no moment at which the run looks dead.
        lock = locked(folder / LOCK)
        assert lock is not None
        try:
            command = [sys.executable, "-I", "-S", supervisor.__file__, str(folder), str(lock)]
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            process = subprocess.Popen(command, start_new_session=True, pass_fds=[lock], **quiet)
        finally:
            os.close(lock)
        threading.Thread(target=process.wait, daemon=True).start()

    def is_at_work(self, folder: Path) -> bool:
        return is_locked(folder / LOCK)

    def blame(self, folder: Path) -> str | None:
        return None

    def stop(self, folder: Path) -> None:
        process = _noted(folder / STARTED)
        # The lock shows that some process of the run is alive, and its command line that this is the one.
        with contextlib.suppress(OSError):
            listed = Path(f"/proc/{process}/cmdline")
            if isinstance(process, int) and (
                not Path("/proc/self").exists() or os.fsencode(folder) in listed.read_bytes()
            ):
                os.kill(process, signal.SIGTERM)


class Function:
    """A Python simulator as a `Task`."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        return {}

    def work(self, folder: Path, order: Order) -> Callable[[], None]:
        return partial(_call_and_note, self._run, order, str(folder))

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        return Outcome(*ending)


def _call_and_note(run: Run, order: Order, folder: str) -> None:
    for number in supervisor.SHUTDOWNS:
        signal.signal(number, signal.SIG_DFL)
    note(folder, STARTED, os.getpid())
    outcome = run(order)
    if not outcome.values:
        time.sleep(GRACE)
    note(folder, ENDED, outcome)


def latest_folder(root: Path, order: Order) -> Path | None:
    """That of the last start of this order, if there was one."""
    existing = itertools.takewhile(Path.exists, _folders(root, order.id))
    return next(reversed([path for path in existing if (_noted(path / ORDER) or {}).get("stamp") == order.stamp]), None)


def _folders(root: Path, trial_id: int) -> Any:
    """A run that is made again gets a new folder, since the last start may have left files in its own."""
    return (root / (f"{trial_id:06d}" + (f"-{start}" if start > 1 else "")) for start in itertools.count(1))


def _noted(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
