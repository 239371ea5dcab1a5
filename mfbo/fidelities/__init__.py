"""One file for each kind of fidelity."""

from mfbo.fidelities.discretization import Discretization
from mfbo.fidelities.levels import Levels
from mfbo.fidelities.precision import Precision

FIDELITIES = (Levels, Discretization, Precision)
"""The kinds that a stored study or a study's file can name."""
