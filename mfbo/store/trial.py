"""One run of the simulator, and what runs add up to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

SINGLE_OUTPUT = "value"
"""The name under which the output of a study with no named outputs is kept."""

_ROUNDING = 1e-13  # Ten runs at 0.1 fit a budget of 1.


@dataclass
class Trial:
    """One run of the simulator.

    Attributes:
        id: Its position among the study's trials, from 0.
        params: The inputs and the fidelity, by name.
        state: "pending", "done", "failed" or "abandoned".
        value: The output, once done.
        cost: What it is charged. A run given to `add` keeps its cost here, but is not charged.
        variance: The noise variance of `value`, if one was reported.
        added: Whether it came from `Study.add`.
        reason: Why it failed.
        values: The outputs by name. A study's single output is called "value".
    """

    id: int
    params: dict[str, Any]
    state: Literal["pending", "done", "failed", "abandoned"] = "pending"
    value: float | None = None
    cost: float = 0.0
    variance: float | None = None
    added: bool = False
    reason: str | None = None
    values: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)


def by_output(number: float | None) -> dict[str, Any]:
    """A single output's value or variance, as a record by name."""
    return {} if number is None else {SINGLE_OUTPUT: number}


def spent(budget: float, trials: Sequence[Trial]) -> float:
    """The cost of all trials that the study asked for, whatever their state."""
    total = math.fsum(trial.cost for trial in trials if not trial.added)
    return budget if math.isclose(total, budget, rel_tol=100 * _ROUNDING) else total


def left(budget: float, trials: Sequence[Trial]) -> float:
    """What is neither spent nor reserved."""
    return budget * (1 + _ROUNDING) - spent(budget, trials)
