"""One round of an experiment: each repetition is fitted, chooses its runs, is measured, and has the runs made."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from mfbo.errors import StudyError
from mfbo.experiments.callbacks import Callbacks
from mfbo.experiments.cohorts import Cohort, Cohorts
from mfbo.experiments.own_parts import is_the_same_in_a_batch
from mfbo.experiments.repetition import Repetition
from mfbo.goals import GOALS

_ROUNDING = 1e-9  # Of a cost.


class Rounds:
    """Advances repetitions by a step each.

    Args:
        first: Any of them.
        at: The costs at which errors are measured. With `None` they are measured at every step.
    """

    def __init__(self, first: Repetition, callbacks: Callbacks, q: int, at: Sequence[float] | None) -> None:
        strategy, self._callbacks, self._q, self._at = first.strategy, callbacks, q, at
        self._cohorts = Cohorts(strategy, first.situation())
        self._is_trusted = strategy.setting.acquisition is None and type(strategy.goal) in GOALS

    def make(self, runs: Mapping[Repetition, Tensor]) -> None:
        """Have these runs made, by one call of the simulator."""
        if wanted := {repetition: own for repetition, own in runs.items() if len(own)}:
            for repetition, results in self._callbacks.values(wanted).items():
                repetition.tell(wanted[repetition], *results)

    def advance(self, running: Sequence[Repetition]) -> None:
        with _timed(running):
            cohorts = self._checked(self._cohorts.among(running))
        proposals: dict[Repetition, Tensor] = {}
        for cohort in cohorts:
            with _timed(cohort.members):
                proposals |= cohort.proposals(self._q)
        for repetition in (each for each in running if each not in proposals):
            with _timed([repetition]):
                proposals[repetition] = repetition.proposal(self._q)
        runs = {repetition: repetition.as_made(proposals[repetition]) for repetition in running}
        self._measure(runs, cohorts)
        self.make(runs)
        for repetition, own in runs.items():
            repetition.record.has_ended = len(own) == 0

    def _checked(self, cohorts: list[Cohort]) -> list[Cohort]:
        """A user's criterion gets batches only once one of differing repetitions has shown that it takes them."""
        if self._is_trusted:
            return cohorts
        varied = (each for each in cohorts if len({own.history.Y.sum().item() for own in each.members}) > 1)
        if (cohort := next(varied, None)) is None:
            return []
        self._is_trusted = self._cohorts.are_possible = is_the_same_in_a_batch(cohort)
        return cohorts if self._is_trusted else []

    def _measure(self, runs: Mapping[Repetition, Tensor], cohorts: Sequence[Cohort]) -> None:
        """Note the errors of the repetitions that reach a cost of `at` before their next runs."""
        wanted = {repetition: self._costs_due(repetition, own) for repetition, own in runs.items()}
        fitted = {member for cohort in cohorts for member in cohort.members}
        due = [each for each, costs in wanted.items() if costs and max(costs) >= each.spent * (1 - _ROUNDING)]
        due = [each for each in due if each in fitted or _has_a_model(each)]
        errors = self._callbacks.errors(due, self._cohorts.gathered(due, cohorts)) if due else []
        found = dict(zip(due, errors, strict=True))
        for repetition, costs in wanted.items():
            record, spent = repetition.record, repetition.spent
            for cost in costs:
                is_reached = cost >= spent * (1 - _ROUNDING)
                record.measured_at.append(spent if is_reached else cost)
                record.errors.append(found.get(repetition, {}) if is_reached else {})

    def _costs_due(self, repetition: Repetition, runs: Tensor) -> Sequence[float]:
        if self._at is None:
            return [repetition.spent]
        to_come = self._at[len(repetition.record.measured_at) :]
        if len(runs) == 0:
            return to_come
        after = repetition.spent_with(runs)
        return [cost for cost in to_come if cost * (1 + _ROUNDING) < after]


def _has_a_model(repetition: Repetition) -> bool:
    """It has none while all its runs have failed."""
    try:
        repetition.situation().model()
    except StudyError:
        return False
    return True


@contextlib.contextmanager
def _timed(repetitions: Sequence[Repetition]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    for repetition in repetitions:
        repetition.record.seconds += (time.perf_counter() - start) / len(repetitions)
