"""A fitted model as plain data, and back."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from mfbo.models.base import BeliefModel
from mfbo.models.surrogate.forms import Form
from mfbo.numerics.devices import as_lists

Numbers = float | list["Numbers"]
"""A tensor's `tolist()`."""


@dataclass(frozen=True)
class Values:
    """A model's hyperparameters and scales, and what its fit learned.

    Attributes:
        curvature, points: For each part, the inverse Hessian, and the number of points that it was learned on.
    """

    state: dict[str, Numbers] = field(default_factory=dict)
    curvature: list[Numbers | None] = field(default_factory=list)
    points: list[int | None] = field(default_factory=list)

    @classmethod
    def of(cls, model: BeliefModel) -> Self:
        states = [part.fit_state for part in model.parts_to_fit()]
        return cls(
            as_lists({name: value for name, value in model.state_dict().items() if _is_remembered(name)}),
            [state["inverse_hessian"].tolist() if "inverse_hessian" in state else None for state in states],
            [state.get("points") for state in states],
        )

    @classmethod
    def stacked(cls, each: Sequence["Values"]) -> Self:
        """The values of a batch of these models, which have one form."""
        curvatures = zip(*(values.curvature for values in each), strict=True)
        return cls(
            {name: [values.state[name] for values in each] for name in each[0].state},
            [None if None in matrices else list(matrices) for matrices in curvatures],
            each[0].points,
        )

    def row(self, index: int, shared: Collection[str]) -> "Values":
        """The values of one model of a batch. The `shared` entries have no batch dimension."""
        state = {name: own if name in shared else cast(list[Numbers], own)[index] for name, own in self.state.items()}
        return Values(state, [own and cast(list[Numbers], own)[index] for own in self.curvature], self.points)

    def restore(self, model: BeliefModel, with_scales: bool) -> bool:
        """Copy them into a model, and say whether there was a value for everything."""
        for part, curvature, count in zip(model.parts_to_fit(), self.curvature, self.points, strict=False):
            part.fit_state = {}
            if curvature is not None:
                part.fit_state = {"inverse_hessian": torch.from_numpy(np.array(curvature, float)), "points": count}
        own = model.state_dict() if with_scales else dict(model.named_parameters())
        own = {name: tensor for name, tensor in own.items() if _is_remembered(name)}
        state = {name: _like(self.state[name], tensor) for name, tensor in own.items() if name in self.state}
        state = {name: value for name, value in state.items() if value.shape == own[name].shape}
        if with_scales:
            model.load_state_dict(state, strict=False)
        else:
            for name, value in state.items():
                own[name].data.copy_(value)
        model.prepare_fit()
        return len(state) == len(own)


def _like(values: Numbers, own: Tensor) -> Tensor:
    """Stacked values hold a copy for each model of what a batch shares."""
    tensor = torch.from_numpy(np.array(values, float)).to(own.dtype)
    return tensor[0] if tensor.dim() > own.dim() else tensor


@dataclass(frozen=True)
class Verdict:
    """What a search of forms found. Runs are named by their ids, in the form's outliers too.

    Attributes:
        doubted: The runs that look like outliers, and were kept all the same.
    """

    form: Form = Form()
    doubted: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Fit:
    """What one fit leaves for the next.

    Attributes:
        runs, counts: The runs that it saw, in all and at each level.
        searched: The runs at each level when the hyperparameters and the form were last searched for afresh.
        surprise: The largest leave-one-out error, in deviations, that has led to a search which changed nothing.
    """

    runs: int
    counts: list[int]
    searched: list[int]
    values: Values = Values()
    verdict: Verdict | None = None
    surprise: float = 0.0


def _is_remembered(name: str) -> bool:
    """Constraints never change, and a nonlinear model's estimates follow from the rest."""
    return "constraint" not in name and not name.startswith("estimates.")
