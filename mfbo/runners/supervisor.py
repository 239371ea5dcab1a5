"""Runs one program in a run's folder, and leaves a note of how it ended. It outlives the study that started it.

It is run as a script for every run, so it imports nothing but a few of Python's own modules.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

ORDER, STARTED, ENDED, LOCK = (f".mfbo-{name}" for name in ("order.json", "started", "ended.json", "lock"))
"""The files that are kept in a run's folder."""

STOP, STOPPED = ".mfbo-stop", ".mfbo-stopped"
"""A request to stop, which any host that sees the folder can make, and the note that a run was stopped."""

SHUTDOWNS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]

# Seconds. A shutdown can reach a solver first, and its wrapper may then end with any exit code, even 0.
# So an ending is believed only if no signal follows it for so long.
_GRACE_OF_A_SUCCESS, _GRACE_OF_A_FAILURE = 0.25, 0.5
_POLL = 0.5  # Seconds between two looks for a request to stop.


def supervise(folder: str, keep_open: tuple[int, ...] = ()) -> None:
    """Run the folder's order. A shutdown stops the program and leaves no ending, so that the run is made again.

    Jobs that earlier releases left in a queue call this function by its name.
    """
    os.chdir(folder)  # The working directory follows a folder that is renamed.
    home, directory = os.getcwd(), os.open(".", os.O_RDONLY)
    with open(ORDER, encoding="utf-8") as file:
        order = json.load(file)
    children: list[subprocess.Popen[bytes]] = []

    def shut_down(*_: object) -> None:
        try:
            for child in children:
                _kill(child)
            note(directory, STOPPED, True)
        finally:
            os._exit(1)

    for number in SHUTDOWNS:
        signal.signal(number, shut_down)
    note_start(directory)
    start = time.monotonic()
    ending: dict[str, object] = {}
    try:
        with open("stdout.log", "wb") as out, open("stderr.log", "wb") as err:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err, "pass_fds": keep_open}
            children.append(subprocess.Popen(order["command"], start_new_session=True, **streams))  # type: ignore[call-overload]
        ending = _awaited(children[0], order["timeout"])
    except OSError as error:
        ending["error"] = f"It could not be started: {error}"
    ending["seconds"] = time.monotonic() - start
    has_succeeded = ending.get("code") == 0
    # A program may have failed only because a path that it was given has moved.
    if "code" in ending and not has_succeeded and (os.path.exists(STOP) or os.getcwd() != home):
        shut_down()
    time.sleep(_GRACE_OF_A_SUCCESS if has_succeeded else _GRACE_OF_A_FAILURE)
    note(directory, ENDED, ending)


def note_start(directory: int) -> None:
    """Note where a run begins. A job that Slurm has restarted ends here, since its folder is no longer clean."""
    if STARTED in os.listdir(directory):
        note(directory, STOPPED, True)
        sys.exit("The run had been started in this folder before.")
    note(directory, STARTED, {"host": os.uname().nodename, "process": os.getpid()})


def note(directory: int, name: str, content: object) -> None:
    """Write a file that is either whole or absent, in an open directory, wherever that has been moved."""
    with open(f"{name}~", "w", encoding="utf-8", opener=partial(os.open, mode=0o666, dir_fd=directory)) as file:
        json.dump(content, file)
    os.replace(f"{name}~", name, src_dir_fd=directory, dst_dir_fd=directory)


def _awaited(child: "subprocess.Popen[bytes]", timeout: float | None) -> dict[str, object]:
    deadline = time.monotonic() + (timeout or float("inf"))
    while (left := deadline - time.monotonic()) > 0:
        try:
            return {"code": child.wait(min(left, _POLL))}
        except subprocess.TimeoutExpired:
            if os.path.exists(STOP):
                signal.raise_signal(signal.SIGTERM)
    _kill(child)
    return {"error": f"Timed out after {timeout:g} s"}


def _kill(child: "subprocess.Popen[bytes]") -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS gives the second once a group has ended.
        os.killpg(child.pid, signal.SIGKILL)


if __name__ == "__main__":
    supervise(sys.argv[1], tuple(map(int, sys.argv[2:])))
