"""A simulator that is another program."""

import contextlib
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfbo.checks import positive
from mfbo.runners.outcome import RunFailed
from mfbo.runners.results import Reader, last_lines
from mfbo.store.trial import Sizes
from mfbo.tables.text import folded

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


class Program:
    """Calls a command, without a shell, in a new folder for each run. The options are the `[simulator]` section's."""

    def __init__(self, toml: Path, names: Sequence[str], sizes: Sizes, options: dict[str, Any]) -> None:
        self._home, command = toml.parent.resolve(), options.get("command")
        if not isinstance(command, list) or not command:
            raise ValueError(f'{toml} needs a [simulator] section with command = ["program", "{{{names[0]}}}", ...].')
        self._command = [str(word) for word in command]
        # The program, or the script that it is given, may be named from the study's folder.
        for i, word in enumerate(self._command[:2]):
            if os.path.isfile(self._home / word):
                self._command[i] = str(self._home / word)
        if shutil.which(self._command[0].replace("{study}", str(self._home))) is None:
            raise ValueError(f"The simulator {command[0]!r} was not found, or is not executable.")
        used = {folded(name) for word in self._command for name in _PLACEHOLDER.findall(word)}
        if "params" not in used and (unused := [name for name in names if folded(name) not in used]):
            raise ValueError(f"The command never gets {{{unused[0]}}}. Add it, or {{params}}, a JSON file of them all.")
        self._folder = self._home / options.get("folder", f"{toml.stem}-runs")
        self._timeout = positive(options["timeout"], "timeout") if "timeout" in options else None
        self._file: str = options.get("file", "stdout.log")
        self._reader = Reader(sizes, options.get("pattern"))
        self._running: set[subprocess.Popen[bytes]] = set()

    def __call__(self, **params: Any) -> tuple[Any, ...]:
        return self.run_trial(0, params)

    def stop(self) -> None:
        """Kill the runs under way."""
        for process in list(self._running):
            _kill(process)

    def run_trial(self, trial_id: int, params: dict[str, Any]) -> tuple[Any, ...]:
        """Make one run, in a folder named after its trial."""
        folder = self._new_folder(trial_id)
        (folder / "params.json").write_text(json.dumps(params, indent=1))
        known = {"id": trial_id, "study": self._home, "params": folder / "params.json"}
        known |= {folded(name): value for name, value in params.items()}
        command = [_PLACEHOLDER.sub(lambda m: str(known.get(folded(m[1]), m[0])), word) for word in self._command]
        with (folder / "stdout.log").open("wb") as out, (folder / "stderr.log").open("wb") as err:
            # In a process group of its own, Ctrl-C does not make it fail, and all its children can be killed.
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )
        self._running.add(process)
        try:
            if code := process.wait(self._timeout):
                last = last_lines(folder / "stderr.log", 1)
                raise ValueError(f"It ended with exit code {code}{''.join(f': {line[:300]}' for line in last)}")
            return self._reader.read(folder / self._file)
        except subprocess.TimeoutExpired:
            _kill(process)
            raise RunFailed(f"Timed out after {self._timeout:g} s. See {folder}") from None
        except (ValueError, OSError) as error:
            raise RunFailed(f"{error}. See {folder}") from None
        finally:
            self._running.discard(process)

    def _new_folder(self, trial_id: int) -> Path:
        """A run that is made again gets a new folder, since the first try may still be writing to its own."""
        names = (f"{trial_id:06d}" + (f"-{attempt}" if attempt > 1 else "") for attempt in itertools.count(1))
        folder = next(self._folder / name for name in names if not (self._folder / name).exists())
        folder.mkdir(parents=True)
        return folder


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
