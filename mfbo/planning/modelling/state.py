"""A fitted model as plain data, and back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo.models.base import BeliefModel
from mfbo.numerics.devices import as_lists
from mfbo.planning.history import Memory


def remembered(model: BeliefModel) -> Memory:
    """Its hyperparameters and scales, and what its fit learned of the curvature."""
    states = [part.fit_state for part in model.parts_to_fit()]
    return {
        "state": as_lists({name: value for name, value in model.state_dict().items() if _is_remembered(name)}),
        "curvature": [state["inverse_hessian"].tolist() if "inverse_hessian" in state else None for state in states],
        "points": [state.get("points") for state in states],
    }


def for_repetitions(fitted: Memory, rows: Sequence[int]) -> Memory:
    """What is remembered of a batch's fit, for those of its repetitions that go on."""
    return fitted | {"rows": [fitted["rows"][row] for row in rows] if "rows" in fitted else list(rows)}


def restore(model: BeliefModel, fitted: Memory, with_scales: bool) -> bool:
    """Copy stored values into the model, and say whether there was one for everything."""
    rows, parts = fitted.get("rows"), model.parts_to_fit()
    points = fitted.get("points") or [fitted["runs"]] * len(parts)
    for part, curvature, count in zip(parts, fitted["curvature"], points, strict=False):
        part.fit_state = {}
        if curvature is not None:
            matrix = torch.tensor(curvature, dtype=torch.float64, device="cpu")
            part.fit_state = {"inverse_hessian": matrix if rows is None else matrix[rows], "points": count}

    def like(values: Any, own: Tensor) -> Tensor:
        tensor = torch.tensor(values, dtype=own.dtype, device="cpu")
        is_of_more_repetitions = rows is not None and tensor.shape != own.shape and tensor.shape[1:] == own.shape[1:]
        return tensor[rows] if is_of_more_repetitions and len(tensor) > max(rows or [0]) else tensor

    own = model.state_dict() if with_scales else dict(model.named_parameters())
    own = {name: tensor for name, tensor in own.items() if _is_remembered(name)}
    state = {name: like(fitted["state"][name], tensor) for name, tensor in own.items() if name in fitted["state"]}
    state = {name: value for name, value in state.items() if value.shape == own[name].shape}
    if with_scales:
        model.load_state_dict(state, strict=False)
    else:
        for name, value in state.items():
            own[name].data.copy_(value)
    model.prepare_fit()
    return len(state) == len(own)


def _is_remembered(name: str) -> bool:
    """Constraints never change, and a nonlinear model's estimates follow from the rest."""
    return "constraint" not in name and not name.startswith("estimates.")
