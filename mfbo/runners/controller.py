"""Slurm's commands, asked no more often than a shared controller can bear."""

import os
import re
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

if sys.platform != "win32":
    import pwd

FIELDS = "--Format=JobID:|,State:|,RestartCnt:|,PreemptTime:|,Reason:|,Name:|,STDOUT:"
"""The option that has `squeue` print a `Job`."""

_QUICKEST, _SLOWEST, _SLOWEST_IN_SILENCE = 1.0, 30.0, 300.0  # Seconds between two looks at the queue.
_PATIENCE = 60.0  # Seconds for one command.
_LINE = re.compile(r"(\d+)\|([A-Z_]+)\|(\d+)\|([^|]*)\|([^|]*)\|([^|]*)\|(.*)")

# Settings in the environment that would hide a job, or make something else of it. Other SBATCH_* are honoured.
_OF_QUERIES = re.compile(r"(SQUEUE|SCANCEL|SACCT)_.*|SLURM_(CLUSTERS|TIME_FORMAT)")
_OF_SUBMISSIONS = re.compile(r"SBATCH_(ARRAY_INX|WAIT|ERROR|REQUEUE|NO_REQUEUE)")
_OF_AN_OUTER_JOB = re.compile(r"(SLURM|SRUN)_(?!CONF|CLUSTERS$|JWT).*")


class Job(NamedTuple):
    """A line of `squeue`. A job that was pre-empted with time to spare may still have the state COMPLETED."""

    id: str
    state: str
    was_preempted: bool = False
    was_restarted: bool = False
    reason: str = ""
    name: str = ""
    log: str = ""


class Listing(NamedTuple):
    """Some users' jobs on one cluster at a moment of `time.monotonic`."""

    jobs: list[Job]
    moment: float


class Refusal(Exception):
    """One of Slurm's commands failed. The message is its own."""


def job_of(line: str) -> Job | None:
    if (match := _LINE.fullmatch(line.strip())) is None:
        return None
    id_, state, restarts, preempted, reason, name, log = match.groups()
    return Job(id_, state, any(map(str.isdigit, preempted)), int(restarts) > 0, reason, name, log)


def submit(arguments: Sequence[str]) -> tuple[str, str | None]:
    """Call `sbatch`, and return the job's id and its cluster, if it names one."""
    unwanted = [_OF_SUBMISSIONS, _OF_AN_OUTER_JOB] if "SLURM_JOB_ID" in os.environ else [_OF_SUBMISSIONS]
    answer = _call(["sbatch", "--parsable", *arguments], unwanted)
    if (match := re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE)) is None:
        raise Refusal(f"sbatch gave no job id: {answer.strip()}")
    return match[1], match[2]


def cancel(job_id: str, cluster: str | None) -> None:
    _query(["scancel", job_id], cluster)


def user_name(user: int) -> str | None:
    try:
        return pwd.getpwuid(user).pw_name
    except KeyError:
        return None


def listed(cluster: str | None, submitter: int) -> list[Job]:
    """One's own jobs and those of the user with this id, with those that have ended in the last few minutes."""
    command = ["squeue", "--noheader", "--all", "--states=all", FIELDS]
    names = [user_name(user) for user in dict.fromkeys((os.getuid(), submitter))]
    if all(names):  # `squeue` takes no user whom this machine does not know, so then it lists everyone's.
        command.append(f"--user={','.join(filter(None, names))}")
    return list(filter(None, map(job_of, _query(command, cluster).splitlines())))


def accounted(job_id: str, name: str, cluster: str | None) -> list[str]:
    """The states of a job and its steps in Slurm's accounts. There are none if a cluster keeps no accounts."""
    command = ["sacct", "--noheader", "--parsable2", "--allusers", "--format=State"]
    command += [f"--jobs={job_id}", f"--name={name}"]
    try:
        return re.findall(r"^[A-Z_]+", _query(command, cluster), re.MULTILINE)
    except Refusal:
        return []


def hides_jobs(cluster: str | None) -> bool:
    """Whether a cluster shows users only their own jobs. Raises `Refusal` if there is no answer."""
    settings = _query(["scontrol", "show", "config"], cluster)
    return re.search(r"^PrivateData\s*=.*\bjobs\b", settings, re.MULTILINE) is not None


class Poller:
    """The latest `Listing` of one cluster for one submitter, shared by all the runs that wait on it."""

    def __init__(self, cluster: str | None, submitter: int) -> None:
        self._cluster = cluster
        self._submitter = submitter
        self._lock = threading.Lock()
        self._listing: Listing | None = None
        self._looked = -float("inf")
        self._silence = 0.0

    def listing(self, news: float) -> Listing | None:
        """The last answer, if there was one. It is renewed less often the longer ago the moment `news` is."""
        with self._lock:
            now = time.monotonic()
            if now - self._looked >= (self._silence or min(_QUICKEST + (now - news) / 10, _SLOWEST)):
                try:
                    self._listing, self._silence = Listing(listed(self._cluster, self._submitter), now), 0.0
                except Refusal as refusal:
                    if not self._silence:
                        warn(f"Slurm does not answer, so its jobs are taken to be still at work. {refusal}")
                    self._silence = longer(self._silence)
                self._looked = time.monotonic()
            return self._listing


def longer(seconds: float) -> float:
    """The next wait of a back-off that starts from zero."""
    return min(max(2 * seconds, _QUICKEST), _SLOWEST_IN_SILENCE)


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _query(command: list[str], cluster: str | None) -> str:
    return _call([*command, f"--clusters={cluster}"] if cluster else command, [_OF_QUERIES])


def _call(command: list[str], unwanted: Sequence[re.Pattern[str]]) -> str:
    kept = {name: value for name, value in os.environ.items() if not any(rule.fullmatch(name) for rule in unwanted)}
    try:
        done = subprocess.run(
            command, env=kept, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        raise Refusal(f"{command[0]} timed out after {_PATIENCE:g} s.") from None
    except OSError as error:
        raise Refusal(f"{command[0]} cannot be run on this machine: {error.strerror}.") from error
    if done.returncode:
        raise Refusal(" ".join(done.stderr.split())[-500:] or f"{command[0]} ended with exit code {done.returncode}.")
    return done.stdout
