"""The drop in the variance of several outputs."""

from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble, t_batch_mode_transform
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.acquisition.outputs.beliefs import checked_noises, output_models
from mfbo.acquisition.sur import VarianceSUR
from mfbo.checks import positive
from mfbo.models.adapter import device_of, warp_of
from mfbo.models.outputs.stacking import alike, stacked


class TotalVarianceSUR(AcquisitionFunction):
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
        super().__init__(model)
        self._log = bool(log)
        members = output_models(model, range(model.num_outputs))
        weights = [positive(weight, "A weight") for weight in output_weights or [1.0] * len(members)]
        if len(weights) != len(members):
            raise ValueError(
                f"output_weights must have an entry for each of {len(members)} outputs; got {len(weights)}."
            )
        # A warp scales each point's drop, so a warped output is scored on its own.
        plain = [i for i, member in enumerate(members) if warp_of(member).name is None and not is_ensemble(member)]
        noises = [None] * len(members) if future_noise is None else checked_noises(future_noise, model)
        plain = plain if future_noise is None else []
        groups = [[plain[i] for i in group] for group in alike([members[i] for i in plain])]
        groups += [[i] for i in range(len(members)) if i not in plain]
        self._gains = [
            VarianceSUR(
                stacked([members[i] for i in group]) if len(group) > 1 else members[group[0]],
                integration_points,
                future_noise=noises[group[0]],
                relative=relative is not None and relative[group[0]],
            )
            for group in groups
        ]
        self._is_stacked = [len(group) > 1 for group in groups]
        ordered = [weights[i] for group in groups for i in group]
        self._log_weights = torch.tensor(ordered, dtype=torch.float64, device=device_of(members[0])).log()
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain, is_stacked in zip(self._gains, self._is_stacked, strict=True):
            gain.set_X_pending(X_pending.unsqueeze(-3) if is_stacked and X_pending is not None else X_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` candidates to `batch` values."""
        value = self.log_value(X)
        return (value if self._log else value.exp()).to(X.dtype)

    def log_value(self, X: Tensor) -> Tensor:
        """The logarithm of the value, in float64."""
        values = [
            gain.log_value(X.unsqueeze(-3)) if is_stacked else gain.log_value(X).unsqueeze(-1)
            for gain, is_stacked in zip(self._gains, self._is_stacked, strict=True)
        ]
        return (torch.cat(values, dim=-1) + self._log_weights).logsumexp(dim=-1)
