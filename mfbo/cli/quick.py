"""The commands that need no model. They work on the stored study alone, and import no torch."""

import dataclasses
import importlib
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from mfbo.cli import document
from mfbo.cli.reply import Reply
from mfbo.cli.values import told
from mfbo.cli.writing import table_reply
from mfbo.display import cell, text_table
from mfbo.errors import StudyError
from mfbo.runners import outcome
from mfbo.runners.detached import Launcher, Local, latest_folder
from mfbo.runners.program import runs_folder
from mfbo.runners.slurm import Queue, Slurm
from mfbo.store.formats import Record, stamp
from mfbo.store.layout import Layout
from mfbo.store.lease import is_held
from mfbo.store.store import Store
from mfbo.store.transaction import Transaction
from mfbo.store.trial import Trial, shown
from mfbo.study import records
from mfbo.tables.text import folded
from mfbo.tables.trials import trial_table

_AGES = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


class _NotBegun(StudyError):
    pass


class Stored:
    """The study that a TOML file stands for, even if that file has been edited or no longer parses."""

    def __init__(self, toml: Path) -> None:
        try:
            self.document, fault = document.parse(toml), None
        except ValueError as error:
            self.document, fault = {}, error
        self.path = document.store_path(toml, self.document)
        self.store = Store(self.path)
        if (header := self.store.header()) is None:
            if fault is not None:
                raise ValueError(f"{toml}: {fault}")
            raise _NotBegun(f"There is no trial yet: {self.path} does not exist. Begin with mfbo run, ask or import.")
        self.layout = Layout(header.definition)
        self.store.follow(header.definition, self.layout.decoded, self.layout.main_output)
        if fault is not None or self.store.note(document.FILE_NOTE) not in (None, document.fingerprint(self.document)):
            warn_of_edit(toml)

    def changed(self, id_: int, change: Callable[[Transaction], None]) -> Reply:
        """Make one change to a trial, and say what it now is."""
        with self.store.changing() as transaction:
            change(transaction)
            record = transaction.record(id_)
        return Reply(f"Trial {id_} is {record.state}.", dataclasses.asdict(self._trial(record)))

    def _trial(self, record: Record) -> Trial:
        trial = Trial(record.id, {}, added=record.source is not None)
        self.store.fill(trial, record)
        return trial


def warn_of_edit(toml: Path) -> None:
    print(
        f"mfbo: warning: {toml} has been edited, but this is the stored study. To apply the edit: mfbo amend {toml}",
        file=sys.stderr,
    )


def init_command(args: Namespace) -> Reply:
    files, script = resources.files("mfbo.cli"), args.study.with_name(f"{args.study.stem}_simulator.py")
    with args.study.open("x", encoding="utf-8") as file:
        name = script.name.replace("\\", "\\\\").replace('"', '\\"')
        file.write(files.joinpath("template.toml").read_text().replace("SIMULATOR", name))
    if not script.exists():
        script.write_text(files.joinpath("template.py.txt").read_text())
    return Reply(
        f"Wrote {args.study} and a small simulator, {script}. Try it: mfbo run {args.study}", {"file": str(args.study)}
    )


def tell_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    result = outcome.checked(study.layout.sizes, *told(args, study.layout.sizes))
    return study.changed(
        args.id, lambda transaction: records.tell(transaction, args.id, result, study.layout.costs_known)
    )


def correct_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    result = outcome.checked(study.layout.sizes, *told(args, study.layout.sizes))
    return study.changed(args.id, lambda transaction: records.correct(transaction, args.id, result))


def abandon_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    with study.store.changing() as transaction:
        pending = [record for record in map(transaction.record, args.ids) if record.state == "pending"]
        for id_ in args.ids:
            records.abandon(transaction, id_)
    # One that `run` is waiting for would only be started again.
    _stop(args.study, study, [record for record in pending if not is_held(study.store.path, record.owner or "")])
    return Reply(f"Abandoned {_listed(args.ids)}.", {"abandoned": args.ids})


def retry_command(args: Namespace) -> Reply:
    with Stored(args.study).store.changing() as transaction:
        ids = records.retry(transaction, args.ids or None)
    return Reply(
        f"The next run or ask hands out {_listed(ids)} again." if ids else "No trial has failed.", {"retried": ids}
    )


def stop_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    with study.store.reading():
        pending = [record for record in study.store.records if record.state == "pending"]
    if any(is_held(study.store.path, record.owner or "") for record in pending):
        raise StudyError("mfbo run is still going, and would start them again. Stop it first, with Ctrl-C.")
    ids = _stop(args.study, study, pending)
    return Reply(
        f"Stopped {_listed(ids)}, which the next run makes again." if ids else "No run is under way.", {"stopped": ids}
    )


def trials_command(args: Namespace) -> Reply:
    store, now = Stored(args.study).store, time.time()
    with store.reading():
        pairs = [
            (trial, now - record.asked_at)
            for trial, record in zip(store.trials, store.records, strict=True)
            if args.state in (None, trial.state)
        ]
    rows = [
        {
            "id": trial.id,
            "state": trial.state,
            "age": next((f"{age / size:.0f} {unit}" for unit, size in _AGES if age >= size), "0 s"),
            "cost": trial.cost,
            "parameters": " ".join(f"{name}={cell(value)}" for name, value in trial.params.items()),
            "values": shown(trial.values) if trial.values else None,
        }
        for trial, age in pairs
    ]
    reasons = [
        f"Trial {trial.id} failed: {trial.reason.splitlines()[0]}"
        for trial, _ in pairs
        if trial.state == "failed" and trial.reason
    ]
    return Reply(
        "\n".join([text_table(rows) or "There are no such trials.", *reasons]),
        [dataclasses.asdict(trial) | {"age": age} for trial, age in pairs],
    )


def export_command(args: Namespace) -> Reply:
    try:
        study = Stored(args.study)
    except _NotBegun:
        # Only the whole definition gives the columns of a study that is not stored yet.
        spec = importlib.import_module("mfbo.cli.config").load(args.study)
        space = spec.study(create=False).space
        return table_reply(args, spec.path, *trial_table([*space.names, *space.other_names], space.outputs.sizes, []))
    with study.store.reading():
        return table_reply(args, study.path, *trial_table(study.layout.names, study.layout.sizes, study.store.trials))


def _stop(toml: Path, study: Stored, pending: list[Record]) -> list[int]:
    """Stop the programs or the jobs of these trials, and return those that had one."""
    options: dict[str, Any] = {
        folded(key): value for key, value in (document.section(study.document, "simulator") or {}).items()
    }
    folders = {
        record.id: latest_folder(runs_folder(toml, options), outcome.Order(record.id, {}, stamp(record)))
        for record in pending
    }
    if not any(folders.values()):
        return []
    launcher: Launcher = Local() if document.section(study.document, "slurm") is None else Queue(Slurm(), None)
    at_work = {id_: folder for id_, folder in folders.items() if folder is not None and launcher.is_at_work(folder)}
    for folder in at_work.values():
        launcher.stop(folder)
    return list(at_work)


def _listed(ids: list[int]) -> str:
    return f"trial{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
