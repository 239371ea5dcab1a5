"""What can be done to a study's file inside one transaction."""

import json
import sqlite3
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from mfbo.errors import StudyError
from mfbo.store import formats
from mfbo.store.formats import Record
from mfbo.store.trial import Gradients

RETRY = "retry"
"""The owner of a pending trial that is to be handed out again."""


class Header(NamedTuple):
    """A study's definition, its budget, and its first budget, which default sizes follow."""

    definition: dict[str, Any]
    budget: float
    design_budget: float


class Transaction:
    """Made by `Store`. It reads only the rows that it needs, so one change is quick in a study of any size."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self._revision: int | None = None

    @property
    def count(self) -> int:
        """The number of trials."""
        return int(self.db.execute("SELECT coalesce(max(id), -1) + 1 FROM trials").fetchone()[0])

    def header(self) -> Header:
        definition, *budgets = self.db.execute("SELECT * FROM study").fetchone()
        return Header(formats.parsed(definition), *budgets)

    def memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = formats.parsed(self.db.execute("SELECT memory FROM memory").fetchone()[0])
        return memory

    def record(self, id_: int) -> Record:
        if (record := formats.read_record(self.db, id_)) is None:
            raise StudyError(f"There is no trial {id_}: this study has {self.count}.")
        return record

    def ids(self, column: str, value: str) -> list[int]:
        """The trials whose "state", "owner", "source" or "cost_source" has this value."""
        assert column in ("state", "owner", "source", "cost_source")
        return [id_ for (id_,) in self.db.execute(f"SELECT id FROM trials WHERE {column} = ? ORDER BY id", (value,))]

    def corrections(self) -> list[Record]:
        """The records that were replaced, oldest first."""
        return [Record(**fields) for fields in self._replaced("corrections")]

    def amendments(self) -> list[Header]:
        """What `amend` has replaced, oldest first."""
        return [Header(**fields) for fields in self._replaced("amendments")]

    def changes(self, table: str) -> int:
        """How many "corrections" or "amendments" there have been."""
        if formats.version(self.db) == 1:
            return 0
        return int(self.db.execute(f"SELECT coalesce(max(rowid), 0) FROM {table}").fetchone()[0])

    def note(self, name: str) -> str | None:
        if formats.version(self.db) == 1:
            return None
        row = self.db.execute("SELECT CAST(note AS BLOB) FROM notes WHERE name = ?", (name,)).fetchone()
        return row and row[0].decode(errors="replace")

    def set_note(self, name: str, note: str) -> None:
        self.db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, note))

    def set_memory(self, memory: dict[str, Any]) -> None:
        self.db.execute("UPDATE memory SET memory = :new WHERE memory != :new", {"new": json.dumps(memory)})

    def amend(self, header: Header) -> None:
        """Change the definition or the budgets, and keep the old ones on record."""
        self.db.execute("INSERT INTO amendments VALUES (?, ?)", (json.dumps(self.header()._asdict()), time.time()))
        row = (json.dumps(header.definition), header.budget, header.design_budget)
        self.db.execute("UPDATE study SET definition = ?, budget = ?, design_budget = ?", row)

    def insert(self, params: dict[str, Any], cost: float, source: str | None = None, owner: str | None = None) -> int:
        """Add a pending trial, and return its id."""
        record = Record(self.count, params, "pending", {}, {}, cost, None, source, owner, time.time(), None, 0)
        self._write(record)
        return record.id

    def finish(
        self,
        id_: int,
        outputs: dict[str, Any],
        variances: dict[str, Any],
        cost: float,
        reason: str | None = None,
        cost_source: str | None = None,
        gradients: Gradients | None = None,
    ) -> None:
        """Record a result. With no outputs, the trial failed."""
        text = None if reason is None else reason.encode(errors="replace").decode()
        fields: dict[str, Any] = {
            "outputs": outputs,
            "variances": variances,
            "cost": cost,
            "cost_source": cost_source,
            "reason": text,
        }
        fields["gradients"] = {name: slopes for name, slopes in (gradients or {}).items() if name in outputs}
        self.change(id_, state="done" if outputs else "failed", finished_at=time.time(), **fields)

    def change(self, id_: int, **fields: Any) -> None:
        self._write(self.record(id_)._replace(**fields))

    def keep_on_record(self, id_: int) -> None:
        """Copy a trial to `corrections`, before what was told of it is replaced."""
        row = (id_, json.dumps(self.record(id_).as_data()), time.time())
        self.db.execute("INSERT INTO corrections VALUES (?, ?, ?)", row)

    def adopt(self, ids: Sequence[int], owner: str | None) -> None:
        for id_ in ids:
            self.change(id_, owner=owner)

    def _write(self, record: Record) -> None:
        if self._revision is None:
            self._revision = self.db.execute("SELECT coalesce(max(revision), 0) + 1 FROM trials").fetchone()[0]
        formats.write_record(self.db, record._replace(revision=self._revision))

    def _replaced(self, table: str) -> list[dict[str, Any]]:
        if formats.version(self.db) == 1:
            return []
        return [formats.parsed(text) for (text,) in self.db.execute(f"SELECT replaced FROM {table} ORDER BY rowid")]
