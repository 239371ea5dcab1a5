"""The expected maximum of lines, in C where it can be."""

import torch
from torch import Tensor

from mfbo.core.bridge import Sloped, pointwise
from mfbo.core.compiled import Compiled, cpu_routines
from mfbo.core.place import is_on
from mfbo.numerics.arrays import Array
from mfbo.numerics.normal import log_expected_max_gain


def log_gain_of_lines(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """`log_expected_max_gain`, with a gradient and no other derivative."""
    if not (slopes.is_cpu and slopes.numel() and is_on() and isinstance(routines := cpu_routines(), Compiled)):
        return log_expected_max_gain(intercepts, slopes)

    def formula(a: Array, b: Array) -> Sloped:
        value, *partials = routines.envelope(a, b)
        return value[..., None], lambda: partials

    return pointwise(formula, *torch.broadcast_tensors(intercepts, slopes)).squeeze(-1)
