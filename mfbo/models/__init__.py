"""BoTorch models on one conditioning core."""

from mfbo.models.additive import AdditiveFidelityGP
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.models.kriging import KrigingGP

__all__ = ["AdditiveFidelityGP", "AutoregressiveGP", "KrigingGP"]
