"""A correlation that separates the inputs' own effects from their interactions."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mfbo.kernels.binding import BindingKernel, Covariance, Values
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import Prior, Scales, matern_priors
from mfbo.numerics.matern import correlation


class AnovaKernel(BindingKernel):
    """`prod_i (1 - w_i + w_i k_i(x_i, x_i'))`, where each `k_i` is a Matérn correlation in one input.

    With small shares w it is nearly a sum of one function of each input, which few runs can learn.

    Args:
        nu: As for `CategoricalMaternKernel`.
        **kwargs: Those of a GPyTorch kernel. `ard_num_dims` is required.
    """

    has_lengthscale = True

    def __init__(self, nu: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = nu
        for name, size in {"raw_shares": self.ard_num_dims, **({"raw_blend": 1} if nu is None else {})}.items():
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, size)))
            self.register_constraint(name, Share())

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield from matern_priors(self, scales)
        yield Prior(self, "raw_shares", 0.0, 3.0, on_logit=True)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        lengthscale, shares = values(self, "raw_lengthscale"), values(self, "raw_shares").split(1, dim=-1)
        blend = values(self, "raw_blend") if self.nu is None else None

        def cross(a: Tensor, b: Tensor) -> Tensor:
            product: Any = 1.0
            for share, left, right in zip(shares, a.split(1, dim=-1), b.split(1, dim=-1), strict=True):
                product = product * torch.addcmul(1 - share, share, correlation(left, right, self.nu or 2.5, blend))
            return product

        return Covariance(lambda X: (X - origin) / lengthscale, cross, lambda z: z.new_ones(z.shape[:-1]))
