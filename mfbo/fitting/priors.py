"""The default kernel, in the form that the default priors expect."""

import torch
from gpytorch.kernels import Kernel, ScaleKernel

from mfbo.kernels.anova import AnovaKernel
from mfbo.kernels.binding import log_scale
from mfbo.kernels.categorical import CategoricalMaternKernel, Categories
from mfbo.kernels.matern import BlendedMaternKernel, HalfIntegerMaternKernel
from mfbo.kernels.priors import kriging_scales

__all__ = ["default_kernel", "kriging_scales"]


def default_kernel(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None = None, anova: bool = False
) -> Kernel:
    """A variance times an anisotropic correlation, of smoothness `nu` or of a learned one."""
    options = {"ard_num_dims": d, "batch_shape": batch_shape, "lengthscale_constraint": log_scale()}
    base: Kernel
    if categories and anova:
        raise ValueError("anova=True takes no categorical inputs.")
    if anova:
        base = AnovaKernel(nu, **options)
    elif categories:
        base = CategoricalMaternKernel(categories, nu, **options)
    else:
        base = BlendedMaternKernel(**options) if nu is None else HalfIntegerMaternKernel(nu, **options)
    return ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=log_scale())
