"""What has become of a run's Slurm job."""

import contextlib
import functools
import hashlib
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from mfbo.errors import StudyError
from mfbo.runners import controller
from mfbo.runners.controller import Job, Listing, Poller, Refusal
from mfbo.runners.folders import Verdict, has_note
from mfbo.runners.supervisor import ENDED, ORDER, STARTED, STOPPED
from mfbo.runners.traces import (
    CANCELLED,
    FILES,
    OUT_OF_MEMORY,
    Ticket,
    log_of,
    shows_an_end,
    submitter,
    ticket_of,
)

_CUT_SHORT = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "PREEMPTED", "REVOKED")
_FAULTS = {"TIMEOUT": "Its job reached its time limit", OUT_OF_MEMORY: "Its job ran out of memory"}
_ENDED = ("COMPLETED", "FAILED", *_CUT_SHORT, *_FAULTS)
_HIDDEN = "HIDDEN"  # In place of the state of another user's job, on a cluster that does not show it.
_ORDINARY_REASONS = ("None", "Priority", "Resources", "BeginTime", "Dependency", "Prolog")
_ORDINARY_WAIT = 60.0  # Seconds in the queue, after which an ordinary reason is shown too.

_Lister = Callable[[str | None, int], list[Job]]
_HidesJobs = Callable[[str | None], bool]


def job_name(folder: Path) -> str:
    return f"mfbo-{folder.name}-{hashlib.sha256((folder / ORDER).read_bytes()).hexdigest()[:10]}"


def is_job(folder: Path) -> bool:
    return (folder / FILES).is_dir()


def find(folder: Path, listed: _Lister = controller.listed) -> tuple[Job, str | None] | None:
    """A folder's job and its cluster, if the queue lists it now. Raises `Refusal` if there is no answer."""
    ticket = ticket_of(folder)
    for cluster in _clusters(ticket):
        if (job := _among(listed(cluster, submitter(folder)), folder, ticket)) is not None:
            return job, cluster
    return None


def described(folders: Sequence[Path]) -> list[str]:
    """A line on each folder's job that the queue lists or that may be alive, with the reason why it is pending."""
    listed, hides_jobs = functools.cache(controller.listed), functools.cache(controller.hides_jobs)
    lines = []
    try:
        for folder in folders:
            if (found := _sought(folder, listed, hides_jobs)) is not None:
                lines.append(_description(folder, found[0]))
    except Refusal as refusal:
        lines.append(f"Slurm does not answer. {refusal}")
    return lines


def _description(folder: Path, job: Job) -> str:
    subject = f"{f'Job {job.id}' if job.id else 'A job'}, of trial {_trial(folder)},"
    if job.state == _HIDDEN:
        return f"{subject} is hidden by the cluster, since {_submitters_name(folder)} submitted it."
    reason = "" if job.reason == "None" else f" ({job.reason})"
    return f"{subject} is {job.state.lower()}{reason}."


def stop(folder: Path) -> bool:
    """Cancel a folder's job, and return whether it had one under way."""
    try:
        found = _sought(folder, functools.cache(controller.listed), controller.hides_jobs)
        if found is None or found[0].state in _ENDED:
            return False
        job, cluster = found
        if job.state == _HIDDEN:  # Its id may be another job's by now.
            raise Refusal("The cluster hides other users' jobs.")
        controller.cancel(job.id, cluster)
    except Refusal as refusal:
        advice = f" It was submitted by {_submitters_name(folder)}, who can stop it." if _is_foreign(folder) else ""
        raise StudyError(f"Its job may still be running. {str(refusal).rstrip('.')}.{advice}") from None
    with contextlib.suppress(OSError):  # An operator may cancel a job in whose folder they cannot write.
        (folder / FILES / CANCELLED).touch()
    return True


class Jobs:
    """Follows the jobs of any number of runs, with one look at the queue for all that one user submitted."""

    def __init__(self) -> None:
        self._pollers: dict[tuple[str | None, int], Poller] = {}
        self._first_asked: dict[Path, float] = {}
        self._first_ended: dict[Path, float] = {}
        self._last_missed: dict[Path, float] = {}
        self._reasons_shown: set[str] = set()
        self._hides_jobs = functools.cache(controller.hides_jobs)

    def verdict(self, folder: Path) -> Verdict | None:
        """How a folder's job ended, or `None` until that is known. Its exit code alone is never enough."""
        ticket, user, now = ticket_of(folder), submitter(folder), time.monotonic()
        since = self._first_asked.setdefault(folder, now)
        news = self._first_ended.setdefault(folder, now) if (folder / ENDED).exists() else since
        listings = []
        for cluster in _clusters(ticket):
            listing = self._pollers.setdefault((cluster, user), Poller(cluster, user)).listing(news)
            if listing is None or listing.moment < since:  # An older listing may not have the job yet.
                return None
            if (job := _among(listing.jobs, folder, ticket)) is None:
                listings.append(listing)
                continue
            if job.state in _ENDED:
                return judged(folder, [job.state], [job])
            if job.was_restarted and (folder / STARTED).exists():
                with contextlib.suppress(Refusal):  # If it does start again, it ends at once.
                    controller.cancel(job.id, cluster)
                return Verdict()
            self._show_reason(folder, job, now - since)
            return None
        return self._verdict_off_the_queue(folder, ticket, listings)

    def _verdict_off_the_queue(self, folder: Path, ticket: Ticket, listings: list[Listing]) -> Verdict | None:
        """The accounts are asked once for each listing that lacks the job."""
        moment = min(listing.moment for listing in listings)
        if self._last_missed.get(folder) == moment:
            return None
        states = _accounted(folder, ticket)
        others = [job for listing in listings for job in listing.jobs]
        job = _unlisted(folder, ticket, states, others, self._hides_jobs)
        if job is None:
            # The state of a step is the program's own affair, unless it ran out of memory.
            return judged(folder, states[:1] + [state for state in states if state == OUT_OF_MEMORY], [])
        if not job.id and not has_note(folder, STARTED):  # Most likely it was still waiting to be submitted.
            controller.warn(
                f"Trial {_trial(folder)} is submitted again. The cluster hides whether Slurm took the job that "
                f"{_submitters_name(folder)} was submitting for it."
            )
            return Verdict()
        if folder not in self._last_missed:
            controller.warn(_why_it_is_awaited(folder, job))
        self._last_missed[folder] = moment
        return None

    def _show_reason(self, folder: Path, job: Job, waited: float) -> None:
        is_due = job.reason not in _ORDINARY_REASONS or waited > _ORDINARY_WAIT
        if job.state == "PENDING" and is_due and job.reason not in self._reasons_shown:
            self._reasons_shown.add(job.reason)
            controller.warn(_description(folder, job))


def judged(folder: Path, states: list[str], sightings: list[Job]) -> Verdict:
    """The verdict on a job that has ended, from what Slurm still knows of it and from its log."""
    has_ending, has_started = has_note(folder, ENDED), (folder / STARTED).exists()
    logs, last_acts, words, logged = log_of(folder)
    log = " | ".join(words[-3:])
    found = {*states, *logged}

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
    return Verdict(fault=fault, seconds=min(max(end - start, 1e-3), ticket_of(folder).seconds), log=log)


def _sought(folder: Path, listed: _Lister, hides_jobs: _HidesJobs) -> tuple[Job, str | None] | None:
    """A folder's job and its cluster, if the queue lists it or it may be alive all the same."""
    if (found := find(folder, listed)) is not None:
        return found
    if shows_an_end(folder):  # The accounts need not be asked.
        return None
    ticket = ticket_of(folder)
    others = [job for cluster in _clusters(ticket) for job in listed(cluster, submitter(folder))]
    job = _unlisted(folder, ticket, _accounted(folder, ticket), others, hides_jobs)
    return None if job is None else (job, ticket.cluster)


def _unlisted(folder: Path, ticket: Ticket, states: list[str], others: list[Job], hides_jobs: _HidesJobs) -> Job | None:
    """A job that may be alive although the queue lists only `others`, by its `states` in the accounts.

    Accounts that missed a job's end call it running for ever, so its own files come before them.
    """
    is_id_reused = any(job.id == ticket.id for job in others)
    if is_id_reused or shows_an_end(folder):
        return None
    if states:
        return None if states[0] in _ENDED else Job(ticket.id or "", states[0], reason="by sacct")
    try:
        is_hidden = _is_foreign(folder) and any(map(hides_jobs, _clusters(ticket)))
    except Refusal:
        is_hidden = True  # Until the cluster says that it is not.
    return Job(ticket.id or "", _HIDDEN) if is_hidden else None


def _why_it_is_awaited(folder: Path, job: Job) -> str:
    if job.state == _HIDDEN:
        advice = f"{_submitters_name(folder)} can resume the study, or you can abandon the trial"
    else:
        advice = "stop the study, call `mfbo stop` and resume it"
    return (
        f"{_description(folder, job)} The queue does not list it, so mfbo waits for its log to show an end. "
        f"If the job is gone, {advice}."
    )


def _accounted(folder: Path, ticket: Ticket) -> list[str]:
    return controller.accounted(ticket.id, job_name(folder), ticket.cluster) if ticket.id else []


def _is_foreign(folder: Path) -> bool:
    return submitter(folder) != os.getuid()


def _submitters_name(folder: Path) -> str:
    user = submitter(folder)
    return controller.user_name(user) or f"user {user}"


def _trial(folder: Path) -> int:
    return int(folder.name.partition("-")[0])


def _among(jobs: list[Job], folder: Path, ticket: Ticket) -> Job | None:
    """A cluster uses an id again in time, so a job must also have this run's name or log."""
    name = job_name(folder)
    if ticket.id is None:
        return next((job for job in jobs if job.name == name), None)
    own = (job for job in jobs if job.name == name or f"/{folder.name}/{FILES}/" in job.log)
    return next((job for job in own if job.id == ticket.id), None)


def _clusters(ticket: Ticket) -> list[str | None]:
    return [*ticket.cluster.split(",")] if ticket.cluster else [None]
