"""Gains that are sums over a model's outputs, such as the drop in all their variances."""

from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, Noise
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.acquisition.outputs.beliefs import checked_noises, output_models
from mfbo.acquisition.sur import VarianceSUR
from mfbo.checks import positive
from mfbo.models.adapter import device_of, warp_of
from mfbo.models.outputs.stacking import Group, grouped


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


class TotalVarianceSUR(OutputGains):
    """The sum of each output's `VarianceSUR`, times its weight.

    Args:
        integration_points: `M x d`, with the fidelity column.
        output_weights: The default is one for each, which suits the components of a curve. Outputs in different
            units need the reciprocals of their variances.
        future_noise, relative: For each output, as for `VarianceSUR`.
        log: Return the logarithm.
        X_pending: Runs under way. The value is then what X adds to their gain.
    """

    def __init__(
        self,
        model: Model,
        integration_points: Tensor,
        output_weights: Sequence[float] | None = None,
        *,
        future_noise: Sequence[Noise] | None = None,
        relative: Sequence[bool] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        members = output_models(model, range(model.num_outputs))
        weights = [positive(weight, "A weight") for weight in output_weights or [1.0] * len(members)]
        if len(weights) != len(members):
            raise ValueError(
                f"output_weights must have an entry for each of {len(members)} outputs; got {len(weights)}."
            )
        noises = [None] * len(members) if future_noise is None else checked_noises(future_noise, model)
        # A warp scales each point's drop, so a warped output is scored on its own.
        groups = grouped(members, [future_noise is None and warp_of(member).name is None for member in members])
        gains = [
            VarianceSUR(
                group.model,
                integration_points,
                future_noise=noises[group.outputs[0]],
                relative=relative is not None and relative[group.outputs[0]],
            )
            for group in groups
        ]
        super().__init__(model, groups, gains, weights, log, X_pending)
