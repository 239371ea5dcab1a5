"""What a goal is told: the fixed setting, and the runs so far."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfbo.space.columns import with_fidelity
from mfbo.space.fidelity import Discretization, Fidelity, Levels, Precision
from mfbo.space.inputs import Inputs

Memory = dict[str, Any]
"""What a goal keeps from one step to the next, as plain data, so that a study can store it."""


@dataclass(frozen=True)
class Setting:
    """A study's definition. Its points have the inputs in model coordinates, then the fidelity if any."""

    inputs: Inputs
    fidelity: Fidelity | None
    budget: float
    noisy: bool
    initial: tuple[int, ...] | None
    seed: int
    device: torch.device
    inference: str
    refit: int
    model_options: dict[str, Any]
    design_budget: float
    """The budget that the study began with. Default sizes follow it, so that extending a study changes none."""

    @property
    def d(self) -> int:
        return len(self.inputs)

    @property
    def names(self) -> list[str]:
        """The simulator's keywords."""
        return self.inputs.names + ([] if self.fidelity is None else [self.fidelity.name])

    @property
    def ladder(self) -> Levels | Discretization | None:
        """The fidelity, if it is of a kind that the model has a column for."""
        return None if isinstance(self.fidelity, Precision) else self.fidelity

    @property
    def levels(self) -> list[float] | None:
        """The fidelity column's allowed values, cheapest first, or `None` if there is no such list."""
        return None if self.ladder is None or getattr(self.ladder, "bounds", None) else self.ladder._codes

    @property
    def costs_known(self) -> bool:
        return self.ladder is None or self.ladder.costs is not None

    @cached_property
    def cheapest(self) -> float:
        """The cost of the cheapest run, or zero if that is not known."""
        if self.ladder is None:
            return 1.0 if self.fidelity is None else self.fidelity._cost(1)
        return min(self.ladder._cost_table()[1]) if self.costs_known else 0.0

    @cached_property
    def bounds(self) -> Tensor:
        """The model's box, with the fidelity column if it has one."""
        box = self.inputs.bounds.to(self.device)
        if self.ladder is None:
            return box
        return with_fidelity(box, box.new_tensor([min(self.ladder._codes), max(self.ladder._codes)]))

    def at_target(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as the model's points at the target fidelity."""
        inputs = inputs.to(self.device)
        return inputs if self.ladder is None else with_fidelity(inputs, self.ladder._target)

    def params(self, run: Tensor) -> dict[str, Any]:
        """One point as the simulator's keyword arguments."""
        params = self.inputs.decode(run[: self.d])
        if self.fidelity is not None and len(run) > self.d:
            params[self.fidelity.name] = self.fidelity._decode(float(run[-1]))
        return params


@dataclass(frozen=True)
class History:
    """The trials so far, in the order in which they were made.

    Attributes:
        X, y, variance, cost: The finished runs. `variance` is NaN where none was reported.
        pending, failed: The points of the other trials.
        left: The budget not yet spent or reserved.
        asked: How many trials the study has handed out.
    """

    X: Tensor
    y: Tensor
    variance: Tensor
    cost: Tensor
    pending: Tensor
    failed: Tensor
    left: float = math.inf
    asked: int = 0

    @property
    def tried(self) -> Tensor:
        """The points of all trials."""
        return torch.cat([self.X, self.pending, self.failed])
