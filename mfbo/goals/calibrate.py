"""The values of a simulator's unknown inputs that explain some measurements."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.checks import one_of, positive
from mfbo.goals.calibration.posterior import Posterior, Predictive, thinned
from mfbo.goals.calibration.summary import summarised
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.scope import Needs, Scope
from mfbo.numerics.random import on_cpu
from mfbo.report.answers import Calibration
from mfbo.space.measurements import Measurements, read_columns
from mfbo.space.space import Space

_FOR_A_STEP = 256  # Samples of the posterior.


class Calibrate(ScopedGoal):
    """The posterior of the inputs that the experiments did not set. Their bounds or distributions are the prior.

    Args:
        observed: A dict by output, or a DataFrame, a dict of columns or a file with a row for each experiment.
            Any column that is an input is a setting of the experiments. A gap is `None`, NaN or an empty cell.
        noise: The measurements' standard deviations, by output. Each is a number, or a list with one for each point
            of a curve or for each experiment. Those that are not given are inferred.
        discrepancy: Let the simulator be wrong by a smooth function of the settings and of the place along a curve.
        tolerance: Stop early once more runs could move the answer by no more than so many of its standard deviations.
        levels: The fidelity values allowed after the initial design. The default is all.
    """

    def __init__(
        self,
        observed: Any,
        noise: float | Sequence[float] | Mapping[str, Any] | None = None,
        *,
        discrepancy: bool = False,
        tolerance: float | None = None,
        levels: Sequence[Any] | None = None,
    ) -> None:
        one_of(discrepancy, (False, True), "discrepancy")
        self.observed = observed
        self.noise = noise
        self.discrepancy = bool(discrepancy)
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.levels = None if levels is None else list(levels)

    def read_for(self, space: Space) -> Self:
        """The same with its measurements as plain columns, which a study can store. Internal."""
        goal = copy.copy(self)
        goal.observed = read_columns(space, self.observed)
        return goal

    @on_cpu
    def needs(self, space: Space) -> Needs:
        if space.pool:
            raise ValueError("Calibrate needs a range for each unknown, so it takes no table of candidates.")
        measurements = Measurements.of(space, self.observed, self.noise)
        outputs = tuple(measurements.outputs)
        return Needs(outputs, measurements=measurements, runs_per_input=4, tolerance=self.tolerance, confirming_runs=2)

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        posterior = self._posterior(model, scope)
        return Guided(*posterior.criterion(posterior.draw(_FOR_A_STEP, seed).points))

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Calibration:
        posterior = self._posterior(scope.reported(), scope)
        draws = posterior.draw(_FOR_A_STEP, seed) if is_rough else posterior.draw(2 * _FOR_A_STEP, seed, more=4)
        found = Calibration(shift=_error(posterior, thinned(draws.points, _FOR_A_STEP)))
        return found if is_rough else summarised(found, posterior, draws)

    @torch.no_grad()
    def predictive(self, scope: Scope, seed: int) -> Predictive:
        """What predicts under the posterior. Internal."""
        posterior = self._posterior(scope.reported(), scope)
        return Predictive(posterior, posterior.draw(_FOR_A_STEP, seed, more=2).points)

    def _posterior(self, model: Model, scope: Scope) -> Posterior:
        return Posterior(model, scope, cast(Measurements, scope.needs.measurements), self.discrepancy)


def _error(posterior: Posterior, points: Tensor) -> float:
    """The deviation of the log likelihood's error over the posterior, which bounds the shift of any mean in its own."""
    return math.sqrt(2 * float(posterior.criterion(points)[0].uncertainty()))
