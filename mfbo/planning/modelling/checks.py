"""Checking a run that looks wild, by a run beside it. A true peak shows there too, and a diverged run does not."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.planning.history import History
from mfbo.planning.setting import Setting

_STEP = 1e-3  # Of the box.


def unchecked(setting: Setting, history: History, rows: Sequence[int], others: Tensor) -> list[int]:
    """Those of the finished runs' `rows` that have none of the `others` beside them, at their own fidelity."""
    X = history.X[list(rows)]
    gaps = (X.unsqueeze(-2) - others).abs()
    reach = torch.zeros_like(X[:1])
    reach[:, : setting.d] = 2 * _STEP * setting.inputs.bounds.diff(dim=0).to(X) * (setting.pool is None)
    beside = (gaps <= reach).all(dim=-1) & (gaps > 0).any(dim=-1)
    return [row for row, is_checked in zip(rows, beside.any(dim=-1).tolist(), strict=True) if not is_checked]


def checking_runs(setting: Setting, history: History, rows: Sequence[int]) -> Tensor:
    """A run beside each of these that has none yet, towards the middle of the box. Integers stay as they are."""
    runs = history.X[unchecked(setting, history, rows, history.tried)]
    low, high = setting.inputs.bounds.to(runs)
    inputs = runs[:, : setting.d]
    step = _STEP * (high - low) * torch.where(inputs < (low + high) / 2, 1.0, -1.0)
    step[:, setting.inputs.integers] = 0
    possible = ((low <= inputs) & (inputs <= high)).all(dim=-1) & (step != 0).any(dim=-1)
    return torch.cat([inputs + step, runs[:, setting.d :]], dim=-1)[possible]
