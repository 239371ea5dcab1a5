"""Keeping NumPy's threads out of the way of torch's."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import numpy as np
import scipy.linalg  # noqa: F401  Its library must be loaded before the libraries are looked for.
from threadpoolctl import ThreadpoolController


class _OneThread:
    """The limit is the whole process's, so it holds from the first block that begins until the last one ends."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._limit.enter_context(_own_blas().limit(limits=1))
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._limit.close()


_ONE_THREAD = _OneThread()


@contextlib.contextmanager
def array_work() -> Iterator[None]:
    """Within it, NumPy is silent about NaN and infinities, as torch is, and its matrix products take one thread.

    Its threads spin for a while after each product. With many cores, torch's next operators then wait for
    milliseconds each.
    """
    with _ONE_THREAD, np.errstate(all="ignore"):
        yield


@functools.cache
def _own_blas() -> ThreadpoolController:
    """The libraries that come with NumPy and SciPy. One that they share with torch is left alone."""
    found = ThreadpoolController().select(user_api="blas")
    paths = [library["filepath"] for library in found.info()]
    return found.select(filepath=[path for path in paths if "numpy" in path or "scipy" in path])
