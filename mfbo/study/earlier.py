"""Runs that were made elsewhere, which a script may add again each time that it starts."""

import threading
from collections import Counter
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any

from mfbo.planning.setting import Setting
from mfbo.runners.outcome import Outcome
from mfbo.store.repeats import already_present, earlier_results, run_key, run_keys
from mfbo.store.store import Store
from mfbo.store.transaction import Transaction
from mfbo.store.trial import Trial
from mfbo.study import records
from mfbo.study.gradients import about_gradients
from mfbo.study.room import check_room
from mfbo.study.stages import insert_stages


class EarlierRuns:
    """Stores each of them once. They cost the budget nothing."""

    def __init__(self, store: Store, setting: Setting) -> None:
        self._store = store
        self._setting = setting
        self._added: Counter[Hashable] = Counter()
        self._lock = threading.Lock()

    def add(self, params: Mapping[str, Any], outcome: Outcome) -> Trial:
        """Record an earlier run, unless it is the stored one that this call stands for."""
        run = self._setting.stored(params)
        key, names = run_key(run, outcome.values, outcome.variances), self._setting.outputs.names
        with self._lock:
            with self._store.writing() as transaction:
                earlier = earlier_results(transaction.corrections())
                same = [
                    record.id
                    for record in self._store.records
                    if (record.source == "add" or (record.source and record.id in earlier))
                    and record.params == run
                    and key in run_keys(record, earlier.get(record.id, ()), names)
                ]
                unmatched = same[self._added[key] :]
                check_room(self._setting, self._store.records, [] if unmatched or not outcome.values else [run])
                id_ = unmatched[0] if unmatched else self._insert(transaction, run, outcome, "add")
                # What has been corrected or abandoned since the last time stays so.
                is_new = not unmatched or not (id_ in earlier or records.stages_of(transaction, id_))
                doubts = self._stages(transaction, id_, outcome)[1] if is_new else []
            self._added[key] += 1
        records.warn(
            [*outcome.doubts, *doubts, *about_gradients(self._setting, self._store.trials[id_].params, outcome)]
        )
        return self._store.trials[id_]

    def add_all(self, runs: Sequence[tuple[Mapping[str, Any], Outcome]], source: str) -> int:
        """Add all of a table's runs that are not here yet, or none. Returns how many were new."""
        checked = [(self._setting.stored(params), outcome) for params, outcome in runs]
        keys = [run_key(run, outcome.values, outcome.variances) for run, outcome in checked]
        wanted, count, doubts = set(keys), 0, []
        with self._store.writing() as transaction:
            check_room(self._setting, self._store.records, [run for run, outcome in checked if outcome.values])
            earlier = earlier_results(transaction.corrections())
            stored = []
            for record in self._store.records:
                own = run_keys(record, earlier.get(record.id, ()), self._setting.outputs.names)
                stored += [(record.source or "", key) for key in wanted.intersection(own) or own[:1]]
            present = already_present(keys, source, stored, self._setting.noisy)
            doubts += self._contradictions(checked, keys, present, earlier)
            for key, (run, outcome) in zip(keys, checked, strict=True):
                present[key] -= 1
                if present[key] < 0:
                    id_ = self._insert(transaction, run, outcome, source)
                    stages, skipped = self._stages(transaction, id_, outcome)
                    count += 1 + stages
                    doubts += [*skipped, *about_gradients(self._setting, self._setting.fidelity.decoded(run), outcome)]
        records.warn(doubts)
        return count

    def _contradictions(
        self,
        rows: Sequence[tuple[dict[str, Any], Outcome]],
        keys: Sequence[Hashable],
        present: Counter[Hashable],
        corrected: Container[int],
    ) -> list[str]:
        """A warning if new rows, or the stages of any, say something else of an exact simulator's stored runs.

        A corrected trial is passed over, since it is meant to differ from its table.
        """
        setting = self._setting
        done = {
            tuple(record.params.values()): record
            for record in self._store.records
            if record.state == "done" and record.id not in corrected
        }
        if any(
            own.gradients and own.gradients != done[key].gradients
            for run, own in rows
            if (key := tuple(run.values())) in done and not setting.noisy
        ):
            return [
                "The table has other slopes than the stored trials at the same points. To change those, use correct."
            ]
        said = [(run, outcome.values) for key, (run, outcome) in zip(keys, rows, strict=True) if not present[key]]
        for run, outcome in rows:
            said += [
                (run | {setting.fidelity.name: setting.fidelity.encode(stage[0])}, stage[1]) for stage in outcome.stages
            ]
        stored = [(done.get(tuple(run.values())), values) for run, values in said]
        ids = [
            old.id
            for old, new in stored
            if old and (not new or any(old.outputs.get(name, new[name]) != new[name] for name in new))
        ]
        if setting.noisy or setting.fidelity.is_noisy or not ids:
            return []
        return [
            f"The table has other results than the stored trials {ids[:20]} at the same points. An import changes no "
            "stored trial, so if the table is right, correct or abandon those."
        ]

    def _insert(self, transaction: Transaction, run: dict[str, Any], outcome: Outcome, source: str) -> int:
        fidelity = self._setting.fidelity
        code = fidelity.encode(fidelity.level_of(fidelity.decoded(run))) if fidelity.names else 1.0
        stated = fidelity.cost(code) if fidelity.costs_known else 0.0
        id_ = transaction.insert(run, 0.0, source)
        source_of_cost = "reported" if outcome.cost else None
        transaction.finish(
            id_,
            outcome.values,
            outcome.variances,
            outcome.cost or stated,
            outcome.reason,
            source_of_cost,
            outcome.gradients,
        )
        return id_

    def _stages(self, transaction: Transaction, id_: int, outcome: Outcome) -> tuple[int, list[str]]:
        return insert_stages(transaction, self._setting, self._store.records, id_, outcome)
