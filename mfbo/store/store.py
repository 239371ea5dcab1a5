"""A study in one SQLite file, or in memory through the same code. The format is in docs/studies.md."""

import contextlib
import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mfbo.errors import StorageError, StudyError
from mfbo.store import formats
from mfbo.store.formats import APPLICATION, FORMAT, NEWEST_FORMAT, Record
from mfbo.store.transaction import Header, Transaction
from mfbo.store.trial import SINGLE_OUTPUT, Trial

_PATIENCE = 600.0  # Seconds to wait for another process's transaction, which takes milliseconds.


class Store:
    """The file, and a copy of its trials that each transaction brings up to date.

    Attributes:
        records: The stored form of each of `trials`.
        convert: Turns stored parameters into a trial's.
        main_output: The one that is a trial's `value`.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser().resolve()
        self.trials: list[Trial] = []
        self.records: list[Record] = []
        self.budget = 0.0
        self.convert: Callable[[dict[str, Any]], dict[str, Any]] = dict
        self.main_output = SINGLE_OUTPUT
        self._revision = 0
        self._definition: dict[str, Any] | None = None
        self._amendments = -1
        self._lock = threading.RLock()
        self._kept = (
            sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False) if path is None else None
        )

    def __del__(self) -> None:
        if getattr(self, "_kept", None) is not None:
            self._kept.close()  # type: ignore[union-attr]

    def header(self) -> Header | None:
        """What the file defines, or `None` if there is no study in it yet. A damaged file is refused."""
        if self.path is not None and not self.path.exists():
            return None
        with self._connected("BEGIN") as db:
            if not self._holds_study(db):
                return None
            if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(finding)
            return Transaction(db).header()

    def create(self, header: Header) -> bool:
        """Start a study, unless another process just has."""
        with self._connected("BEGIN IMMEDIATE") as db:
            if self._holds_study(db):
                return False
            for statement in formats.SCHEMA:
                db.execute(statement)
            db.execute("INSERT INTO study VALUES (?, ?, ?)", (json.dumps(header.definition), *header[1:]))
        return True

    @contextlib.contextmanager
    def reading(self) -> Iterator[Transaction]:
        """A consistent view: `trials` does not change inside it. The file is left as it is."""
        with self._connected("BEGIN") as db:
            yield self._refreshed(db)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Transaction]:
        """All of the changes or none, with other writers kept out. An older file is migrated along with them."""
        with self._lock:
            with self._connected("BEGIN IMMEDIATE") as db:
                transaction = self._refreshed(db)
                formats.migrate(db)
                yield transaction
            # The copy is brought up to date only after the commit, which may fail.
            with self.reading():
                pass

    @contextlib.contextmanager
    def changing(self) -> Iterator[Transaction]:
        """`writing`, without reading the trials."""
        with self._connected("BEGIN IMMEDIATE") as db:
            self._check_format(db)
            formats.migrate(db)
            yield Transaction(db)

    def read_in(self, transaction: Transaction) -> list[Trial]:
        """Inside `changing`, and before any change: the trials."""
        self._refreshed(transaction.db)
        return self.trials

    def note(self, name: str) -> str | None:
        with self._connected("BEGIN") as db:
            return Transaction(db).note(name)

    def try_to_note(self, name: str, note: str) -> None:
        """For what only saves time. A file that is read-only, or of an older format, is left as it is."""
        with contextlib.suppress(StorageError), self._connected("BEGIN IMMEDIATE") as db:
            if formats.version(db) >= FORMAT:
                Transaction(db).set_note(name, note)

    def follow(
        self, definition: dict[str, Any], convert: Callable[[dict[str, Any]], dict[str, Any]], main_output: str
    ) -> None:
        """Read the trials as this definition means them, from now on and for as long as it is the file's."""
        with self._lock:
            self._definition, self._amendments = definition, -1
            self.convert, self.main_output, self._revision = convert, main_output, 0

    @contextlib.contextmanager
    def _connected(self, begin: str) -> Iterator[sqlite3.Connection]:
        # A connection lasts for one transaction, so none is ever inherited by a worker.
        with self._lock, contextlib.ExitStack() as stack:
            try:
                db = self._kept or stack.enter_context(contextlib.closing(self._open()))
                db.execute(begin)
                with db:
                    yield db
            except sqlite3.OperationalError as error:
                raise StorageError(
                    f"Cannot use {self.path}: {error}. Check that its folder exists, can be written to and has "
                    "free space. The study is as it was before this call."
                ) from error
            except sqlite3.DatabaseError as error:
                raise StorageError(
                    f"{self.path} is damaged, or is not a study: {error}. It was left as it is."
                ) from error

    def _open(self) -> sqlite3.Connection:
        assert self.path is not None
        if self._definition is not None and not self.path.exists():
            raise StorageError(f"{self.path} was moved or deleted while the study was open.")
        return sqlite3.connect(self.path, timeout=_PATIENCE, isolation_level=None)

    def _holds_study(self, db: sqlite3.Connection) -> bool:
        application = db.execute("PRAGMA application_id").fetchone()[0]
        if application != APPLICATION and db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            raise StorageError(f"{self.path} is a database, but not a study. It was left as it is.")
        self._check_format(db)
        return bool(application == APPLICATION)

    def _check_format(self, db: sqlite3.Connection) -> None:
        if (version := formats.version(db)) > NEWEST_FORMAT:
            raise StorageError(
                f"{self.path} has format {version}, and this mfbo reads up to {NEWEST_FORMAT}. Upgrade mfbo."
            )

    def _refreshed(self, db: sqlite3.Connection) -> Transaction:
        self._check_format(db)
        self.budget = db.execute("SELECT budget FROM study").fetchone()[0]
        if self._definition is not None and (count := Transaction(db).changes("amendments")) != self._amendments:
            if Transaction(db).header().definition != self._definition:
                raise StudyError(
                    f"{self.path} has been amended since it was opened here. Open it again, with Study.load."
                )
            self._amendments = count
        changed = formats.read_records(db, self._revision)
        for record in changed:
            self._take_in(record)
        self._revision = max((record.revision for record in changed), default=self._revision)
        return Transaction(db)

    def _take_in(self, record: Record) -> None:
        """A trial is changed in place, so that one that a user holds stays true."""
        if record.id > len(self.trials):
            raise sqlite3.DatabaseError(f"trial {len(self.trials)} is missing")
        if record.id == len(self.trials):
            self.trials.append(Trial(record.id, {}, added=record.source is not None))
            self.records.append(record)
        self.records[record.id] = record
        self.fill(self.trials[record.id], record)

    def fill(self, trial: Trial, record: Record) -> None:
        """Make a trial say what its record does."""
        trial.params = self.convert(record.params)
        trial.state = record.state
        trial.values = dict(record.outputs)
        trial.value = record.outputs.get(self.main_output)
        trial.variances = dict(record.variances)
        trial.variance = record.variances.get(self.main_output)
        trial.gradients = {name: dict(slopes) for name, slopes in record.gradients.items()}
        trial.cost = record.cost
        trial.reason = record.reason
        trial.stage_of = formats.stage_of(record)
