"""One run of the simulator."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass
class Trial:
    """One run of the simulator.

    Attributes:
        id: Its position among the study's trials, from 0.
        params: The inputs and the fidelity, by name.
        state: "pending", "done" or "failed".
        value: The output, once done.
        cost: What it is charged. A run given to `add` keeps its cost here, but is not charged.
        variance: The noise variance of `value`, if one was reported.
        added: Whether it came from `Study.add`.
        reason: Why it failed.
    """

    id: int
    params: dict[str, Any]
    state: Literal["pending", "done", "failed"] = "pending"
    value: float | None = None
    cost: float = 0.0
    variance: float | None = None
    added: bool = False
    reason: str | None = None
