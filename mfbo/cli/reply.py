"""What a command answers, and the exit codes."""

from typing import Any, NamedTuple

STUDY_ERROR = 1
MISTAKE = 2
NOTHING_TO_ASK = 3
INTERRUPTED = 130


class Reply(NamedTuple):
    """What a command has to say, for people and for `--json`."""

    text: str
    data: Any
    code: int = 0
