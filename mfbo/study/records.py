"""Recording a result, and mending what was recorded. Nothing here imports torch."""

import statistics
import time
import warnings
from collections.abc import Collection, Sequence

from mfbo.errors import DataWarning, StudyError
from mfbo.runners.outcome import Outcome
from mfbo.store.formats import Record, stage_source
from mfbo.store.transaction import RETRY, Transaction
from mfbo.store.trial import SINGLE_OUTPUT, shown
from mfbo.study.resuming import Resuming

Values = dict[str, float | list[float]]

# What a wrong value has shaped of a study's memory, in its present layout and in the first.
_FROM_THE_VALUES = ("fits", "samples", "stopping", "fit", "outputs", "met")
_WITH_ITS_RUN = "Its run was abandoned."
_ODD_RATIO = 2.0
_ODD_COST = (
    "A run reports a 'cost' that is far from its stated one, and the budget is charged that. If 'cost' is a result, "
    "such as the design's cost, list it in outputs or rename it. If it is the run's, state the costs in its unit."
)


def tell(
    transaction: Transaction, id_: int, outcome: Outcome, costs_known: bool, resuming: Resuming | None = None
) -> list[str]:
    """Record a pending trial's result. Returns the warnings to give once that is stored."""
    record = transaction.record(id_)
    if record.state != "pending":
        raise StudyError(
            f"Trial {id_} was already told: it is {record.state}, with the value {shown(record.outputs)}. "
            "To replace that, use correct."
        )
    expected = record.cost + (resuming.surcharge(transaction, record) if resuming else 0.0)
    cost, source = (outcome.cost, "reported") if outcome.cost else (expected, None)
    if not (outcome.cost or costs_known):
        cost, source = _unreported_cost(transaction, record, outcome)
    transaction.finish(id_, outcome.values, outcome.variances, cost, outcome.reason, source, outcome.gradients)
    if outcome.cost and not costs_known:
        _drop_seconds(transaction)
    is_odd = costs_known and outcome.cost is not None and _is_an_odd_cost(transaction, outcome, expected)
    return [*outcome.doubts, *[_ODD_COST] * is_odd]


def _is_an_odd_cost(transaction: Transaction, outcome: Outcome, stated: float) -> bool:
    """Among named outputs, a key "cost" may well be the design's."""
    cost, is_named = outcome.cost or 0.0, bool(outcome.values) and SINGLE_OUTPUT not in outcome.values
    is_far = not stated / _ODD_RATIO <= cost <= stated * _ODD_RATIO
    return is_far and (is_named or cost > transaction.header().budget)


def correct(transaction: Transaction, id_: int, outcome: Outcome) -> None:
    """Replace a result. Named outputs that are not given again stay as they are, and so does the cost.

    An output's slopes stay only if its value does, unless they are given again.
    """
    record = transaction.record(id_)
    if record.state == "pending":
        raise StudyError(f"Trial {id_} is still pending, so there is nothing to correct. Use tell.")
    given = [*outcome.values, *outcome.missing]
    kept = [name for name in record.outputs if given and name not in given]
    values = {name: record.outputs[name] for name in kept} | outcome.values
    variances = {name: value for name, value in record.variances.items() if name in kept} | outcome.variances
    cost, source = (outcome.cost, "reported") if outcome.cost else (record.cost, record.cost_source)
    if record.state == "abandoned" and not outcome.cost:
        cost = next((old.cost for old in reversed(transaction.corrections()) if old.id == id_ and old.cost), 0.0)
    transaction.keep_on_record(id_)
    unchanged = [name for name, value in record.outputs.items() if values.get(name) == value]
    gradients = {name: slopes for name, slopes in record.gradients.items() if name in unchanged} | outcome.gradients
    transaction.finish(id_, values, variances, cost, None if values else outcome.reason, source, gradients)
    _revise_stages(transaction, id_, unchanged)
    _forget_the_fit(transaction)


def abandon(transaction: Transaction, id_: int) -> None:
    """Take a trial out of the study. Unless it gave a result, it is no longer charged."""
    record = transaction.record(id_)
    if record.state != "abandoned":
        transaction.keep_on_record(id_)
        transaction.change(id_, state="abandoned", cost=record.cost if record.state == "done" else 0.0)
    stages = [stage for stage in stages_of(transaction, id_) if stage.state == "done"]
    for stage in stages:
        transaction.keep_on_record(stage.id)
        transaction.change(stage.id, state="abandoned", reason=_WITH_ITS_RUN)
    if record.state == "done" or stages:
        _forget_the_fit(transaction)


def stages_of(transaction: Transaction, id_: int) -> list[Record]:
    return [transaction.record(stage) for stage in transaction.ids("source", stage_source(id_))]


def replace_stage(transaction: Transaction, stage: Record, values: Values, variances: Values) -> None:
    """Give a stage new values. If it is in use, its other outputs stay."""
    kept = [name for name in stage.outputs if name not in values and stage.state == "done"]
    transaction.keep_on_record(stage.id)
    transaction.finish(stage.id, _only(stage.outputs, kept) | values, _only(stage.variances, kept) | variances, 0.0)


def _revise_stages(transaction: Transaction, id_: int, unchanged: Collection[str]) -> None:
    """After a correction, a run's stages have only those outputs that it left unchanged."""
    for stage in stages_of(transaction, id_):
        values = _only(stage.outputs, unchanged)
        if (stage.state == "done" and values != stage.outputs) or stage.reason == _WITH_ITS_RUN:
            transaction.keep_on_record(stage.id)
            if values:
                transaction.finish(stage.id, values, _only(stage.variances, unchanged), stage.cost)
            else:
                transaction.change(stage.id, state="abandoned", reason="Its run was corrected.")


def _only(by_output: Values, names: Collection[str]) -> Values:
    return {name: value for name, value in by_output.items() if name in names}


def retry(transaction: Transaction, ids: Sequence[int] | None, outside: Collection[int] = ()) -> list[int]:
    """Make failed trials pending again, at no further charge. Returns their ids.

    Args:
        outside: The trials at which the study may no longer make a run.
    """
    failed = [id_ for id_ in transaction.ids("state", "failed") if transaction.record(id_).source is None]
    ids = [id_ for id_ in failed if id_ not in outside] if ids is None else list(dict.fromkeys(ids))
    for id_ in ids:
        record = transaction.record(id_)
        if id_ not in failed:
            why = "was added from an earlier run" if record.state == "failed" else f"is {record.state}"
            raise StudyError(f"Trial {id_} {why}. Only the study's own failed trials can be retried.")
        if id_ in outside:
            raise StudyError(f"Trial {id_} is outside what the study now allows, so it cannot be retried.")
        transaction.keep_on_record(id_)
        fresh = {"asked_at": time.time(), "finished_at": None, "reason": None, "cost_source": None}
        transaction.change(id_, state="pending", owner=RETRY, **fresh)
    return ids


def withdraw(transaction: Transaction, id_: int) -> None:
    """Give up a pending trial. One that waited to be retried is failed as it was before, and any other is abandoned."""
    if transaction.record(id_).owner != RETRY:
        abandon(transaction, id_)
        return
    failed = next(old for old in reversed(transaction.corrections()) if old.id == id_ and old.state == "failed")
    transaction.keep_on_record(id_)
    fields = ("state", "owner", "asked_at", "finished_at", "reason", "cost_source")
    transaction.change(id_, **{name: getattr(failed, name) for name in fields})


def _unreported_cost(transaction: Transaction, record: Record, outcome: Outcome) -> tuple[float, str | None]:
    """Seconds, unless most runs have reported their costs, which may be in any unit."""
    reported = transaction.ids("cost_source", "reported")
    if len(reported) <= len(transaction.ids("cost_source", "timed")):
        return max(outcome.seconds or time.time() - record.asked_at, 1e-9), "timed"
    return _like_the_reported(transaction, record, reported), None


def _drop_seconds(transaction: Transaction) -> None:
    """Once most runs have reported their costs, those that were timed are priced like them."""
    reported, timed = (transaction.ids("cost_source", source) for source in ("reported", "timed"))
    for id_ in timed if len(reported) > len(timed) else ():
        transaction.keep_on_record(id_)
        transaction.change(
            id_, cost=_like_the_reported(transaction, transaction.record(id_), reported), cost_source=None
        )


def _like_the_reported(transaction: Transaction, record: Record, reported: list[int]) -> float:
    """The median of the latest costs at its fidelity, which is the last parameter, or else of all the latest."""
    others = [transaction.record(id_) for id_ in reported[-50:]]
    alike = [other for other in others if [*other.params.values()][-1] == [*record.params.values()][-1]]
    return statistics.median(other.cost for other in alike or others)


def _forget_the_fit(transaction: Transaction) -> None:
    transaction.set_memory({key: value for key, value in transaction.memory().items() if key not in _FROM_THE_VALUES})


def warn(doubts: Sequence[str]) -> None:
    """Each one once, at the line that called the study."""
    for text in dict.fromkeys(doubts):
        warnings.warn(text, DataWarning, stacklevel=4)
