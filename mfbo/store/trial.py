"""One run of the simulator, and what runs add up to."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

SINGLE_OUTPUT = "value"
"""The name under which the output of a study with no named outputs is kept."""

Sizes = Mapping[str, int | None] | None
"""A study's outputs by name, with the length of each curve. `None` stands for one output with no name."""

Gradients = dict[str, dict[str, float]]
"""A run's slopes, by output and then by input, in the user's units."""

_ROUNDING = 1e-13  # Ten runs at 0.1 fit a budget of 1.


@dataclass
class Trial:
    """One run of the simulator.

    Attributes:
        id: The trial's position among the study's trials, counted from 0.
        params: The inputs and the fidelity, by name.
        state: "pending", "done", "failed" or "abandoned".
        value: The output, once the run is done. With several outputs, it is the one that the goal is about, if there is
            one.
        cost: The cost that is charged for the run. A run given to `Study.add` has its cost here too, but is not
            charged.
        variance: The noise variance of `value`, if one was reported.
        added: Whether the run came from `Study.add`.
        reason: Why the run failed, if it did.
        values: The outputs by name. A study's single output is called "value", and a curve is a list.
        variances: The noise variances that were reported, by output name.
        stage_of: If this trial is an intermediate result (a stage) of a longer run, the id of that run.
        gradients: The partial derivatives that were reported, by output and then by input.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=10, seed=0)
        >>> (trial,) = study.ask()
        >>> trial.id, trial.state, list(trial.params)
        (0, 'pending', ['x'])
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
    variances: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    stage_of: int | None = field(default=None, compare=False, repr=False)
    gradients: Gradients = field(default_factory=dict, compare=False, repr=False)


def shown(values: Mapping[str, Any]) -> str:
    """A run's outputs in a few words."""
    if set(values) <= {SINGLE_OUTPUT}:
        return str(values.get(SINGLE_OUTPUT))
    return ", ".join(f"{name}={f'[{len(v)} numbers]' if isinstance(v, list) else v}" for name, v in values.items())


def spent(budget: float, trials: Sequence[Trial]) -> float:
    """The cost of all trials that the study asked for. One that was abandoned without a result costs nothing."""
    return total_of(budget, (trial.cost for trial in trials if not trial.added))


def total_of(budget: float, costs: Iterable[float]) -> float:
    """Their sum, or the budget if that is within rounding of it."""
    total = math.fsum(costs)
    return budget if math.isclose(total, budget, rel_tol=100 * _ROUNDING) else total


def left(budget: float, trials: Sequence[Trial]) -> float:
    """What is neither spent nor reserved."""
    return left_after(budget, spent(budget, trials))


def left_after(budget: float, total: float) -> float:
    return budget * (1 + _ROUNDING) - total
