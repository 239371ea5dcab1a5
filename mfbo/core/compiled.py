"""The core's routines in C, for NumPy's arrays."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from mfbo.core.compiler import library
from mfbo.core.portable import Portable
from mfbo.core.terms import SCALARS, Gradients, Part, Routines, Shape, Wanted
from mfbo.numerics.arrays import (
    Array,
)
from mfbo.numerics.linalg import LARGEST_NUGGET, NUGGET

_LAPACK_FROM = 192  # Rows. From about here its blocked algorithms win.
_WORK_FOR_A_THREAD = 100_000  # Matrix entries. With fewer, starting one costs more than it saves.
_HIGHEST_DEGREE = 20
_NONE = np.empty((0, 0))
_COUNT = ctypes.c_int64
_LADDER = (ctypes.c_double * 2)(NUGGET, LARGEST_NUGGET)
_own = ctypes.c_double.from_buffer  # For a fresh array, a quarter of the time of its `ctypes.data`.


@functools.cache
def cpu_routines() -> Routines:
    """The quickest that this machine has."""
    return Portable() if (found := library()) is None else Compiled(found)


class Compiled(Portable):
    """`Routines` that split a batch between as many threads as torch has."""

    def __init__(self, code: ctypes.CDLL) -> None:
        self._code = code
        numbers, counts = ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
        code.covariances.argtypes = [_COUNT] * 2 + [counts] * 2 + [numbers] * 4
        code.gradients.argtypes = [_COUNT] * 2 + [counts] * 2 + [numbers] * 7 + [_COUNT]
        code.factors.argtypes = [_COUNT] * 5 + [numbers] * 5
        code.solutions.argtypes = [_COUNT] * 7 + [numbers] * 3
        code.inverses.argtypes = [_COUNT] * 3 + [numbers] * 2
        code.envelopes.argtypes = [_COUNT] * 3 + [numbers] * 5

    def covariances(self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part = Part.WHOLE) -> Array:
        batch, size, counts = _pairs(shape, part, sizes.shape, rows.shape, columns.shape)
        out = np.empty(size)
        if out.size:
            _call(self._code.covariances, batch, out.size, *counts, *batch.memory(sizes, rows, columns), _own(out))
        return out

    def gradients(
        self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part, weights: Array, wanted: Wanted
    ) -> Gradients:
        batch, size, counts = _pairs(shape, part, sizes.shape, rows.shape, columns.shape, weights.shape)
        is_upper = part == Part.UPPER
        needs = zip(
            (sizes, rows, columns), (wanted.sizes, wanted.rows or is_upper, wanted.columns or is_upper), strict=True
        )
        by = [np.zeros(batch.shape + like.shape[-2:]) if is_needed else _NONE for like, is_needed in needs]
        if work := math.prod(size):
            given = (
                *batch.memory(sizes, rows, columns),
                _memory(weights if weights.shape == size else np.broadcast_to(weights, size)),
            )
            outs = (None if out is _NONE else _own(out) for out in by)
            _call(self._code.gradients, batch, work, *counts, *given, *outs, wanted.coordinates)
        return Gradients(by[0], _NONE, by[1] + by[2]) if is_upper else Gradients(*by)

    def factor(self, matrix: Array, noise: Array, patient: bool = True) -> tuple[Array, Array]:
        n = matrix.shape[-1]
        if not (0 < n < _LAPACK_FROM and matrix.shape[-2] == n == noise.shape[-1] and matrix.size and noise.size):
            return super().factor(matrix, noise)
        batch = _batch_of(matrix.shape[:-2], noise.shape[:-1])
        out, nuggets = np.empty((*batch.shape, n, n)), np.empty(batch.shape)
        given = batch.memory(matrix, noise[..., None, :])
        _call(self._code.factors, batch, out.size, n, *batch.entries, *given, _LADDER, _own(out), _own(nuggets))
        return out, nuggets

    def solve(self, factor: Array, sides: Array, is_back: bool = False) -> Array:
        n, m = sides.shape[-2:]
        if not (n < _LAPACK_FROM and factor.shape[-2:] == (n, n) and factor.size and sides.size):
            return super().solve(factor, sides, is_back)
        batch = _batch_of(factor.shape[:-2], sides.shape[:-2])
        out = np.empty((*batch.shape, n, m))
        given = batch.memory(factor, sides)
        _call(self._code.solutions, batch, out.size, n, m, is_back, *batch.entries, *given, _own(out))
        return out

    def inverse(self, factor: Array) -> Array:
        n = factor.shape[-1]
        if not (n < _LAPACK_FROM and factor.shape[-2] == n and factor.size):
            return super().inverse(factor)
        out = np.empty(factor.shape)
        _call(self._code.inverses, _batch_of(factor.shape[:-2]), out.size, n, _memory(factor), _own(out))
        return out

    def envelope(self, intercepts: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """`log_expected_max_gain` of two arrays of one shape, and its gradient in each."""
        if intercepts.shape != slopes.shape or slopes.size == 0:
            raise ValueError(f"Lines need intercepts and slopes of one shape; got {intercepts.shape}, {slopes.shape}.")
        outs = np.empty(slopes.shape[:-1]), np.zeros(slopes.shape), np.zeros(slopes.shape)
        arrays = (_memory(intercepts), _memory(slopes), *map(_own, outs))
        _call(self._code.envelopes, _batch_of(slopes.shape[:-1]), slopes.size, slopes.shape[-1], *arrays)
        return outs


class _Batch(NamedTuple):
    """How some arrays of matrices fill a batch. C repeats each array's entries, which serves most broadcasts."""

    shape: tuple[int, ...]
    size: int
    entries: tuple[int, ...]
    repeats: tuple[bool, ...]

    def memory(self, *arrays: Array) -> list[ctypes.c_double]:
        return [
            _memory(array if repeats else np.broadcast_to(array, self.shape + array.shape[-2:]))
            for array, repeats in zip(arrays, self.repeats, strict=False)
        ]


@functools.lru_cache(maxsize=1024)
def _batch_of(*shapes: tuple[int, ...]) -> _Batch:
    whole = np.broadcast_shapes(*shapes)
    tails = [shape[next((i for i, size in enumerate(shape) if size != 1), len(shape)) :] for shape in shapes]
    repeats = tuple(tail == whole[len(whole) - len(tail) :] for tail in tails)
    entries = tuple(math.prod(own if repeat else whole) for own, repeat in zip(shapes, repeats, strict=True))
    return _Batch(whole, math.prod(whole), entries, repeats)


@functools.lru_cache(maxsize=1024)
def _pairs(
    shape: Shape, part: Part, *shapes: tuple[int, ...]
) -> tuple[_Batch, tuple[int, ...], list[ctypes.Array[_COUNT]]]:
    """For sizes, rows and columns of these shapes: the batch, the covariances' shape, and C's `Shape` and `Counts`.

    C trusts the arrays' sizes, so they are checked here.
    """
    sizes, (m, features), (n, _) = (own[-2:] for own in shapes[:3])
    is_sound = sizes == (shape.terms, 2 * shape.width + SCALARS) and features == shapes[2][-1] == shape.features
    if not (is_sound and (part == Part.WHOLE or m == n) and 0 <= shape.degree <= _HIGHEST_DEGREE):
        raise ValueError(f"Arrays of the shapes {shapes} do not suit {shape}.")
    batch = _batch_of(*(own[:-2] for own in shapes))
    counts = [(_COUNT * len(numbers))(*numbers) for numbers in (shape, (part, *batch.entries[:3], m, n))]
    return batch, (*batch.shape, 1 if part == Part.DIAGONAL else m, n), counts


def _memory(array: Array) -> ctypes.c_double:
    """The first number of the array, or of a copy that is in one piece. It keeps the others alive."""
    flags = array.flags
    is_ready = flags.c_contiguous and flags.writeable and array.dtype == np.float64
    return _own(array if is_ready else np.array(array, np.float64, order="C"))


def _call(routine: Callable[..., int], batch: _Batch, work: int, *arguments: object) -> None:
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
