"""GPyTorch kernels, usable in any GPyTorch model."""

from mfbo.kernels.additive import AdditiveFidelityKernel
from mfbo.kernels.autoregressive import AutoregressiveKernel
from mfbo.kernels.categorical import CategoricalMaternKernel
from mfbo.kernels.convergence import ConvergenceKernel, FractionKernel
from mfbo.kernels.matern import HalfIntegerMaternKernel

__all__ = [
    "AdditiveFidelityKernel",
    "AutoregressiveKernel",
    "CategoricalMaternKernel",
    "ConvergenceKernel",
    "FractionKernel",
    "HalfIntegerMaternKernel",
]
