"""What every test problem has."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from mfbo.numerics.random import Seed, as_integer, cpu_generator, normals
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import Inputs


class Problem(ABC):
    """A simulator with its inputs and fidelity.

    Call it with keywords, as a study does, or give `evaluate` a whole tensor of runs.

    Args:
        seed: The source of a stochastic simulator's noise.

    Attributes:
        subject_to: Limits on the outputs, which `compare` gives to an optimum that has none. The first output is then
            the objective.
        allowed: Conditions on the inputs, as a study takes them.
        maximize: Whether an attribute `optimum`, the best value at the target, is the highest.
        above: Whether an attribute `probability` is that of being above `threshold`, or else below it.
    """

    inputs: dict[str, Any]
    fidelity: Fidelity | None = None
    noisy = False
    outputs: list[str] | None = None
    subject_to: Sequence[str] = ()
    allowed: Any = None
    maximize = False
    above = False

    def __init__(self, *, seed: Seed = None) -> None:
        self._generator = cpu_generator(seed)

    @abstractmethod
    def evaluate(self, X: Tensor) -> Tensor:
        """Run the simulator at `... x (d + 1)` points, with the fidelity last. Returns `...`, or `... x outputs`."""

    def truth(self, X: Tensor) -> Tensor:
        """The response at the target fidelity, without noise, at `... x d` inputs."""
        if self.noisy:
            raise NotImplementedError(f"{type(self).__name__} is noisy, so it needs a method truth of its own.")
        return self.evaluate(self.at_target(X))

    def at_target(self, X: Tensor) -> Tensor:
        """`... x d` inputs as runs at the target fidelity."""
        if self.fidelity is None:
            return X
        codes = self.fidelity.at_target(X)[..., X.shape[-1] :]
        return torch.cat([X, self.fidelity.in_user_units(codes)], dim=-1)

    def facts(self) -> dict[str, object]:
        """What tells it from another problem with the same inputs, without a run. Internal."""
        stated = {name: inspect.getattr_static(self, name, None) for name in ("optimum", "threshold", "probability")}
        # A truth that is worked out on first use is not there to begin with.
        numbers = {
            name: float(value)
            for name, value in stated.items()
            if isinstance(value, int | float) and not isinstance(getattr(type(self), name, None), cached_property)
        }
        return {"class": type(self).__name__, "maximize": self.maximize, "above": self.above, **numbers}

    def seeded(self, seed: Seed) -> Self:
        """A copy whose noise follows from this seed."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        Problem.__init__(twin, seed=seed)
        return twin

    def __call__(self, **params: float) -> Any:
        row = [params[name] for name in (*self.inputs, *(self.fidelity.names if self.fidelity else ()))]
        values = self.evaluate(torch.tensor(row, dtype=torch.float64))
        return float(values) if self.outputs is None else dict(zip(self.outputs, values.tolist(), strict=True))

    @property
    def bounds(self) -> Tensor:
        """The inputs' box, `2 x d`."""
        return Inputs(self.inputs).user_bounds

    def _normal(self, like: Tensor) -> Tensor:
        return normals(like.shape, self._generator).to(like)

    def __getstate__(self) -> dict[str, Any]:
        # Each copy sent to a worker gets a stream of its own, or all would draw the same noise.
        return {**self.__dict__, "_generator": as_integer(vars(self).get("_generator"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _generator=cpu_generator(state["_generator"]))


def unit_inputs(d: int) -> dict[str, tuple[float, float]]:
    """Inputs x1 to xd on the unit cube."""
    return {f"x{i + 1}": (0.0, 1.0) for i in range(d)}
