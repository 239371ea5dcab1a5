"""One file for each goal: its criterion and its answer."""

from mfbo.goals.accuracy import Accuracy
from mfbo.goals.calibrate import Calibrate
from mfbo.goals.emulate import Emulate
from mfbo.goals.estimate import Estimate, Exceedance
from mfbo.goals.optimum import Maximize, Minimize
from mfbo.goals.pareto import Pareto

GOALS = (Minimize, Maximize, Pareto, Exceedance, Estimate, Emulate, Accuracy, Calibrate)
"""Those that a stored study or a study's file can name."""
