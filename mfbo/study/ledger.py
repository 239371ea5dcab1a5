"""A study's trials: handing them out, recording them, and keeping to the budget."""

import contextlib
import json
import threading
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from mfbo.numerics.random import on_cpu
from mfbo.planning.history import History, Memory, history_of
from mfbo.planning.modelling.ensembles import with_later_fits
from mfbo.planning.planner import Planner
from mfbo.planning.setting import Setting
from mfbo.progress import working
from mfbo.runners.outcome import Order, Outcome
from mfbo.store.formats import stamp
from mfbo.store.lease import is_held
from mfbo.store.repeats import already_present
from mfbo.store.store import Store
from mfbo.store.transaction import RETRY, Transaction
from mfbo.store.trial import Trial, left, spent
from mfbo.study import records

_LOOKS = "looks"


class Ledger:
    """What stands between a planner, which knows no file, and a store, which knows no tensor.

    Attributes:
        planning: Held while the planner is in use, since it has caches.
    """

    def __init__(self, store: Store, planner: Planner) -> None:
        self.store = store
        self.planner = planner
        self.planning = threading.RLock()
        self._setting = planner.setting
        self._points: dict[int, list[float]] = {}
        self._added: Counter[Hashable] = Counter()
        self._looks: str | None = None

    @property
    def trials(self) -> list[Trial]:
        with self.store.reading():
            return list(self.store.trials)

    @property
    def budget(self) -> float:
        with self.store.reading():
            return self.store.budget

    @property
    def spent(self) -> float:
        with self.store.reading():
            return spent(self.store.budget, self.store.trials)

    def snapshot(self, setting: Setting | None = None) -> tuple[History, Memory]:
        """What the planner needs to know, as of one moment. Another setting may be about other outputs."""
        with self.store.reading() as transaction:
            return self._history(setting), transaction.memory()

    @contextlib.contextmanager
    def looking(self) -> Iterator[tuple[History, Memory]]:
        """A snapshot to read answers from, with the fits and the samples that earlier looks have left.

        Those are kept in a note, apart from the study's memory. So looking never changes which runs are chosen.
        """
        with self.planning, working("Fitting the model"):
            with self.store.reading() as transaction:
                history, memory = self._history(), transaction.memory()
                changes = [transaction.changes(table) for table in ("corrections", "amendments")]
                stored = transaction.note(_LOOKS) or self._looks
            note = json.loads(stored) if stored else {}
            memory = with_later_fits(memory, note["memory"]) if note.get("changes") == changes else memory
            yield history, memory
            self._looks = json.dumps({"changes": changes, "memory": with_later_fits({}, memory)})
            if self._looks != stored:
                self.store.try_to_note(_LOOKS, self._looks)

    def _history(self, setting: Setting | None = None) -> History:
        return history_of(setting or self._setting, self.store.budget, self.store.trials, self._points)

    @on_cpu
    def ask(self, n: int, owner: str | None = None) -> list[Trial]:
        """Up to n new trials. They are chosen outside any transaction, so that results can be told meanwhile."""
        store = self.store
        with self.planning, working("Choosing the next run"):
            if again := self._retried(n, owner):
                return again + (self.ask(n - len(again), owner) if len(again) < n else [])
            while True:
                with store.reading() as transaction:
                    known, mended = len(store.trials), transaction.changes("corrections")
                history, memory = self.snapshot()
                self.planner.initial.check_budget(history)
                runs = self.planner.propose(history, memory, n)
                charges = self.planner.costs(history).charges(runs)
                with store.writing() as transaction:
                    is_stale = len(store.trials) > known or transaction.changes("corrections") > mended
                    if is_stale or left(store.budget, store.trials) < history.left:
                        continue
                    transaction.set_memory(memory)
                    for run, cost in zip(runs, charges, strict=True):
                        transaction.insert(self._params_of(run), cost, owner=owner)
                return store.trials[known : known + len(runs)]

    def tell(self, id_: int, outcome: Outcome) -> None:
        with self.store.writing() as transaction:
            records.tell(transaction, id_, outcome, self._setting.fidelity.costs_known)

    def order(self, id_: int) -> Order:
        """What a runner needs to make a pending trial."""
        return Order(id_, dict(self.store.trials[id_].params), stamp(self.store.records[id_]))

    def add(self, params: Mapping[str, Any], outcome: Outcome) -> Trial:
        """Record an earlier run, unless it is the stored one that this call stands for."""
        run = self._setting.stored(params)
        key = _key(run, outcome)
        with self.planning:
            with self.store.writing() as transaction:
                same = [
                    trial.id
                    for trial, record in zip(self.store.trials, self.store.records, strict=True)
                    if record.source == "add" and trial.values == outcome.values and _key(record.params, trial) == key
                ]
                same += [
                    old.id
                    for old in _as_added(transaction)
                    if _key(old.params, Outcome(old.outputs, old.variances)) == key
                ]
                unmatched = same[self._added[key] :]
                id_ = unmatched[0] if unmatched else self._insert(transaction, run, outcome, "add")
            self._added[key] += 1
        return self.store.trials[id_]

    def add_all(self, runs: Sequence[tuple[Mapping[str, Any], Outcome]], source: str) -> int:
        """Add all of a table's runs that are not here yet, or none. Returns how many were new."""
        checked = [(self._setting.stored(params), outcome) for params, outcome in runs]
        keys = [_key(run, outcome) for run, outcome in checked]
        count = 0
        with self.store.writing() as transaction:
            stored = [
                (record.source or "", _key(record.params, trial))
                for trial, record in zip(self.store.trials, self.store.records, strict=True)
                if trial.state != "pending"
            ]
            stored += [
                (old.source, _key(old.params, Outcome(old.outputs, old.variances))) for old in _as_added(transaction)
            ]
            present = already_present(keys, source, stored, self._setting.noisy)
            for key, (run, outcome) in zip(keys, checked, strict=True):
                present[key] -= 1
                if present[key] < 0:
                    self._insert(transaction, run, outcome, source)
                    count += 1
        return count

    def adopt_orphans(self, owner: str) -> list[Trial]:
        """Take over the runs of calls of `run` that have ended. They are charged already."""
        store = self.store
        with store.writing() as transaction:
            owners = {record.owner for record in store.records if record.owner and record.state == "pending"}
            dead = {token for token in owners if not is_held(store.path, token)}
            ids = [record.id for record in store.records if record.state == "pending" and record.owner in dead]
            transaction.adopt(ids, owner)
        return [store.trials[id_] for id_ in ids]

    def _retried(self, n: int, owner: str | None) -> list[Trial]:
        """Up to n of the trials that are to be handed out again."""
        with self.store.reading():
            if not any(record.owner == RETRY and record.state == "pending" for record in self.store.records):
                return []
        with self.store.writing() as transaction:
            ids = [id_ for id_ in transaction.ids("owner", RETRY) if self.store.records[id_].state == "pending"][:n]
            transaction.adopt(ids, owner)
        return [self.store.trials[id_] for id_ in ids]

    def _params_of(self, run: Tensor) -> dict[str, Any]:
        """A run at an earlier one's inputs gets exactly its numbers, which a logarithm and back might not give."""
        setting = self._setting
        params = setting.params(run)
        if (setting.inputs.logs or setting.inputs.scored) and setting.pool is None:
            inputs = run[: setting.d].tolist()
            same = [id_ for id_, point in self._points.items() if point[: setting.d] == inputs]
            if same:
                params |= {name: self.store.trials[same[0]].params[name] for name in setting.inputs.names}
        return setting.stored(params)

    def _insert(self, transaction: Transaction, run: dict[str, Any], outcome: Outcome, source: str) -> int:
        fidelity = self._setting.fidelity
        stated = fidelity.cost([*run.values()][-1]) if fidelity.costs_known else 0.0
        id_ = transaction.insert(run, 0.0, source)
        source_of_cost = "reported" if outcome.cost else None
        transaction.finish(
            id_, outcome.values, outcome.variances, outcome.cost or stated, outcome.reason, source_of_cost
        )
        return id_


def _key(stored_params: Mapping[str, Any], result: Outcome | Trial) -> Hashable:
    """What is equal for two records of the same run."""
    return (*stored_params.values(), json.dumps([result.values, result.variances], sort_keys=True))


def _as_added(transaction: Transaction) -> list[Any]:
    """The first records of the added runs that were corrected since. Adding such a run again adds nothing."""
    first = {old.id: old for old in reversed(transaction.corrections()) if old.source is not None}
    return [old for old in first.values() if old.outputs != transaction.record(old.id).outputs]
