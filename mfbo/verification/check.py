"""What every kind of check shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from mfbo.functionals.posterior import Summary
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs, Scope
from mfbo.report.result import Result
from mfbo.report.verdicts import Verdict
from mfbo.space.outputs import Limit
from mfbo.space.space import Space

Z = float(stats.norm.isf(0.025))
_IMMATERIAL = 1e-3  # Of an output's deviation over the runs.

Params = dict[str, object]
Values = Mapping[str, np.ndarray]
"""By output, a row for each planned run. It is NaN where the run failed or could not be made."""


@dataclass
class Check(ABC):
    """All that is kept of the model and its answer while the runs are made. A subclass's fields are plain data."""

    @classmethod
    @abstractmethod
    def planned(cls, goal: Goal, scope: Scope, answer: Result, runs: int, seed: int) -> tuple[Self, list[Params]]:
        """The check, and at most so many runs."""

    @abstractmethod
    def judged(self, goal: Goal, space: Space, needs: Needs, values: Values) -> Verdict:
        """What the runs show. It reads no model."""


def with_interval(value: float, lower: float, upper: float) -> Summary:
    """Its deviation is that of a normal with as wide an interval."""
    lower, upper = float(min(lower, value)), float(max(upper, value))
    return Summary(float(value), (upper - lower) / (2 * Z), (lower, upper))


def summary_of(numbers: Sequence[float]) -> Summary:
    """From a value and the ends of its interval, as a check stores them."""
    return with_interval(*numbers)


def immaterial(scope: Scope, output: str) -> float:
    """A difference in an output that is too small to refute an answer."""
    values = scope.runs.values[output].numpy()
    return _IMMATERIAL * float(np.nanstd(values))


def overlap(first: tuple[float, float], second: tuple[float, float], room: float = 0.0) -> bool:
    return first[0] - room <= second[1] and second[0] - room <= first[1]


def state_of(limit: Limit, interval: tuple[float, float], likely: tuple[float, float]) -> str:
    """A limit holds if it does throughout an interval, and is broken if it is so wherever the value is `likely`."""
    if limit.lower <= interval[0] and interval[1] <= limit.upper:
        return "holds"
    return "is not refuted" if overlap(limit, likely) else "is broken"


def margin_of_error(terms: np.ndarray) -> float:
    """Half the 95% interval of a sum of independent terms, from each one's distance from its mean.

    Where a few of them make up most of the variance, it has few degrees of freedom (Satterthwaite 1946).
    """
    if (count := len(terms)) < 2:
        return np.inf
    squares = np.square(terms / (np.abs(terms).max() or 1.0))
    freedom = np.clip(2 * squares.sum() ** 2 / (np.square(squares).sum() or 1.0), 1, count - 1)
    return float(stats.t.isf(0.025, freedom) * np.linalg.norm(terms) * (count / (count - 1)) ** 0.5)


def check_runs(runs: int, fewest: int, what: str) -> None:
    if runs < fewest:
        raise ValueError(f"To verify {what} takes at least {fewest} runs; got runs={runs}.")
