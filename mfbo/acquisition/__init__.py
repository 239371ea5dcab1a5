"""BoTorch acquisition functions. Each maps `batch x q x d` to `batch`, and larger is better."""

from mfbo.acquisition import constructors  # noqa: F401 (registers them with BoTorch)
from mfbo.acquisition.entropy import MaxValueEntropySUR
from mfbo.acquisition.es_loo import MultiLevelPseudoExpectedImprovement, PseudoExpectedImprovement
from mfbo.acquisition.improvement import (
    AugmentedExpectedImprovement,
    ExpectedQuantileImprovement,
    PlugInExpectedImprovement,
)
from mfbo.acquisition.knowledge import KnowledgeGradientSUR
from mfbo.acquisition.outputs.calibration import CalibrationSUR
from mfbo.acquisition.outputs.improvement import ConstrainedImprovement, HypervolumeImprovement
from mfbo.acquisition.outputs.variance import TotalVarianceSUR
from mfbo.acquisition.rate import MaxRateSUR
from mfbo.acquisition.sur import ExceedanceSUR, StatisticSUR, VarianceSUR
from mfbo.acquisition.targets import exceedance_points, promising_points

__all__ = [
    "AugmentedExpectedImprovement",
    "ConstrainedImprovement",
    "ExceedanceSUR",
    "ExpectedQuantileImprovement",
    "HypervolumeImprovement",
    "KnowledgeGradientSUR",
    "MaxRateSUR",
    "MaxValueEntropySUR",
    "MultiLevelPseudoExpectedImprovement",
    "PlugInExpectedImprovement",
    "PseudoExpectedImprovement",
    "StatisticSUR",
    "CalibrationSUR",
    "TotalVarianceSUR",
    "VarianceSUR",
    "exceedance_points",
    "promising_points",
]
