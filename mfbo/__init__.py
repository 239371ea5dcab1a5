"""Cost-aware multi-fidelity design of computer experiments, as a BoTorch plugin."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfbo.acquisition.sensitivity import Sensitivity, sobol_indices
    from mfbo.experiments.comparing import compare
    from mfbo.experiments.comparison import Comparison
    from mfbo.experiments.curves import Curves
    from mfbo.experiments.lockstep import run_lockstep
    from mfbo.fidelities.combined import Fidelities
    from mfbo.fidelities.discretization import Discretization
    from mfbo.fidelities.fraction import Fraction
    from mfbo.fidelities.levels import Levels
    from mfbo.fidelities.precision import Precision
    from mfbo.fitting.fit import fit
    from mfbo.goals.accuracy import Accuracy
    from mfbo.goals.calibrate import Calibrate
    from mfbo.goals.emulate import Emulate
    from mfbo.goals.estimate import Estimate, Exceedance
    from mfbo.goals.goal import Goal
    from mfbo.goals.optimum import Maximize, Minimize
    from mfbo.goals.pareto import Pareto
    from mfbo.models.diagnostics import Diagnostics, diagnose
    from mfbo.planning.step import Step
    from mfbo.report.result import Prediction, Result
    from mfbo.runners.slurm import Slurm
    from mfbo.space.inputs import Categorical, Integer, Real
    from mfbo.space.marginals import Copula, Normal
    from mfbo.space.outputs import Output
    from mfbo.store.trial import Trial
    from mfbo.study.study import Study

__version__ = "0.1.0"

__all__ = [
    "Accuracy",
    "Calibrate",
    "Categorical",
    "Comparison",
    "Copula",
    "Curves",
    "Diagnostics",
    "Discretization",
    "Emulate",
    "Estimate",
    "Exceedance",
    "Fidelities",
    "Fraction",
    "Goal",
    "Integer",
    "Levels",
    "Maximize",
    "Minimize",
    "Normal",
    "Output",
    "Pareto",
    "Precision",
    "Prediction",
    "Real",
    "Result",
    "Sensitivity",
    "Slurm",
    "Step",
    "Study",
    "Trial",
    "compare",
    "diagnose",
    "fit",
    "run_lockstep",
    "sobol_indices",
]

# Names are imported on first use, because importing torch takes seconds.
_HOMES = {
    "goals.accuracy": ["Accuracy"],
    "goals.calibrate": ["Calibrate"],
    "goals.emulate": ["Emulate"],
    "goals.estimate": ["Estimate", "Exceedance"],
    "goals.goal": ["Goal"],
    "planning.step": ["Step"],
    "goals.optimum": ["Maximize", "Minimize"],
    "goals.pareto": ["Pareto"],
    "space.outputs": ["Output"],
    "acquisition.sensitivity": ["Sensitivity", "sobol_indices"],
    "runners.slurm": ["Slurm"],
    "report.result": ["Prediction", "Result"],
    "models.diagnostics": ["Diagnostics", "diagnose"],
    "fitting.fit": ["fit"],
    "space.marginals": ["Copula", "Normal"],
    "fidelities.discretization": ["Discretization"],
    "fidelities.combined": ["Fidelities"],
    "fidelities.fraction": ["Fraction"],
    "fidelities.levels": ["Levels"],
    "fidelities.precision": ["Precision"],
    "space.inputs": ["Categorical", "Integer", "Real"],
    "experiments.comparing": ["compare"],
    "experiments.comparison": ["Comparison"],
    "experiments.curves": ["Curves"],
    "experiments.lockstep": ["run_lockstep"],
    "study.study": ["Study"],
    "store.trial": ["Trial"],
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
