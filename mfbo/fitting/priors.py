"""The default kernel, in the form that the default priors expect."""

import torch
from gpytorch.kernels import Kernel, ScaleKernel

from mfbo.kernels.binding import log_scale
from mfbo.kernels.categorical import CategoricalMaternKernel, Categories
from mfbo.kernels.matern import AnovaKernel, BlendedMaternKernel, HalfIntegerMaternKernel
from mfbo.kernels.priors import kriging_scales

__all__ = ["default_correlation", "default_kernel", "kriging_scales"]


def default_kernel(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None = None, anova: bool = False
) -> Kernel:
    """A variance times `default_correlation`."""
    base = default_correlation(d, batch_shape, nu, categories, anova)
    return ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=log_scale())


def default_correlation(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None, anova: bool
) -> Kernel:
    """An anisotropic correlation, of smoothness `nu` or of a learned one."""
    options = {"ard_num_dims": d, "batch_shape": batch_shape, "lengthscale_constraint": log_scale()}
    if categories and anova:
        raise ValueError("anova=True takes no categorical inputs.")
    if anova:
        return AnovaKernel(nu, **options)
    if categories:
        return CategoricalMaternKernel(categories, nu, **options)
    return BlendedMaternKernel(**options) if nu is None else HalfIntegerMaternKernel(nu, **options)
