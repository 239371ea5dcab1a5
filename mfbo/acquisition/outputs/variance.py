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
    """The weighted sum of `VarianceSUR` over the outputs of a model.

    Args:
        model: A fitted model with several Gaussian outputs.
        integration_points: `M x d` points, including the fidelity column.
        output_weights: A weight for each output. The default is one each, which suits the components of a curve. For
            outputs in different units, use the reciprocals of their variances.
        future_noise: For each output, the noise variance of the next run, as for `VarianceSUR`.
        relative: For each output, whether to leave the drop on the warped scale, as for `VarianceSUR`.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. The value is then what the candidates add to the gain of those runs.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = torch.cat([(6 * X).sin(), 100 * X**3], dim=-1)
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> gain = mfbo.acquisition.TotalVarianceSUR(model, 0.9 * X, output_weights=(1 / Y.var(dim=0)).tolist())
        >>> gain(X.new_tensor([[[0.2]], [[0.5]]])).shape
        torch.Size([2])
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
