"""What every test problem has."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from mfbo.numerics.random import Seed, as_integer, cpu_generator, normals
from mfbo.space.fidelity import Fidelity


class Problem(ABC):
    """A simulator with its inputs and fidelity.

    Call it with keywords, as a study does, or give `evaluate` a whole tensor of runs.

    Args:
        seed: The source of a stochastic simulator's noise.
    """

    inputs: dict[str, Any]
    fidelity: Fidelity
    noisy = False
    outputs: list[str] | None = None

    def __init__(self, *, seed: Seed = None) -> None:
        self._generator = cpu_generator(seed)

    @abstractmethod
    def evaluate(self, X: Tensor) -> Tensor:
        """Run the simulator at `... x (d + 1)` points, with the fidelity last. Returns `...`, or `... x outputs`."""

    def __call__(self, **params: float) -> Any:
        row = [params[name] for name in (*self.inputs, self.fidelity.name)]
        values = self.evaluate(torch.tensor(row, dtype=torch.float64))
        return float(values) if self.outputs is None else dict(zip(self.outputs, values.tolist(), strict=True))

    @property
    def bounds(self) -> Tensor:
        """The inputs' box, `2 x d`."""
        return torch.tensor(list(self.inputs.values()), dtype=torch.float64).T

    def _normal(self, like: Tensor) -> Tensor:
        return normals(like.shape, self._generator).to(like)

    def __getstate__(self) -> dict[str, Any]:
        # Each copy sent to a worker gets a stream of its own, or all would draw the same noise.
        return {**self.__dict__, "_generator": as_integer(self._generator)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _generator=cpu_generator(state["_generator"]))


def unit_inputs(d: int) -> dict[str, tuple[float, float]]:
    """Inputs x1 to xd on the unit cube."""
    return {f"x{i + 1}": (0.0, 1.0) for i in range(d)}
