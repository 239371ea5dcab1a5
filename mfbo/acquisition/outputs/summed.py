"""Gains that are sums over a model's outputs."""

from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.models.adapter import device_of
from mfbo.models.outputs.stacking import Group


class OutputGains(LogAcquisition):
    """A weighted sum over the outputs. The gain of a group of several has them as its last batch dimension."""

    def __init__(
        self,
        model: Model,
        groups: Sequence[Group],
        gains: Sequence[BeliefAcquisition],
        weights: Sequence[float],
        log: bool,
        X_pending: Tensor | None,
    ) -> None:
        super().__init__(model)
        self._log, self._gains = bool(log), list(gains)
        self._is_stacked = [group.is_stacked for group in groups]
        ordered = [weights[i] for group in groups for i in group.outputs]
        self._log_weights = torch.tensor(ordered, dtype=torch.float64, device=device_of(groups[0].model)).log()
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain, is_stacked in zip(self._gains, self._is_stacked, strict=True):
            gain.set_X_pending(X_pending.unsqueeze(-3) if is_stacked and X_pending is not None else X_pending)

    def log_value(self, X: Tensor) -> Tensor:
        points = X.to(self._log_weights.device)
        values = [
            gain.log_value(points.unsqueeze(-3)) if is_stacked else gain.log_value(points).unsqueeze(-1)
            for gain, is_stacked in zip(self._gains, self._is_stacked, strict=True)
        ]
        return (torch.cat(values, dim=-1) + self._log_weights).logsumexp(dim=-1).to(X.device)
