"""Simulators with known truths: the papers', BoTorch's, and those that are drawn from a seed."""

from mfbo.problems.base import Problem
from mfbo.problems.beam import Beam
from mfbo.problems.borrowed import from_botorch
from mfbo.problems.convergent import MultiLevelCurrin, Poisson
from mfbo.problems.fire import FireStandIn
from mfbo.problems.generated import Generated
from mfbo.problems.heated_plate import HeatedPlate
from mfbo.problems.oscillator import Oscillator
from mfbo.problems.reliability import DampedOscillator, FourBranch, GaytonHat, NonlinearOscillator, NormalSum
from mfbo.problems.sample_path import SamplePath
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
