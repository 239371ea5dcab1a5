"""Finding which run crashed a `ProcessPoolExecutor`, whose error is the same for all that were under way."""

import contextlib
import multiprocessing
import os
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

from mfbo.runners.outcome import Order, Outcome, Run

_DYING = 0.1  # Seconds. The executor may notice a death just before the system lists it.


class CrashWitness:
    """While a run is under way, an empty file is named after its trial and its process.

    The executor tells its futures of a crash before it ends its other processes, so at that moment only one is dead.
    """

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="mfbo-", ignore_cleanup_errors=True)
        self._lock = threading.Lock()
        self._dead: list[int] | None = None

    def watching(self, run: Run) -> Run:
        """The same run, made to leave its file."""
        return partial(_signed_in, Path(self._folder.name), run)

    def culprit(self) -> int | None:
        """The trial whose process was dead when this was first asked, if there was exactly one."""
        with self._lock:
            if self._dead is None:
                time.sleep(_DYING)
                alive = {process.pid for process in multiprocessing.active_children()}
                under_way = [map(int, path.name.split("-")) for path in Path(self._folder.name).glob("*-*")]
                self._dead = [trial for trial, process in under_way if process not in alive]
            return self._dead[0] if len(self._dead) == 1 else None

    def close(self) -> None:
        self._folder.cleanup()


def _signed_in(folder: Path, run: Run, order: Order) -> Outcome:
    file = folder / f"{order.id}-{os.getpid()}"
    with contextlib.suppress(OSError):  # Without its file, the run is merely never blamed.
        file.touch()
    try:
        return run(order)
    finally:
        file.unlink(missing_ok=True)
