"""Matérn kernels beyond GPyTorch's, and a product of them that separates the inputs' own effects."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mfbo.core.sketch import Columns, Sketch, Term
from mfbo.kernels.binding import BindingKernel, Covariance, Values, stationary, stationary_term
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import Prior, Scales, matern_priors
from mfbo.numerics.matern import correlation


class HalfIntegerMaternKernel(BindingKernel):
    """The Matérn correlation for any half-integer smoothness `nu`.

    As in GPyTorch, it is a function of `sqrt(2 nu) r`, where r is the distance in lengthscales.

    Args:
        nu: The smoothness: 0.5, 1.5, 2.5 and so on up to 20.5, or `math.inf` for the Gaussian correlation.
        **kwargs: The keywords of a GPyTorch kernel, such as `ard_num_dims` and `batch_shape`.

    Examples:
        >>> from gpytorch.kernels import MaternKernel
        >>> X = mfbo.designs.maximin_lhs(5, 2, seed=0)
        >>> kernel = mfbo.kernels.HalfIntegerMaternKernel(nu=2.5).double()
        >>> torch.allclose(kernel(X).to_dense(), MaternKernel(nu=2.5).double()(X).to_dense())
        True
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
