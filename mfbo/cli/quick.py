"""The commands that need no model. They work on the stored study alone, and import no torch."""

import dataclasses
import errno
import importlib
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from mfbo.checks import known_name
from mfbo.cli import document
from mfbo.cli.reply import Reply, table_reply
from mfbo.display import cell, text_table
from mfbo.errors import DataWarning, StudyError
from mfbo.files import replacing
from mfbo.runners import detached, jobs, outcome
from mfbo.runners.folders import latest_folder
from mfbo.runners.outcome import Outcome, checked, with_named_slopes
from mfbo.runners.program import runs_folders
from mfbo.runners.results import Reader
from mfbo.store.definition import Layout
from mfbo.store.formats import Record, stamp
from mfbo.store.lease import is_held
from mfbo.store.store import Store
from mfbo.store.transaction import Transaction
from mfbo.store.trial import Sizes, Trial, shown
from mfbo.study import records
from mfbo.study.resuming import Resuming
from mfbo.tables.text import folded, number
from mfbo.tables.trials import trial_table

_AGES = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def told(args: Namespace, layout: Layout) -> Outcome:
    """A run's result: from a number, from words such as `mass=1.2`, or from `@file`."""
    words, sizes = [args.value, *args.more], layout.sizes
    variance = None if args.variance is None else _by_name(args.variance.split(), sizes)
    cost = None if args.cost is None else number(args.cost, ".")
    if len(words) == 1 and words[0].startswith("@"):
        value, in_file, its_cost = Reader(sizes, None, layout.names).read(Path(words[0][1:]))
        result = checked(sizes, value, in_file if variance is None else variance, its_cost if cost is None else cost)
        return with_named_slopes(result, layout.inputs)
    return checked(sizes, _by_name(words, sizes), variance, cost)


def _by_name(words: Sequence[str], sizes: Sizes) -> Any:
    if len(words) == 1 and "=" not in words[0]:
        value = _numbers(words[0], next(iter(sizes.values())) if sizes and len(sizes) == 1 else None)
        if sizes is None or len(sizes) == 1 or value != value:  # NaN marks the whole run failed.
            return value
    if sizes is None:
        raise ValueError(f"This study has one output, so give one number; got {' '.join(words)!r}.")
    spelled, values = {folded(name): name for name in sizes}, {}
    for word in words:
        given, sign, text = word.rpartition("=")
        if not sign:
            raise ValueError(f"Give each output by name, as in {next(iter(sizes))}=1.5; got {word.strip()!r}.")
        name = known_name(spelled.get(folded(given), given), sizes, "one of the outputs")
        if name in values:
            raise ValueError(f"{name!r} is given twice.")
        values[name] = _numbers(text, sizes[name])
    return values


def _numbers(text: str, size: int | None) -> float | list[float]:
    if size is None or folded(text) == "nan":
        return number(text, ".")
    return [number(part, ".") for part in text.strip("[] ").split(",")]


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

    def changed(self, id_: int, change: Callable[[Transaction], list[str] | None]) -> Reply:
        """Make one change to a trial, and say what it now is. The change may return warnings."""
        with self.store.changing() as transaction:
            doubts = change(transaction)
            record = transaction.record(id_)
        for text in doubts or ():
            warnings.warn(text, DataWarning, stacklevel=1)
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
    if args.study.exists():
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(args.study))
    with replacing(args.study) as temporary:
        name = script.name.replace("\\", "\\\\").replace('"', '\\"')
        temporary.write_text(files.joinpath("template.toml").read_text().replace("SIMULATOR", name), encoding="utf-8")
    if not script.exists():
        with replacing(script) as temporary:
            temporary.write_text(files.joinpath("template.py.txt").read_text(), encoding="utf-8")
    return Reply(
        f"Wrote {args.study} and a small simulator, {script}. Try it: mfbo run {args.study}", {"file": str(args.study)}
    )


def tell_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    result, prices = told(args, study.layout), study.layout.resumed_prices()
    resuming = None if prices is None else Resuming(*prices)
    return study.changed(
        args.id, lambda transaction: records.tell(transaction, args.id, result, study.layout.costs_known, resuming)
    )


def correct_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    result = told(args, study.layout)
    return study.changed(args.id, lambda transaction: records.correct(transaction, args.id, result))


def abandon_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    with study.store.changing() as transaction:
        pending = [record for record in map(transaction.record, args.ids) if record.state == "pending"]
        for id_ in args.ids:
            records.abandon(transaction, id_)
    # One that `run` is waiting for would only be started again.
    unwatched = [record for record in pending if not is_held(study.store.path, record.owner or "")]
    for line in _stop(args.study, study, unwatched)[1]:
        print(f"mfbo: warning: {line}", file=sys.stderr)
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
    ids, left = _stop(args.study, study, pending)
    if left:
        raise StudyError("\n".join([f"Stopped {_listed(ids)}.", *left] if ids else left))
    return Reply(
        f"Stopped {_listed(ids)}, which the next run makes again." if ids else "No run is under way.", {"stopped": ids}
    )


def trials_command(args: Namespace) -> Reply:
    study = Stored(args.study)
    store, now = study.store, time.time()
    with store.reading():
        pending = [record for record in store.records if record.state == "pending" and args.state in (None, "pending")]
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
    queue = jobs.described(list(filter(jobs.is_job, _folders(args.study, study, pending))))
    return Reply(
        "\n".join([text_table(rows) or "There are no such trials.", *reasons, *queue]),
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


def _folders(toml: Path, study: Stored, records: list[Record]) -> dict[Path, int]:
    """The latest folder of each of these trials that has one, with the trial's id."""
    simulator, slurm = (
        {folded(key): value for key, value in (document.section(study.document, name) or {}).items()}
        for name in ("simulator", "slurm")
    )
    roots = runs_folders(toml, simulator, slurm.get("folder"))
    found = {latest_folder(roots, outcome.Order(record.id, {}, stamp(record))): record.id for record in records}
    return {folder: id_ for folder, id_ in found.items() if folder is not None}


def _stop(toml: Path, study: Stored, pending: list[Record]) -> tuple[list[int], list[str]]:
    """Stop these trials' programs or jobs. Return the ids of those that stopped, and a line on any that did not."""
    ids = _folders(toml, study, pending)
    stopped, left = detached.stop(list(ids))
    lines = [f"Trial {ids[folder]} was not stopped. {reason}" for folder, reason in left.items()]
    return sorted(ids[folder] for folder in stopped), lines


def _listed(ids: list[int]) -> str:
    return f"trial{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
