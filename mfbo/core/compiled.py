"""The core's routines in C, for NumPy's arrays."""

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from mfbo.core.calls import LADDER, LAPACK_FROM, Batch, Count, batch_of, call, counts_of, fresh, memory_of
from mfbo.core.portable import Portable
from mfbo.core.terms import HIGHEST_DEGREE, SCALARS, Gradients, Part, Routines, Shape, Wanted
from mfbo.numerics.arrays import Array

_HERE = Path(__file__).parent
_SOURCES = ("terms.c", "algebra.c", "likelihood.c", "points.c", "envelope.c")
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
# The first that the compiler takes is used.
_PROCESSORS = (("-march=native", "-mprefer-vector-width=512"), ("-march=native",), ("-mcpu=native",), ())
_PATIENCE = 60.0  # Seconds.

_NONE = np.empty((0, 0))


@functools.cache
def library() -> ctypes.CDLL | None:
    """The routines, or `None` if there is no C compiler or MFBO_COMPILE is 0."""
    if sys.platform == "win32" or os.environ.get("MFBO_COMPILE") == "0":
        return None
    kept = _kept_file()
    if kept is not None:
        with contextlib.suppress(OSError):  # It is absent or damaged, or its file system runs no code.
            return ctypes.CDLL(str(kept))
    if not (compiler := _compiler()):
        return None
    try:
        with tempfile.TemporaryDirectory(prefix="mfbo-") as folder:
            built = _built(compiler, Path(folder, "core.so"))
            if kept is not None:
                _keep(built, kept)
                with contextlib.suppress(OSError):
                    return ctypes.CDLL(str(kept))
            return ctypes.CDLL(str(built))
    except (OSError, subprocess.SubprocessError) as error:
        message = f"mfbo could not compile its routines with {compiler[0]}, so it uses slower ones: {error}"
        warnings.warn(f"{message} Set MFBO_COMPILE=0 to stop it trying.", RuntimeWarning, stacklevel=1)
        return None


def _compiler() -> list[str]:
    # Without its developer tools, macOS has a `cc` that only offers to install them.
    if sys.platform == "darwin" and subprocess.run(["xcode-select", "-p"], capture_output=True).returncode:
        return []
    commands = (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"])
    return next((command for command in commands if command and shutil.which(command[0])), [])


def _built(compiler: list[str], target: Path) -> Path:
    sources = [str(_HERE / name) for name in _SOURCES]
    for processor in _PROCESSORS:
        command = [*compiler, *_FLAGS, *processor, *sources, "-lm", "-o", str(target)]
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=_PATIENCE)
        if done.returncode == 0:
            return target
    raise OSError(done.stderr.strip()[-300:])


def _keep(built: Path, kept: Path) -> None:
    """Another process may be loading the file, so it appears whole or not at all."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=kept.parent) as folder:
        os.replace(shutil.copy(built, folder), kept)


def _kept_file() -> Path | None:
    """Its name follows the source and the processor, since a cluster's nodes share one home. The folder is private."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mfbo")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return None
    parts = [(_HERE / name).read_text() for name in (*_SOURCES, "lanes.h", "routines.h")]
    digest = hashlib.sha256(repr([parts, _FLAGS, _processor(), platform.libc_ver()]).encode()).hexdigest()
    return folder / f"core-{digest[:20]}.so"


def _processor() -> str:
    """The instructions that this one has, or else the machine's name."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine() + platform.node()


@functools.cache
def cpu_routines() -> Routines:
    """The quickest that this machine has."""
    return Portable() if (found := library()) is None else Compiled(found)


class Compiled(Portable):
    """`Routines` that split a batch between as many threads as torch has.

    Attributes:
        code: The C functions, for `fused.py` too.
    """

    def __init__(self, code: ctypes.CDLL) -> None:
        self.code = code
        numbers, counts = ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
        code.covariances.argtypes = [Count] * 2 + [counts] * 2 + [numbers] * 4
        code.gradients.argtypes = [Count] * 2 + [counts] * 2 + [numbers] * 7 + [Count]
        code.factors.argtypes = [Count] * 5 + [numbers] * 5
        code.solutions.argtypes = [Count] * 7 + [numbers] * 3
        code.inverses.argtypes = [Count] * 3 + [numbers] * 2
        code.likelihoods.argtypes = [Count] * 2 + [counts] * 3 + [Count] + [numbers] * 4
        code.project.argtypes = [Count] * 2 + [counts] * 3 + [Count] * 3 + [numbers] * 3
        code.pull_points.argtypes = [Count] * 2 + [counts] * 3 + [Count] * 2 + [numbers] * 6
        code.envelopes.argtypes = [Count] * 3 + [numbers] * 5

    def covariances(self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part = Part.WHOLE) -> Array:
        batch, size, counts = _pairs(shape, part, sizes.shape, rows.shape, columns.shape)
        out = np.empty(size)
        if out.size:
            call(self.code.covariances, batch, out.size, *counts, *batch.memory(sizes, rows, columns), fresh(out))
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
                memory_of(weights if weights.shape == size else np.broadcast_to(weights, size)),
            )
            outs = (None if out is _NONE else fresh(out) for out in by)
            call(self.code.gradients, batch, work, *counts, *given, *outs, wanted.coordinates)
        return Gradients(by[0], _NONE, by[1] + by[2]) if is_upper else Gradients(*by)

    def factor(self, matrix: Array, noise: Array, patient: bool = True) -> tuple[Array, Array]:
        n = matrix.shape[-1]
        if not (0 < n < LAPACK_FROM and matrix.shape[-2] == n == noise.shape[-1] and matrix.size and noise.size):
            return super().factor(matrix, noise)
        batch = batch_of(matrix.shape[:-2], noise.shape[:-1])
        out, nuggets = np.empty((*batch.shape, n, n)), np.empty(batch.shape)
        given = batch.memory(matrix, noise[..., None, :])
        call(self.code.factors, batch, out.size, n, *batch.entries, *given, LADDER, fresh(out), fresh(nuggets))
        return out, nuggets

    def solve(self, factor: Array, sides: Array, is_back: bool = False) -> Array:
        n, m = sides.shape[-2:]
        if not (n < LAPACK_FROM and factor.shape[-2:] == (n, n) and factor.size and sides.size):
            return super().solve(factor, sides, is_back)
        batch = batch_of(factor.shape[:-2], sides.shape[:-2])
        out = np.empty((*batch.shape, n, m))
        given = batch.memory(factor, sides)
        call(self.code.solutions, batch, out.size, n, m, is_back, *batch.entries, *given, fresh(out))
        return out

    def inverse(self, factor: Array) -> Array:
        n = factor.shape[-1]
        if not (n < LAPACK_FROM and factor.shape[-2] == n and factor.size):
            return super().inverse(factor)
        out = np.empty(factor.shape)
        call(self.code.inverses, batch_of(factor.shape[:-2]), out.size, n, memory_of(factor), fresh(out))
        return out

    def envelope(self, intercepts: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """`log_expected_max_gain` of two arrays of one shape, and its gradient in each."""
        if intercepts.shape != slopes.shape or slopes.size == 0:
            raise ValueError(f"Lines need intercepts and slopes of one shape; got {intercepts.shape}, {slopes.shape}.")
        outs = np.empty(slopes.shape[:-1]), np.zeros(slopes.shape), np.zeros(slopes.shape)
        arrays = (memory_of(intercepts), memory_of(slopes), *map(fresh, outs))
        call(self.code.envelopes, batch_of(slopes.shape[:-1]), slopes.size, slopes.shape[-1], *arrays)
        return outs


@functools.lru_cache(maxsize=1024)
def _pairs(
    shape: Shape, part: Part, *shapes: tuple[int, ...]
) -> tuple[Batch, tuple[int, ...], list[ctypes.Array[Count]]]:
    """For sizes, rows and columns of these shapes: the batch, the covariances' shape, and C's `Shape` and `Counts`.

    C trusts the arrays' sizes, so they are checked here.
    """
    sizes, (m, features), (n, _) = (own[-2:] for own in shapes[:3])
    is_sound = sizes == (shape.terms, 2 * shape.width + SCALARS) and features == shapes[2][-1] == shape.features
    if not (is_sound and (part == Part.WHOLE or m == n) and 0 <= shape.degree <= HIGHEST_DEGREE):
        raise ValueError(f"Arrays of the shapes {shapes} do not suit {shape}.")
    batch = batch_of(*(own[:-2] for own in shapes))
    counts = [counts_of(*shape), counts_of(part, *batch.entries[:3], m, n)]
    return batch, (*batch.shape, 1 if part == Part.DIAGONAL else m, n), counts
