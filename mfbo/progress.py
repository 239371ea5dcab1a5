"""A line that shows that long work is going on. It appears after a few seconds, in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_DELAY = 3.0  # Seconds.
_line: ContextVar[Any] = ContextVar("line", default=None)


@contextlib.contextmanager
def working(task: str | None) -> Iterator[None]:
    """Name the work within the block. With `None`, nothing within it is shown."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _line.get() is not None or not is_watched:
        yield
        return
    layout = "{desc}: {n} evaluations [{elapsed}]"
    with tqdm(desc=task, bar_format=layout, delay=_DELAY, leave=False, miniters=1, disable=task is None) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def tick() -> None:
    """Count one evaluation towards the line, if there is one."""
    if (line := _line.get()) is not None:
        line.update()
