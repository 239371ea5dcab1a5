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
    """The base class of test problems. A problem is a simulator together with its inputs and fidelity.

    Call it with keywords, as a study does, or give `evaluate` a whole tensor of runs. To write your own, subclass it,
    set `inputs` and write `evaluate`.

    Args:
        seed: The seed of a stochastic simulator's noise.

    Attributes:
        inputs: The inputs by name, as `Study` takes them.
        fidelity: The fidelity, or `None` if there is only one.
        noisy: Whether repeating a run can give a different value.
        outputs: The names of the outputs, or `None` for a single output.
        subject_to: Constraints on the outputs. `compare` adds them to an optimisation goal that has none of its own,
            and the first output is then the objective.
        allowed: Constraints on the inputs, as `Study` takes them.
        maximize: If the problem has an attribute `optimum`, the best value at the target fidelity, whether that is the
            highest value or the lowest.
        above: If the problem has an attribute `probability`, whether that is the probability of being above `threshold`
            or below it.

    Examples:
        >>> class Bowl(mfbo.problems.Problem):
        ...     inputs, optimum = {"x": (-1.0, 1.0)}, 0.0
        ...     def evaluate(self, X):
        ...         return X[..., 0] ** 2
        >>> Bowl()(x=0.5)
        0.25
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
        """Run the simulator at many points.

        Args:
            X: `... x (d + 1)` runs with the fidelity last, or `... x d` if there is no fidelity.

        Returns:
            The values, of shape `...`, or `... x m` for m named outputs.
        """

    def truth(self, X: Tensor) -> Tensor:
        """Return the response at `... x d` inputs, at the target fidelity and without noise."""
        if self.noisy:
            raise NotImplementedError(f"{type(self).__name__} is noisy, so it needs a method truth of its own.")
        return self.evaluate(self.at_target(X))

    def at_target(self, X: Tensor) -> Tensor:
        """Append the target fidelity to `... x d` inputs, which makes them runs that `evaluate` takes."""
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
        """Return a copy of the problem whose noise follows from the given seed."""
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
        """The `2 x d` bounds of the inputs, without the fidelity."""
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
