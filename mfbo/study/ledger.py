"""A study's trials: handing them out, recording them, and keeping to the budget."""

import contextlib
import hashlib
import json
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from mfbo.errors import DataWarning, FitError, StudyError
from mfbo.numerics.random import on_cpu
from mfbo.planning.history import history_of
from mfbo.planning.memory import Memory
from mfbo.planning.situation import Situation
from mfbo.policies.strategy import Strategy
from mfbo.progress import working
from mfbo.runners.outcome import Order, Outcome, with_named_slopes
from mfbo.runners.spool import Spool
from mfbo.store.formats import stamp
from mfbo.store.lease import is_held
from mfbo.store.store import Store
from mfbo.store.transaction import RETRY, Transaction
from mfbo.store.trial import Trial, left, spent
from mfbo.study import records, summary
from mfbo.study.gradients import about_gradients, about_missing_gradients
from mfbo.study.resuming import Resuming
from mfbo.study.room import check_room
from mfbo.study.stages import insert_stages

_LOOKS = "looks"
_MOST_OVERFLOWS = 5  # With so many and no other result, the output is in the wrong units.


class Ledger:
    """What stands between a strategy, which knows no file, and a store, which knows no tensor.

    Attributes:
        planning: Held while the strategy is in use, since it has caches.
    """

    def __init__(self, store: Store, strategy: Strategy) -> None:
        self.store = store
        self.strategy = strategy
        self.planning = threading.RLock()
        self._setting = strategy.setting
        self._points: dict[int, list[float]] = {}
        self._looks: str | None = None
        fidelity = self._setting.fidelity
        self._resuming = Resuming(fidelity.name, fidelity.cost) if fidelity.resumes else None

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

    def snapshot(self) -> Situation:
        """The study as of one moment."""
        with self.store.reading() as transaction:
            return self._situation(self.strategy, transaction)

    @contextlib.contextmanager
    def looking(self, strategy: Strategy | None = None) -> Iterator[Situation]:
        """A snapshot to read answers from, with the fits and the samples that earlier looks have left.

        Those are kept in a note, apart from the study's memory. So looking never changes which runs are chosen.

        Args:
            strategy: One that is about an output which the study's goal ignores.
        """
        with self.planning, working("Fitting the model"):
            with self.store.reading() as transaction:
                situation = self._situation(strategy or self.strategy, transaction)
                changes = [transaction.changes(table) for table in ("corrections", "amendments")]
                stored = transaction.note(_LOOKS) or self._looks
            situation = replace(situation, memory=situation.memory.with_later_fits(_cached_fits(stored, changes)))
            try:
                yield situation
            except (FitError, StudyError) as error:
                if lines := self.overflows():
                    raise type(error)(f"{error} {lines[0]}") from error
                raise
            fits = situation.memory.only_fits().written()
            self._looks = json.dumps({"changes": changes, "memory": fits, "checksum": _checksum(fits)})
            if self._looks != stored:
                self.store.try_to_note(_LOOKS, self._looks)

    def overflows(self, outputs: Sequence[str] | None = None) -> list[str]:
        """A warning for each value that is too large to be modelled. The default outputs are the goal's."""
        return summary.overflows(self._setting, self.trials, outputs or self._setting.modelled)

    def _situation(self, strategy: Strategy, transaction: Transaction) -> Situation:
        history = history_of(strategy.setting, self.store.budget, self.store.trials, self._points)
        return strategy.situation(history, Memory.read(transaction.memory(), self._setting.modelled))

    @on_cpu
    def ask(self, n: int, owner: str | None = None, takes_blocks: bool = False) -> list[Trial]:
        """Up to n new trials. They are chosen outside any transaction, so that results can be told meanwhile.

        Args:
            takes_blocks: As for `Situation`.
        """
        store = self.store
        with self.planning, working("Choosing the next run"):
            if again := self.retried(n, owner):
                return again + (self.ask(n - len(again), owner) if len(again) < n else [])
            while True:
                with store.reading() as transaction:
                    known, mended = len(store.trials), transaction.changes("corrections")
                situation = replace(self.snapshot(), takes_blocks=takes_blocks)
                history = situation.history
                if not history.finished and len(lines := self.overflows()) >= _MOST_OVERFLOWS:
                    raise StudyError(f"No run has given a value that can be modelled. {lines[0]}")
                self.strategy.design.check_budget(history)
                runs = self.strategy.policy.propose(situation, n)
                charges, params = situation.costs.charges(runs), list(map(self._params_of, runs))
                try:
                    check_room(self._setting, store.records, params)
                except ValueError as error:
                    raise StudyError(f"There is no room for another run. {error} Abandon some cheap runs.") from None
                with store.writing() as transaction:
                    is_stale = len(store.trials) > known or transaction.changes("corrections") > mended
                    if is_stale or left(store.budget, store.trials) < history.left:
                        continue
                    transaction.set_memory(situation.memory.written())
                    for run, cost in zip(params, charges, strict=True):
                        transaction.insert(run, cost, owner=owner)
                return store.trials[known : known + len(runs)]

    def tell(self, id_: int, outcome: Outcome) -> None:
        outcome = with_named_slopes(outcome, self._setting.inputs.names, is_final=True)
        with self.store.writing() as transaction:
            doubts = records.tell(transaction, id_, outcome, self._setting.fidelity.costs_known, self._resuming)
            doubts += self._insert_stages(transaction, id_, outcome)
            doubts += about_gradients(self._setting, self.store.trials[id_].params, outcome)
        records.warn([*doubts, *about_missing_gradients(self._setting, self.store.trials)])

    def correct(self, id_: int, outcome: Outcome) -> None:
        with self.store.writing() as transaction:
            if outcome.values and transaction.record(id_).state != "done":
                check_room(self._setting, self.store.records, [transaction.record(id_).params])
            records.correct(transaction, id_, outcome)
            doubts = self._insert_stages(transaction, id_, outcome)
        records.warn(
            [*outcome.doubts, *doubts, *about_gradients(self._setting, self.store.trials[id_].params, outcome)]
        )

    def _insert_stages(self, transaction: Transaction, id_: int, outcome: Outcome) -> list[str]:
        return insert_stages(transaction, self._setting, self.store.records, id_, outcome)[1]

    def retry(self, ids: Sequence[int] | None) -> list[Trial]:
        """Have failed trials handed out again. The default is all those that may still be run."""
        with self.store.writing() as transaction:
            ids = records.retry(transaction, ids, self._outside(transaction.ids("state", "failed")))
        return [self.store.trials[id_] for id_ in ids]

    def order(self, id_: int) -> Order:
        """What a runner needs to make a pending trial."""
        params, record = dict(self.store.trials[id_].params), self.store.records[id_]
        origin = self._resuming and self._resuming.origin(record, self.store.records)
        resumed = (origin.id, stamp(origin)) if origin else None
        return Order(id_, params, stamp(record), self._setting.unused_by(params), resumed)

    def awaited_by(self, id_: int) -> set[int]:
        """The pending trials that this one could go on from, once they have finished."""
        stored = self.store.records
        return {each.id for each in self._resuming.shorter(stored[id_], stored, "pending")} if self._resuming else set()

    def can_start(self, id_: int) -> bool:
        """Charge a run in full if it has nothing to go on from after all, or withdraw it if the budget is too small."""
        if self._resuming is None:
            return True
        with self.store.writing() as transaction:
            record = transaction.record(id_)
            surcharge = self._resuming.surcharge(transaction, record) if record.state == "pending" else 0.0
            is_affordable = surcharge <= max(left(self.store.budget, self.store.trials), 0.0)
            if not is_affordable:
                records.withdraw(transaction, id_)
            elif surcharge:
                transaction.change(id_, cost=record.cost + surcharge)
        if not is_affordable:
            cause = "it has no run to go on from, and the budget does not cover a new one"
            records.warn([f"Trial {id_} is given up: {cause}."])
        return is_affordable

    def adopt_orphans(self, owner: str) -> list[Trial]:
        """Take over the runs of calls of `run` that have ended. They are charged already.

        One that the study no longer allows is abandoned, unless its result is only waiting to be collected.
        """
        store = self.store
        with store.writing() as transaction:
            owners = {record.owner for record in store.records if record.owner and record.state == "pending"}
            dead = {token for token in owners if not is_held(store.path, token)}
            ids = [record.id for record in store.records if record.state == "pending" and record.owner in dead]
            outside = [id_ for id_ in self._outside(ids) if not self._has_finished(id_)]
            ids = _hand_over(transaction, ids, outside, len(ids), owner)
        self._warn_of_withdrawn(outside)
        return [store.trials[id_] for id_ in ids]

    def retried(self, n: int, owner: str | None) -> list[Trial]:
        """Up to n of the trials that are to be handed out again."""
        with self.store.reading():
            if not any(record.owner == RETRY and record.state == "pending" for record in self.store.records):
                return []
        with self.store.writing() as transaction:
            ids = [id_ for id_ in transaction.ids("owner", RETRY) if self.store.records[id_].state == "pending"]
            outside = self._outside(ids)
            ids = _hand_over(transaction, ids, outside, n, owner)
        self._warn_of_withdrawn(outside)
        return [self.store.trials[id_] for id_ in ids]

    def _has_finished(self, id_: int) -> bool:
        """Whether a worker has left the result of a pending trial beside the study."""
        return Spool(self.store.path).kept(self.order(id_)) is not None

    @on_cpu
    def _outside(self, ids: Sequence[int]) -> list[int]:
        """Those of the trials that are not within the study's bounds, region, candidates or step sizes."""
        return [id_ for id_ in ids if not self._may_be_run(self.store.trials[id_].params)]

    def _may_be_run(self, params: Mapping[str, Any]) -> bool:
        setting, point = self._setting, self._setting.point(params)
        if setting.pool is not None and setting.pool.row_of(params) is None:
            return False
        is_offered = setting.fidelity.may_be_run(point) or point[-1] in (self.strategy.levels or ())
        return is_offered and bool(setting.contains(setting.inputs.bounds.new_tensor([point[: setting.d]])))

    def _warn_of_withdrawn(self, ids: Sequence[int]) -> None:
        for trial in (self.store.trials[id_] for id_ in ids):
            warnings.warn(
                f"Trial {trial.id}, at {trial.params}, is outside what the study now allows, so it is not made again "
                f"and counts as {trial.state}. If it has a result after all, record that with correct.",
                DataWarning,
                stacklevel=2,
            )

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


def _hand_over(
    transaction: Transaction, ids: Sequence[int], outside: Sequence[int], n: int, owner: str | None
) -> list[int]:
    """Withdraw the pending trials that are `outside`, and give up to n of the others to an owner."""
    for id_ in outside:
        records.withdraw(transaction, id_)
    taken = [id_ for id_ in ids if id_ not in outside][:n]
    transaction.adopt(taken, owner)
    return taken


def _cached_fits(text: str | None, changes: list[int]) -> Memory:
    """The fits and the samples in a note, or none if it is damaged or older than a correction or an amendment."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        note = json.loads(text or "")
        if note["changes"] == changes and note["checksum"] == _checksum(note["memory"]):
            return Memory.read(note["memory"], [""])
    return Memory()


def _checksum(fits: object) -> str:
    return hashlib.sha256(json.dumps(fits).encode()).hexdigest()
