"""One file for each kind of fidelity."""

from mfbo.fidelities.combined import Fidelities
from mfbo.fidelities.discretization import Discretization
from mfbo.fidelities.fraction import Fraction
from mfbo.fidelities.levels import Levels
from mfbo.fidelities.precision import Precision

FIDELITIES = (Levels, Discretization, Fraction, Precision, Fidelities)
"""The kinds that a stored study or a study's file can name."""
