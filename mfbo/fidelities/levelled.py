"""What the fidelities share whose levels give different responses, and the checks of their arguments."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import positive
from mfbo.numerics.arrays import as_tensor
from mfbo.numerics.interpolation import hat_weights
from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Fidelity

MAX_LEVELS = 32
_SAME = 1e-6  # Relative distance within which a number is a listed level: float32 rounding.


class LevelledFidelity(Fidelity):
    """A fidelity whose levels give different responses."""

    costs: Any
    target_code: float

    @property
    def choices(self) -> list[float] | None:
        return list(self.codes)

    @property
    def costs_known(self) -> bool:
        return self.costs is not None

    @property
    def cheapest(self) -> float:
        return min(self.cost_table().values()) if self.costs_known else 0.0

    def cost_table(self) -> dict[float, float]:
        """Stated costs by code, cheapest first."""
        return {code: self.cost(code) for code in self.codes}

    def cost_function(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """Linear in its logarithm between the tabulated codes."""
        table = like.new_tensor(sorted(self.cost_table().items()))
        knots, log_costs = table[:, 0], table[:, 1].log()

        def cost(X: Tensor) -> Tensor:
            if X.requires_grad or not (X.is_cpu and knots.is_cpu):
                return (hat_weights(X[..., -1], knots) @ log_costs).exp()
            return as_tensor(np.exp(np.interp(X.numpy()[..., -1], knots.numpy(), log_costs.numpy())))

        return cost

    def charges(self, runs: Tensor, finished: Tensor, pending: Tensor) -> list[float]:
        charges = super().charges(runs, finished, pending)
        if not self.resumes or len(runs) == 0:
            return charges
        earlier, before = torch.cat([finished, pending, runs]), len(finished) + len(pending)
        paid = [float(self.already_paid(run, earlier[: before + i])) for i, run in enumerate(runs)]
        return [charge - part for charge, part in zip(charges, paid, strict=True)]

    def already_paid(self, X: Tensor, finished: Tensor) -> Tensor:
        """For `... x D` runs, the cost of the furthest of `n x D` earlier runs that each would go on from."""
        cost, X = self.cost_function(X), X.detach()
        earlier = torch.cat([cost(finished), X.new_zeros(1)])
        is_short = earlier[:-1] < cost(X).unsqueeze(-1) * (1 - 1e-9)
        is_start = (X[..., None, :-1] == finished[:, :-1]).all(dim=-1) & is_short
        return (earlier * torch.nn.functional.pad(is_start, (0, 1))).amax(dim=-1)

    def distances(self, codes: Tensor) -> Tensor:
        """How far each code is from having no error, from zero there to one at the cheapest."""
        raise NotImplementedError

    def as_step_sizes(self, codes: Tensor) -> Tensor:
        """Positive numbers that a run's cost is expected to be inversely proportional to."""
        return codes

    def refinements(self) -> dict[str, tuple[float, float]]:
        """For each parameter that converges, and last for all of them, a code and the one that it converges to.

        The first is the target, or the finest that can be run if the target is exact.
        """
        start = self.codes[-1] if self.target_code in self.exact_codes else self.target_code
        return {self.name: (start, self.exact_codes[0])} if self.exact_codes else {}

    def nearest_code(self, code: float) -> float:
        """The code that a run is counted under in a summary."""
        return code

    def model_bounds(self, box: Tensor) -> Tensor:
        return with_fidelity(box, box.new_tensor([min(self.codes), max(self.codes)]))

    def target_fidelities(self, d: int) -> dict[int, float]:
        return {d: self.target_code}

    def at_target(self, inputs: Tensor) -> Tensor:
        return with_fidelity(inputs, self.target_code)

    def inputs_of(self, points: Tensor) -> Tensor:
        return points[..., :-1]


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"A fidelity's name must be a non-empty string; got {name!r}.")
    return name


def checked_list(values: Any, what: str) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise TypeError(f"{what} must be a list; got {values!r}.")
    values = [v.item() if hasattr(v, "item") else v for v in values]
    if not 1 <= len(values) <= MAX_LEVELS:
        raise ValueError(f"{what} must have from 1 to {MAX_LEVELS} entries; got {len(values)}.")
    return values


def distinct(values: list[Any]) -> list[Any]:
    if repeated := [v for i, v in enumerate(values) if v in values[:i]]:
        raise ValueError(f"The fidelity value {repeated[0]!r} is listed twice.")
    return values


def checked_costs(costs: Any, values: list[Any]) -> list[float]:
    costs = [costs(v) for v in values] if callable(costs) else checked_list(costs, "costs")
    if len(costs) != len(values):
        raise ValueError(f"There are {len(values)} fidelity values but {len(costs)} costs.")
    return [positive(c, f"The cost at {v!r}") for v, c in zip(values, costs, strict=True)]


def position_of(value: Any, values: Sequence[Any]) -> int | None:
    if value in values:
        return values.index(value)
    if not isinstance(value, str):
        for i, v in enumerate(values):
            if isinstance(v, Real) and math.isclose(float(value), float(v), rel_tol=_SAME):
                return i
    return None
