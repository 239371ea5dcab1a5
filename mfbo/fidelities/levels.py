"""Separate codes or settings as a fidelity."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor

from mfbo.checks import finite, known_name
from mfbo.fidelities.levelled import LevelledFidelity, checked_costs, checked_list, checked_name, distinct, position_of
from mfbo.models import AutoregressiveGP
from mfbo.space.columns import nearest_level


class Levels(LevelledFidelity):
    """A fidelity parameter that chooses between separate codes or settings.

    List the levels cheapest first. The last is the target.

    Args:
        name: The keyword argument through which the simulator receives this parameter.
        values: The levels, as numbers or labels. Models see the numbers, or 0, 1, 2 and so on for labels.
        costs: The cost of one run at each level. With `None`, a study learns the costs.
        ordered: With `False`, the cheap codes have no order of accuracy, and the target is modelled as a weighted sum
            of them.
        uses: A dict from a cheap level to the names of its inputs, for a code that takes only some of the inputs. At
            that level the simulator is given only those.

    Examples:
        >>> solver = mfbo.Levels("solver", ["panel", "rans"], costs=[1, 20])
        >>> study = mfbo.Study({"x": (0, 1)}, solver, goal=mfbo.Minimize(), budget=200, initial=[4, 2], seed=0)
        >>> trials = study.ask(6)
        >>> study.spent
        44.0
    """

    model_class = AutoregressiveGP

    def __init__(
        self,
        name: str,
        values: Sequence[Any],
        costs: Sequence[float] | None = None,
        *,
        ordered: bool = True,
        uses: Mapping[Any, Sequence[str]] | None = None,
    ) -> None:
        self.name, self.ordered = checked_name(name), bool(ordered)
        self.values = distinct(checked_list(values, "values"))
        self.costs = None if costs is None else checked_costs(costs, self.values)
        if not self.ordered:  # One order is settled on, so that nothing can depend on the one that was given.
            prices = dict(zip(self.values, self.costs or [0.0] * len(self.values), strict=True))
            self.values[:-1] = sorted(self.values[:-1], key=lambda value: (prices[value], str(value)))
            self.costs = self.costs and [prices[value] for value in self.values]
        if self.costs is not None and self.costs != sorted(self.costs):
            raise ValueError(f"List the levels cheapest first, ending with the target; got costs {self.costs}.")
        self.uses = None if uses is None else self._checked_uses(uses)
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
        return {"levels": list(self.codes)} | ({} if self.ordered else {"ordered": False})

    def distances(self, codes: Tensor) -> Tensor:
        return 1 - nearest_level(codes, codes.new_tensor(self.codes)).to(codes) / max(len(self.codes) - 1, 1)

    def _checked_uses(self, uses: Mapping[Any, Sequence[str]]) -> dict[Any, list[str]]:
        if not isinstance(uses, Mapping) or not all(isinstance(own, list | tuple) and own for own in uses.values()):
            raise TypeError(f"uses must be a dict from a level to a list of its inputs' names; got {uses!r}.")
        spelled = {str(value): value for value in self.values[:-1]}
        return {spelled[known_name(str(level), spelled, "a cheap level")]: list(own) for level, own in uses.items()}
