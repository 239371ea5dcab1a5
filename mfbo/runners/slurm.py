"""Each run as a job on a Slurm cluster, submitted through submitit."""

import getpass
import hashlib
import math
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mfbo.checks import positive, suggestion, whole
from mfbo.errors import StudyError
from mfbo.extras import import_extra
from mfbo.runners.outcome import Order
from mfbo.runners.results import last_lines
from mfbo.runners.supervisor import ORDER, STARTED

_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
_FAULTS = {
    "TIMEOUT": "Its job reached its time limit",
    "OUT_OF_MEMORY": "Its job ran out of memory",
    "FAILED": "Its job died",
}
_RESERVED = ("job-name", "output", "error", "array", "wait", "wrap")
_QUICKEST, _SLOWEST = 1.0, 30.0  # Seconds between two looks at the queue.
_LOGS = ".mfbo-slurm"


class Slurm:
    """Makes each run a job. Pass it to `Study.run` as `executor`, where `workers` is the number of jobs at once.

    Jobs outlive the process that submitted them, and the next `run` picks them up. It needs the `slurm` extra,
    and a folder and a Python that the nodes can see.

    Args:
        cores, memory, time: For each job, such as `4`, `"8G"` and `"2:00:00"`. A number is gigabytes or minutes.
            Each may instead be a dict from a fidelity's values to its own, or a function of that value.
        folder: Where the runs' folders go. The default is beside the study's file.
        setup: Shell lines to run before the simulator, such as "module load openfoam".
        **options: More of `sbatch`'s, such as `partition` or `account`. They may vary with the fidelity too.
    """

    def __init__(
        self, cores: Any = 1, memory: Any = None, time: Any = 60, *, folder: Any = None, setup: Any = (), **options: Any
    ) -> None:
        self.folder = None if folder is None else Path(folder).expanduser().resolve()
        self._setup = [setup] if isinstance(setup, str) else list(map(str, setup))
        self._options = {"cores": cores, "memory": memory, "time": time, **options}
        for name in options:
            if not re.fullmatch(r"[a-z][a-z_-]*", name) or name.replace("_", "-") in _RESERVED:
                raise ValueError(f"{name!r} cannot be given as an option of sbatch.")

    def parameters(self, level: Any) -> dict[str, Any]:
        """Those of submitit's executor for a run at this fidelity, or an error that names the one at fault."""
        given = {name: _at_level(name, value, level) for name, value in self._options.items()}
        cores, memory, minutes = (given.pop(name) for name in ("cores", "memory", "time"))
        # submitit would warn the job before its limit, and have it queued again.
        more = {"signal": "B:CONT@0", **{name: value for name, value in given.items() if value not in (None, False)}}
        if any(re.search(r"[\r\n]", str(value)) for value in more.values()):
            raise ValueError("An option of sbatch cannot hold a line break.")
        own = {"cpus_per_task": whole(cores, "cores", 1), "time": _minutes(minutes), "mem": memory and _memory(memory)}
        return {
            **own,
            "setup": self._setup,
            "additional_parameters": more,
            "use_srun": False,
            "wckey": None,
            "stderr_to_stdout": True,
        }


class Queue:
    """A `Launcher` on Slurm. A job is named after its folder's order, so it is found again without its number.

    Args:
        fidelity: The name of the parameter that a job's resources depend on, if there is one.
    """

    def __init__(self, slurm: Slurm, fidelity: str | None) -> None:
        self._submitit = import_extra("submitit", "slurm")
        if shutil.which("sbatch") is None:
            raise StudyError("sbatch was not found, so runs cannot be submitted to Slurm from this machine.")
        self._slurm = slurm
        self._fidelity = fidelity
        self._lock = threading.Lock()
        self._states: dict[str, str] | None = None
        self._looked = self._changed = 0.0

    def launch(self, folder: Path, order: Order, work: Callable[[], None]) -> None:
        with self._lock:
            try:
                executor = self._submitit.SlurmExecutor(folder / _LOGS)
                executor.update_parameters(
                    job_name=_name(folder), **self._slurm.parameters(order.params.get(self._fidelity or ""))
                )
                executor.submit(work)
            except Exception as error:
                reason = str(error).strip()[-500:]
                raise StudyError(f"Trial {order.id} could not be submitted, so it stays pending: {reason}") from error
            self._changed, self._states = time.monotonic(), None

    def is_at_work(self, folder: Path) -> bool:
        """While the controller does not answer, a job is taken to be."""
        states = self._listed()
        return states is None or states.get(_name(folder), _ENDED[0]) not in _ENDED

    def blame(self, folder: Path) -> str | None:
        """A job that was pre-empted or cancelled, or whose node failed, is not at fault."""
        logs = [line for path in sorted((folder / _LOGS).glob("*.out")) for line in last_lines(path, 3)]
        state = (self._listed() or {}).get(_name(folder))
        if state is None and any(
            "DUE TO TIME LIMIT" in line for line in logs
        ):  # The queue forgets a job within minutes.
            state = "TIMEOUT"
        if state not in _FAULTS or (state == "FAILED" and not (folder / STARTED).exists()):
            return None
        return " | ".join([_FAULTS[state], *logs[-2:]])

    def stop(self, folder: Path) -> None:
        subprocess.run(["scancel", f"--name={_name(folder)}", f"--user={getpass.getuser()}"], check=False)

    def _listed(self) -> dict[str, str] | None:
        """The state of each of this user's jobs by name. The longer nothing is submitted, the less often it asks."""
        with self._lock:
            now = time.monotonic()
            self._changed = self._changed or now
            if now - self._looked > (
                min(_QUICKEST + (now - self._changed) / 10, _SLOWEST) if self._states is not None else _QUICKEST
            ):
                command = [
                    "squeue",
                    "--noheader",
                    "--all",
                    "--states=all",
                    f"--user={getpass.getuser()}",
                    "--format=%T %j",
                ]
                done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
                pairs = (line.strip().partition(" ") for line in done.stdout.splitlines())
                self._states = None if done.returncode else {name: state for state, _, name in pairs}
                self._looked = time.monotonic()
            return self._states


def _name(folder: Path) -> str:
    return f"mfbo-{folder.name}-{hashlib.sha256((folder / ORDER).read_bytes()).hexdigest()[:10]}"


def _at_level(name: str, value: Any, level: Any) -> Any:
    if callable(value):
        return value(level)
    if not isinstance(value, Mapping):
        return value
    for key, item in value.items():
        if str(key) == str(level) or (
            isinstance(level, int | float) and math.isclose(_as_number(key), level, rel_tol=1e-3)
        ):
            return item
    raise ValueError(
        f"Slurm's {name} has no entry for the fidelity {level!r}. {suggestion(level, list(map(str, value)))}"
    )


def _as_number(key: Any) -> float:
    try:
        return float(key)
    except ValueError:
        return math.nan


def _minutes(limit: Any) -> int:
    if not isinstance(limit, str):
        return math.ceil(positive(limit, "time"))
    if (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", limit.strip())) is None:
        raise ValueError(f'time must be minutes, or text such as "2:00:00" or "1-12:00:00"; got {limit!r}.')
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return max(1, (24 * days + hours) * 60 + minutes + (seconds > 0))


def _memory(size: Any) -> str:
    if not isinstance(size, str):
        return f"{math.ceil(1024 * positive(size, 'memory'))}M"
    if (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])I?B?", size.strip().upper())) is None:
        raise ValueError(f'memory must be gigabytes, or text such as "500M" or "8G"; got {size!r}.')
    return f"{math.ceil(float(match[1]) * 1024 ** 'MGT'.index(match[2]))}M"
