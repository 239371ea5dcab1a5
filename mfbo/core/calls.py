"""Handing arrays to C, and splitting a batch between threads."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch

from mfbo.numerics.arrays import Array
from mfbo.numerics.linalg import LARGEST_NUGGET, NUGGET

LAPACK_FROM = 192
"""Rows. From about here its blocked algorithms win."""

LADDER = (ctypes.c_double * 2)(NUGGET, LARGEST_NUGGET)
Count = ctypes.c_int64
fresh = cast(Callable[[Array], ctypes.c_double], ctypes.c_double.from_buffer)
"""`memory_of` for an array that was just made. It takes a quarter of the time of `ctypes.data`."""

_WORK_FOR_A_THREAD = 20_000  # Covariances. With fewer, starting one costs more than it saves.


def counts_of(*numbers: int) -> ctypes.Array[Count]:
    return (Count * len(numbers))(*numbers)


class Batch(NamedTuple):
    """How some arrays of matrices fill a batch. C repeats each array's entries, which serves most broadcasts."""

    shape: tuple[int, ...]
    size: int
    entries: tuple[int, ...]
    repeats: tuple[bool, ...]

    def memory(self, *arrays: Array) -> list[ctypes.c_double]:
        return [
            memory_of(array if repeats else np.broadcast_to(array, self.shape + array.shape[-2:]))
            for array, repeats in zip(arrays, self.repeats, strict=False)
        ]


@functools.lru_cache(maxsize=1024)
def batch_of(*shapes: tuple[int, ...]) -> Batch:
    whole = np.broadcast_shapes(*shapes)
    tails = [shape[next((i for i, size in enumerate(shape) if size != 1), len(shape)) :] for shape in shapes]
    repeats = tuple(tail == whole[len(whole) - len(tail) :] for tail in tails)
    entries = tuple(math.prod(own if repeat else whole) for own, repeat in zip(shapes, repeats, strict=True))
    return Batch(whole, math.prod(whole), entries, repeats)


def memory_of(array: Array) -> ctypes.c_double:
    """The first number of the array, or of a copy that is in one piece. It keeps the others alive."""
    flags = array.flags
    is_ready = flags.c_contiguous and flags.writeable and array.dtype == np.float64
    return fresh(array if is_ready else np.array(array, np.float64, order="C"))


def call(routine: Callable[..., int], batch: Batch, work: int, *arguments: object) -> None:
    """Each entry's result is the same however the batch is split."""
    entries = batch.size
    count = 1 if work < 2 * _WORK_FOR_A_THREAD else min(torch.get_num_threads(), entries, work // _WORK_FOR_A_THREAD)
    if count == 1:
        has_failed = routine(0, entries, *arguments)
    else:
        has_failed = _in_threads(lambda i: routine(i * entries // count, (i + 1) * entries // count, *arguments), count)
    if has_failed:
        raise MemoryError("There is not enough memory for a model's matrices.")


def _in_threads(job: Callable[[int], int], count: int) -> bool:
    codes: list[int] = []
    threads = [threading.Thread(target=lambda i=i: codes.append(job(i))) for i in range(1, count)]
    for thread in threads:
        thread.start()
    try:
        codes.append(job(0))
    finally:
        # Even an interrupt must not free arrays that a thread is still writing to.
        for thread in threads:
            thread.join()
    return any(codes)
