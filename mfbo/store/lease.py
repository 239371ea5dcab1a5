"""Whether the call of `run` that started a trial is still alive.

Each call holds a lock on a small file beside the study's. The system releases it however the
process ends, and no process id has to be trusted. SQLite does the locking, as it does for the study.
"""

import contextlib
import re
import sqlite3
import uuid
from collections.abc import Iterator
from pathlib import Path

from mfbo.errors import StorageError

_HELD: set[str] = set()


@contextlib.contextmanager
def lease(study: Path | None) -> Iterator[str]:
    """A token that `is_held` until the block ends."""
    token = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        if study is not None:
            path = _file(study, token)
            stack.callback(path.unlink, missing_ok=True)
            try:
                _lock(stack.enter_context(contextlib.closing(sqlite3.connect(path, isolation_level=None))))
            except sqlite3.Error as error:
                raise StorageError(f"Cannot make a lock file beside {study}: {error}.") from error
        _HELD.add(token)
        stack.callback(_HELD.discard, token)
        yield token


def is_held(study: Path | None, token: str) -> bool:
    """Whether a lease is held by any process. The file of one that is not is removed."""
    if token in _HELD or study is None or not re.fullmatch("[0-9a-f]{32}", token) or not _file(study, token).exists():
        return token in _HELD
    with contextlib.closing(sqlite3.connect(_file(study, token), timeout=0, isolation_level=None)) as db:
        try:
            _lock(db)
        except sqlite3.OperationalError:
            return True
    _file(study, token).unlink(missing_ok=True)
    return False


def _file(study: Path, token: str) -> Path:
    return study.with_name(f"{study.name}-run-{token}")


def _lock(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA journal_mode = OFF")
    db.execute("BEGIN EXCLUSIVE")
