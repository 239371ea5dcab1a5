"""The folders of runs, and the notes in them."""

import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.files import replacing
from mfbo.runners.outcome import Order
from mfbo.runners.supervisor import ORDER


class Verdict(NamedTuple):
    """How a start of a run came to an end. If it is neither believed nor at fault, it was merely stopped.

    Attributes:
        is_believed: Whether nothing cut it short, so that its own note of its ending can be trusted.
        fault: Why the run has failed, whatever that note says.
        seconds: How long a run that is at fault took.
        log: The last words of its job, to show with an error.
    """

    is_believed: bool = False
    fault: str | None = None
    seconds: float | None = None
    log: str = ""


def latest_folder(roots: Sequence[Path], order: Order) -> Path | None:
    """The folder of the last start of an order, in the first root that has one."""
    for root in roots:
        existing = itertools.takewhile(Path.exists, _folders(root, order.id))
        if own := [path for path in existing if (read_note(path / ORDER) or {}).get("stamp") == order.stamp]:
            return own[-1]
    return None


def next_folder(root: Path, order: Order) -> Path:
    """A run that is made again gets a new folder, since the last start may have left files in its own."""
    return next(path for path in _folders(root, order.id) if not path.exists())


def has_note(folder: Path, name: str) -> bool:
    """Whether a file is there by now. A shared file system may show a new one only once its folder has been read."""
    return name in os.listdir(folder)


def read_note(path: Path) -> Any:
    """The JSON in a file, or `None` if there is none."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def write_note(path: Path, content: object) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content), encoding="utf-8")


def _folders(root: Path, trial_id: int) -> Iterator[Path]:
    return (root / (f"{trial_id:06d}" + (f"-{start}" if start > 1 else "")) for start in itertools.count(1))
