"""What the rest of mfbo asks of a fidelity, and the answers where there is only one."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor

from mfbo.checks import positive
from mfbo.numerics.interpolation import hat_weights
from mfbo.space.columns import with_fidelity

MAX_LEVELS = 32
_SAME = 1e-6  # Relative distance within which a number is a listed level: float32 rounding.


class Fidelity:
    """A kind of fidelity. A run's fidelity is kept as a number, its code, in a last column after the inputs.

    Only the constructors of the subclasses are part of the public interface.

    Attributes:
        has_levels: Whether the fidelity changes the response itself, so that models have its column too.
        converges: Whether its codes are step sizes, so that a model can reach ones that were not run.
        counts_steps: Whether its codes are Monte Carlo steps, which makes every run noisy.
        codes: Its levels, cheapest first. A range is represented by a few.
        model_name: The class in `mfbo.models` that a study builds.
    """

    name: str
    has_levels = False
    converges = False
    counts_steps = False
    codes: Sequence[float] = ()
    model_name = "KrigingGP"

    @property
    def names(self) -> list[str]:
        """The keywords that it adds to the simulator's."""
        return [self.name]

    @property
    def choices(self) -> list[float] | None:
        """The codes that a run may have, or `None` if there is no such list."""
        return None

    @property
    def costs_known(self) -> bool:
        return True

    @property
    def cheapest(self) -> float:
        """The cost of the cheapest run, or zero if that is not known."""
        return self.cost(1)

    def encode(self, value: Any) -> float:
        """The code of a value that a user gave, or an error."""
        raise NotImplementedError

    def decode(self, code: float) -> Any:
        """The inverse of `encode`."""
        raise NotImplementedError

    def cost(self, code: float) -> float:
        """The stated cost of one run."""
        raise NotImplementedError

    def encoded(self, params: Mapping[str, Any]) -> dict[str, float]:
        """The fidelity among a run's parameters, as a code by name."""
        return {name: self.encode(params[name]) for name in self.names}

    def decoded(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """A run's stored parameters, with the fidelity as the simulator takes it."""
        return {**stored, **{name: self.decode(stored[name]) for name in self.names}}

    def cost_function(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """From a model's `... x d` points to their `...` stated costs, with a gradient."""
        return lambda X: X.new_ones(X.shape[:-1])

    def model_arguments(self) -> dict[str, Any]:
        """The keywords for the constructor of `model_name`."""
        return {}

    def model_bounds(self, box: Tensor) -> Tensor:
        """The inputs' `2 x d` box as a model's."""
        return box

    def at_target(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as a model's points at the fidelity that questions are about."""
        return inputs

    def run_counts(self, X: Tensor) -> list[int]:
        """How many of `batch x n x d` runs inform each group of a model's hyperparameters, on average."""
        return [X.shape[-2]]

    def runs_by_level(self, X: Tensor) -> list[int]:
        """The same for each level. A few runs at a new one can move hyperparameters that all levels share."""
        return self.run_counts(X)

    def design_codes(self, count: int | None) -> list[float]:
        """The fidelities of an initial design that was given `count` sizes, or none."""
        return list(self.codes)

    def nearest_code(self, code: float) -> float:
        """The code that a run is counted under in a summary."""
        return code


class SingleFidelity(Fidelity):
    """A simulator with no fidelity to choose. Each run costs one."""

    @property
    def names(self) -> list[str]:
        return []

    def cost(self, code: float) -> float:
        return 1.0


class LevelledFidelity(Fidelity):
    """A fidelity whose levels give different responses."""

    has_levels = True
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
        return lambda X: (hat_weights(X[..., -1], knots) @ log_costs).exp()

    def model_bounds(self, box: Tensor) -> Tensor:
        return with_fidelity(box, box.new_tensor([min(self.codes), max(self.codes)]))

    def at_target(self, inputs: Tensor) -> Tensor:
        return with_fidelity(inputs, self.target_code)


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
