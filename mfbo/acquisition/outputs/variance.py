"""The drop in the variance of several outputs."""

from collections.abc import Sequence

from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.acquisition.outputs.beliefs import checked_noises, output_models
from mfbo.acquisition.outputs.summed import OutputGains
from mfbo.acquisition.sur import VarianceSUR
from mfbo.checks import positive
from mfbo.models.adapter import warp_of
from mfbo.models.outputs.stacking import grouped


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
