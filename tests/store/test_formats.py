import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

import mfbo
from mfbo.errors import StorageError, StudyError
from mfbo.runners.outcome import Outcome
from mfbo.store.store import Store
from mfbo.store.transaction import Header
from mfbo.study import encoding, records
from tests.released import cases

RELEASED = Path(__file__).parents[1] / "released" / "d2fa620"


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(Path(__file__).with_name("format_1.db"), tmp_path))


def query(path, text):
    db = sqlite3.connect(path)
    try:
        with db:
            return db.execute(text).fetchall()
    finally:
        db.close()


def contents(path):
    store = Store(path)
    with store.reading() as transaction:
        return (
            store.records,
            transaction.header(),
            transaction.memory(),
            transaction.corrections(),
            transaction.amendments(),
        )


def test_the_first_write_migrates_and_keeps_every_digit(old):
    before, values = contents(old), query(old, "SELECT value FROM trials ORDER BY id")
    assert query(old, "PRAGMA user_version") == [(1,)]
    with Store(old).writing():
        pass
    assert query(old, "PRAGMA user_version") == [(2,)] and contents(old) == before
    assert [(record.outputs.get("value"),) for record in contents(old)[0]] == values


@pytest.mark.parametrize("death", ["os._exit(1)", "raise KeyboardInterrupt"])
def test_an_interrupted_migration_loses_nothing(old, death):
    before = contents(old)
    script = f"""
import os, sys
from mfbo.store import formats, store
write = formats.write_record
def dying(db, record):
    write(db, record)
    if record.id == 5:
        db.execute("PRAGMA cache_size = 0")
        db.execute("CREATE TABLE spilled AS SELECT randomblob(1000000)")  # So that the file itself is changed.
        {death}
formats.write_record = dying
with store.Store(sys.argv[1]).writing():
    pass"""
    assert subprocess.run([sys.executable, "-c", script, old], capture_output=True).returncode != 0
    assert contents(old) == before and query(old, "PRAGMA user_version") == [(1,)]
    study = mfbo.Study.load(old)
    study.tell(11, 0.25)
    assert study.trials[11].values == {"value": 0.25} and contents(old)[0][:11] == before[0][:11]


def test_a_study_that_is_open_follows_anothers_migration_and_stops_at_a_newer_format(old):
    reader = mfbo.Study.load(old)
    mfbo.Study.load(old).tell(11, 0.25, variance=0.5)
    assert (reader.trials[11].value, reader.trials[11].variance) == (0.25, 0.5)
    query(old, "PRAGMA user_version = 4")
    with pytest.raises(StorageError, match="Upgrade"):
        reader.ask()


def test_values_are_kept_by_name_and_what_is_replaced_stays_on_record(tmp_path):
    store, first = Store(tmp_path / "s.db"), Header({"noisy": False}, 5.0, 5.0)
    store.create(first)
    with store.writing() as transaction:
        done, pending, failed = (transaction.insert({"x": x}, 1.0) for x in (0.1, 0.2, 0.3))
        transaction.finish(done, {"mass": 123.0, "curve": [0.1, 0.2]}, {"mass": 0.5}, 1.0)
        transaction.finish(failed, {}, {}, 1.0, "No licence.")
    with store.writing() as transaction:
        records.correct(transaction, done, Outcome({"mass": 0.123}, {}, 2.0, missing=["curve"]))
        for id_ in (done, pending, failed):
            records.abandon(transaction, id_)
        transaction.amend(Header({"noisy": True}, 9.0, 5.0))
    stored, header, _, corrections, amendments = contents(store.path)
    assert [(r.state, r.cost) for r in stored] == [("abandoned", 2), ("abandoned", 0), ("abandoned", 0)]
    assert store.trials[0].values == {"mass": 0.123} and store.trials[0].value is None
    assert [r.state for r in corrections] == ["done", "done", "pending", "failed"]
    assert (corrections[0].outputs, corrections[0].variances) == ({"mass": 123, "curve": [0.1, 0.2]}, {"mass": 0.5})
    assert (header.budget, amendments) == (9, [first])


def test_a_new_keyword_refuses_no_stored_study_unless_it_is_used(tmp_path, monkeypatch):
    class Emulate(mfbo.Emulate):
        def __init__(
            self,
            method="variance",
            *,
            novelty=(1, 2),
            tolerance=None,
            levels=None,
            same_level=False,
            random_every=10,
            edge_points=0,
            published=False,
            output=None,
        ):
            super().__init__(method)
            self.novelty = novelty

    monkeypatch.setitem(encoding._OWN, "Emulate", Emulate)
    path = shutil.copy(RELEASED / "emulate-single.db", tmp_path)
    # The same for a keyword of the study itself, which this file now lacks.
    query(path, "UPDATE study SET definition = json_remove(definition, '$.refit')")
    assert "refit" not in json.loads(query(path, "SELECT definition FROM study")[0][0])
    assert cases.study("emulate-single", path, goal=Emulate()).trials == mfbo.Study.load(path).trials != []
    with pytest.raises(StudyError, match="(?s)refit: stored 1, given 2.*goal.novelty|goal.novelty.*refit: stored 1"):
        cases.study("emulate-single", path, goal=Emulate(novelty=3), refit=2)
