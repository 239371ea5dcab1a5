"""What a study answers."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Prediction:
    """The model at n points at the target fidelity. Each field is an array of n, or `None`.

    Attributes:
        mean, std: Of the response without its noise.
        probability: For `Exceedance`, that of a run there passing the threshold.
        bound: For `Accuracy`, a bound on the distance from `mean` to the exact solution.
    """

    mean: np.ndarray
    std: np.ndarray
    probability: np.ndarray | None = None
    bound: np.ndarray | None = None


@dataclass(frozen=True)
class Result:
    """The answer so far. A field is `None` where the goal has none.

    Attributes:
        value, std: The optimum or the probability, and its uncertainty.
        params: Where the optimum is, at the target fidelity.
        error: The emulator's estimated error.
        message: The answer in words.
        details: More figures, which depend on the goal.
        spend: For each fidelity value that was run, its number of runs and their cost.
    """

    value: float | None = None
    std: float | None = None
    params: dict[str, Any] | None = None
    error: float | None = None
    message: str = ""
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    spend: dict[Any, tuple[int, float]] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        names = [f"{level:.4g}" if isinstance(level, float) else str(level) for level in self.spend]
        width = max(map(len, ["fidelity", *names]))
        rows = [
            f"{name:>{width}} {n:6d} {cost:10.4g}" for name, (n, cost) in zip(names, self.spend.values(), strict=True)
        ]
        return "\n".join([self.message, *([f"{'fidelity':>{width}}   runs       cost", *rows] if rows else [])])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
