"""How often a threshold is exceeded, by MR-SUR."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfbo.acquisition import ExceedanceSUR
from mfbo.acquisition.sur import standard_margin
from mfbo.checks import finite
from mfbo.errors import DataWarning
from mfbo.models.base import BeliefModel
from mfbo.models.moments import mixture_moments, moments
from mfbo.numerics.exceedance import log_gain
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import derive, sobol
from mfbo.numerics.resampling import thin
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting
from mfbo.space.distributions import Measure

_INTEGRATION_POINTS = 256
_POOLS = (1024, 4096, 16384)  # A larger one is drawn only while too few points are in doubt.
_ENOUGH_IN_DOUBT = 24
_REPORT_POINTS = ((1024, 4096), (4096, 1024), (math.inf, 512))  # Below so many runs times samples, so many points.
_REPORT_SETS = 8


class Exceedance(Goal):
    """The probability that a run at the target fidelity is above a threshold, or below it.

    Args:
        threshold: In the output's units.
        above: `False` asks for the probability of being below.
        distribution: Of the inputs. The default is uniform over their box. Give a distribution
            of all the inputs, a list with one for each, `n x d` sample points, or a dict from a name,
            or a tuple of names, to a distribution. A distribution is `mfbo.Normal` or one of
            torch's or SciPy's. A number holds an input at that value in the question, while runs
            still range over its bounds. Inputs that a dict leaves out are uniform.
        latent: For a noisy simulator, ask about its mean instead of a single run.
        levels: The fidelity values allowed after the initial design. The default is all.
    """

    def __init__(
        self,
        threshold: float,
        above: bool = True,
        distribution: Any = None,
        *,
        latent: bool = False,
        levels: Sequence[Any] | None = None,
    ) -> None:
        self.threshold = finite(threshold, "threshold")
        self.above = bool(above)
        self.distribution = distribution
        self.latent = bool(latent)
        self.levels = None if levels is None else list(levels)

    def planner(self, setting: Setting) -> Planner:
        return ExceedancePlanner(setting, self)


class ExceedancePlanner(Planner):
    # Cheap runs find the threshold before dear ones can be well placed, so they are trusted further.
    unproven_share = 1 / 3

    def __init__(self, setting: Setting, goal: Exceedance) -> None:
        super().__init__(setting, goal.levels)
        self._goal = goal
        self._measure = Measure(goal.distribution, setting.inputs)
        points, weights = self._measure.points(1024, 0)
        low, high = setting.inputs.bounds
        outside = weights @ ((points < low - 1e-9 * (high - low)) | (points > high + 1e-9 * (high - low))).to(weights)
        if outside.max() > 0.05:
            warnings.warn(
                f"{outside.max():.0%} of the distribution of {setting.inputs.names[outside.argmax()]!r} is outside "
                "its bounds, where no run is made and the model must extrapolate. Widen the bounds.",
                DataWarning,
                stacklevel=7,
            )

    def criterion(self, model: BeliefModel, history: History) -> Criterion:
        points, weights = self.integration_points(model, self.seed(history, 1))
        gain = ExceedanceSUR(model, self._goal.threshold, points, weights, self._goal.latent, prune=1e-6)
        stride = max(1, points.shape[-2] // min(32, 16 * self.setting.d))
        return Criterion(gain, points[..., ::stride, : self.setting.d])

    def thresholds(self) -> list[float]:
        return [self._goal.threshold]

    def decisive_rows(self, history: History) -> list[int]:
        """The only run at the target that is on its side of the threshold."""
        at_target, above = self.at_target(history), history.y > self._goal.threshold
        sides = [(at_target & side).nonzero()[:, 0].tolist() for side in (above, ~above)]
        return [rows[0] for rows in sides if len(rows) == 1]

    def integration_points(self, model: BeliefModel, seed: int) -> tuple[Tensor, Tensor]:
        """A few points that stand for the measure, drawn where the uncertainty is."""
        count = min(_INTEGRATION_POINTS, 64 * self.setting.d**2)
        enough = min(_ENOUGH_IN_DOUBT, 4 * self.setting.d**3)
        for size in _POOLS:
            inputs, weights = self._measure.points(size, seed)
            points, weights = self.setting.at_target(inputs), weights.to(self.setting.device)
            share = (self._pointwise(model, points)[1] + weights.log()).softmax(dim=-1)
            if 1 / share.square().sum(dim=-1).median() >= enough or len(points) < size:
                break
        kept, factor = thin(share, count, float(sobol(1, 1, seed)))
        return points[kept], weights[kept] * factor

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        probability = self._pointwise(self.model(history, memory), self.setting.at_target(inputs))[0]
        return replace(super().predict(history, memory, inputs), probability=probability.cpu().numpy())

    def result(self, history: History, memory: Memory) -> Result:
        model, size = self.model(history, memory), self._measure.size
        work = max(model.num_mcmc_samples, 1) * history.finished
        count = size or next(points for most, points in _REPORT_POINTS if work < most)
        sums = []
        for i in range(1 if size else _REPORT_SETS):
            inputs, weights = self._measure.points(count, derive(self.setting.seed, 3, i))
            probability, log_variance = self._pointwise(model, self.setting.at_target(inputs))
            sums.append(torch.stack([probability, (log_variance / 2).exp(), log_variance.exp()]).cpu() @ weights)
        estimates = torch.stack(sums)
        value, spread, uncertainty = estimates.mean(dim=0).tolist()
        # The standard deviation of an integral is at most the integral of the standard deviation.
        std = (spread**2 + (0.0 if size else float(estimates[:, 0].var()) / len(sums))) ** 0.5
        event = f"P(output {'>' if self._goal.above else '<'} {self._goal.threshold:g})"
        return Result(
            value=value,
            std=std,
            message=f"{event} = {value:.4g}, with a standard deviation of at most {std:.2g}",
            details={"uncertainty": uncertainty},
        )

    def _pointwise(self, model: BeliefModel, points: Tensor) -> tuple[Tensor, Tensor]:
        """The probability at each point, and the logarithm of its posterior variance."""
        mean, variance, noise = moments(model, points)
        total = variance if self._goal.latent else variance + noise
        a = standard_margin(mean, total, model.warp(mean.new_tensor(self._goal.threshold)))
        probability = torch.special.ndtr(a if self._goal.above else -a)
        # With no noise the posterior variance is p (1 - p), which needs no quadrature.
        exact = self._goal.latent or not noise.any()
        log_variance = (
            torch.special.log_ndtr(a) + torch.special.log_ndtr(-a) if exact else log_gain(a, 0 * a, variance / total)
        )
        if len(a) == 1:
            return probability[0], log_variance[0]
        center, spread = mixture_moments(probability, log_variance.exp())
        return center, spread.clamp_min(TINY).log()
