"""BoTorch models on one conditioning core."""

from mfbo.models.additive import AdditiveFidelityGP
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.models.cost import LogCostGP
from mfbo.models.fraction import FractionGP
from mfbo.models.kriging import KrigingGP
from mfbo.models.multi_level import MultiLevelGP
from mfbo.models.nonlinear import NonlinearGP
from mfbo.models.outputs.curve import CurveComponents
from mfbo.models.outputs.multi_output import MultiOutputGP
from mfbo.models.surrogate.plugin import fit_surrogate
from mfbo.models.surrogate.selection import select_model

__all__ = [
    "AdditiveFidelityGP",
    "AutoregressiveGP",
    "CurveComponents",
    "FractionGP",
    "KrigingGP",
    "LogCostGP",
    "MultiLevelGP",
    "MultiOutputGP",
    "NonlinearGP",
    "fit_surrogate",
    "select_model",
]
