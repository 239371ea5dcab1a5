"""How often a threshold is exceeded, by MR-SUR."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.events.event import Event
from mfbo.acquisition.events.points import Particles, follow, in_doubt
from mfbo.acquisition.events.probability import Cloud, cloud_of, probability_of
from mfbo.acquisition.guided import Guided
from mfbo.acquisition.sur import ExceedanceAtMargins
from mfbo.checks import finite, positive
from mfbo.errors import DataWarning
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.reliability import is_witnessed, reliability_result
from mfbo.goals.result import Prediction, Result
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.ties import untied
from mfbo.numerics.linalg import take_rows
from mfbo.space.distributions import measure_of
from mfbo.space.space import Space

_PARTICLES, _PARTICLES_OF_AN_ANSWER = 1024, 4096
_INTEGRATION_POINTS = 256
_ENOUGH_IN_DOUBT = 32
_STARTS = 32
_LIVE_DOUBT, _INFLATIONS = 0.04, (1.0, 1.5, 2.25, 3.5, 5.25, 8.0)
_CONFIRMING_RUNS = 4
_ON_TRUST = 1 / 3  # Cheap runs must find the threshold before dear ones can be well placed.
_MAY_REACH = 2.0  # Standard deviations.
_QUADRATURE = 0.01  # Of the probability.


class Exceedance(ScopedGoal):
    """The probability that a run at the target fidelity is above a threshold, or below it.

    Args:
        threshold: In the output's units.
        above: `False` asks for the probability of being below.
        distribution: Of the inputs. The default is each input's own, or uniform over its bounds. Give a distribution
            of all the inputs, a list with one for each, `n x d` sample points, or a dict from a name,
            or a tuple of names, to a distribution. A distribution is `mfbo.Normal` or one of
            torch's or SciPy's. A number holds an input at that value in the question, while runs
            still range over its bounds. Inputs that a dict leaves out have the default.
        latent: For a noisy simulator, ask about its mean instead of a single run. With `Precision` it always does.
        levels: The fidelity values allowed after the initial design. The default is all.
        output: The one that is asked about, if the study has several.
        tolerance: Stop once `std <= tolerance * value`, and four further runs have borne that out.
    """

    def __init__(
        self,
        threshold: float,
        above: bool = True,
        distribution: Any = None,
        *,
        latent: bool = False,
        levels: Sequence[Any] | None = None,
        output: str | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.threshold = finite(threshold, "threshold")
        self.above = bool(above)
        self.distribution = distribution
        self.latent = bool(latent)
        self.levels = None if levels is None else list(levels)
        self.output = output
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")

    def needs(self, space: Space) -> Needs:
        output, measure = space.outputs.scalar(self.output), measure_of(self.distribution, space)
        outside = space.inputs.outside(measure.sample(1024, 0)).double().mean(dim=0)
        if outside.max() > 0.05 and space.pool is None:
            warnings.warn(
                f"{outside.max():.0%} of the distribution of {space.inputs.names[outside.argmax()]!r} is outside "
                "its bounds, where no run is made and the model must extrapolate. Widen the bounds.",
                DataWarning,
                stacklevel=6,
            )
        return Needs(
            (output,),
            thresholds={output: [self.threshold]},
            measure=measure,
            tolerance=self.tolerance,
            confirming_runs=_CONFIRMING_RUNS,
            on_trust=_ON_TRUST,
        )

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        event, d = self._event(model, scope), scope.space.d
        particles = follow(event, None, _PARTICLES, seed)
        inflation = _inflation(particles).clamp_min(scope.inflation)
        # A run far beyond a floor leaves the latent response as doubtful as before, so inflation would keep asking.
        if (inflation > 1).any() and getattr(event.model, "censoring", None) is None:
            event = replace(event, inflation=inflation)
            particles = follow(event, particles.mixture(), _PARTICLES, seed).where(inflation > 1, particles)
        count, enough = min(_INTEGRATION_POINTS, 64 * d**2), min(_ENOUGH_IN_DOUBT, 4 * d**3)
        scores, weights, margins = in_doubt(particles, count, enough, seed)
        points, noise = event.points(event.measure.at(scores)), scope.noise_of(scope.needs.outputs[0])
        gain = ExceedanceAtMargins(
            margins, event.model, event.threshold, points, weights, event.latent, prune=1e-6, future_noise=noise
        )
        places = torch.arange(min(_STARTS, 16 * d)) / min(_STARTS, 16 * d)
        starts = take_rows(points, (places * (weights > 0).sum(dim=-1, keepdim=True)).long())
        return Guided(gain, starts, _reaching_the_threshold(event, particles.sign, scope))

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        event = self._event(model, scope)
        cloud = self._cloud(event, seed)
        probability = probability_of(self._event(scope.reported(), scope), cloud, seed)
        return reliability_result(scope, event, cloud, probability)

    def rough_value(self, model: Model, scope: Scope, seed: int) -> float:
        """The probability under a point estimate, with no error bar. Internal."""
        event = self._event(model, scope)
        cloud = cloud_of(event, follow(event, None, _PARTICLES, seed), seed, math.inf)
        return cloud.integral()[0] if cloud.sign > 0 else 1 - cloud.integral()[0]

    def settled_value(self, model: Model, scope: Scope, seed: int) -> float | None:
        """The point estimate is asked first, because it is quick and seldom the more cautious."""
        event, tolerance = self._event(model, scope), self.tolerance or 0.0
        cloud = cloud_of(event, follow(event, None, _PARTICLES, seed), seed, math.inf)
        first = probability_of(event, cloud, seed)
        if first.parts["response"] > tolerance * first.value or not is_witnessed(event, cloud.sign, scope).all():
            return None
        final = probability_of(self._event(scope.reported(), scope), self._cloud(event, seed), seed)
        return final.value if final.std <= tolerance * final.value else None

    def prediction(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        event = self._event(scope.reported(), scope)
        probability = event.member_margins(event.points(inputs)).probability.mean(dim=0)
        return replace(super().prediction(scope, output, inputs), probability=probability.numpy())

    def _event(self, model: Model, scope: Scope) -> Event:
        (member,), measure = scope.members(model, *scope.needs.outputs), scope.needs.measure
        assert measure is not None
        latent = self.latent or scope.space.fidelity.is_noisy
        threshold = untied(member, scope, scope.needs.outputs[0], self.threshold, self.above)
        return Event(member, threshold, self.above, latent, measure, scope.space.targets)

    def _cloud(self, event: Event, seed: int) -> Cloud:
        precision = min(_QUADRATURE, (self.tolerance or 1) / 4)
        return cloud_of(event, follow(event, None, _PARTICLES_OF_AN_ANSWER, seed), seed, precision)


def _reaching_the_threshold(event: Event, sign: Tensor, scope: Scope) -> Callable[[Tensor], Tensor] | None:
    """Until a run has reached it, only runs that may. Others can tell the model as much, but would not check it."""
    witnessed = is_witnessed(event, sign, scope)

    def may_reach(X: Tensor) -> Tensor:
        margin = event.margin_of(scope.space.fidelity.inputs_of(X).movedim(0, -2).cpu()).signed(sign)
        return ((margin.standard > -_MAY_REACH) | witnessed).movedim(-1, 0).to(X.device)

    return None if witnessed.all() else may_reach


def _inflation(particles: Particles) -> Tensor:
    """The least factor on a model's deviations that leaves some of the probability in doubt, `batch x 1`.

    Runs along a smooth boundary make a model too sure of the places that it has not seen. So further runs look for
    regions that it may have missed, where they would otherwise add digits to the ones that it has found.
    """
    margin = particles.margin
    factors = margin.gap.new_tensor(_INFLATIONS[:1] if margin.noise.any() else _INFLATIONS)
    wider = margin._replace(variance=margin.variance * factors.view(-1, *[1] * margin.gap.dim()).square())
    too_sure = particles._replace(margin=wider).relative_doubt() < _LIVE_DOUBT
    return factors[too_sure.sum(dim=0).clamp_max(len(factors) - 1)]
