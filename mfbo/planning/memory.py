"""What a study keeps from one step to the next."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

from mfbo.models.surrogate.ensembles import Samples
from mfbo.models.surrogate.state import Fit
from mfbo.planning.migration import VERSION, migrated
from mfbo.store.plain import as_plain, from_plain


@dataclass
class State:
    """What one policy remembers. A subclass is a dataclass of plain data, whose fields all have defaults.

    Attributes:
        key: Its name in a study's file.
    """

    key: ClassVar[str]


S = TypeVar("S", bound=State)


@dataclass
class Memory:
    """Only a step may change it for good. So looking at a study never alters its runs, and one that is stored and
    resumed makes the same ones.

    Attributes:
        fits, samples: For each number that is modelled, its last fit and its last ensemble.
    """

    fits: dict[str, Fit] = field(default_factory=dict)
    samples: dict[str, Samples] = field(default_factory=dict)
    _states: dict[str, State | Mapping[str, object]] = field(default_factory=dict)

    @classmethod
    def read(cls, data: Mapping[str, Any], outputs: Sequence[str]) -> Self:
        """From what any release stored, for a study whose goal is about these outputs."""
        states = migrated(data, outputs)
        del states["version"]
        fits = {key: from_plain(Fit, each) for key, each in states.pop("fits", {}).items()}
        samples = {key: from_plain(Samples, each) for key, each in states.pop("samples", {}).items()}
        return cls(fits, samples, states)

    def written(self) -> dict[str, object]:
        return {"version": VERSION, **as_plain({"fits": self.fits, "samples": self.samples, **self._states})}

    def state(self, kind: type[S]) -> S:
        """A policy's state, which it may change."""
        state = self._states.get(kind.key, {})
        if not isinstance(state, kind):
            state = self._states[kind.key] = from_plain(kind, state)
        return state

    def only_fits(self) -> "Memory":
        return Memory(dict(self.fits), dict(self.samples))

    def without_fits(self) -> "Memory":
        return Memory({}, {}, copy.deepcopy(self._states))

    def with_later_fits(self, later: "Memory") -> Self:
        """The same, with the fits and the samples of `later` wherever those have seen more runs."""
        return replace(self, fits=_latest(self.fits, later.fits), samples=_latest(self.samples, later.samples))


Dated = TypeVar("Dated", Fit, Samples)


def _latest(own: dict[str, Dated], other: dict[str, Dated]) -> dict[str, Dated]:
    return own | {key: each for key, each in other.items() if key not in own or each.runs > own[key].runs}
