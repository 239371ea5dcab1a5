"""What a study answers."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfbo.display import Printable, text_table


@dataclass(frozen=True)
class Prediction:
    """The model at n points, at the target. Each field is an array of n, or `None`. A curve's are `n x size`.

    Attributes:
        mean, std: Of the response without its noise. Under a warp, `mean` is the median, and `std` is that of a
            normal with as wide an interval.
        lower, upper: The 95% interval.
        probability: For `Exceedance`, that of a run there passing the threshold.
        bound: For `Accuracy`, a bound on the distance from `mean` to the exact solution.
    """

    mean: np.ndarray
    std: np.ndarray
    probability: np.ndarray | None = None
    bound: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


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
        interval: The 95% interval of `value`.
        warnings: What deserves a look before the answer is trusted, in sentences.
        values: What the model predicts at `params`, for each output that the goal is about.
        feasibility: The probability that `subject_to` holds there.
        front: For `Pareto`, a result for each point of the front.
        X: `params` as a row of numbers in the same units, with any fidelity at its target. A label is its position.
            A front has a row for each point.
        samples: For `Calibrate`, an array for each unknown, of equally weighted draws from the posterior.
    """

    value: float | None = None
    std: float | None = None
    params: dict[str, Any] | None = None
    error: float | None = None
    message: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    spend: dict[Any, tuple[int, float]] = field(default_factory=dict)
    interval: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    feasibility: float | None = None
    front: list["Result"] | None = None
    if TYPE_CHECKING:
        X: Tensor | None = None
        samples: dict[str, np.ndarray] | None = None
    else:
        # These are not fields, so that a result can still be compared, and written as JSON.
        X: InitVar[Tensor | None] = None
        samples: InitVar[dict[str, np.ndarray] | None] = None

        def __post_init__(self, X: Tensor | None, samples: dict[str, np.ndarray] | None) -> None:
            object.__setattr__(self, "X", X)
            object.__setattr__(self, "samples", samples)

    def with_rows(self, change: Callable[[Tensor], Tensor]) -> "Result":
        """The same, with a change to its `X` and to that of each point of its front. Internal."""
        front = self.front and [point.with_rows(change) for point in self.front]
        return replace(self, X=None if self.X is None else change(self.X), front=front)

    def __str__(self) -> str:
        rows = [{"fidelity": level, "runs": runs, "cost": cost} for level, (runs, cost) in self.spend.items()]
        return "\n".join(
            filter(None, [self.message, text_table(rows), *(f"Warning: {text}" for text in self.warnings)])
        )
