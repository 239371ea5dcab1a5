"""The event that a run passes a threshold, as a function of the inputs' normal scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.sur import standard_margin
from mfbo.models.adapter import belief_of, device_of, warp_of
from mfbo.models.moments import mixture_moments, moments, rough_means
from mfbo.numerics.exceedance import log_gain
from mfbo.space.columns import with_fidelity
from mfbo.space.distributions import Measure


class Margin(NamedTuple):
    """How far the mean is past the threshold, the mean's variance, and that of the noise which counts."""

    gap: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def total(self) -> Tensor:
        return self.variance + self.noise

    @property
    def standard(self) -> Tensor:
        """The gap in standard deviations of a run."""
        return standard_margin(self.gap, self.total, 0.0)

    @property
    def probability(self) -> Tensor:
        return torch.special.log_ndtr(self.standard).exp()

    def log_doubt(self) -> Tensor:
        """The logarithm of the posterior variance of `probability`."""
        a = self.standard
        if not self.noise.any():
            return torch.special.log_ndtr(a) + torch.special.log_ndtr(-a)
        return log_gain(a, 0 * a, self.variance / self.total)

    def signed(self, sign: Tensor | float, shift: Tensor | float = 0.0) -> "Margin":
        """For the same event or for the opposite one, with the threshold brought nearer by `shift`."""
        return self._replace(gap=sign * self.gap + shift)

    def take(self, index: Tensor) -> "Margin":
        return Margin(*(t.gather(-1, index) for t in self))


@dataclass(frozen=True)
class Event:
    """A run at the target fidelity is above a threshold, or below it, when its inputs are drawn from a measure.

    Scores, points and margins are on the CPU, with the measure.

    Attributes:
        latent: It is about the mean of a run, without its noise.
        targets: `{column: value}` for the fidelity, if the model has one.
        inflation: `batch x 1`. `margin` takes the model's standard deviation to be so many times as large.
    """

    model: Model
    threshold: float
    above: bool
    latent: bool
    measure: Measure
    targets: dict[int, float]
    inflation: Tensor | float = 1.0

    @property
    def d(self) -> int:
        return len(self.measure.inputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape[: -1 if is_ensemble(self.model) else None]

    def points(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as the model's points at the target fidelity."""
        X = inputs
        for column, value in sorted(self.targets.items()):
            X = with_fidelity(X, value, column)
        return X

    def member_margins(self, X: Tensor) -> Margin:
        """At the model's `batch x n` points, for each member of an ensemble: `members x batch x n`."""
        mean, variance, noise = moments(self.model, X)
        return Margin(self._gap(mean), variance, 0 * noise if self.latent else noise)

    def margin_of(self, inputs: Tensor) -> Margin:
        """At `batch x n x d` inputs, with an ensemble taken as one Gaussian."""
        gap, variance, noise = self.member_margins(self.points(inputs))
        if len(gap) == 1:
            return Margin(gap[0], variance[0], noise[0])
        return Margin(*mixture_moments(gap, variance), noise.mean(dim=0))

    @torch.no_grad()
    def gap_and_noise(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `margin_of` for a point estimate, without the variance, which is most of the work."""
        X = self.points(inputs)
        noise = belief_of(self.model).noise(X.to(device_of(self.model))).cpu()
        return self._gap(rough_means(self.model, X)), noise * (not self.latent)

    def margin(self, scores: Tensor) -> Margin:
        """The same, at the inputs that have these normal scores."""
        margin = self.margin_of(self.measure.at(scores))
        return margin._replace(variance=margin.variance * self.inflation**2)

    @cached_property
    def _warped_threshold(self) -> float:
        return float(warp_of(self.model)(torch.tensor(self.threshold, dtype=torch.float64, device="cpu")))

    def _gap(self, mean: Tensor) -> Tensor:
        return mean - self._warped_threshold if self.above else self._warped_threshold - mean
