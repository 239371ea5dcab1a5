"""BoTorch acquisition functions. Each maps `batch x q x d` to `batch`, and larger is better."""

from mfbo.acquisition.rate import MaxRateSUR
from mfbo.acquisition.sur import ExceedanceSUR, VarianceSUR

__all__ = ["ExceedanceSUR", "MaxRateSUR", "VarianceSUR"]
