"""BoTorch's kind of fidelity: a number that is best at its largest."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import finite, positive
from mfbo.fidelities.levelled import (
    LevelledFidelity,
    checked_costs,
    checked_list,
    checked_name,
    distinct,
    position_of,
)
from mfbo.models import FractionGP
from mfbo.space.fidelity import Level

_SHARES_OF_A_RANGE = (0.0, 0.5, 0.8, 1.0)  # Those that stand for it in a design, a summary or a plot.
_TABULATED = 129


class Fraction(LevelledFidelity):
    """A fidelity parameter that is a fraction of the data, of the epochs or of any other effort.

    Larger is better, as in BoTorch, and the largest value is the target.

    Args:
        name: The keyword argument through which the simulator receives this parameter.
        values: The fractions that can be run, in any order. By default, any value within `bounds` can be.
        costs: The cost of a run at each of `values`, or a function of the fraction. With `None`, a study learns the
            costs.
        bounds: `(smallest, largest)`, the range of the fraction when `values` is not given.
        resumes: Whether the simulator can continue a finished run. Going further at the same inputs then costs only the
            difference.

    Examples:
        >>> data = mfbo.Fraction("share", [0.25, 1], costs=lambda share: 8 * share)
        >>> study = mfbo.Study({"x": (0, 1)}, data, goal=mfbo.Minimize(), budget=80, initial=[2, 1], seed=0)
        >>> sorted((trial.params["share"], trial.cost) for trial in study.ask(3))
        [(0.25, 2.0), (0.25, 2.0), (1, 8.0)]
    """

    model_class = FractionGP

    def __init__(
        self,
        name: str,
        values: Sequence[float] | None = None,
        costs: Sequence[float] | Callable[[float], float] | None = None,
        *,
        bounds: tuple[float, float] = (0, 1),
        resumes: bool = False,
    ) -> None:
        self.name, self.resumes = checked_name(name), bool(resumes)
        ends = [finite(end, "A bound") for end in checked_list(bounds, "bounds")]
        if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
            raise ValueError(f"bounds must be (least, largest), from zero up; got {bounds}.")
        self.bounds = (ends[0], ends[1])
        self.values: list[float] | None = None
        if values is None:
            if not (costs is None or callable(costs)):
                raise TypeError("Without values, costs must be a callable of the fraction.")
            self.codes, self.costs = np.interp(_SHARES_OF_A_RANGE, (0, 1), ends).tolist(), costs
        else:
            listed = distinct(checked_list(values, "values"))
            self.values, self.codes = sorted(listed), sorted(finite(value, "A fraction") for value in listed)
            if self.codes[0] < 0 or len(listed) < 2:
                raise ValueError(f"A Fraction takes two or more values, from zero up; got {listed}.")
            given = None if costs is None else checked_costs(costs, listed)
            self.costs = given and [given[listed.index(value)] for value in self.values]
        self.target_code = self.codes[-1]
        if self.costs_known and self.cost(self.codes[0]) > self.cost(self.target_code):
            raise ValueError(f"A larger {name} must be dearer. If smaller is finer, use Discretization.")

    def __repr__(self) -> str:
        return f"Fraction({self.name!r}, {self.values or f'bounds={self.bounds}'}, costs={self.costs})"

    @property
    def choices(self) -> list[float] | None:
        return None if self.values is None else list(self.codes)

    def encode(self, value: Level) -> float:
        position, share = position_of(value, self.values or self.codes), finite(value, self.name)
        if position is None and not 0 <= share <= self.target_code:
            raise ValueError(f"{self.name} must be from 0 to {self.target_code:g}; got {value!r}.")
        return share if position is None else self.codes[position]

    def decode(self, code: float) -> Level:
        return self.values[self.codes.index(code)] if self.values and code in self.codes else code

    def cost(self, code: float) -> float:
        if callable(self.costs):
            return positive(self.costs(code), f"The cost at {code!r}")
        if code in self.codes:
            return float(self.costs[self.codes.index(code)])
        point = torch.tensor([code], dtype=torch.float64, device="cpu")
        return float(self.cost_function(point)(point))

    def cost_table(self) -> dict[float, float]:
        codes = self.choices or np.linspace(*self.bounds, _TABULATED).tolist()
        return {code: self.cost(code) for code in codes}

    def distances(self, codes: Tensor) -> Tensor:
        return (self.target_code - codes) / (self.target_code - self.codes[0])

    def as_step_sizes(self, codes: Tensor) -> Tensor:
        return (codes / self.target_code + 0.05).reciprocal()

    def model_arguments(self) -> dict[str, object]:
        return {"target": self.target_code, "least": self.codes[0]}

    def may_be_run(self, run: Sequence[float]) -> bool:
        return run[-1] in self.codes or (self.values is None and self.codes[0] <= run[-1] <= self.target_code)

    def design_codes(self, count: int | None) -> list[float]:
        if count is None or self.values is not None:
            return list(self.codes) if self.values else [self.codes[0], self.target_code]
        return np.linspace(*self.bounds[::-1], count)[::-1].tolist()

    def nearest_code(self, code: float) -> float:
        return code if self.values else min(self.codes, key=lambda known: abs(known - code))
