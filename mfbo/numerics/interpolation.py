"""Piecewise linear interpolation."""

import torch
from torch import Tensor


def hat_weights(x: Tensor, knots: Tensor) -> Tensor:
    """Weights `... x K` that interpolate values at K increasing knots, constant beyond the ends."""
    ramps = ((x.unsqueeze(-1) - knots[:-1]) / knots.diff()).clamp(0, 1)
    pad = torch.nn.functional.pad
    return pad(ramps, (1, 0), value=1.0) - pad(ramps, (0, 1))
