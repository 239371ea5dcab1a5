"""What a study answers."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfbo.display import Printable, text_table


@dataclass(frozen=True)
class Prediction:
    """The result of `Study.predict`: the model's predictions at n points, at the target fidelity.

    Each field is an array of n values, or `None`. For an output that is a curve, the arrays are `n x size`.

    Attributes:
        mean: The posterior mean of the response without its noise. If the output is warped, this is the median.
        std: The posterior standard deviation. If the output is warped, this is the standard deviation of a normal
            distribution whose 95% interval is equally wide.
        probability: For `Exceedance`, the probability that a run at the point passes the threshold.
        bound: For `Accuracy`, a bound on the distance from `mean` to the exact solution.
        lower: The lower end of the 95% interval.
        upper: The upper end of the 95% interval.

    Examples:
        >>> study = mfbo.Study({"x": (0, 4)}, goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
        >>> count = study.add_table({"x": [0, 1, 2, 3, 4], "value": [0, 1, 4, 9, 16]})
        >>> found = study.predict([[1.5], [2.5]])
        >>> found.mean.shape, bool((found.lower < found.upper).all())
        ((2,), True)
    """

    mean: np.ndarray
    std: np.ndarray
    probability: np.ndarray | None = None
    bound: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """The answer to a goal, given the runs so far. A field is `None` if it does not apply to the goal.

    Attributes:
        value: The optimum, the probability or the statistic.
        std: The standard deviation of `value`.
        params: The inputs at the optimum, by name, with the fidelity at its target.
        error: The estimated error of the emulator.
        message: The answer in words.
        details: Further figures, which depend on the goal.
        spend: For each fidelity value that was run, the number of runs and their total cost.
        interval: The 95% interval of `value`.
        warnings: Sentences about anything that should be checked before the answer is trusted.
        values: The model's prediction at `params`, for each output that the goal is about.
        feasibility: The probability that the constraints in `subject_to` hold at `params`.
        front: For `Pareto`, a `Result` for each point of the front.
        X: `params` as a tensor of d numbers in the same units, with any fidelity at its target. A label is given as its
            position in its list. For a front, there is a row for each point.
        samples: For `Calibrate`, an array of equally weighted posterior draws for each unknown.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
        >>> round(result.params["x"], 1), result.X.shape, result.front
        (0.3, torch.Size([1]), None)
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
