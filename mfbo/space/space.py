"""A simulator's inputs and its fidelity together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfbo.numerics.random import normals, sobol
from mfbo.space.discretization import Discretization
from mfbo.space.fidelity import Fidelity, SingleFidelity
from mfbo.space.inputs import Inputs, InputSpec
from mfbo.space.levels import Levels
from mfbo.space.outputs import Outputs, OutputSpec
from mfbo.space.precision import Precision
from mfbo.tables.text import folded

FIDELITIES = (Levels, Discretization, Precision)
"""The kinds that a stored study or a study's file can name."""


@dataclass(frozen=True)
class Space:
    """Its points have the inputs in model coordinates, and then the fidelity's code if there is one."""

    inputs: Inputs
    fidelity: Fidelity
    outputs: Outputs

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def names(self) -> list[str]:
        """The simulator's keywords."""
        return self.inputs.names + self.fidelity.names

    def sample(self, n: int, seed: int) -> Tensor:
        """n inputs that may be run, spread evenly, on the CPU."""
        return self.inputs.from_unit(sobol(n, self.d, seed))

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` inputs may be run."""
        return ~self.inputs.outside(X).any(dim=-1)

    def near(self, X: Tensor, radius: Tensor | float, generator: torch.Generator) -> Tensor:
        """For each of `... x n x d` inputs, one that may be run and is about `radius` away, as a share of the box."""
        low, high = self.inputs.bounds.to(X)
        moved = (X + normals(X.shape[-2:], generator).to(X) * (high - low) * radius / self.d**0.5).clamp(low, high)
        moved[..., self.inputs.integers] = moved[..., self.inputs.integers].round()
        return moved

    def point(self, params: Mapping[str, Any]) -> list[float]:
        """The simulator's keyword arguments as a point."""
        return [*self.inputs.encode(params), *self.fidelity.encoded(params).values()]

    def params(self, point: Tensor) -> dict[str, Any]:
        """The inverse of `point`. Inputs alone give inputs alone."""
        codes = zip(self.fidelity.names, point[self.d :].tolist(), strict=False)
        return self.inputs.decode(point[: self.d]) | {name: self.fidelity.decode(code) for name, code in codes}

    def stored(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A run's parameters, checked and in order, as plain numbers. A label becomes its position."""
        if not isinstance(params, Mapping) or set(params) != set(self.names):
            given = list(params) if isinstance(params, Mapping) else params
            raise ValueError(f"params must be a dict with exactly the keys {self.names}; got {given!r}.")
        self.inputs.encode(params)
        run: dict[str, Any] = {name: float(params[name]) for name in self.inputs.names}
        for i in self.inputs.integers:
            run[self.inputs.names[i]] = round(run[self.inputs.names[i]])
        return run | self.fidelity.encoded(params)


def checked_space(inputs: InputSpec, fidelity: Fidelity | None, outputs: OutputSpec = None) -> Space:
    """The space of these arguments of a study, or an error that names the one at fault."""
    checked = Inputs(inputs)
    fidelity = SingleFidelity() if fidelity is None else fidelity
    if not isinstance(fidelity, Fidelity):
        raise TypeError(f"fidelity must be Levels, Discretization, Precision or None; got {fidelity!r}.")
    if set(fidelity.names) & set(checked.names):
        raise ValueError(f"{fidelity.name!r} names both an input and the fidelity.")
    space = Space(checked, fidelity, Outputs(outputs))
    if shared := [name for name in space.outputs.given or () if folded(name) in map(folded, space.names)]:
        raise ValueError(f"{shared[0]!r} names both an output and an input or the fidelity.")
    return space
