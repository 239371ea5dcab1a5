"""The three kinds of fidelity, and what a run costs at each."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.interpolation import hat_weights
from mfbo.space.checks import finite, positive, whole

MAX_LEVELS = 32
_SAME = 1e-6  # Relative distance within which a number is a listed level: float32 rounding.


def _name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"A fidelity's name must be a non-empty string; got {name!r}.")
    return name


def _listed(values: Any, what: str) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise TypeError(f"{what} must be a list; got {values!r}.")
    values = [v.item() if hasattr(v, "item") else v for v in values]
    if not 1 <= len(values) <= MAX_LEVELS:
        raise ValueError(f"{what} must have from 1 to {MAX_LEVELS} entries; got {len(values)}.")
    return values


def _distinct(values: list[Any]) -> list[Any]:
    if repeated := [v for i, v in enumerate(values) if v in values[:i]]:
        raise ValueError(f"The fidelity value {repeated[0]!r} is listed twice.")
    return values


def _costs(costs: Any, values: list[Any]) -> list[float]:
    costs = [costs(v) for v in values] if callable(costs) else _listed(costs, "costs")
    if len(costs) != len(values):
        raise ValueError(f"There are {len(values)} fidelity values but {len(costs)} costs.")
    return [positive(c, f"The cost at {v!r}") for v, c in zip(values, costs, strict=True)]


def _position(value: Any, values: Sequence[Any]) -> int | None:
    if value in values:
        return values.index(value)
    if not isinstance(value, str):
        for i, v in enumerate(values):
            if isinstance(v, Real) and math.isclose(float(value), float(v), rel_tol=_SAME):
                return i
    return None


class Levels:
    """Separate codes or settings, cheapest first. The last is the target.

    Args:
        name: The simulator's keyword argument.
        values: Numbers or labels. Models see the numbers, or 0, 1, 2, ... for labels.
        costs: The cost of one run at each level. With `None` a study learns them.
    """

    def __init__(self, name: str, values: Sequence[Any], costs: Sequence[float] | None = None) -> None:
        self.name = _name(name)
        self.values = _distinct(_listed(values, "values"))
        self.costs = None if costs is None else _costs(costs, self.values)
        if self.costs is not None and self.costs != sorted(self.costs):
            raise ValueError(f"List the levels cheapest first, ending with the target; got costs {self.costs}.")
        numeric = all(isinstance(v, Real) for v in self.values)
        self._codes = [finite(v if numeric else i, "A level") for i, v in enumerate(self.values)]
        self._target = self._codes[-1]

    def __repr__(self) -> str:
        return f"Levels({self.name!r}, {self.values}, costs={self.costs})"

    def _encode(self, value: Any) -> float:
        if (i := _position(value, self.values)) is None:
            raise ValueError(f"{self.name}={value!r} is not one of the levels {self.values}.")
        return self._codes[i]

    def _decode(self, code: float) -> Any:
        return self.values[self._codes.index(code)]

    def _cost(self, code: float) -> float:
        assert self.costs is not None
        return self.costs[self._codes.index(code)]

    def _cost_table(self) -> tuple[list[float], list[float]]:
        return self._codes, [self._cost(code) for code in self._codes]


class Discretization:
    """A mesh size or time step. Smaller is finer, and 0 is the exact solution.

    Args:
        name: The simulator's keyword argument.
        values: The sizes that can be run, in any order.
        costs: The cost of a run at each of `values`, or a callable of the size. With `None` a
            study learns them.
        bounds: `(finest, coarsest)`, to allow any size in a range instead of `values`.
        target: The size that the question is about. The default is the finest; it may be 0.
    """

    def __init__(
        self,
        name: str,
        values: Sequence[float] | None = None,
        costs: Sequence[float] | Callable[[float], float] | None = None,
        *,
        bounds: tuple[float, float] | None = None,
        target: float | None = None,
    ) -> None:
        self.name = _name(name)
        self.values: list[float] | None = None
        self.bounds: tuple[float, float] | None = None
        self.costs: list[float] | Callable[[float], float] | None = None
        self._formula = costs if callable(costs) else None
        if values is not None and bounds is None:
            listed = _distinct(_listed(values, "values"))
            if min(finite(v, "A step size") for v in listed) < 0:
                raise ValueError(f"Step sizes cannot be negative; got {listed}.")
            self.values = sorted(listed, reverse=True)
            self._codes = [float(v) for v in self.values]
            if costs is not None:
                given = _costs(costs, listed)
                self.costs = [given[listed.index(v)] for v in self.values]
        elif bounds is not None and values is None:
            low, high = (positive(b, "A bound on the step size") for b in bounds)
            if low >= high:
                raise ValueError(f"bounds must be (finest, coarsest), in increasing order; got {bounds}.")
            if costs is not None and not callable(costs):
                raise TypeError("With bounds, costs must be a callable of the step size.")
            self.bounds, self.costs = (low, high), costs
            # The rungs of the initial design.
            self._codes = np.geomspace(high, low, 4).tolist()
        else:
            raise ValueError("Give either values (a list of step sizes) or bounds (a range), not both.")
        self.target = self._codes[-1] if target is None else finite(target, "target")
        if self.target < 0:
            raise ValueError(f"target cannot be negative; got {target}.")
        self._target = self.target
        if self.costs is not None:
            table = self._cost_table()[1]
            if table[-1] < table[0]:
                raise ValueError(
                    f"The finest {name} costs {table[-1]:g} and the coarsest {table[0]:g}. Smaller must be "
                    "finer: for a number of cells or steps, pass its reciprocal, or use Levels."
                )

    def __repr__(self) -> str:
        sizes = f"{self.values}" if self.bounds is None else f"bounds={self.bounds}"
        return f"Discretization({self.name!r}, {sizes}, costs={self.costs}, target={self.target})"

    def _encode(self, value: Any) -> float:
        size = finite(value, self.name)
        if size < 0:
            raise ValueError(f"{self.name} cannot be negative; got {value!r}.")
        i = _position(size, self.values or [])
        return size if i is None else self._codes[i]

    def _decode(self, code: float) -> Any:
        return self.values[self._codes.index(code)] if self.values and code in self._codes else code

    def _cost(self, code: float) -> float:
        if isinstance(self.costs, list) and code in self._codes:
            return self.costs[self._codes.index(code)]
        if self._formula is not None:
            return positive(self._formula(code), f"The cost at {code!r}")
        return float(interpolate_cost(self, torch.tensor(code, dtype=torch.float64)))

    def _cost_table(self) -> tuple[list[float], list[float]]:
        # A range is tabulated, so that any Python callable gives a cost with a gradient.
        codes = self._codes if self.bounds is None else np.geomspace(*self.bounds[::-1], 129).tolist()
        return codes, [self._cost(code) for code in codes]


class Precision:
    """Monte Carlo effort: the simulator is told how many steps to take.

    Args:
        name: The simulator's keyword argument for the number of steps.
        variance: The noise variance of one step, so t steps give `variance / t`. A number, a
            callable of the inputs by name, or `None` to estimate it.
        step_cost: The cost of one step.
        max_steps: The most steps that one point may get in all.
        resumes: The simulator continues its own run: it is given the total number of steps at
            that point, and its value replaces the one before. Only the new steps are charged.
        law: For a simulator that resumes, the noise variance after t steps is `variance * law(t)`.
            Any decreasing function; the default is `1 / t`.
    """

    def __init__(
        self,
        name: str,
        variance: float | Callable[..., float] | None = None,
        step_cost: float = 1,
        *,
        max_steps: int | None = None,
        resumes: bool = False,
        law: Callable[[int], float] | None = None,
    ) -> None:
        self.name = _name(name)
        self.variance = variance if variance is None or callable(variance) else positive(variance, "variance")
        self.step_cost = positive(step_cost, "step_cost")
        self.max_steps = None if max_steps is None else whole(max_steps, "max_steps", 1)
        self.resumes = bool(resumes)
        self.law = law
        if law is not None and not resumes:
            raise ValueError("The mean of fresh steps always has variance / t. A law needs resumes=True.")
        checks = [self._relative_variance(t) for t in (1, 2, 5, 10)]
        if any(later >= earlier for earlier, later in zip(checks, checks[1:], strict=False)):
            raise ValueError(f"law must decrease with the steps; at 1, 2, 5 and 10 it gives {checks}.")

    def __repr__(self) -> str:
        return f"Precision({self.name!r}, variance={self.variance}, step_cost={self.step_cost})"

    def _encode(self, value: Any) -> float:
        return float(whole(value, self.name, 1))

    def _decode(self, code: float) -> Any:
        return round(code)

    def _cost(self, code: float) -> float:
        return code * self.step_cost

    def _relative_variance(self, steps: float) -> float:
        return 1 / steps if self.law is None else positive(self.law(round(steps)), f"law({steps:g})")


Fidelity = Levels | Discretization | Precision


def interpolate_cost(fidelity: Levels | Discretization, codes: Tensor) -> Tensor:
    """The known cost at each of `codes`, linear in its logarithm between the tabulated ones."""
    return cost_function(fidelity, codes)(codes.unsqueeze(-1))


def cost_function(fidelity: Levels | Discretization, like: Tensor) -> Callable[[Tensor], Tensor]:
    """A differentiable cost from `... x d` points, with the fidelity last, to `...`."""
    table = like.new_tensor(sorted(zip(*fidelity._cost_table(), strict=True)))
    knots, log_costs = table[:, 0], table[:, 1].log()
    return lambda X: (hat_weights(X[..., -1], knots) @ log_costs).exp()
