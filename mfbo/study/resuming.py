"""Which run a longer one goes on from, and what it then costs. Nothing here imports torch."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from mfbo.store.formats import Record, read_records
from mfbo.store.transaction import Transaction


class Resuming(NamedTuple):
    """A fidelity whose runs resume: its name, and from its stored value to the cost of a run from the start."""

    name: str
    price: Callable[[float], float]

    def shorter(self, run: Record, records: Iterable[Record], state: str) -> list[Record]:
        """The study's own earlier runs at the same inputs that cost less. An added run has left no checkpoint."""
        return [
            other
            for other in records
            if other.id < run.id
            and other.state == state
            and other.source is None
            and other.params | {self.name: run.params[self.name]} == run.params
            and self._full(other) < self._full(run)
        ]

    def origin(self, run: Record, records: Iterable[Record]) -> Record | None:
        """The finished run that it goes on from."""
        return max(self.shorter(run, records, "done"), key=self._full, default=None)

    def surcharge(self, transaction: Transaction, run: Record) -> float:
        """What a run costs beyond its charge, if the shorter one that it was to go on from has not finished well."""
        origin = self.origin(run, read_records(transaction.db))
        more = self._full(run) - (self._full(origin) if origin else 0.0) - run.cost
        return more if more > 1e-9 * self._full(run) else 0.0

    def _full(self, run: Record) -> float:
        return self.price(run.params[self.name])
