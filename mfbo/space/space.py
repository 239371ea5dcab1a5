"""A simulator's inputs and its fidelity together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mfbo.space.discretization import Discretization
from mfbo.space.fidelity import Fidelity, SingleFidelity
from mfbo.space.inputs import Inputs, InputSpec
from mfbo.space.levels import Levels
from mfbo.space.precision import Precision

FIDELITIES = (Levels, Discretization, Precision)
"""The kinds that a stored study or a study's file can name."""


@dataclass(frozen=True)
class Space:
    """Its points have the inputs in model coordinates, and then the fidelity's code if there is one."""

    inputs: Inputs
    fidelity: Fidelity

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def names(self) -> list[str]:
        """The simulator's keywords."""
        return self.inputs.names + self.fidelity.names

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


def checked_space(inputs: InputSpec, fidelity: Fidelity | None) -> Space:
    """The space of a study's first two arguments, or an error that names the one at fault."""
    checked = Inputs(inputs)
    fidelity = SingleFidelity() if fidelity is None else fidelity
    if not isinstance(fidelity, Fidelity):
        raise TypeError(f"fidelity must be Levels, Discretization, Precision or None; got {fidelity!r}.")
    if set(fidelity.names) & set(checked.names):
        raise ValueError(f"{fidelity.name!r} names both an input and the fidelity.")
    return Space(checked, fidelity)
