"""Repetitions as plain data, and the JSON files that hold them."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from mfbo.errors import StorageError, StudyError
from mfbo.files import replacing
from mfbo.store.definition import differences

VERSION = 1
UNNAMED = ""
"""The name of the only measure of error."""

Location = str | os.PathLike[str]
_NUMBERS = ("points", "X", "y", "costs", "measured_at")


@dataclass
class Record:
    """All that there is to know of one repetition.

    Attributes:
        points, X: Its runs in the model's coordinates, and in the user's units.
        y, costs: What each gave and cost.
        measured_at, errors: What it had spent each time that its errors were measured, and those by name.
        memory: As a study stores it. It is emptied once the repetition has ended.
        slopes: With gradients, each run's by output and input, in the user's units.
    """

    id: int
    seed: int
    points: list[list[float]] = field(default_factory=list)
    X: list[list[float]] = field(default_factory=list)
    y: list[Any] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    measured_at: list[float] = field(default_factory=list)
    errors: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0
    has_ended: bool = False
    memory: dict[str, object] = field(default_factory=dict)
    slopes: list[list[list[float]]] = field(default_factory=list)

    def as_data(self) -> dict[str, object]:
        data = vars(self) | {name: _spelt(getattr(self, name)) for name in ("y", "errors", "slopes")}
        return {name: value for name, value in data.items() if value or name != "slopes"}

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "Record":
        numbers = {name: _numbers(data[name]) for name in (*_NUMBERS, "errors")}
        return cls(**{**data, **numbers, "slopes": _numbers(data.get("slopes", []))})


class Experiment(NamedTuple):
    """What repetitions must have in common to be of one experiment, and those repetitions by id."""

    definition: dict[str, Any]
    records: dict[int, Record]

    def as_data(self) -> dict[str, object]:
        return {"definition": self.definition, "repetitions": [each.as_data() for each in self.records.values()]}

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "Experiment":
        return cls(dict(data["definition"]), {each.id: each for each in map(Record.of, data["repetitions"])})

    def check(self, definition: dict[str, Any], path: Location) -> None:
        """Refuse another definition than its own."""
        check_agreement(self.definition, definition, path)


def check_agreement(stored: object, given: object, path: Location) -> None:
    given = json.loads(json.dumps(given))
    if lines := list(differences(_filled(stored, given), _filled(given, stored))):
        raise StudyError(
            "\n".join([f"{path} holds a different experiment. Use another path, or make these agree:", *lines])
        )


def _filled(definition: object, other: object) -> object:
    """With `None` for each argument that only the other has. A file from before an argument existed lacks it."""
    if isinstance(definition, list) and isinstance(other, list) and len(definition) == len(other):
        return list(map(_filled, definition, other))
    if not (isinstance(definition, dict) and isinstance(other, dict)):
        return definition
    return {name: _filled(definition.get(name), other.get(name)) for name in definition | other}


def read_experiment(path: Location) -> Experiment:
    with reading(path, "experiment") as data:
        return Experiment.of(data)


def merged(experiments: Sequence[tuple[Location, Experiment]]) -> list[Record]:
    """The finished repetitions of several parts of one experiment, in the order of their ids."""
    if not experiments:
        raise ValueError("Give the path of at least one file.")
    records: dict[int, Record] = {}
    for path, experiment in experiments:
        experiment.check(experiments[0][1].definition, path)
        records |= {id_: record for id_, record in experiment.records.items() if record.has_ended}
    if not records:
        raise StudyError(f"No repetition in {experiments[0][0]} has finished. Make the same call again to resume it.")
    return [records[id_] for id_ in sorted(records)]


@contextlib.contextmanager
def reading(path: Location, kind: str) -> Iterator[dict[str, Any]]:
    """The data in a file of this kind. A fault in them, found within the block too, is named as the file's."""
    try:
        data = json.loads(Path(path).read_bytes())
        if data["format"] != f"mfbo {kind}":
            raise StorageError(f"{path} holds an {data['format']}, and not an mfbo {kind}.")
        if data["version"] > VERSION:
            raise StorageError(
                f"{path} has version {data['version']}, and this mfbo reads up to {VERSION}. Upgrade it."
            )
        yield data
    except OSError as error:
        raise StorageError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise StorageError(f"{path} is not a file of an mfbo {kind}, or is damaged. It is left as it is.") from None


def write(path: Location, kind: str, data: Mapping[str, object]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps({"format": f"mfbo {kind}", "version": VERSION, **data}), encoding="utf-8")


def has_data(path: Location | None) -> bool:
    """An empty file, as `mkstemp` leaves it, is as good as none."""
    return path is not None and Path(path).exists() and (Path(path).is_dir() or Path(path).stat().st_size > 0)


@contextlib.contextmanager
def sole_use(path: Location | None, waits: bool = False) -> Iterator[None]:
    """Two calls that wrote to one file would each lose the other's repetitions."""
    if path is None:
        yield
        return
    lock = FileLock(Path(path).with_name(f".{Path(path).name}.lock"), timeout=-1 if waits else 0)
    try:
        lock.acquire()
    except Timeout:
        raise StudyError(
            f"Another call is writing to {path}. Give each its own file, and load them together."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _spelt(value: Any) -> object:
    """JSON has no NaN and no infinity, so they are written as text."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return {name: _spelt(item) for name, item in value.items()} if isinstance(value, dict) else list(map(_spelt, value))


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: float(item) for name, item in value.items()}
    return list(map(_numbers, value)) if isinstance(value, list) else float(value)
