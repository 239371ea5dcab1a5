"""The posterior distribution of an event's probability."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.acquisition.events.event import Event, Margin
from mfbo.acquisition.events.points import Particles
from mfbo.inference.mixture import Mixture
from mfbo.models.adapter import belief_of, device_of
from mfbo.models.moments import mixture_moments
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import cpu_generator, derive, normals, on_cpu, sobol
from mfbo.numerics.resampling import thin

_SETS = 16  # Independent sets of points, whose scatter gives the quadrature's error.
_UNDERSTATED = 1.25  # That scatter is itself uncertain, and a cloud is kept when it looks small.
_QUICK_SET, _USUAL_SET, _LARGEST_SET = 256, 1024, 8192
_JOINT_POINTS = 200
_DRAWS = 2048
_SKEWED = 1.01
_OTHER_OPINIONS = 3.0  # Other hyperparameters may be in doubt within so many deviations, or more.
_PROBES = 32


class Cloud(NamedTuple):
    """Many weighted points for one model, in `sets` equal and independent groups.

    Attributes:
        scores: Their normal scores, unless they are the user's own sample points.
        margin: Of the rarer of the event and its opposite. `sign` is 1 for the former and -1 for the latter.
    """

    scores: Tensor | None
    inputs: Tensor
    weights: Tensor
    margin: Margin
    sign: float
    sets: int

    def integral(self) -> tuple[float, float]:
        """The mean probability of the rarer event, and the standard error of that quadrature."""
        sums = (self.weights * self.margin.probability).view(self.sets, -1).sum(dim=-1)
        return float(sums.sum()), float(sums.std()) * self.sets**0.5 if self.sets > 1 else 0.0


class Probability(NamedTuple):
    """Its estimate, and its posterior mean, standard deviation and 95% interval.

    Attributes:
        value: The mean, or the median if a small chance of a far larger probability has pulled the mean above it.
        parts: The standard deviations due to the "response", the "hyperparameters" and the "quadrature".
        bound: The integral of the pointwise standard deviation, which no dependence between points can exceed.
        uncertainty: The integral of the pointwise variance.
    """

    value: float
    mean: float
    std: float
    interval: tuple[float, float]
    parts: dict[str, float]
    bound: float
    uncertainty: float


@on_cpu
def cloud_of(event: Event, particles: Particles, seed: int, precision: float) -> Cloud:
    """Enough points, within a limit, for the quadrature's error to be small beside the model's.

    Args:
        precision: A relative error that is small enough in any case. Infinity asks for a quick look.
    """
    sign = float(particles.sign)
    if (listed := event.measure.listed()) is not None:
        weights = listed.new_full((len(listed),), 1 / len(listed))
        return Cloud(None, listed, weights, event.margin_of(listed).signed(sign), sign, 1)

    def drawn(mixture: Mixture, size: int) -> Cloud:
        scores, log_weights = mixture.draw(size, derive(seed, size), _SETS)
        inputs = event.measure.at(scores)
        return Cloud(scores, inputs, log_weights.exp(), event.margin_of(inputs).signed(sign), sign, _SETS)

    def excess(cloud: Cloud, precision: float) -> float:
        value, error = cloud.integral()
        doubt = float(cloud.weights @ cloud.margin.log_doubt().exp())
        return error / max(doubt / 10, precision * value, TINY)

    cloud = drawn(mixture := particles.mixture(), _QUICK_SET)
    if precision == math.inf or excess(cloud, precision / 4) <= 1:
        return cloud
    cloud = drawn(mixture, _USUAL_SET)
    if (shortfall := excess(cloud, precision)) <= 1:
        return cloud
    assert cloud.scores is not None
    mass = cloud.weights * cloud.margin.probability
    better = Mixture.fitted(cloud.scores, mass / mass.sum())
    return drawn(better, min(_USUAL_SET * 2 ** math.ceil(2 * math.log2(min(shortfall, 4))), _LARGEST_SET))


@on_cpu
@torch.no_grad()
def probability_of(event: Event, cloud: Cloud, seed: int) -> Probability:
    """The cloud's own integral, corrected by joint posterior draws at those of its points that are in doubt.

    Args:
        event: Its model may be an ensemble around the one that the cloud was made for.
    """
    kept, weights = _doubtful(cloud, _widest_opinion(event, cloud, seed), seed)
    X = event.points(cloud.inputs[kept])
    members = event.member_margins(X).signed(cloud.sign)
    plain_mean, quadrature = cloud.integral()
    quadrature *= _UNDERSTATED
    if not event.measure.is_exact:
        quadrature = math.hypot(quadrature, math.sqrt(plain_mean * event.measure.resolution))
    means = plain_mean + (members.probability - cloud.margin.probability[kept]) @ weights
    # Draws are compared with the mean response. Most of them pass the threshold nowhere near the unlikely points.
    at_mean = cloud.margin._replace(variance=torch.zeros_like(cloud.weights)).probability
    generator, belief, count = cpu_generator(seed), belief_of(event.model), len(members.gap)
    points = belief.project(X.to(device_of(event.model)))
    z = normals((count, max(_DRAWS // count, 16), len(X)), generator).to(points.mean)
    drawn = _probabilities(members, belief.deviations(points, z).cpu())
    draws = cloud.weights @ at_mean + (drawn - at_mean[kept]) @ weights
    parts = {
        "response": float(draws.var(dim=-1).mean().sqrt()),
        "hyperparameters": float(means.std(correction=0)),
        "quadrature": quadrature,
    }
    std = sum(part**2 for part in parts.values()) ** 0.5
    draws = (draws.flatten() + quadrature * normals([draws.numel()], generator)).clamp(0, 1)
    lower, median, upper = draws.quantile(draws.new_tensor([0.025, 0.5, 0.975])).tolist()
    mean = float(means.mean().clamp(0, 1))
    value = median if mean > _SKEWED * median > 0 else mean
    lower, upper = min(lower, value), max(upper, value)
    if cloud.sign < 0:
        value, mean, lower, upper = 1 - value, 1 - mean, 1 - upper, 1 - lower
    pointwise = mixture_moments(members.probability, members.log_doubt().exp())[1]
    bound = (float(weights @ pointwise.sqrt()) ** 2 + quadrature**2) ** 0.5
    return Probability(value, mean, std, (lower, upper), parts, bound, float(weights @ pointwise))


def _widest_opinion(event: Event, cloud: Cloud, seed: int) -> float:
    """How far from the point estimate an ensemble's least sure members may put the response, in its deviations.

    With few dear runs that can be a hundred, and points that the estimate is sure of are then in doubt.
    """
    kept = _doubtful(cloud, _OTHER_OPINIONS, seed, _PROBES)[0]
    members, own = event.member_margins(event.points(cloud.inputs[kept])).signed(cloud.sign), cloud.margin.take(kept)
    ratios = ((members.gap - own.gap).square() + members.variance) / own.variance
    return max(_OTHER_OPINIONS, float(ratios.quantile(0.75, dim=-1).max().sqrt()))


def _doubtful(cloud: Cloud, widest: float, seed: int, count: int = _JOINT_POINTS) -> tuple[Tensor, Tensor]:
    """A few of the points, and their weights. They are in doubt at several deviations, up to the `widest`."""
    margin, log_weights = cloud.margin, cloud.weights.clamp_min(TINY).log()
    factors = np.geomspace(1, widest, 1 + round(math.log(widest, _OTHER_OPINIONS)))
    doubts = [margin._replace(variance=margin.variance * factor**2).log_doubt() for factor in factors]
    # With noise, a probability moves in proportion to its standard deviation, and otherwise with its variance.
    power = 0.5 if margin.noise.any() else 1.0
    shares = (log_weights + power * torch.stack(doubts)).softmax(dim=-1)
    kept, factor = thin(shares.mean(dim=0), count, float(sobol(1, 1, seed)))
    return kept, cloud.weights[kept] * factor


def _probabilities(members: Margin, deviations: Tensor) -> Tensor:
    """The probability at each of m points, for responses that are `members x draws x m` away from their means."""
    gaps = members.gap.unsqueeze(-2) + deviations
    if not members.noise.any():
        return (gaps > 0).double()
    return Margin(gaps, torch.zeros(()), members.noise.unsqueeze(-2)).probability
