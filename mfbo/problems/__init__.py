"""Simulators with known truths: the papers', BoTorch's, and those that are drawn from a seed."""

from mfbo.problems.base import Problem
from mfbo.problems.borrowed import from_botorch
from mfbo.problems.convergent import MultiLevelCurrin, Poisson
from mfbo.problems.finite_elements import Beam, HeatedPlate
from mfbo.problems.generated import Generated
from mfbo.problems.reliability import DampedOscillator, FourBranch, GaytonHat, NonlinearOscillator, NormalSum
from mfbo.problems.stochastic import FireStandIn, Oscillator, SamplePath
from mfbo.problems.tunable import TunableAckley, TunableCurve, TunableHartmann
from mfbo.problems.two_level import Borehole, Branin, Currin, Forrester, Hartmann, MisleadingHartmann, Park, Waves

__all__ = [
    "Beam",
    "Borehole",
    "Branin",
    "Currin",
    "DampedOscillator",
    "FireStandIn",
    "Forrester",
    "FourBranch",
    "GaytonHat",
    "Generated",
    "Hartmann",
    "HeatedPlate",
    "MisleadingHartmann",
    "MultiLevelCurrin",
    "NonlinearOscillator",
    "NormalSum",
    "Oscillator",
    "Park",
    "Poisson",
    "Problem",
    "SamplePath",
    "TunableAckley",
    "TunableCurve",
    "TunableHartmann",
    "Waves",
    "from_botorch",
]
