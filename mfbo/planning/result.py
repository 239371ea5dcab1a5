"""What a study answers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfbo.display import Printable, cell, text_table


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


@dataclass(frozen=True, repr=False)
class Result(Printable):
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
    details: dict[str, Any] = field(default_factory=dict)
    spend: dict[Any, tuple[int, float]] = field(default_factory=dict)

    def __str__(self) -> str:
        rows = [{"fidelity": level, "runs": runs, "cost": cost} for level, (runs, cost) in self.spend.items()]
        return f"{self.message}\n{text_table(rows)}" if rows else self.message


def optimum_result(sign: float, value: float, std: float, params: dict[str, Any], details: dict[str, Any]) -> Result:
    """The answer of `Maximize`, for a positive sign, or of `Minimize`."""
    where = ", ".join(f"{name}={cell(x)}" for name, x in params.items())
    message = f"The {'maximum' if sign > 0 else 'minimum'} is {value:.6g} +/- {std:.2g}, at {where}"
    return Result(value=value, std=std, params=params, message=message, details=details)
