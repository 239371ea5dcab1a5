"""Cost-aware multi-fidelity design of computer experiments, as a BoTorch plugin."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfbo.goals.exceedance import Exceedance
    from mfbo.goals.result import Prediction, Result
    from mfbo.models.fitting import fit
    from mfbo.space.distributions import Normal
    from mfbo.space.fidelity import Discretization, Levels, Precision
    from mfbo.space.inputs import Integer, Real
    from mfbo.study.study import Study
    from mfbo.study.trial import Trial

__version__ = "0.1.0"

__all__ = [
    "Discretization",
    "Exceedance",
    "Integer",
    "Levels",
    "Normal",
    "Precision",
    "Prediction",
    "Real",
    "Result",
    "Study",
    "Trial",
    "fit",
]

# Names are imported on first use, because importing torch takes seconds.
_HOMES = {
    "goals.exceedance": ["Exceedance"],
    "goals.result": ["Prediction", "Result"],
    "models.fitting": ["fit"],
    "space.distributions": ["Normal"],
    "space.fidelity": ["Discretization", "Levels", "Precision"],
    "space.inputs": ["Integer", "Real"],
    "study.study": ["Study"],
    "study.trial": ["Trial"],
}
_MODULES = ["acquisition", "designs", "errors", "kernels", "models", "optim", "plots", "problems"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"mfbo.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mfbo.{home}"), name)
    raise AttributeError(f"module 'mfbo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
