"""A study's earlier questions with their answers, and the verification of its present one. They are kept in a note."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import torch

from mfbo.errors import StorageError
from mfbo.report.result import Result
from mfbo.store.formats import Record
from mfbo.store.plain import as_plain, from_plain
from mfbo.store.transaction import Transaction
from mfbo.study.encoding import describe, revive
from mfbo.tables.samples import Samples, with_joint_samples

_NOTE = "project"
_CHANGED = "Runs that this answer rests on have been corrected or abandoned since it was given."


@dataclass
class Moment:
    """When something was worked out, and a checksum of the runs that had finished by then."""

    time: float
    checksum: str

    @classmethod
    def now(cls, records: Sequence[Record]) -> Self:
        latest = max((record.finished_at or 0.0 for record in records), default=0.0)
        return cls(latest, _checksum(records, latest))

    def still_holds(self, records: Sequence[Record]) -> bool:
        return self.checksum == _checksum(records, self.time)


@dataclass
class Chapter:
    """An earlier question in words, and its answer as `as_data` gives it.

    Attributes:
        importance: After a screening, by output, each input's total share of the variance.
    """

    question: str
    answer: dict[str, Any]
    moment: Moment
    importance: dict[str, dict[str, float]] = field(default_factory=dict)

    def result(self, records: Sequence[Record]) -> Result:
        result = _from_data(self.answer)
        return result if self.moment.still_holds(records) else replace(result, warnings=[*result.warnings, _CHANGED])


@dataclass
class Verification:
    """Fresh runs, and all that is needed to judge them.

    Attributes:
        check: A `Check`'s fields.
        runs: How many were asked for.
        trials: The id for each of the check's runs, or `None` for one that may not be made.
        before: How many trials the study had until then.
        granted: What the budget has grown by.
    """

    check: dict[str, Any]
    runs: int
    trials: list[int | None]
    before: int
    moment: Moment
    granted: float = 0.0

    @property
    def ids(self) -> list[int]:
        return sorted({id_ for id_ in self.trials if id_ is not None})


@dataclass
class Project:
    """A study that has never been amended or verified has none stored, and so has this empty one.

    Attributes:
        asked_after: How many trials there were when the present question was asked.
        budgets: The last budget that the user gave, and what verification has made of it.
    """

    chapters: list[Chapter] = field(default_factory=list)
    verification: Verification | None = None
    asked_after: int = -1
    budgets: tuple[float, float] | None = None

    @classmethod
    def read(cls, transaction: Transaction) -> Self:
        try:
            return from_plain(cls, json.loads(transaction.note(_NOTE) or "{}"))
        except (ValueError, TypeError, AttributeError) as error:
            raise StorageError(f"The study's note of its earlier answers is damaged: {error}.") from error

    def write(self, transaction: Transaction) -> None:
        transaction.set_note(_NOTE, json.dumps(as_plain(self)))

    def budget_for(self, given: float, stored: float) -> float:
        """A script or a study file still gives the budget that it did before a verification added to it."""
        return stored if self.budgets == (given, stored) else given

    def latest_posterior(self) -> Mapping[str, np.ndarray] | None:
        calibrations = (chapter for chapter in reversed(self.chapters) if chapter.answer["samples"])
        return next((_from_data(chapter.answer).samples for chapter in calibrations), None)

    def inherited_doubts(self, distribution: object, records: Sequence[Record]) -> Iterator[str]:
        """The warnings of each calibration whose samples are in a distribution, however they got there."""
        calibrations = [(i, own) for i, own in enumerate(self.chapters, 1) if own.answer["samples"]]
        columns = dict(_columns_of(distribution)) if calibrations else {}
        for number, chapter in calibrations if columns else ():
            result = chapter.result(records)
            if any(
                _is_drawn_from(columns[name], own) for name, own in (result.samples or {}).items() if name in columns
            ):
                for text in result.warnings:
                    yield f"This answer uses the posterior of question {number}, which warned: {text}"


def as_data(result: Result) -> dict[str, Any]:
    """As JSON. Anything in the details of a user's own goal that is not data becomes its text."""
    plain = {own.name: _described(getattr(result, own.name)) for own in fields(result) if own.name != "front"}
    samples = result.samples and {name: column.tolist() for name, column in result.samples.items()}
    front = None if result.front is None else list(map(as_data, result.front))
    return plain | {"front": front, "samples": samples, "X": None if result.X is None else result.X.tolist()}


def _described(value: object) -> object:
    data = describe(value, "")
    if not (isinstance(data, dict) and data["kind"] == "supplied"):
        return data
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": [[_described(key), _described(item)] for key, item in value.items()]}
    return repr(value)


def _from_data(data: Mapping[str, Any]) -> Result:
    plain = {name: revive(value, {}) for name, value in data.items() if name not in ("front", "samples", "X")}
    samples = data["samples"] and Samples({name: _array(column) for name, column in data["samples"].items()})
    front = None if data["front"] is None else list(map(_from_data, data["front"]))
    X = None if data["X"] is None else torch.tensor(data["X"], dtype=torch.float64, device="cpu")
    return Result(**plain, front=front, X=X, samples=samples)


def _array(column: Sequence[object]) -> np.ndarray:
    kinds = set(map(type, column))
    return np.array(column, dtype=kinds.pop() if kinds in ({float}, {int}) else object)


def _columns_of(distribution: object) -> Iterator[tuple[str, np.ndarray]]:
    """Each input that a distribution gives by sample points, with those."""
    if hasattr(distribution, "columns"):
        distribution = {tuple(distribution.columns): distribution}
    for key, item in with_joint_samples(distribution).items() if isinstance(distribution, Mapping) else ():
        names = [key] if isinstance(key, str) else list(key)
        if isinstance(item, list | tuple | np.ndarray | torch.Tensor):
            rows = np.array(item.tolist() if isinstance(item, torch.Tensor) else item, dtype=object)
            yield from zip(names, rows.reshape(-1, len(names)).T, strict=True)


def _is_drawn_from(column: np.ndarray, samples: np.ndarray) -> bool:
    """But for the last digits, which a file may lose."""
    if samples.dtype != float:
        return len(column) == len(samples) and bool((column == samples).all())
    values, known = column.astype(float), np.sort(samples)
    rows = np.searchsorted(known, values).clip(1, len(known) - 1)
    gaps = np.minimum(abs(values - known[rows - 1]), abs(values - known[rows]))
    is_whole = len(values) == len(samples) and np.allclose(values, samples, rtol=1e-3, atol=0.01 * samples.std())
    return bool(is_whole or (gaps <= 1e-12 * abs(values)).all())


def _checksum(records: Sequence[Record], until: float) -> str:
    done = [record for record in records if record.state == "done" and (record.finished_at or 0.0) <= until]
    return hashlib.sha256(json.dumps([[record.id, *record.outputs.values()] for record in done]).encode()).hexdigest()
