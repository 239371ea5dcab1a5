"""Whether a process is still at work, by a lock that it holds on a small file.

The system releases the lock however the process ends, and no process id has to be trusted. It is the kind that
belongs to an open file, since the other kind is dropped as soon as the process copies or reads that file.
"""

import contextlib
import os
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from filelock import lock_descriptor

from mfbo.errors import StorageError

_HELD: dict[str, int | None] = {}


def locked(path: Path) -> int | None:
    """A descriptor that holds the file's lock until it is closed, or `None` if another holds it."""
    descriptor, is_ours = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), False
    try:
        is_ours = lock_descriptor(descriptor, blocking=False)
    finally:
        if not is_ours:
            os.close(descriptor)
    return descriptor if is_ours else None


def is_locked(path: Path) -> bool:
    if not path.exists():
        return False
    descriptor = locked(path)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None


@contextlib.contextmanager
def lease(study: Path | None) -> Iterator[str]:
    """A token for one call of `run`, which `is_held` until the block ends."""
    token = uuid.uuid4().hex
    try:
        _HELD[token] = None if study is None else locked(_file(study, token))
    except OSError as error:
        raise StorageError(f"Cannot make a lock file beside {study}: {error}.") from error
    try:
        yield token
    finally:
        if (descriptor := _HELD.pop(token, None)) is not None and study is not None:
            os.close(descriptor)
            _file(study, token).unlink(missing_ok=True)


def is_held(study: Path | None, token: str) -> bool:
    """Whether a lease is held by any process. The file of one that is not is removed."""
    if token in _HELD or study is None or not re.fullmatch("[0-9a-f]{32}", token):
        return token in _HELD
    if is_locked(_file(study, token)):
        return True
    _file(study, token).unlink(missing_ok=True)
    return False


def _file(study: Path, token: str) -> Path:
    return study.with_name(f"{study.name}-run-{token}")


def _let_go() -> None:
    """A forked worker must not keep its parent's leases alive."""
    for descriptor in filter(None, _HELD.values()):
        os.close(descriptor)
    _HELD.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go)
