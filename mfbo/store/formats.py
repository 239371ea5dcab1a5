"""The tables of a study's file, in each format. They are described in docs/studies.md."""

import json
import sqlite3
from typing import Any, NamedTuple

from mfbo.store.trial import SINGLE_OUTPUT, Gradients

FORMAT, NEWEST_FORMAT = 2, 3
"""That of a new file, and of one in which a run has a gradient. The second has one more column."""

APPLICATION = 0x6D66626F  # "mfbo"

_TRIAL_TABLES = (
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, params TEXT NOT NULL, state TEXT NOT NULL, outputs TEXT NOT NULL,
        variances TEXT NOT NULL, cost REAL NOT NULL, reason TEXT, source TEXT, owner TEXT, asked_at REAL NOT NULL,
        finished_at REAL, revision INTEGER NOT NULL, cost_source TEXT)""",
    "CREATE INDEX by_revision ON trials (revision)",
    "CREATE TABLE corrections (trial INTEGER NOT NULL, replaced TEXT NOT NULL, replaced_at REAL NOT NULL)",
    "CREATE TABLE amendments (replaced TEXT NOT NULL, replaced_at REAL NOT NULL)",
    "CREATE TABLE notes (name TEXT PRIMARY KEY, note TEXT NOT NULL)",
    f"PRAGMA user_version = {FORMAT}",
)
SCHEMA = (
    "CREATE TABLE study (definition TEXT NOT NULL, budget REAL NOT NULL, design_budget REAL NOT NULL)",
    "CREATE TABLE memory (memory TEXT NOT NULL)",
    "INSERT INTO memory VALUES ('{}')",
    f"PRAGMA application_id = {APPLICATION}",
    *_TRIAL_TABLES,
)


class Record(NamedTuple):
    """A row of `trials`, with its JSON parsed.

    Attributes:
        outputs, variances: By output name.
        source: Where an added run came from.
        owner: The call of `run` that is making an asked one.
        revision: The number of the transaction that last changed the row.
        cost_source: "reported" or "timed". Otherwise the cost is the one that was expected.
    """

    id: int
    params: dict[str, Any]
    state: Any
    outputs: dict[str, Any]
    variances: dict[str, Any]
    cost: float
    reason: str | None
    source: str | None
    owner: str | None
    asked_at: float
    finished_at: float | None
    revision: int
    cost_source: str | None = None
    gradients: Gradients = {}

    def as_data(self) -> dict[str, Any]:
        """Its fields by name, with `gradients` only if it has any."""
        return {name: value for name, value in self._asdict().items() if value or name != "gradients"}


def stamp(record: Record) -> str:
    """What tells this try at a trial from any other."""
    return f"{round(record.asked_at * 1e6):x}"


def stage_source(id_: int) -> str:
    """The `source` of a run's stages."""
    return f"trial {id_}"


def stage_of(record: Record) -> int | None:
    """The trial that a record is a stage of."""
    kind, _, id_ = (record.source or "").partition(" ")
    return int(id_) if kind == "trial" else None


def parsed(text: str) -> Any:
    """Stored JSON. Anything else counts as damage."""
    try:
        return json.loads(text)
    except (TypeError, ValueError) as error:
        raise sqlite3.DatabaseError(f"a record is not JSON ({error})") from error


def version(db: sqlite3.Connection) -> int:
    number: int = db.execute("PRAGMA user_version").fetchone()[0]
    return number


def read_records(db: sqlite3.Connection, after: int = 0) -> list[Record]:
    """The trials that have changed since the revision `after`, by id, from a file of any format."""
    rows = db.execute("SELECT * FROM trials WHERE revision > ?", (after,)).fetchall()
    records = map(_from_format_1 if version(db) == 1 else _from_later_formats, rows)
    return sorted(records, key=lambda record: record.id)


def read_record(db: sqlite3.Connection, id_: int) -> Record | None:
    """One trial, from a file of the present format."""
    row = db.execute("SELECT * FROM trials WHERE id = ?", (id_,)).fetchone() if 0 <= id_ < 2**62 else None
    return None if row is None else _from_later_formats(row)


def write_record(db: sqlite3.Connection, record: Record) -> None:
    if record.gradients and version(db) == FORMAT:
        db.execute("ALTER TABLE trials ADD COLUMN gradients TEXT NOT NULL DEFAULT '{}'")
        db.execute(f"PRAGMA user_version = {NEWEST_FORMAT}")
    fields = record[:-1] if version(db) == FORMAT else record
    row = [json.dumps(field) if isinstance(field, dict) else field for field in fields]
    db.execute(f"INSERT OR REPLACE INTO trials VALUES ({', '.join('?' * len(row))})", row)


def migrate(db: sqlite3.Connection) -> None:
    """Bring an older file to the present format, inside the caller's transaction, so wholly or not at all."""
    if version(db) >= FORMAT:
        return
    # The numbers go through Python, because SQLite's own JSON functions round them.
    records = read_records(db)
    db.execute("DROP TABLE trials")
    for statement in _TRIAL_TABLES:
        db.execute(statement)
    for record in records:
        write_record(db, record)


def _from_format_1(row: tuple[Any, ...]) -> Record:
    id_, params, state, value, variance, cost, reason, source, owner, asked_at, revision = row
    outputs, variances = ({} if number is None else {SINGLE_OUTPUT: number} for number in (value, variance))
    return Record(id_, parsed(params), state, outputs, variances, cost, reason, source, owner, asked_at, None, revision)


def _from_later_formats(row: tuple[Any, ...]) -> Record:
    record = Record(*row)
    fields = ("params", "outputs", "variances", "gradients")[: 3 + (len(row) == len(Record._fields))]
    return record._replace(**{name: parsed(getattr(record, name)) for name in fields})
