"""What a study keeps from one step to the next, and how earlier releases stored it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

from mfbo.models.surrogate.ensembles import Samples
from mfbo.models.surrogate.state import Fit
from mfbo.store.plain import as_plain, from_plain

VERSION = 2


def key_of(output: str, component: int = 0) -> str:
    """The name under which one number's fit is remembered."""
    return f"{component} {output}"


def migrated(data: Mapping[str, Any], outputs: Sequence[str]) -> dict[str, Any]:
    """The first layout had no version, and the state of every policy at its top. Its particles are drawn afresh."""
    if "version" in data:
        return dict(data)
    fits = {
        key_of(name, i): _fit(own["fit"])
        for name, each in data.get("outputs", {outputs[0]: data}).items()
        for i, own in enumerate(each.get("components", [each]))
        if "fit" in own
    }
    return {
        "version": VERSION,
        "fits": fits,
        "stopping": data.get("met", {}),
        "allocation": {"each": [{"open": data["open"]}]} if "open" in data else {},
        "pairs": {key: data[key] for key in ("choices",) if key in data},
        "stacking": {key: data[key] for key in ("sizes", "stages") if key in data},
    }


def _fit(old: Mapping[str, Any]) -> dict[str, Any]:
    """Its counts ended with a flag. Where they then differ in number from today's, the next fit starts afresh."""
    points = old.get("points") or [old["runs"]] * len(old["curvature"])
    fit = {
        "runs": old["runs"],
        "counts": old.get("counts", old["searched"])[:-1],
        "searched": old["searched"][:-1],
        "values": {"state": old["state"], "curvature": old["curvature"], "points": points},
    }
    if form := old.get("form"):
        fit |= {"verdict": {**form, "form": form}, "surprise": form.get("surprise", 0.0)}
    return fit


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
