"""Recording a result, and mending what was recorded. Nothing here imports torch."""

import statistics
import time
from collections.abc import Collection, Sequence

from mfbo.errors import StudyError
from mfbo.runners.outcome import Outcome
from mfbo.store.formats import Record
from mfbo.store.transaction import RETRY, Transaction
from mfbo.store.trial import shown

# What a wrong value has shaped of a study's memory, in its present layout and in the first.
_FROM_THE_VALUES = ("fits", "samples", "stopping", "fit", "outputs", "met")


def tell(transaction: Transaction, id_: int, outcome: Outcome, costs_known: bool) -> None:
    record = transaction.record(id_)
    if record.state != "pending":
        raise StudyError(
            f"Trial {id_} was already told: it is {record.state}, with the value {shown(record.outputs)}. "
            "To replace that, use correct."
        )
    cost, source = (outcome.cost, "reported") if outcome.cost else (record.cost, None)
    if not (outcome.cost or costs_known):
        cost, source = _unreported_cost(transaction, record, outcome)
    transaction.finish(id_, outcome.values, outcome.variances, cost, outcome.reason, source)
    if outcome.cost and not costs_known:
        _drop_seconds(transaction)


def correct(transaction: Transaction, id_: int, outcome: Outcome) -> None:
    """Replace a result. Named outputs that are not given again stay as they are, and so does the cost."""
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
    transaction.finish(id_, values, variances, cost, None if values else outcome.reason, source)
    _forget_the_fit(transaction)


def abandon(transaction: Transaction, id_: int) -> None:
    """Take a trial out of the study. Unless it gave a result, it is no longer charged."""
    record = transaction.record(id_)
    if record.state != "abandoned":
        transaction.keep_on_record(id_)
        transaction.change(id_, state="abandoned", cost=record.cost if record.state == "done" else 0.0)
    if record.state == "done":
        _forget_the_fit(transaction)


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
