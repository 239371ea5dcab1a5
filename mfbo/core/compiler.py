"""The C routines, compiled for this processor when they are first needed, and kept in the user's cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

_HERE = Path(__file__).parent
_SOURCES = ("terms.c", "algebra.c", "likelihood.c", "points.c", "envelope.c")
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
# The first that the compiler takes is used.
_PROCESSORS = (("-march=native", "-mprefer-vector-width=512"), ("-march=native",), ("-mcpu=native",), ())
_PATIENCE = 60.0  # Seconds.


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
