"""What has become of a run's Slurm job."""

import contextlib
import functools
import hashlib
import math
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mfbo.errors import StudyError
from mfbo.runners import controller
from mfbo.runners.controller import Job, Poller, Refusal, job_of
from mfbo.runners.folders import Verdict, has_note, read_note
from mfbo.runners.results import last_lines
from mfbo.runners.supervisor import ENDED, ORDER, STARTED, STOPPED

FILES = ".mfbo-slurm"
"""The folder, within a run's, of its job's script, log and `Ticket`."""

TICKET = "job.json"

_OUT_OF_MEMORY = "OUT_OF_MEMORY"
_CUT_SHORT = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "PREEMPTED", "REVOKED")
_FAULTS = {"TIMEOUT": "Its job reached its time limit", _OUT_OF_MEMORY: "Its job ran out of memory"}
_ENDED = ("COMPLETED", "FAILED", *_CUT_SHORT, *_FAULTS)
_IN_A_LOG = {
    "TIMEOUT": r"\*\*\* JOB \d+ .* DUE TO TIME LIMIT",
    _OUT_OF_MEMORY: r"error: (Detected \d+ oom.kill event|(Job \d+ e|E)xceeded (job |virtual )?memory limit)",
    "CANCELLED": r"\*\*\* JOB \d+ .* CANCELLED AT",
}
_ORDINARY_REASONS = ("None", "Priority", "Resources", "BeginTime", "Dependency", "Prolog")
_ORDINARY_WAIT = 60.0  # Seconds in the queue, after which an ordinary reason is shown too.


class Ticket(NamedTuple):
    """What is known of a job from its submission. Until `sbatch` has answered there is no id, and it is found by name.

    Attributes:
        cluster: The one that took it, or until then those that it was offered to, separated by commas.
        seconds: Its time limit.
    """

    id: str | None
    cluster: str | None
    seconds: float


def job_name(folder: Path) -> str:
    return f"mfbo-{folder.name}-{hashlib.sha256((folder / ORDER).read_bytes()).hexdigest()[:10]}"


def offered_to(options: Mapping[str, object]) -> str | None:
    """The clusters to which `sbatch` offers a job with these options, if not only to its own."""
    given = [options.get("clusters"), options.get("cluster"), *map(os.getenv, ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"))]
    return next((str(names) for names in given if names), None)


def is_job(folder: Path) -> bool:
    return (folder / FILES).is_dir()


def find(folder: Path, listed: Callable[[str | None], list[Job]] = controller.listed) -> tuple[Job, str | None] | None:
    """A folder's job and its cluster, if the queue lists it now. Raises `Refusal` if there is no answer."""
    ticket = _ticket(folder)
    for cluster in _clusters(ticket):
        if (job := _among(listed(cluster), folder, ticket)) is not None:
            return job, cluster
    return None


def described(folders: Sequence[Path]) -> list[str]:
    """A line on each folder's job that the queue lists, with the reason why it is pending."""
    listed, lines = functools.cache(controller.listed), []
    try:
        for folder in folders:
            if (found := find(folder, listed)) is not None:
                lines.append(_description(folder, found[0]))
    except Refusal as refusal:
        lines.append(f"Slurm does not answer. {refusal}")
    return lines


def _description(folder: Path, job: Job) -> str:
    reason = "" if job.reason == "None" else f" ({job.reason})"
    return f"Job {job.id}, of trial {int(folder.name.partition('-')[0])}, is {job.state.lower()}{reason}."


def stop(folder: Path) -> bool:
    """Cancel a folder's job, and return whether it had one under way."""
    try:
        if (found := find(folder)) is None or found[0].state in _ENDED:
            return False
        controller.cancel(found[0].id, found[1])
    except Refusal as refusal:
        raise StudyError(f"Its job may still be running. {refusal}") from None
    return True


class Jobs:
    """Follows the jobs of any number of runs, with one look at the queue for them all."""

    def __init__(self) -> None:
        self._pollers: dict[str | None, Poller] = {}
        self._first_asked: dict[Path, float] = {}
        self._first_ended: dict[Path, float] = {}
        self._reasons_shown: set[str] = set()

    def verdict(self, folder: Path) -> Verdict | None:
        """How a folder's job ended, or `None` until that is known. Its exit code alone is never enough."""
        ticket, now = _ticket(folder), time.monotonic()
        since = self._first_asked.setdefault(folder, now)
        news = self._first_ended.setdefault(folder, now) if (folder / ENDED).exists() else since
        for cluster in _clusters(ticket):
            listing = self._pollers.setdefault(cluster, Poller(cluster)).listing(news)
            if listing is None or listing.moment < since:  # An older listing may not have the job yet.
                return None
            if (job := _among(listing.jobs, folder, ticket)) is None:
                continue
            if job.state in _ENDED:
                return judged(folder, [job.state], [job])
            if job.was_restarted and (folder / STARTED).exists():
                with contextlib.suppress(Refusal):  # If it does start again, it ends at once.
                    controller.cancel(job.id, cluster)
                return Verdict()
            self._show_reason(folder, job, now - since)
            return None
        states = controller.accounted(ticket.id, job_name(folder), ticket.cluster) if ticket.id else []
        # The state of a step is the program's own affair, unless it ran out of memory.
        return judged(folder, states[:1] + [state for state in states if state == _OUT_OF_MEMORY], [])

    def _show_reason(self, folder: Path, job: Job, waited: float) -> None:
        is_due = job.reason not in _ORDINARY_REASONS or waited > _ORDINARY_WAIT
        if job.state == "PENDING" and is_due and job.reason not in self._reasons_shown:
            self._reasons_shown.add(job.reason)
            controller.warn(_description(folder, job))


def judged(folder: Path, states: list[str], sightings: list[Job]) -> Verdict:
    """The verdict on a job that has ended, from what Slurm still knows of it and from its log.

    The queue forgets a job within minutes. So a job's last act is to print its own line of `squeue` into its log.
    """
    has_ending, has_started = has_note(folder, ENDED), (folder / STARTED).exists()
    logs = sorted((folder / FILES).glob("*.out"))
    lines = [line for path in logs for line in last_lines(path, 100)]
    last_acts = list(filter(None, map(job_of, lines)))
    words = [line for line in lines if job_of(line) is None]
    log = " | ".join(words[-3:])
    found = {*states, *(state for state, rule in _IN_A_LOG.items() if re.search(rule, "\n".join(words)))}
    # A step that `srun` started reports to the program's own log.
    errors = last_lines(folder / "stderr.log", 100) if (folder / "stderr.log").exists() else []
    if re.search(_IN_A_LOG[_OUT_OF_MEMORY], "\n".join(errors)):
        found.add(_OUT_OF_MEMORY)

    # A grace time runs out as a time limit does, so pre-emption is looked for first.
    if "PREEMPTED" in found or any(job.was_preempted or job.was_restarted for job in [*sightings, *last_acts]):
        return Verdict(log=log)
    fault = next((text for state, text in _FAULTS.items() if state in found), None)
    if fault is None:
        if found & set(_CUT_SHORT) or any(job.state != "RUNNING" for job in last_acts) or (folder / STOPPED).exists():
            return Verdict(log=log)
        if has_ending or not has_started or not ("FAILED" in found or last_acts):
            return Verdict(is_believed=has_ending, log=log)
        fault = "Its job died"
    start = (folder / (STARTED if has_started else ORDER)).stat().st_mtime
    end = max((path.stat().st_mtime for path in logs), default=time.time())
    return Verdict(fault=fault, seconds=min(max(end - start, 1e-3), _ticket(folder).seconds), log=log)


def _among(jobs: list[Job], folder: Path, ticket: Ticket) -> Job | None:
    """A cluster uses an id again in time, so a job must also have this run's name or log."""
    name = job_name(folder)
    if ticket.id is None:
        return next((job for job in jobs if job.name == name), None)
    own = (job for job in jobs if job.name == name or f"/{folder.name}/{FILES}/" in job.log)
    return next((job for job in own if job.id == ticket.id), None)


def _clusters(ticket: Ticket) -> list[str | None]:
    return [*ticket.cluster.split(",")] if ticket.cluster else [None]


def _ticket(folder: Path) -> Ticket:
    if (noted := read_note(folder / FILES / TICKET)) is not None:
        return Ticket(*noted)
    # Earlier releases kept no ticket, but their script is named after the job's id.
    if (script := next((folder / FILES).glob("[0-9]*_submission.sh"), None)) is None:
        return Ticket(None, None, math.inf)
    options = dict(re.findall(r"^#SBATCH --([\w-]+)=(\S+)", script.read_text(errors="replace"), re.MULTILINE))
    seconds = 60 * int(options["time"]) if options.get("time", "").isdigit() else math.inf
    return Ticket(script.name.partition("_")[0], offered_to(options), seconds)
