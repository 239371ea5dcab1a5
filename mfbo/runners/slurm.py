"""Each run as a job on a Slurm cluster: what it asks for, and its submission."""

import math
import re
import shlex
import shutil
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo.checks import positive, whole
from mfbo.errors import StudyError
from mfbo.runners import controller, jobs
from mfbo.runners.controller import Refusal
from mfbo.runners.detached import require_posix
from mfbo.runners.folders import write_note
from mfbo.runners.outcome import Order
from mfbo.runners.sbatch import RESERVED, Directive, directives_in, full_name, passes, subject
from mfbo.runners.traces import FAILED_SETUP, FILES, TICKET, Ticket, offered_to

_TRIES = 3  # Of a submission that is refused for a reason that is not known to pass.
_OPTION_OF = {"cores": "cpus-per-task", "memory": "mem", "tasks": "ntasks"}
_PLACEMENTS = {"ntasks", "nodelist", "nodefile"}  # Directives that may need more than one node.
_LOG_MODE = "append"

# Directives on these go on the command line, where they take the place of the defaults and of SBATCH_* variables.
_OWN_SUBJECTS = {"time", "cpus-per-task", "nodes", "mem", "requeue", "clusters", *_PLACEMENTS}

# A command of the set-up that fails ends the job. One within a sourced file does not, as many such files have them.
_SCRIPT = """#!/bin/bash
{directives}
trap '[ ${{#BASH_SOURCE[@]}} -gt 1 ] || {{ echo "{failed_setup} $BASH_COMMAND"; exit 1; }}' ERR
[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
{setup}
trap - ERR
set +e
{command}
code=$?
unset "${{!SQUEUE_@}}" SLURM_CLUSTERS SLURM_TIME_FORMAT
echo
squeue --noheader --states=all --jobs="$SLURM_JOB_ID" {fields} 2>/dev/null
exit $code
"""


class _Default(int):
    """A default value, which can be told from the same number given by a caller."""


_ONE_CORE, _AN_HOUR = _Default(1), _Default(60)


class Slurm:
    """An executor that submits each run as a Slurm job.

    Pass it to `Study.run` as `executor`. There, `workers` is the number of jobs at once. Jobs outlive the process that
    submitted them, and the next call of `run` picks them up. The compute nodes must be able to see the folder and the
    Python installation.

    `cores`, `memory`, `time`, `tasks` and each of the `options` may vary with the fidelity. For that, give a dict from
    the fidelity's values to the setting, or a function of the fidelity's value.

    Args:
        cores: The number of cores for each job.
        memory: The memory for each job, such as `"8G"`. A number is in gigabytes.
        time: The time limit of each job, such as `"2:00:00"`. A number is in minutes.
        tasks: The number of MPI ranks, each of which gets `cores` cores.
        folder: The folder that holds a subfolder for each run. The default is beside the study's file.
        setup: Shell lines to run before the simulator, such as "module load openfoam". Any `#SBATCH` lines among them
            override the defaults, but not the arguments that you give.
        **options: Further options of `sbatch`, such as `partition` or `account`.

    Examples:
        >>> cluster = mfbo.Slurm(cores={"coarse": 1, "fine": 16}, memory="8G", time="2:00:00", partition="compute")
        >>> cluster.folder is None  # the runs' folders go beside the study's file
        True
    """

    def __init__(
        self,
        cores: Any = _ONE_CORE,
        memory: Any = None,
        time: Any = _AN_HOUR,
        *,
        tasks: int | Mapping[Any, int] | Callable[[Any], int] | None = None,
        folder: Any = None,
        setup: Any = (),
        **options: Any,
    ) -> None:
        self.folder = None if folder is None else Path(folder).expanduser().resolve()
        self._setup = setup if isinstance(setup, str) else "\n".join(map(str, setup))
        self._options = {"cores": cores, "memory": memory, "time": time, "tasks": tasks, **options}
        for name in options:
            if not re.fullmatch(r"[a-z][a-z_-]*", name):
                raise ValueError(f"{name!r} cannot be given as an option of sbatch. Use its long name, in lower case.")
            if reason := RESERVED.get(_option(name)):
                raise ValueError(f"{name!r} cannot be given as an option of sbatch: {reason}.")
            if own := {"mem": memory and "memory", "cpus-per-task": cores != 1 and "cores"}.get(_option(name)):
                warnings.warn(f"Slurm has both {own} and {name}, which mean the same. {name} is used.", stacklevel=2)
        if tasks is not None and "ntasks" in options:
            raise ValueError("Give Slurm either tasks or ntasks, which mean the same.")

        keywords = {subject(_option(name)): name for name, value in self._options.items() if _is_given(value)}
        self._on_the_command_line: dict[str, Directive] = {}  # The last on each subject, as with `sbatch`.
        self._in_the_script: list[Directive] = []
        for directive in directives_in(self._setup):
            topic = subject(directive.name)
            if topic in keywords:
                both = f"both {keywords[topic]} and --{directive.name} in its setup"
                warnings.warn(f"Slurm has {both}, which set the same. {keywords[topic]} is used.", stacklevel=2)
            elif topic == "open-mode" and directive.value != _LOG_MODE:
                warnings.warn("mfbo appends to each job's log, so --open-mode in setup is not used.", stacklevel=2)
            if topic in keywords or topic in _OWN_SUBJECTS:
                self._on_the_command_line[topic] = directive
            else:
                self._in_the_script.append(directive)

    def parameters(self, level: Any) -> dict[str, Any]:
        """Return the options of `sbatch` for a run at the fidelity `level`. An error names any option at fault."""
        given = self._given(level)
        taken = {subject(name) for name, value in given.items() if value is not None}
        directed = dict(directive for topic, directive in self._on_the_command_line.items() if topic not in taken)
        chosen = given | directed
        defaults = {
            "time": int(_AN_HOUR),
            "no-requeue": not chosen.get("requeue"),  # Slurm would start it again in its used folder.
        }
        if not chosen.get("cpus-per-gpu"):
            defaults["cpus-per-task"] = int(_ONE_CORE)
        has_tasks = _at_level("tasks", self._options["tasks"], level) is not None
        if not has_tasks and _PLACEMENTS.isdisjoint(directed):
            defaults["nodes"] = 1
        return {name: value for name, value in (defaults | chosen).items() if value is not None and value is not False}

    def script(self, command: Sequence[str]) -> str:
        """The batch script that runs a command after the set-up, and then records what the queue says of the job."""
        return _SCRIPT.format(
            directives="\n".join(directive.line() for directive in self._in_the_script),
            failed_setup=FAILED_SETUP,
            setup=self._setup,
            command=shlex.join(command),
            fields=shlex.quote(controller.FIELDS),
        )

    def _given(self, level: object) -> dict[str, object]:
        """The options that the caller's arguments give at this fidelity."""
        values = {name: _at_level(name.replace("_", "-"), value, level) for name, value in self._options.items()}
        cores, memory, minutes, tasks = (values.pop(name) for name in ("cores", "memory", "time", "tasks"))
        if any(re.search(r"[\r\n]", str(value)) for value in values.values()):
            raise ValueError("An option of sbatch cannot hold a line break.")
        given: dict[str, object] = {}
        if not isinstance(cores, _Default):
            given["cpus-per-task"] = whole(cores, "cores", 1)
        if not isinstance(minutes, _Default):
            given["time"] = _minutes(minutes)
        if memory:
            given["mem"] = _memory(memory)
        if tasks is not None:
            given["ntasks"] = whole(tasks, "tasks", 1)
        return given | {_option(name): value for name, value in values.items()}


class Queue:
    """A `Launcher` on Slurm, which waits out a submit limit or a controller that is down.

    Args:
        fidelity: The name of the parameter that a job's resources depend on, if there is one.
    """

    def __init__(self, slurm: Slurm, fidelity: str | None) -> None:
        require_posix("Slurm")
        if shutil.which("sbatch") is None:
            raise StudyError("sbatch was not found, so runs cannot be submitted to Slurm from this machine.")
        self._slurm = slurm
        self._fidelity = fidelity
        self._turn = threading.Lock()  # One run waits out a refusal, and the others wait behind it.

    def launch(self, folder: Path, order: Order, command: Sequence[str], pause: Callable[[float], None]) -> None:
        options = self._slurm.parameters(order.params.get(self._fidelity or ""))
        files = folder / FILES
        files.mkdir()
        (files / "job.sh").write_text(self._slurm.script(command), encoding="utf-8")
        log = str(files / "job.out").replace("%", "%%")
        options |= {"job-name": jobs.job_name(folder), "output": log, "open-mode": _LOG_MODE}
        arguments = [f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items()]
        ticket = Ticket(None, offered_to(options), 60 * options["time"] or math.inf)
        write_note(files / TICKET, ticket)
        with self._turn:
            pause(0)
            id_, cluster = _submitted(folder, order, [*arguments, str(files / "job.sh")], pause)
        write_note(files / TICKET, ticket._replace(id=id_, cluster=cluster))


def _submitted(
    folder: Path, order: Order, arguments: list[str], pause: Callable[[float], None]
) -> tuple[str, str | None]:
    """The id and the cluster of a job, once `sbatch` has taken it."""
    wait, tries, is_shown = 0.0, 0, False
    while True:
        try:
            # A submission whose answer was lost may have been taken all the same.
            if wait and (found := _found(folder, must_know=is_shown)) is not None:
                return found
            return controller.submit(arguments)
        except Refusal as refusal:
            if not passes(str(refusal)):
                if (tries := tries + 1) == _TRIES:
                    message = f"Trial {order.id} could not be submitted, so it stays pending: {refusal}"
                    raise StudyError(message) from None
            elif not is_shown:
                is_shown = True
                controller.warn(f"Slurm takes no job for now, so mfbo waits and tries again. {refusal}")
        pause(wait := controller.longer(wait))


def _found(folder: Path, must_know: bool) -> tuple[str, str | None] | None:
    try:
        found = jobs.find(folder)
    except Refusal:
        if must_know:
            raise
        return None
    return found and (found[0].id, found[1])


def _option(keyword: str) -> str:
    """The option of `sbatch` that a keyword gives."""
    return _OPTION_OF.get(keyword) or full_name(keyword.replace("_", "-"))


def _is_given(value: object) -> bool:
    return value is not None and not isinstance(value, _Default)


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
        f"Slurm's {name} has no entry for the fidelity {level!r}. It needs one for each, and has {list(value)}."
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
