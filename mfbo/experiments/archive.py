"""A comparison's file, and the folder beside it that holds the jobs under way."""

import contextlib
import functools
import hashlib
import inspect
import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from mfbo.experiments.records import Experiment, Location, check_agreement, has_data, reading, write

Key = tuple[str, str]
"""A problem's name and a method's."""

_KIND = "comparison"
_PAUSE = 10.0  # Seconds between writes. Meanwhile a job's own file has its records.


def outline(value: object) -> object:
    """As JSON. A function has only its name, and a module has its parts, its plain attributes and its tensors."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): outline(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(outline, value))
    if isinstance(value, functools.partial):
        return outline(value.func)
    if inspect.isroutine(value):
        return value.__name__
    if not isinstance(value, torch.nn.Module):
        return type(value).__name__
    parts = [(type(part).__name__, _plain_attributes(part)) for part in value.modules()]
    # Parameters are rounded, because another processor's may differ in the last digit.
    tensors = [[f"{number:.5g}" for number in own.flatten().tolist()] for own in value.state_dict().values()]
    return f"{type(value).__name__} {hashlib.sha256(json.dumps([parts, tensors]).encode()).hexdigest()[:8]}"


def _plain_attributes(module: torch.nn.Module) -> dict[str, object]:
    public = ((name, item) for name, item in sorted(vars(module).items()) if not name.startswith("_"))
    return {name: item for name, item in public if isinstance(item, int | float | str) and name != "training"}


@dataclass
class Archive:
    """With no path it only holds them.

    Attributes:
        tasks: For each problem, what all its methods have in common.
        failures: The count by job, so that a cluster's failed job is not taken for the next one's result.
    """

    path: Path | None
    seed: int | None = None
    experiments: dict[Key, Experiment] = field(default_factory=dict)
    tasks: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: dict[str, int] = field(default_factory=dict)
    _finished: list[Path] = field(default_factory=list)
    _written: float = 0.0

    @classmethod
    def read(cls, path: Location) -> "Archive":
        with reading(path, _KIND) as data:
            experiments = {
                (str(each["problem"]), str(each["method"])): Experiment.of(each) for each in data["experiments"]
            }
            return cls(
                Path(path).resolve(), int(data["seed"]), experiments, dict(data["tasks"]), dict(data["failures"])
            )

    @classmethod
    def at(cls, path: Location | None) -> "Archive":
        """What is stored there, if anything is."""
        if path is None:
            return cls(None)
        return cls.read(path) if has_data(path) else cls(Path(path).resolve())

    @property
    def folder(self) -> Path | None:
        return self.path and self.path.with_name(f"{self.path.name}-parts")

    def admit(self, problem: str, task: dict[str, Any]) -> None:
        """Refuse a task that differs from the one for which it has repetitions."""
        if any(each.records for (name, _), each in self.experiments.items() if name == problem):
            check_agreement(self.tasks[problem], task, f"For {problem!r}, {self.path}")
        self.tasks[problem] = task

    def measure_of(self, problem: str) -> str:
        return str(self.tasks[problem]["measure"] or "error")

    def replaces(self, part: Path | None) -> None:
        """Note that it now holds the records of this job's file, and save it if that is due."""
        self._finished += [] if part is None else [part]
        if time.monotonic() - self._written > _PAUSE:
            self.save()

    def save(self) -> None:
        if self.path is None:
            return
        experiments = [
            {"problem": problem, "method": method, **experiment.as_data()}
            for (problem, method), experiment in self.experiments.items()
        ]
        data = {"seed": self.seed, "tasks": self.tasks, "failures": self.failures, "experiments": experiments}
        write(self.path, _KIND, data)
        self._written = time.monotonic()
        while self._finished:
            part = self._finished.pop()
            part.unlink(missing_ok=True)
            part.with_name(f".{part.name}.lock").unlink(missing_ok=True)

    def close(self) -> None:
        self.save()
        if self.folder is not None:
            with contextlib.suppress(OSError):  # It stays while it holds a job.
                self.folder.rmdir()
