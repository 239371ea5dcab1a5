"""A simulator that is another program."""

import json
import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo.checks import positive
from mfbo.runners import supervisor
from mfbo.runners.alarms import warn_of_alarm
from mfbo.runners.folders import latest_folder
from mfbo.runners.outcome import Order, Outcome, checked, failure
from mfbo.runners.results import Reader, last_lines
from mfbo.runners.templates import Templates
from mfbo.store.trial import Sizes
from mfbo.tables.text import folded

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_OWN = ("id", "study", "params", "python", "earlier")
_LAST_LINES = 50  # Of a log that does not hold the result, which are searched for an error message.


class Program:
    """A `Task` that calls a command, without a shell. The options are the `[simulator]` section's.

    Args:
        names: The parameters that it must be given.
        others: A pool's other columns. Any of them names a row, so it can stand in for all the inputs.
        inputs: Those of `names` that are inputs.
        jobs_folder: The `folder` of the `[slurm]` section.

    Attributes:
        root: Where the runs' folders go.
        former_roots: Where else runs under way may have theirs.
    """

    def __init__(
        self,
        toml: Path,
        names: Sequence[str],
        sizes: Sizes,
        options: dict[str, Any],
        others: Sequence[str] = (),
        inputs: Sequence[str] = (),
        jobs_folder: str | None = None,
    ) -> None:
        self._home, command = toml.parent.resolve(), options.get("command")
        if not isinstance(command, list) or not command:
            raise ValueError(f'{toml} needs a [simulator] section with command = ["program", "{{{names[0]}}}", ...].')
        roots = runs_folders(toml, options, jobs_folder)
        self.root = roots[0]
        self.former_roots: Sequence[Path] = roots[1:]
        entries = options.get("templates", [])
        if any(
            self.root.is_relative_to((self._home / str(entry)).resolve())
            for entry in (entries if isinstance(entries, list) else [entries])
        ):
            raise ValueError(f"templates cannot hold the folder of the runs, {self.root}.")
        self._templates = Templates(self._home, entries, [*names, *inputs, *others, *_OWN], options.get("file"))
        self._command = [self._located(str(word)) if i < 2 else str(word) for i, word in enumerate(command)]
        first = self._templates.source_of(self._command[0]) or self._filled(
            self._command[0], self._values(Path(), Order(0, {}, ""))
        )
        if shutil.which(str(first)) is None:
            raise ValueError(f"The simulator {command[0]!r} was not found, or is not executable.")
        used = {folded(name) for word in self._command for name in _PLACEHOLDER.findall(word)} | self._templates.used
        needed = [name for name in names if name not in inputs] if used & set(map(folded, others)) else names
        if "params" not in used and (unused := [name for name in needed if folded(name) not in used]):
            raise ValueError(
                f"The command never gets {{{unused[0]}}}. Add it, or put {{{{{unused[0]}}}}} in a template, or "
                f"add {{params}}, a JSON file of them all."
            )
        self._timeout = positive(options["timeout"], "timeout") if "timeout" in options else None
        self._file: str = options.get("file", "stdout.log")
        self._sizes = sizes
        self._reader = Reader(sizes, options.get("pattern"), [*names, *inputs, *others])

    def check(self, params: Mapping[str, Any]) -> None:
        """Raise an error if the templates' formats cannot show these parameters."""
        self._templates.check(self._values(self.root, Order(0, dict(params), "")))

    def check_rounding(self, name: str, samples: Sequence[tuple[float, float]]) -> None:
        """Raise an error if a template rounds a parameter away. Each sample is a value and its scale."""
        self._templates.check_rounding(name, samples)

    def shares_its_file(self) -> bool:
        """Whether the result's file is outside the run's folder, so that all runs write the same one."""
        return Path(self._file).is_absolute() or Path(os.path.normpath(self._file)).parts[:1] == ("..",)

    def prepare(self, folder: Path, order: Order) -> dict[str, Any]:
        values = self._values(folder, order)
        (folder / "params.json").write_text(json.dumps(order.params, indent=1))
        self._templates.write(folder, values)
        return {"command": [self._filled(word, values) for word in self._command], "timeout": self._timeout}

    def command(self, folder: Path) -> list[str]:
        return [sys.executable, "-I", "-S", supervisor.__file__, str(folder)]

    def outcome(self, folder: Path, ending: Any) -> Outcome:
        try:
            if "error" in ending:
                raise ValueError(ending["error"])
            if ending["code"]:
                ends = [line for name in ("stderr.log", "stdout.log") for line in last_lines(folder / name, 3)]
                raise ValueError(f"It ended with exit code {ending['code']}{': ' * bool(ends)}{' | '.join(ends)}")
            if self.shares_its_file() and _modified(folder / self._file) < _modified(folder / supervisor.STARTED):
                raise ValueError(f"It did not write {self._file}, which is older than the run")
            outcome = checked(self._sizes, *self._reader.read(folder / self._file), is_final=True)
        except (ValueError, TypeError, OSError) as error:
            outcome = failure(str(error))
        if outcome.reason is not None:
            outcome = outcome._replace(reason=f"{outcome.reason.rstrip('.')}. See {folder}")
        for log in (folder / name for name in ("stderr.log", "stdout.log") if name != self._file and outcome.values):
            warn_of_alarm(last_lines(log, _LAST_LINES) if log.exists() else (), log)
        return outcome._replace(seconds=ending["seconds"])

    def _located(self, word: str) -> str:
        """The program or its script may be named from the study's folder, unless it is a template."""
        if self._templates.source_of(word) is not None:
            return word if "/" in word or not os.access(self._templates.source_of(word) or "", os.X_OK) else f"./{word}"
        return str(self._home / word) if os.path.isfile(self._home / word) else word

    def _values(self, folder: Path, order: Order) -> dict[str, Any]:
        resumed = order.resumed and Order(order.resumed[0], {}, order.resumed[1])
        earlier = resumed and latest_folder([self.root, *self.former_roots], resumed)
        values = (order.id, str(self._home), str(folder / "params.json"), sys.executable, str(earlier or ""))
        own = dict(zip(_OWN, values, strict=True))
        return own | {folded(name): value for name, value in order.params.items()}

    def _filled(self, word: str, values: Mapping[str, Any]) -> str:
        return _PLACEHOLDER.sub(lambda match: str(values.get(folded(match[1]), match[0])), word)


def _modified(path: Path) -> int:
    return path.stat().st_mtime_ns


def runs_folders(toml: Path, options: Mapping[str, Any], jobs_folder: str | None) -> list[Path]:
    """Where new runs' folders go, and then where they went before `[slurm]` had a folder."""
    home = toml.parent.resolve()
    own = home / options.get("folder", f"{toml.stem}-runs")
    return [own] if jobs_folder is None else [home / Path(jobs_folder).expanduser(), own]
