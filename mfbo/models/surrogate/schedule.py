"""When a model is fitted again, and how hard.

One test says whether the posterior has moved: a level's runs have grown by a factor, or a new run is a surprise. If it
has, the hyperparameters and the form are searched for afresh. Otherwise the fit carries on from the last one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from mfbo.models.surrogate.state import Fit
from mfbo.models.surrogate.wild import is_wild

FRESH_STARTS = 4
_GROWTH, _SURPRISE = 1.4, 5.0  # Of a level's runs; and of a new run from what the others predict, in deviations.
_SETTLED_FROM, _SETTLED_GROWTH = 64, 1.1  # With so many runs, even a fit that carries on waits for a level to grow so.


class Plan(NamedTuple):
    """A fit that is still to be made.

    Attributes:
        fit: What it will leave, but for the values and any new verdict.
        starts: It needs none for zero. `None` is the default number.
        surprise: Of the new runs, in deviations, unless they have grown enough to move the posterior anyway.
    """

    fit: Fit
    starts: int | None
    surprise: float = 0.0

    @property
    def is_afresh(self) -> bool:
        return self.starts not in (0, 1)


@dataclass(frozen=True)
class Schedule:
    """For a model that has `made` runs now, with `counts` at the levels, and was last fitted as `before`.

    Attributes:
        every: The hyperparameters are fitted after so many runs. Zero fits them once.
        has_slopes: A search is then far dearer, and each run tells far more.
    """

    every: int
    made: int
    counts: list[int]
    before: Fit
    has_slopes: bool = False

    @property
    def new_runs(self) -> int:
        return self.made - self.before.runs

    @property
    def may_refit(self) -> bool:
        return 0 < self.every <= self.new_runs

    @property
    def is_due(self) -> bool:
        """Whether a fit is needed even if the new runs are no surprise."""
        has_grown = _has_grown(self.counts, self.before.counts, _SETTLED_GROWTH)
        return self.may_refit and (self.made < _SETTLED_FROM or has_grown)

    @property
    def is_fresh(self) -> bool:
        """Whether the model will have been fitted to all its runs."""
        return self.new_runs == 0 or self.is_due

    @property
    def has_moved(self) -> bool:
        """Whether the same holds for a search."""
        return _has_grown(self.counts, self.before.searched, _GROWTH**2 if self.has_slopes else _GROWTH)

    def surprise(self, deviations: Tensor, size: Tensor) -> float | None:
        """The largest of the new runs' `left_out_errors`, if it or a doubt about an earlier run calls for a search."""
        before, largest = self.before, float(deviations.max())
        is_doubted = before.verdict is not None and bool(before.verdict.doubted)
        is_surprised = largest > max(_SURPRISE, 2 * before.surprise)
        is_surprised = is_surprised or (largest > _SURPRISE and bool(is_wild(deviations, size).any()))
        return largest if is_surprised or is_doubted else None

    def plan(self, surprise: float | None) -> Plan:
        """A search after a surprise, and otherwise a fit that carries on."""
        if surprise is None:
            return Plan(replace(self.before, runs=self.made, counts=self.counts), 1)
        return Plan(Fit(self.made, self.counts, self.counts), FRESH_STARTS, surprise)


def first_plan(made: int, counts: list[int]) -> Plan:
    return Plan(Fit(made, counts, counts), None)


def _has_grown(counts: list[int], earlier: list[int], factor: float) -> bool:
    return len(counts) != len(earlier) or any(now > then * factor for now, then in zip(counts, earlier, strict=True))
