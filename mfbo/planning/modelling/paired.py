"""What the goals that model differences between levels share."""

from typing import Any

import torch
from torch import Tensor

from mfbo.gp.pairing import Pairing
from mfbo.models import MultiLevelGP
from mfbo.planning.history import History
from mfbo.planning.setting import Setting


def checked_levels(setting: Setting, what: str) -> list[float]:
    """The levels, cheapest first, or an error if differences between them cannot be modelled."""
    if setting.fidelity.choices is None:
        raise ValueError(f"{what} needs a list of fidelity values, not a range.")
    if setting.noisy:
        raise ValueError(f'{what} is for deterministic simulators. For a noisy one use Emulate("variance").')
    return setting.fidelity.choices


def unpaired_rows(X: Tensor, levels: list[float], bounds: Tensor) -> list[int]:
    """The runs that lack a partner one level down, and are no partner themselves."""
    return Pairing(X, -1, levels, bounds[:, :-1], True).unpaired


def paired_model(history: History, levels: list[float], options: dict[str, Any]) -> MultiLevelGP:
    """A model of the runs at `levels`. A run whose partner is still pending, or failed, is left out."""
    kept = torch.isin(history.X[:, -1], history.X.new_tensor(levels))
    X, y, variance = (
        history.X[kept],
        history.y[kept].unsqueeze(-1),
        history.variance[kept].nan_to_num(0.0).unsqueeze(-1),
    )
    rows = sorted(set(range(len(X))) - set(unpaired_rows(X, levels, options["bounds"])))
    return MultiLevelGP(X[rows], y[rows], train_Yvar=variance[rows], levels=levels, **options)
