"""Matérn kernels beyond GPyTorch's."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mfbo.core.sketch import Columns, Sketch, Term
from mfbo.kernels.binding import BindingKernel, Covariance, Values, stationary, stationary_term
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import Prior, Scales, matern_priors


class HalfIntegerMaternKernel(BindingKernel):
    """The Matérn correlation with the argument `sqrt(2 nu) r`, as GPyTorch's, for any half-integer `nu`.

    Args:
        nu: 0.5, 1.5, 2.5, ... up to 20.5, or `math.inf` for the Gaussian correlation.
        **kwargs: Those of a GPyTorch kernel, such as `ard_num_dims` and `batch_shape`.
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        if nu != math.inf and (not 0 < nu <= 20.5 or nu % 1 != 0.5):
            raise ValueError(f"nu must be 0.5, 1.5, 2.5, ... up to 20.5, or math.inf; got {nu!r}.")
        super().__init__(**kwargs)
        self.nu = nu

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        return matern_priors(self, scales)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        return stationary(origin, values(self, "raw_lengthscale"), self.nu)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        return [stationary_term(self, sketch, columns, self.nu)]


class BlendedMaternKernel(BindingKernel):
    """`blend * Matérn 5/2 + (1 - blend) * Gaussian`, with shared lengthscales.

    The share `blend` is a hyperparameter like any other, so the smoothness is learned by the same
    gradient steps and carried by the same posterior samples, with no second fit to compare.
    """

    has_lengthscale = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_parameter("raw_blend", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
        self.register_constraint("raw_blend", Share())

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        return matern_priors(self, scales)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        return stationary(origin, values(self, "raw_lengthscale"), 2.5, values(self, "raw_blend"))

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        return [stationary_term(self, sketch, columns, None)]
