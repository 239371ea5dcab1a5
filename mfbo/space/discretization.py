"""A mesh size or a time step as a fidelity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from mfbo.checks import finite, positive
from mfbo.space.fidelity import (
    LevelledFidelity,
    checked_costs,
    checked_list,
    checked_name,
    distinct,
    position_of,
)

_CODES_OF_A_RANGE = 4
_TABULATED = 129


class Discretization(LevelledFidelity):
    """A mesh size or time step. Smaller is finer, and 0 is the exact solution.

    Args:
        name: The simulator's keyword argument.
        values: The sizes that can be run, in any order.
        costs: The cost of a run at each of `values`, or a callable of the size. With `None` a
            study learns them.
        bounds: `(finest, coarsest)`, to allow any size in a range instead of `values`.
        target: The size that the question is about. The default is the finest; it may be 0.
    """

    converges = True
    model_name = "AdditiveFidelityGP"

    def __init__(
        self,
        name: str,
        values: Sequence[float] | None = None,
        costs: Sequence[float] | Callable[[float], float] | None = None,
        *,
        bounds: tuple[float, float] | None = None,
        target: float | None = None,
    ) -> None:
        self.name = checked_name(name)
        self.values: list[float] | None = None
        self.bounds: tuple[float, float] | None = None
        self.costs = None
        self._formula = costs if callable(costs) else None
        if values is not None and bounds is None:
            self._set_values(values, costs)
        elif bounds is not None and values is None:
            self._set_range(bounds, costs)
        else:
            raise ValueError("Give either values (a list of step sizes) or bounds (a range), not both.")
        self.target = self.codes[-1] if target is None else finite(target, "target")
        if self.target < 0:
            raise ValueError(f"target cannot be negative; got {target}.")
        self.target_code = self.target
        table = list(self.cost_table().values()) if self.costs_known else [0.0]
        if table[-1] < table[0]:
            raise ValueError(
                f"The finest {name} costs {table[-1]:g} and the coarsest {table[0]:g}. Smaller must be "
                "finer: for a number of cells or steps, pass its reciprocal, or use Levels."
            )

    def __repr__(self) -> str:
        sizes = f"{self.values}" if self.bounds is None else f"bounds={self.bounds}"
        return f"Discretization({self.name!r}, {sizes}, costs={self.costs}, target={self.target})"

    @property
    def choices(self) -> list[float] | None:
        return list(self.codes) if self.bounds is None else None

    def encode(self, value: Any) -> float:
        size = finite(value, self.name)
        if size < 0:
            raise ValueError(f"{self.name} cannot be negative; got {value!r}.")
        i = position_of(size, self.values or [])
        return size if i is None else self.codes[i]

    def decode(self, code: float) -> Any:
        return self.values[self.codes.index(code)] if self.values and code in self.codes else code

    def cost(self, code: float) -> float:
        if isinstance(self.costs, list) and code in self.codes:
            return float(self.costs[self.codes.index(code)])
        if self._formula is not None:
            return positive(self._formula(code), f"The cost at {code!r}")
        point = torch.tensor([code], dtype=torch.float64, device="cpu")
        return float(self.cost_function(point)(point))

    def cost_table(self) -> dict[float, float]:
        if self.bounds is None:
            return super().cost_table()
        # A range is tabulated, so that any Python callable gives a cost with a gradient.
        return {code: self.cost(code) for code in np.geomspace(*self.bounds[::-1], _TABULATED).tolist()}

    def model_arguments(self) -> dict[str, Any]:
        return {"target": self.target, "levels": list(self.codes)}

    def design_codes(self, count: int | None) -> list[float]:
        if self.bounds is None or count is None:
            return list(self.codes)
        coarsest, finest = self.codes[0], self.codes[-1]
        between = [coarsest * (finest / coarsest) ** (i / (count - 1)) for i in range(1, count - 1)]
        return [coarsest, *between, finest][:count]

    def nearest_code(self, code: float) -> float:
        if self.bounds is None or code == 0:
            return code
        return min(self.codes, key=lambda known: abs(math.log(known / code)))

    def _set_values(self, values: Any, costs: Any) -> None:
        listed = distinct(checked_list(values, "values"))
        if min(finite(v, "A step size") for v in listed) < 0:
            raise ValueError(f"Step sizes cannot be negative; got {listed}.")
        self.values = sorted(listed, reverse=True)
        self.codes = [float(v) for v in self.values]
        if costs is not None:
            given = checked_costs(costs, listed)
            self.costs = [given[listed.index(v)] for v in self.values]

    def _set_range(self, bounds: Any, costs: Any) -> None:
        finest, coarsest = (positive(b, "A bound on the step size") for b in bounds)
        if finest >= coarsest:
            raise ValueError(f"bounds must be (finest, coarsest), in increasing order; got {bounds}.")
        if costs is not None and not callable(costs):
            raise TypeError("With bounds, costs must be a callable of the step size.")
        self.bounds = (finest, coarsest)
        self.costs = costs
        self.codes = np.geomspace(coarsest, finest, _CODES_OF_A_RANGE).tolist()
