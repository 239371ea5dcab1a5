"""The values of a simulator's unknown inputs that explain some measurements."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.checks import one_of, positive
from mfbo.goals.calibration.posterior import Posterior, Predictive, thinned
from mfbo.goals.calibration.summary import summarised
from mfbo.goals.calibration.window import Window
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.scope import Needs, Scope
from mfbo.inference.tempering import Draws
from mfbo.numerics.random import on_cpu
from mfbo.report.answers import Calibration
from mfbo.space.measurements import Measurements, checked_errors, read_columns
from mfbo.space.space import Space

_FOR_A_STEP = 256  # Samples of the posterior.


class Calibrate(ScopedGoal):
    """The goal of inferring a simulator's unknown inputs from measurements of its outputs.

    The unknowns are the inputs that the experiments did not set. Their bounds or distributions are the prior, and the
    answer is their posterior.

    Args:
        observed: The measurements: a dict by output name, or a table with a row for each experiment. A table is a
            DataFrame, a dict of columns or the path of a file. A column that is named after an input holds a setting of
            the experiments. A missing measurement is `None`, NaN or an empty cell.
        noise: The standard deviations of the measurements, by output name. Each is a number, or a list with an entry
            for each point of a curve or for each experiment. For correlated errors, give a covariance matrix instead.
            Any that are not given are inferred.
        discrepancy: Whether the simulator may differ from reality by a smooth function of the settings and of the
            position along a curve.
        tolerance: Stop early once more runs could move the answer by at most this many of its standard deviations.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        errors: The distribution of the measurement errors, or a dict of them by output name. It is "normal"; "student",
            which gives an outlier little weight; "lognormal", whose noise is a fraction of the value; or "poisson", for
            counts.
        latent: For a noisy simulator, whether the measurements are of its mean. Otherwise each measurement is treated
            like a single run, so it has the simulator's noise too.

    Examples:
        >>> goal = mfbo.Calibrate({"value": 1.2}, noise=0.05)
        >>> study = mfbo.Study({"k": (0, 1)}, goal=goal, budget=4, seed=0, inference="map")
        >>> result = study.run(lambda k: 3 * k, progress=False)
        >>> round(float(result.samples["k"].mean()), 1)
        0.4
    """

    def __init__(
        self,
        observed: Any,
        noise: float | Sequence[float] | Mapping[str, Any] | None = None,
        *,
        discrepancy: bool = False,
        tolerance: float | None = None,
        levels: Sequence[Any] | None = None,
        errors: str | Mapping[str, str] = "normal",
        latent: bool = False,
    ) -> None:
        one_of(discrepancy, (False, True), "discrepancy")
        self.observed = observed
        self.noise = noise
        self.discrepancy = bool(discrepancy)
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.levels = None if levels is None else list(levels)
        self.errors = checked_errors(errors)
        self.latent = bool(latent)

    def read_for(self, space: Space) -> Self:
        """The same with its measurements as plain columns, which a study can store. Internal."""
        goal = copy.copy(self)
        goal.observed = read_columns(space, self.observed)
        return goal

    @on_cpu
    def needs(self, space: Space) -> Needs:
        if space.pool:
            raise ValueError("Calibrate needs a range for each unknown, so it takes no table of candidates.")
        measurements = Measurements.of(space, self.observed, self.noise, self.errors)
        outputs = tuple(measurements.outputs)
        return Needs(
            outputs,
            measurements=measurements,
            runs_per_input=4,
            is_latent=self.latent,
            tolerance=self.tolerance,
            confirming_runs=2,
        )

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        posterior, draws = self._drawn(scope, _FOR_A_STEP, 1, seed, model)
        return Guided(*posterior.criterion(draws.points))

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Calibration:
        posterior, draws = self._drawn(scope, *((_FOR_A_STEP, 1) if is_rough else (2 * _FOR_A_STEP, 4)), seed)
        found = Calibration(shift=_error(posterior, thinned(draws.points, _FOR_A_STEP)))
        return found if is_rough else summarised(found, posterior, draws)

    @torch.no_grad()
    def predictive(self, scope: Scope, seed: int) -> Predictive:
        """What predicts under the posterior. Internal."""
        posterior, draws = self._drawn(scope, _FOR_A_STEP, 2, seed)
        return Predictive(posterior, draws.points)

    def _drawn(
        self, scope: Scope, count: int, more: int, seed: int, model: Model | None = None
    ) -> tuple[Posterior, Draws]:
        """The posterior and draws of it. Its window is widened until it cuts nothing off.

        Args:
            model: The point estimate, if that will do.
        """
        window = Window.around_the_best_runs(scope)
        while True:
            estimate, own = (model, scope) if window is None else window.emulated(scope)
            posterior = Posterior(
                own.reported() if model is None or estimate is None else estimate, own, self.discrepancy, window
            )
            draws = posterior.draw(count, seed, more)
            if window is None or (wider := window.with_room_for(posterior.inputs(draws.points), scope)) is window:
                return posterior, draws
            window = wider


def _error(posterior: Posterior, points: Tensor) -> float:
    """The deviation of the log likelihood's error over the posterior, which bounds the shift of any mean in its own."""
    return math.sqrt(2 * float(posterior.criterion(points)[0].uncertainty()))
