"""What a job leaves in its run's folder: its ticket and its log."""

import math
import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from mfbo.runners.controller import Job, job_of
from mfbo.runners.folders import has_note, read_note
from mfbo.runners.results import last_lines
from mfbo.runners.supervisor import ENDED, STOPPED

FILES = ".mfbo-slurm"
"""The folder, within a run's, of its job's script, log and `Ticket`."""

TICKET = "job.json"

CANCELLED = "cancelled"
"""The note, among those files, that mfbo has cancelled the job. One that was still queued leaves no other trace."""

FAILED_SETUP = "The setup failed at:"
OUT_OF_MEMORY = "OUT_OF_MEMORY"

_IN_A_LOG = {
    "TIMEOUT": r"\*\*\* JOB \d+ .* DUE TO TIME LIMIT",
    OUT_OF_MEMORY: r"error: (Detected \d+ oom.kill event|(Job \d+ e|E)xceeded (job |virtual )?memory limit)",
    "CANCELLED": r"\*\*\* JOB \d+ .* CANCELLED AT",
}
_WINDING_UP = 60.0  # Seconds from the end of a run, by which its job's log is complete.


class Ticket(NamedTuple):
    """What is known of a job from its submission. Until `sbatch` has answered there is no id, and it is found by name.

    Attributes:
        cluster: The one that took it, or until then those that it was offered to, separated by commas.
        seconds: Its time limit.
    """

    id: str | None
    cluster: str | None
    seconds: float


class Log(NamedTuple):
    """The end of a job's log.

    The queue forgets a job within minutes. So a job's last act is to print its own line of `squeue` into its log.

    Attributes:
        words: Its other lines.
        states: Those that Slurm's own messages show.
    """

    paths: list[Path]
    last_acts: list[Job]
    words: list[str]
    states: set[str]


def offered_to(options: Mapping[str, object]) -> str | None:
    """The clusters to which `sbatch` offers a job with these options, if not only to its own."""
    given = [options.get("clusters"), options.get("cluster"), *map(os.getenv, ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"))]
    return next((str(names) for names in given if names), None)


def ticket_of(folder: Path) -> Ticket:
    if (noted := read_note(folder / FILES / TICKET)) is not None:
        return Ticket(*noted)
    # Earlier releases kept no ticket, but their script is named after the job's id.
    if (script := next((folder / FILES).glob("[0-9]*_submission.sh"), None)) is None:
        return Ticket(None, None, math.inf)
    options = dict(re.findall(r"^#SBATCH --([\w-]+)=(\S+)", script.read_text(errors="replace"), re.MULTILINE))
    seconds = 60 * int(options["time"]) if options.get("time", "").isdigit() else math.inf
    return Ticket(script.name.partition("_")[0], offered_to(options), seconds)


def submitter(folder: Path) -> int:
    """The id of the user who submitted a folder's job, and so made its files."""
    ticket = folder / FILES / TICKET
    return (ticket if ticket.exists() else folder / FILES).stat().st_uid


def log_of(folder: Path) -> Log:
    paths = sorted((folder / FILES).glob("*.out"))
    lines = [line for path in paths for line in last_lines(path, 100)]
    words = [line for line in lines if job_of(line) is None]
    states = {state for state, rule in _IN_A_LOG.items() if re.search(rule, "\n".join(words))}
    # A step that `srun` started reports to the program's own log.
    errors = last_lines(folder / "stderr.log", 100) if (folder / "stderr.log").exists() else []
    if re.search(_IN_A_LOG[OUT_OF_MEMORY], "\n".join(errors)):
        states.add(OUT_OF_MEMORY)
    return Log(paths, list(filter(None, map(job_of, lines))), words, states)


def shows_an_end(folder: Path) -> bool:
    """Whether a folder's own files show that its job is over."""
    if has_note(folder, STOPPED) or has_note(folder / FILES, CANCELLED):
        return True
    log = log_of(folder)
    if log.last_acts or log.states - {OUT_OF_MEMORY}:  # A job outlives a step that runs out of memory.
        return True
    if any(line.startswith(FAILED_SETUP) for line in log.words):
        return True
    # There is no last act on a node without `squeue`.
    return has_note(folder, ENDED) and time.time() - (folder / ENDED).stat().st_mtime > _WINDING_UP
