"""Expectations of normal variables, in logarithms."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.arrays import Array, as_array, as_tensor, at_least, module_of, special_of

TINY = 1e-300
"""A floor for quantities whose logarithm or reciprocal is taken, in float64."""


def log_positive_part(z: Tensor) -> Tensor:
    """Return `log E[(z + Z)+] = log(phi(z) + z Phi(z))`, with an accurate gradient for any z."""
    value: Tensor = _LogPositivePart.apply(z)
    return value


def positive_part(z: Array) -> tuple[Array, Array]:
    """`log_positive_part`, and its derivative, which is `Phi(z)` over the expectation."""
    # Below -1 the two terms cancel, so factor phi out, which leaves `1 - t mills(t)` at t = -z.
    # Below -50 even that loses digits, and its asymptotic series is exact to rounding.
    xp, special, z = module_of(z), special_of(z), at_least(z, -1e150)
    t, near = at_least(-z, 1.0), z > -1
    mills, s = special.erfcx(t * math.sqrt(0.5)) * math.sqrt(math.pi / 2), 1 / (t * t)
    series = s * (1 + s * (-3 + s * (15 + s * (-105 + s * 945))))
    log_phi, cdf = log_density(z), special.ndtr(z)
    rest = xp.where(near, xp.exp(log_phi) + z * cdf, xp.where(t < 50, 1 - t * mills, series))
    return xp.log(rest) + xp.where(near, 0.0, log_phi), xp.where(near, cdf, mills) / rest


def log_density(z: Array) -> Array:
    return -0.5 * (z * z + math.log(2 * math.pi))


class _LogPositivePart(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            value, ctx.slope = map(as_tensor, positive_part(as_array(z)))
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return grads[0] * ctx.slope


def log_expected_improvement(improvement: Tensor, std: Tensor) -> Tensor:
    """Return `log E[(improvement + std Z)+]`, elementwise, for a positive `std`."""
    return std.log() + log_positive_part(improvement / std)
