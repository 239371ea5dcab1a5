"""What every policy has."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from mfbo.planning.memory import Memory
from mfbo.planning.situation import Situation
from mfbo.report.result import Result


class Policy(ABC):
    """Turns a goal into the next runs. What it must remember is a `State` in the situation's memory."""

    @abstractmethod
    def propose(self, situation: Situation, n: int) -> Tensor:
        """Up to n runs that the budget affords, `batch x n x D`. A repetition that has none to make gets NaN."""

    def owed(self, situation: Situation, n: int) -> Tensor:
        """Up to n runs that must follow the pending ones, whatever those give."""
        return situation.history.pending[:0]

    def report(self, situation: Situation, result: Result) -> Result:
        """The goal's answer, with what only the policy knows."""
        return result

    def inherited(self, before: Situation) -> Memory:
        """What still holds of a study's memory, once that study is amended to this policy's."""
        return Memory()


class Wrapper(Policy):
    """A policy that changes what another is asked, or adds to its runs."""

    def __init__(self, inner: Policy) -> None:
        self.inner = inner

    def report(self, situation: Situation, result: Result) -> Result:
        return self.inner.report(situation, result)

    def inherited(self, before: Situation) -> Memory:
        return self.inner.inherited(before)


def one_by_one(situation: Situation, n: int, choose: Callable[[Situation], Tensor]) -> Tensor:
    """Up to n runs of one study, each chosen with the earlier ones pending."""
    first = len(situation.history.pending)
    while len(situation.history.pending) < first + n and len(runs := choose(situation)):
        situation = situation.with_pending(runs)
    return situation.history.pending[first:]
