"""What can be done to a study's file inside one transaction."""

import json
import sqlite3
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from mfbo.store import formats
from mfbo.store.formats import Record


class Header(NamedTuple):
    """A study's definition, its budget, and its first budget, which default sizes follow."""

    definition: dict[str, Any]
    budget: float
    design_budget: float


class Transaction:
    """Made by `Store.reading` and `Store.writing`.

    Args:
        records: The trials as they are when it begins.
        revision: The number that marks the rows that it changes.
    """

    def __init__(self, db: sqlite3.Connection, records: Sequence[Record], revision: int) -> None:
        self._db = db
        self._records = records
        self._revision = revision
        self._count = len(records)
        self._changed: dict[int, Record] = {}

    def header(self) -> Header:
        definition, *budgets = self._db.execute("SELECT * FROM study").fetchone()
        return Header(formats.parsed(definition), *budgets)

    def memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = formats.parsed(self._db.execute("SELECT memory FROM memory").fetchone()[0])
        return memory

    def corrections(self) -> list[Record]:
        """What `correct` and `abandon` have replaced, oldest first."""
        return [Record(**fields) for fields in self._replaced("corrections")]

    def amendments(self) -> list[Header]:
        """What `amend` has replaced, oldest first."""
        return [Header(**fields) for fields in self._replaced("amendments")]

    def set_memory(self, memory: dict[str, Any]) -> None:
        self._db.execute("UPDATE memory SET memory = ?1 WHERE memory != ?1", (json.dumps(memory),))

    def amend(self, header: Header) -> None:
        """Change the definition or the budgets, and keep the old ones on record."""
        self._db.execute("INSERT INTO amendments VALUES (?, ?)", (json.dumps(self.header()._asdict()), time.time()))
        row = (json.dumps(header.definition), header.budget, header.design_budget)
        self._db.execute("UPDATE study SET definition = ?, budget = ?, design_budget = ?", row)

    def insert(self, params: dict[str, Any], cost: float, source: str | None = None, owner: str | None = None) -> int:
        """Add a pending trial, and return its id."""
        id_ = self._count
        self._count += 1
        self._write(
            Record(id_, params, "pending", {}, {}, cost, None, source, owner, time.time(), None, self._revision)
        )
        return id_

    def finish(
        self, id_: int, outputs: dict[str, Any], variances: dict[str, Any], cost: float, reason: str | None = None
    ) -> None:
        """Record a result. With no outputs, the trial failed."""
        text = None if reason is None else reason.encode(errors="replace").decode()
        state = "done" if outputs else "failed"
        self._change(
            id_, state=state, outputs=outputs, variances=variances, cost=cost, reason=text, finished_at=time.time()
        )

    def correct(self, id_: int, outputs: dict[str, Any], variances: dict[str, Any], cost: float) -> None:
        """Replace a result, and keep the old one on record."""
        self._keep_on_record(id_)
        self.finish(id_, outputs, variances, cost)

    def abandon(self, id_: int) -> None:
        """Take a trial out of the study. Unless it gave a result, it is no longer charged."""
        record = self._record(id_)
        self._keep_on_record(id_)
        self._change(id_, state="abandoned", cost=record.cost if record.state == "done" else 0.0)

    def adopt(self, ids: Sequence[int], owner: str) -> None:
        for id_ in ids:
            self._change(id_, owner=owner)

    def _record(self, id_: int) -> Record:
        return self._changed.get(id_) or self._records[id_]

    def _change(self, id_: int, **fields: Any) -> None:
        self._write(self._record(id_)._replace(revision=self._revision, **fields))

    def _write(self, record: Record) -> None:
        formats.write_record(self._db, record)
        self._changed[record.id] = record

    def _keep_on_record(self, id_: int) -> None:
        row = (id_, json.dumps(self._record(id_)._asdict()), time.time())
        self._db.execute("INSERT INTO corrections VALUES (?, ?, ?)", row)

    def _replaced(self, table: str) -> list[dict[str, Any]]:
        if formats.version(self._db) == 1:
            return []
        return [formats.parsed(text) for (text,) in self._db.execute(f"SELECT replaced FROM {table} ORDER BY rowid")]
