"""Separate codes or settings as a fidelity."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from mfbo.checks import finite
from mfbo.fidelities.levelled import LevelledFidelity, checked_costs, checked_list, checked_name, distinct, position_of
from mfbo.models import AutoregressiveGP


class Levels(LevelledFidelity):
    """Separate codes or settings, cheapest first. The last is the target.

    Args:
        name: The simulator's keyword argument.
        values: Numbers or labels. Models see the numbers, or 0, 1, 2, ... for labels.
        costs: The cost of one run at each level. With `None` a study learns them.
    """

    model_class = AutoregressiveGP

    def __init__(self, name: str, values: Sequence[Any], costs: Sequence[float] | None = None) -> None:
        self.name = checked_name(name)
        self.values = distinct(checked_list(values, "values"))
        self.costs = None if costs is None else checked_costs(costs, self.values)
        if self.costs is not None and self.costs != sorted(self.costs):
            raise ValueError(f"List the levels cheapest first, ending with the target; got costs {self.costs}.")
        numeric = all(isinstance(v, Real) for v in self.values)
        self.codes = [finite(v if numeric else i, "A level") for i, v in enumerate(self.values)]
        self.target_code = self.codes[-1]

    def __repr__(self) -> str:
        return f"Levels({self.name!r}, {self.values}, costs={self.costs})"

    @property
    def separate_levels(self) -> list[float]:
        return list(self.codes)

    def encode(self, value: Any) -> float:
        if (i := position_of(value, self.values)) is None:
            raise ValueError(f"{self.name}={value!r} is not one of the levels {self.values}.")
        return self.codes[i]

    def decode(self, code: float) -> Any:
        return self.values[self.codes.index(code)]

    def cost(self, code: float) -> float:
        return float(self.costs[self.codes.index(code)])

    def model_arguments(self) -> dict[str, Any]:
        return {"levels": list(self.codes)}
