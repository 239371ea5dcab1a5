"""What `sbatch` reads and says: its options, a set-up's `#SBATCH` lines, and its refusals."""

import math
import re
import shlex
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

RESERVED = {
    "job-name": "mfbo names each job after its run, to find it again",
    **dict.fromkeys(("output", "error"), "mfbo reads each job's log, in the run's folder, to tell how it ended"),
    **dict.fromkeys(("array", "wait", "wrap"), "mfbo submits one script for each run, and follows it in the queue"),
}
"""Why each of these cannot be given."""

SHORT_WITH_A_VALUE = {
    "A": "account",
    "a": "array",
    "B": "extra-node-info",
    "b": "begin",
    "C": "constraint",
    "c": "cpus-per-task",
    "D": "chdir",
    "d": "dependency",
    "e": "error",
    "F": "nodefile",
    "G": "gpus",
    "i": "input",
    "J": "job-name",
    "L": "licenses",
    "M": "clusters",
    "m": "distribution",
    "N": "nodes",
    "n": "ntasks",
    "o": "output",
    "p": "partition",
    "q": "qos",
    "S": "core-spec",
    "t": "time",
    "w": "nodelist",
    "x": "exclude",
}
SHORT_FLAGS = {
    "H": "hold",
    "h": "help",
    "k": "no-kill",
    "O": "overcommit",
    "Q": "quiet",
    "s": "oversubscribe",
    "V": "version",
    "v": "verbose",
    "W": "wait",
}
_ONLY_LONG = """
    acctg-freq batch bb bbf cluster-constraint comment container container-id contiguous cores-per-socket cpu-freq
    cpus-per-gpu deadline delay-boot exclusive export export-file extra get-user-env gid gpu-bind gpu-freq gpus-per-node
    gpus-per-socket gpus-per-task gres gres-flags hint ignore-pbs kill-on-invalid-dep mail-type mail-user mcs-label mem
    mem-bind mem-per-cpu mem-per-gpu mincpus network nice no-requeue ntasks-per-core ntasks-per-gpu ntasks-per-node
    ntasks-per-socket open-mode parsable power prefer priority profile propagate reboot requeue reservation signal
    sockets-per-node spread-job switches test-only thread-spec threads-per-core time-min tmp uid usage use-min-nodes
    wait-all-nodes wckey wrap
"""
_NAMES = {*SHORT_WITH_A_VALUE.values(), *SHORT_FLAGS.values(), *_ONLY_LONG.split()}
_ALIASES = {"cluster": "clusters", "tasks-per-node": "ntasks-per-node"}
_RIVALS = {"mem-per-cpu": "mem", "mem-per-gpu": "mem", "cpus-per-gpu": "cpus-per-task", "no-requeue": "requeue"}

_LINE = re.compile(r"^[ \t]*#SBATCH(?=[ \t-])(.*)", re.MULTILINE)
_OPTION = re.compile(r"--?[A-Za-z]")
_SEPARATORS = ("hetjob", "packjob", ":")
_NEED_A_VALUE = {*SHORT_WITH_A_VALUE.values(), "mem", "mem-per-cpu", "mem-per-gpu", "cpus-per-gpu"}
_NO_LIMIT = ("-1", "infinite", "unlimited")
_UNITS = ("days", "hours", "minutes", "seconds")
_TIMES = (
    r"(?P<minutes>\d+)(:(?P<seconds>\d+))?",
    r"(?P<hours>\d+):(?P<minutes>\d+):(?P<seconds>\d+)",
    r"(?P<days>\d+)-(?P<hours>\d+)(:(?P<minutes>\d+)(:(?P<seconds>\d+))?)?",
)

_VERDICT = "Batch job submission failed:"

# Slurm's text for any breach of policy mentions a submit limit. The limit at fault is named before it, as an error.
_SUBMIT_LIMIT = re.compile(r"(^|error: )(QOS|Assoc)?(Max|Grp)Submit\w+")

# Each has several words, so that none can be the name of a partition or an account.
_OUT_OF_REACH = (
    "unable to contact slurm controller",
    "communication connection failure",
    "connection refused",
    "connection reset by peer",
    "connection timed out",
    "transport endpoint is not connected",
    "socket timed out",
    "timed out after",
    "zero bytes were transmitted",
    "in standby mode",
)
_BUSY = (
    "resource temporarily unavailable",
    "temporarily unable to accept job",
    "job creation temporarily disabled",
    "unable to create job record",
    "job queue full",
    "queue is full",
    "rate limit exceeded",
)


def full_name(name: str) -> str:
    """The option that a name or its abbreviation stands for. One that is unknown or ambiguous is left to `sbatch`."""
    if name in _ALIASES:
        return _ALIASES[name]
    candidates = [known for known in _NAMES if known.startswith(name)]
    return candidates[0] if len(candidates) == 1 else name


def subject(name: str) -> str:
    """What an option sets. Those that exclude each other, such as `mem` and `mem-per-cpu`, have the same subject."""
    return _RIVALS.get(name, name)


class Directive(NamedTuple):
    """One option, by its full name. A flag's value is `True`, and a time is in minutes, with 0 for no limit."""

    name: str
    value: str | int

    def line(self) -> str:
        if self.value is True:
            return f"#SBATCH --{self.name}"
        text = str(self.value)
        if re.search(r"""[\s"'#\\]""", text):
            escaped = re.sub(r'(["\\])', r"\\\1", text)
            text = f'"{escaped}"'
        return f"#SBATCH --{self.name}={text}"


def directives_in(setup: str) -> list[Directive]:
    """The options that a set-up gives, in their order. A `ValueError` quotes the line that cannot be honoured."""
    found = []
    for line in _LINE.finditer(setup):
        try:
            words = shlex.split(line[1], comments=True)
            found += [_checked(name, value) for name, value in _options(deque(words))]
        except ValueError as error:
            raise ValueError(f"Slurm's setup cannot have {line[0].strip()!r}: {error}.") from None
    return found


def _options(words: deque[str]) -> Iterator[tuple[str, str | None]]:
    if any(word.lower() in _SEPARATORS for word in words):
        raise ValueError("mfbo follows one job for each run, and a heterogeneous job is several")
    while words:
        word = words.popleft()
        if not _OPTION.match(word):
            raise ValueError(f"{word!r} is not an option of sbatch")
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            yield full_name(name), value if equals else _next_value(words)
        else:
            yield from _short_options(word[1:], words)


def _short_options(letters: str, words: deque[str]) -> Iterator[tuple[str, str | None]]:
    """Flags may be run together, and the rest of the word is the value of the first letter that takes one."""
    for end, letter in enumerate(letters, 1):
        rest = letters[end:]
        if letter in SHORT_WITH_A_VALUE:
            yield SHORT_WITH_A_VALUE[letter], rest or _next_value(words)
            return
        if letter not in SHORT_FLAGS:
            raise ValueError(f"'-{letter}' is not an option of sbatch")
        if letter == "k" and rest:  # The one flag that may have a value.
            yield SHORT_FLAGS[letter], rest
            return
        yield SHORT_FLAGS[letter], None


def _next_value(words: deque[str]) -> str | None:
    return words.popleft() if words and not _OPTION.match(words[0]) else None


def _checked(name: str, value: str | None) -> Directive:
    if name in RESERVED:
        raise ValueError(RESERVED[name])
    if name in _NEED_A_VALUE and not value:
        raise ValueError(f"--{name} needs a value")
    if value is None:
        return Directive(name, True)
    return Directive(name, _minutes(value) if name == "time" else value)


def _minutes(limit: str) -> int:
    if limit.lower() in _NO_LIMIT:
        return 0
    for form in _TIMES:
        if match := re.fullmatch(form, limit):
            parts = match.groupdict()
            days, hours, minutes, seconds = (int(parts.get(unit) or 0) for unit in _UNITS)
            return (24 * days + hours) * 60 + minutes + math.ceil(seconds / 60)
    raise ValueError(f"{limit!r} is not a time limit, such as 90, 2:00:00 or 1-12")


def passes(message: str) -> bool:
    """Whether a refusal is for a limit on submitted jobs, or comes of a controller that is busy or out of reach."""
    if _SUBMIT_LIMIT.search(message):
        return True
    verdict = message.rpartition(_VERDICT)[2].lower()  # Troubles that `sbatch` got over are printed before it.
    return any(phrase in verdict for phrase in (*_OUT_OF_REACH, *_BUSY))
