"""The values of a simulator's unknown inputs that explain some measurements."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.guided import Guided
from mfbo.checks import one_of, positive
from mfbo.goals.calibration.posterior import Posterior, thinned
from mfbo.goals.calibration.summary import summarised
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.result import Prediction, Result
from mfbo.goals.scope import Needs, Scope
from mfbo.models.moments import mixture_moments, mixture_quantile
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import derive
from mfbo.space.measurements import Measurements, read_columns
from mfbo.space.space import Space

_FOR_A_STEP, _FOR_THE_ANSWER = 256, 2048  # Samples of the posterior.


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

    def needs(self, space: Space) -> Needs:
        if space.pool:
            raise ValueError("Calibrate needs a range for each unknown, so it takes no table of candidates.")
        measurements = Measurements.of(space, self.observed, self.noise)
        outputs = tuple(measurements.outputs)
        return Needs(outputs, measurements=measurements, runs_per_input=4, tolerance=self.tolerance, confirming_runs=2)

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        posterior = self._posterior(model, scope)
        return Guided(*posterior.criterion(posterior.draw(_FOR_A_STEP, seed).points))

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        posterior = self._cautious(model, scope, seed)
        draws = posterior.draw(_FOR_THE_ANSWER, seed, renewals=3)
        result = summarised(posterior, draws, _error(posterior, draws.points))
        details = result.details | ({} if self.tolerance is None else {"met": (result.error or 0) <= self.tolerance})
        return replace(result, details=details, warnings=[*result.warnings, *_about_failures(posterior, draws.points)])

    def settled_value(self, model: Model, scope: Scope, seed: int) -> float | None:
        """The point estimate is asked first, because it is quick and never the more cautious."""
        posterior = self._posterior(model, scope)
        points = posterior.draw(_FOR_A_STEP, seed).points
        if _error(posterior, points) > (self.tolerance or 0):
            return None
        posterior.widen_to(scope.reported(), thinned(points, 64))
        return 1.0 if _error(posterior, points) <= (self.tolerance or 0) else None

    @torch.no_grad()
    def prediction_at_settings(self, model: Model, scope: Scope, output: str, inputs: Tensor, seed: int) -> Prediction:
        """An output under the posterior, with any discrepancy, at the settings among `n x d` inputs. Internal."""
        posterior = self._cautious(model, scope, seed)
        points = thinned(posterior.draw(4 * _FOR_A_STEP, seed, renewals=2).points, _FOR_A_STEP)
        unknowns, measurements = posterior.inputs(points), posterior.measurements
        likelihood, parts = posterior.likelihoods.get(output), []
        fit = posterior.fits(points)[output] if likelihood and likelihood.discrepancy else None
        for settings in inputs[:, measurements.known].split(16):
            found = scope.estimate(scope.reported(), output, measurements.at_settings(unknowns, settings).flatten(0, 1))
            means, variances = (part.view(len(points), len(settings), -1) for part in (found.mean, found.std.square()))
            if fit and likelihood and likelihood.discrepancy:
                features = likelihood.discrepancy.features(posterior.shares(settings))
                amplitudes = likelihood.amplitude(posterior.scores(output, points))[:, None, None]
                means = means + torch.einsum("esm,nm->nes", features, fit.shift)
                variances = variances + torch.einsum("esm,nmk->nesk", features, fit.shift_factor).square().sum(dim=-1)
                variances = variances + amplitudes.square() * (1 - features.square().sum(dim=-1)).clamp_min(0)
            mean, variance = mixture_moments(means, variances)
            ends = [mixture_quantile(means, variances.clamp_min(TINY).sqrt(), share) for share in (0.025, 0.975)]
            parts.append(torch.stack([mean, variance.sqrt(), *ends]))
        joined = torch.cat(parts, dim=1)
        mean, std, lower, upper = (joined if output in scope.curves else joined[..., 0]).numpy()
        return Prediction(mean, std, lower=lower, upper=upper)

    def _posterior(self, model: Model, scope: Scope) -> Posterior:
        return Posterior(model, scope, cast(Measurements, scope.needs.measurements), self.discrepancy)

    def _cautious(self, model: Model, scope: Scope, seed: int) -> Posterior:
        posterior = self._posterior(model, scope)
        posterior.widen_to(scope.reported(), thinned(posterior.draw(_FOR_A_STEP, derive(seed, 1)).points, 64))
        return posterior


def _error(posterior: Posterior, points: Tensor) -> float:
    """The deviation of the log likelihood's error over the posterior, which bounds the shift of any mean in its own."""
    return math.sqrt(2 * float(posterior.criterion(points)[0].uncertainty()))


def _about_failures(posterior: Posterior, points: Tensor) -> list[str]:
    measurements = posterior.measurements
    inputs = measurements.at_settings(posterior.inputs(thinned(points, 128)), measurements.settings)
    share = float((~posterior.scope.finishes(inputs.flatten(0, 1))).double().mean())
    if share < 0.05:
        return []
    return [f"Runs give no result on about {share:.0%} of the posterior, so that part rests on extrapolation."]
