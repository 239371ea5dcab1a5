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

ORDER, STARTED, ENDED, LOCK = (f".mfbo-{name}" for name in ("order.json", "started", "ended.json", "lock"))
"""The files that are kept in a run's folder."""

SHUTDOWNS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]
_GRACE = 0.5  # Seconds. A shutdown can reach the program first, so its failure is believed only after so long.


def supervise(folder: str, keep_open: tuple[int, ...] = ()) -> None:
    """A shutdown stops the program and leaves no note, so that the run is made again."""
    with open(os.path.join(folder, ORDER), encoding="utf-8") as file:
        order = json.load(file)
    children: list[subprocess.Popen[bytes]] = []

    def shut_down(*_: object) -> None:
        # A program that has just ended well has its result.
        if not (children and children[0].returncode == 0):
            for child in children:
                _kill(child)
            os._exit(1)

    for number in SHUTDOWNS:
        signal.signal(number, shut_down)
    note(folder, STARTED, os.getpid())
    start = time.monotonic()
    ending: dict[str, object] = {}
    try:
        with (
            open(os.path.join(folder, "stdout.log"), "wb") as out,
            open(os.path.join(folder, "stderr.log"), "wb") as err,
        ):
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err, "pass_fds": keep_open}
            children.append(subprocess.Popen(order["command"], cwd=folder, start_new_session=True, **streams))  # type: ignore[call-overload]
        ending["code"] = children[0].wait(order["timeout"])
    except subprocess.TimeoutExpired:
        _kill(children[0])
        ending["error"] = f"Timed out after {order['timeout']:g} s"
    except OSError as error:
        ending["error"] = f"It could not be started: {error}"
    ending["seconds"] = time.monotonic() - start
    if ending.get("code"):
        time.sleep(_GRACE)
    note(folder, ENDED, ending)


def note(folder: str, name: str, content: object) -> None:
    """Write a file that is either whole or absent."""
    path = os.path.join(folder, name)
    with open(f"{path}~", "w", encoding="utf-8") as file:
        json.dump(content, file)
    os.replace(f"{path}~", path)


def _kill(child: "subprocess.Popen[bytes]") -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL) if os.name == "posix" else child.kill()


if __name__ == "__main__":
    supervise(sys.argv[1], tuple(map(int, sys.argv[2:])))
