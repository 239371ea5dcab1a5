"""The runs of `Study.verify` as trials: planning them, paying for them, and reading what they say."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from mfbo.errors import StudyError
from mfbo.numerics.random import derive, on_cpu
from mfbo.report.result import Result
from mfbo.report.verdicts import of_a_verdict
from mfbo.store.formats import Record, stage_of
from mfbo.store.plain import as_plain, from_plain
from mfbo.store.transaction import Transaction
from mfbo.store.trial import Trial
from mfbo.study import summary
from mfbo.study.ledger import Ledger
from mfbo.study.project import Moment, Project, Verification
from mfbo.study.reading import Answers
from mfbo.study.room import check_room
from mfbo.verification.kinds import check_for

MAX_RUNS = 2000
_OWNER = "verify"  # No process holds this lease, so any call of `run` or `verify` takes the trials over.


@on_cpu
def begin(ledger: Ledger, answers: Answers, runs: int) -> None:
    """Store a verification with its pending trials, unless the same one is there already."""
    store, strategy, setting = ledger.store, ledger.strategy, ledger.strategy.setting
    kind = check_for(strategy.goal, setting, strategy.needs)
    if runs > MAX_RUNS:
        raise ValueError(f"verify makes up to {MAX_RUNS:,} runs; got runs={runs:,}.")
    with ledger.planning:
        with store.reading() as transaction:
            if _goes_on(Project.read(transaction).verification, runs, store.records):
                return
            before, moment = len(store.records), Moment.now(store.records)
        with ledger.looking() as situation, torch.no_grad():
            answer, scope = answers.given(situation), situation.scope()
            check, wanted = kind.planned(strategy.goal, scope, answer, runs, derive(setting.seed, 7, before))
        points = torch.tensor([setting.point(params) for params in wanted], dtype=torch.float64)
        rows = _rows_to_run(points, setting.contains(points[:, : setting.d]).tolist(), setting.noisy)
        made = sorted({row for row in rows if row is not None})
        if not made:
            raise StudyError("All the runs that would verify the answer are outside the bounds. Widen those.")
        stored = [setting.stored(wanted[row]) for row in made]
        check_room(setting, store.records, stored)
        with store.writing() as transaction:
            if len(store.records) > before:
                raise StudyError("The study is being run, so its answer is still changing. Verify it afterwards.")
            costs = situation.costs.charges(points[made])
            each = zip(made, stored, costs, strict=True)
            ids = {row: transaction.insert(params, cost, owner=_OWNER) for row, params, cost in each}
            project = Project.read(transaction)
            trials = [None if row is None else ids[row] for row in rows]
            project.verification = Verification(as_plain(check), runs, trials, before, moment)
            _grant(transaction, project)


def finish(ledger: Ledger, make_runs: Callable[[bool], None]) -> None:
    """Make any runs of a verification that are pending, and bring the budget into line with what they really cost."""
    store = ledger.store
    with store.reading() as transaction:
        verification = Project.read(transaction).verification
    if verification is not None and any(store.records[id_].state == "pending" for id_ in verification.ids):
        make_runs(False)
        with store.writing() as transaction:
            _grant(transaction, Project.read(transaction))


def _goes_on(verification: Verification | None, runs: int, records: Sequence[Record]) -> bool:
    """Whether a call is the stored one again: one that was interrupted, or one after which nothing has changed."""
    if verification is None:
        return False
    if pending := [id_ for id_ in verification.ids if records[id_].state == "pending"]:
        if runs != verification.runs:
            raise StudyError(
                f"A verification with runs={verification.runs} is under way. Give that number to finish it, or "
                f"abandon its pending trials, {pending[0]} to {pending[-1]}."
            )
        return True
    has_later_runs = any(stage_of(record) is None for record in records[verification.ids[-1] + 1 :])
    return runs == verification.runs and verification.moment.still_holds(records) and not has_later_runs


def _rows_to_run(points: torch.Tensor, may_be_run: Sequence[bool], is_noisy: bool) -> list[int | None]:
    """For each point, the row whose run serves it. An exact simulator need not repeat one."""
    firsts: dict[tuple[float, ...], int] = {}
    rows = [row if is_noisy else firsts.setdefault(tuple(point), row) for row, point in enumerate(points.tolist())]
    return [row if is_allowed else None for row, is_allowed in zip(rows, may_be_run, strict=True)]


def _grant(transaction: Transaction, project: Project) -> None:
    if (verification := project.verification) is None:
        return
    header, cost = transaction.header(), math.fsum(transaction.record(id_).cost for id_ in verification.ids)
    if cost != verification.granted:
        budget = header.budget + (cost - verification.granted)
        given = project.budgets[0] if project.budgets and project.budgets[1] == header.budget else header.budget
        verification.granted, project.budgets = cost, (given, budget)
        transaction.amend(header._replace(budget=budget))
    project.write(transaction)


@on_cpu
@torch.no_grad()
def verdict(ledger: Ledger) -> Result | None:
    """What the present question's verification has shown, once none of its runs is pending."""
    strategy, setting = ledger.strategy, ledger.strategy.setting
    with ledger.store.reading() as transaction:
        verification, every = Project.read(transaction).verification, list(ledger.store.trials)
    if verification is None or any(every[id_].state == "pending" for id_ in verification.ids):
        return None
    trials = [None if id_ is None else every[id_] for id_ in verification.trials]
    values = {name: _values(trials, name, setting.outputs.size(name)) for name in strategy.needs.outputs}
    check = from_plain(check_for(strategy.goal, setting, strategy.needs), verification.check)
    judged = check.judged(strategy.goal, setting, strategy.needs, values)
    own = [every[id_] for id_ in verification.ids]
    done = sum(trial.state == "done" and all(name in trial.values for name in values) for trial in own)
    if done <= len(own) / 2:
        judged = replace(judged, faults=[*judged.faults, "Too few of the runs gave a result to bear the answer out."])
    judged = replace(judged, notes=[*judged.notes, *_omissions(len(own) - done, trials.count(None))])
    result = of_a_verdict(judged, setting, done)
    details = result.details | {"trials": verification.ids, "after": verification.before}
    return replace(result, details=details, spend=summary.spend(setting.fidelity, own))


def with_verdict(result: Result, found: Result | None) -> Result:
    """A study's answer, with what its verification showed."""
    if found is None:
        return result
    opening = found.message.split("\n")[0].replace("The answer", f"The answer after {found.details['after']} runs", 1)
    warnings = [] if found.details["survived"] else [f"{opening} The model has those runs now, so verify it again."]
    details = result.details | {"verification": dataclasses.asdict(found)}
    return replace(
        result, message=f"{result.message}\n{opening}", details=details, warnings=[*warnings, *result.warnings]
    )


def _values(trials: Sequence[Trial | None], output: str, size: int | None) -> np.ndarray:
    missing = [math.nan] * size if size else math.nan
    return np.array(
        [trial.values.get(output, missing) if trial and trial.state == "done" else missing for trial in trials]
    )


def _omissions(failed: int, outside: int) -> Iterator[str]:
    if failed:
        yield f"{failed} of the runs gave no result, so the answer is not verified where they are."
    if outside:
        yield (
            f"{outside} of the runs that were drawn are outside the bounds or the allowed region, and were not made. "
            "The model's values stand in for them. Widen the bounds to verify that part."
        )
