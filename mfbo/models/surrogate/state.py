"""A fitted model as plain data, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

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
        rows: Of a batch, the models that are still wanted, or the only one.
    """

    state: dict[str, Numbers] = field(default_factory=dict)
    curvature: list[Numbers | None] = field(default_factory=list)
    points: list[int | None] = field(default_factory=list)
    rows: list[int] | int | None = None

    @classmethod
    def of(cls, model: BeliefModel) -> Self:
        states = [part.fit_state for part in model.parts_to_fit()]
        return cls(
            as_lists({name: value for name, value in model.state_dict().items() if _is_remembered(name)}),
            [state["inverse_hessian"].tolist() if "inverse_hessian" in state else None for state in states],
            [state.get("points") for state in states],
        )

    def for_repetitions(self, rows: Sequence[int] | int) -> Self:
        """Those of some of a batch's models, or of one without the batch dimension."""
        if isinstance(rows, int):
            return replace(self, rows=self.rows[rows] if isinstance(self.rows, list) else rows)
        return replace(self, rows=[self.rows[row] if isinstance(self.rows, list) else row for row in rows])

    def restore(self, model: BeliefModel, with_scales: bool) -> bool:
        """Copy them into a model, and say whether there was a value for everything."""
        for part, curvature, count in zip(model.parts_to_fit(), self.curvature, self.points, strict=False):
            part.fit_state = {}
            if curvature is not None:
                matrix = torch.tensor(curvature, dtype=torch.float64, device="cpu")
                part.fit_state = {
                    "inverse_hessian": matrix if self.rows is None else matrix[self.rows],
                    "points": count,
                }
        own = model.state_dict() if with_scales else dict(model.named_parameters())
        own = {name: tensor for name, tensor in own.items() if _is_remembered(name)}
        state = {name: self._like(self.state[name], tensor) for name, tensor in own.items() if name in self.state}
        state = {name: value for name, value in state.items() if value.shape == own[name].shape}
        if with_scales:
            model.load_state_dict(state, strict=False)
        else:
            for name, value in state.items():
                own[name].data.copy_(value)
        model.prepare_fit()
        return len(state) == len(own)

    def _like(self, values: Numbers, own: Tensor) -> Tensor:
        """The stored values, less any rows of a batch that the model no longer has."""
        tensor = torch.tensor(values, dtype=own.dtype, device="cpu")
        if self.rows is None or tensor.shape == own.shape or tensor.dim() == 0:
            return tensor
        rows = torch.tensor(self.rows, device="cpu")
        return tensor[rows] if tensor.shape[1:] == own.shape[rows.dim() :] and rows.max() < len(tensor) else tensor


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
