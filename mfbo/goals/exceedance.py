"""How often a threshold is exceeded, by MR-SUR."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfbo.acquisition.events.event import Event
from mfbo.acquisition.events.points import Particles, follow, in_doubt
from mfbo.acquisition.events.probability import Cloud, cloud_of, probability_of
from mfbo.acquisition.sur import ExceedanceAtMargins
from mfbo.checks import finite, positive
from mfbo.errors import DataWarning
from mfbo.goals.reliability import is_witnessed, reliability_result
from mfbo.inference.mixture import Mixture
from mfbo.models.adapter import unchanging
from mfbo.models.base import BeliefModel
from mfbo.numerics.random import derive
from mfbo.optim.search import Preference
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting
from mfbo.space.distributions import measure_of

_PARTICLES, _PARTICLES_OF_AN_ANSWER = 1024, 4096
_INTEGRATION_POINTS = 256
_ENOUGH_IN_DOUBT = 32
_EXPLORE_EVERY = 5  # Runs.
_LIVE_DOUBT, _LARGEST_INFLATION = 0.04, 8.0
_PROBING_RUNS, _PROBING_INFLATION = 3, 3.0  # Once the tolerance is met, to look for what was missed.
_MAY_REACH = 2.0  # Standard deviations.
_QUADRATURE = 0.01  # Of the probability.


class Exceedance(Goal):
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

    def planner(self, setting: Setting) -> Planner:
        return ExceedancePlanner(setting.about(setting.outputs.scalar(self.output)), self)


class ExceedancePlanner(Planner):
    """Remembers where the particles are, under "particles", and since when the tolerance is met, under "met"."""

    takes_precision = True
    # Cheap runs find the threshold before dear ones can be well placed, so they are trusted further.
    unproven_share = 1 / 3

    def __init__(self, setting: Setting, goal: Exceedance) -> None:
        super().__init__(setting, goal.levels)
        self._goal = goal
        self._latent = goal.latent or setting.fidelity.counts_steps
        self._measure = measure_of(goal.distribution, setting)
        outside = setting.inputs.outside(self._measure.sample(1024, 0)).double().mean(dim=0)
        if outside.max() > 0.05 and setting.pool is None:
            warnings.warn(
                f"{outside.max():.0%} of the distribution of {setting.inputs.names[outside.argmax()]!r} is outside "
                "its bounds, where no run is made and the model must extrapolate. Widen the bounds.",
                DataWarning,
                stacklevel=7,
            )

    @property
    def runs_in_lockstep(self) -> bool:
        return super().runs_in_lockstep and self._goal.tolerance is None

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        return history.X[:0] if self._is_settled(history, memory) else super().choose(history, memory, n)

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        d, seed, before = self.setting.d, self.seed(history, 1), memory.get("particles", {})
        inflation = _on_cpu(before.get("inflation", 1.0)).clamp_min(_PROBING_INFLATION if "met" in memory else 1.0)
        event, explored = replace(self._event(model), inflation=inflation), before.get("explored", 0)
        particles = follow(event, _carried(memory), _PARTICLES, seed, history.finished >= explored + _EXPLORE_EVERY)
        memory["particles"] = {
            **{name: part.tolist() for name, part in particles.mixture._asdict().items()},
            "inflation": _next_inflation(inflation, particles).tolist(),
            "explored": history.finished if particles.explored else explored,
        }
        count, enough = min(_INTEGRATION_POINTS, 64 * d**2), min(_ENOUGH_IN_DOUBT, 4 * d**3)
        scores, weights, margins = in_doubt(particles, count, enough, seed)
        points = event.points(self._measure.at(scores))
        gain = ExceedanceAtMargins(
            margins,
            model,
            self._goal.threshold,
            points,
            weights,
            self._latent,
            prune=1e-6,
            future_noise=self.future_noise(model, history),
        )
        starts = points[..., :: max(1, points.shape[-2] // min(32, 16 * d)), :d]
        return Criterion(gain, starts, _reaching_the_threshold(event, particles.sign, history))

    def preferences(self, history: History, memory: Memory) -> list[Preference]:
        """The last run before the study stops is a dear one."""
        if history.finished < memory.get("met", {}).get("runs", math.inf) + _PROBING_RUNS or len(self.levels or ()) < 2:
            return []
        return [lambda X, _: X[..., -1] == self.dearest_level]

    def for_repetitions(self, memory: Memory, rows: Sequence[int]) -> Memory:
        particles = memory["particles"]
        kept = {key: [particles[key][row] for row in rows] for key in (*Mixture._fields, "inflation")}
        return super().for_repetitions(memory, rows) | {"particles": particles | kept}

    def thresholds(self) -> list[float]:
        return [self._goal.threshold]

    def decisive_rows(self, history: History) -> list[int]:
        """The only run at the target that is on its side of the threshold."""
        at_target, above = self.at_target(history), history.y > self._goal.threshold
        sides = [(at_target & side).nonzero()[:, 0].tolist() for side in (above, ~above)]
        return [rows[0] for rows in sides if len(rows) == 1]

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        event = self._event(self.model(history, memory))
        probability = event.member_margins(event.points(inputs)).probability.mean(dim=0)
        return replace(super().predict(history, memory, inputs), probability=probability.numpy())

    def result(self, history: History, memory: Memory) -> Result:
        event, seed = self._event(self.surrogate.fitted(history, memory)[0]), derive(self.setting.seed, 3)
        sampled, failures = self._event(self.model(history, memory)), self.failures(history)
        with unchanging(event.model):
            cloud = self._cloud(event, memory, seed)
            probability = probability_of(sampled, cloud, seed)
            return reliability_result(self.setting, event, cloud, probability, history, failures, self._goal.tolerance)

    def _event(self, model: BeliefModel) -> Event:
        goal, targets = self._goal, model.target_fidelities
        return Event(model, goal.threshold, goal.above, self._latent, self._measure, targets)

    def _cloud(self, event: Event, memory: Memory, seed: int, quick: bool = False) -> Cloud:
        count = _PARTICLES if quick else _PARTICLES_OF_AN_ANSWER
        precision = math.inf if quick else min(_QUADRATURE, (self._goal.tolerance or 1) / 4)
        return cloud_of(event, follow(event, _carried(memory), count, seed, explore=not quick), seed, precision)

    def _is_settled(self, history: History, memory: Memory) -> bool:
        """Whether the tolerance has been met for long enough, by estimates that agree."""
        tolerance = self._goal.tolerance
        if tolerance is None:
            return False
        value, before = self._value_within(tolerance, history, memory), memory.pop("met", None)
        if value is None:
            return False
        holds = before is not None and abs(value - before["value"]) <= tolerance * value
        memory["met"] = before if holds else {"runs": history.finished, "value": value}
        return history.finished > memory["met"]["runs"] + _PROBING_RUNS

    def _value_within(self, tolerance: float, history: History, memory: Memory) -> float | None:
        """The point estimate is asked first, because it is quick and seldom the more cautious."""
        event, seed = self._event(self.current_model(history, memory)), derive(self.setting.seed, 3)
        cloud = self._cloud(event, memory, seed, quick=True)
        first = probability_of(event, cloud, seed)
        if first.parts["response"] > tolerance * first.value or not is_witnessed(event, cloud.sign, history).all():
            return None
        final = probability_of(self._event(self.model(history, memory)), self._cloud(event, memory, seed), seed)
        return final.value if final.std <= tolerance * final.value else None


def _reaching_the_threshold(event: Event, sign: Tensor, history: History) -> list[Preference]:
    """Until a run has reached it, only runs that may. Others can tell the model as much, but would not check it."""
    witnessed = is_witnessed(event, sign, history)

    def may_reach(X: Tensor, _: Tensor) -> Tensor:
        margin = event.margin_of(X[..., : event.d].movedim(0, -2)).signed(sign)
        return ((margin.standard > -_MAY_REACH) | witnessed).movedim(-1, 0)

    return [] if witnessed.all() else [may_reach]


def _next_inflation(inflation: Tensor, particles: Particles) -> Tensor:
    """Once a model is nearly sure, its deviations are taken to be larger, by as much as keeps some doubt alive.

    Runs along a smooth boundary make a model too sure of the places that it has not seen. So further runs look for
    regions that it may have missed, where they would otherwise add digits to the ones that it has found.
    """
    factor = (_LIVE_DOUBT / particles.relative_doubt()).sqrt().clamp(1 / 1.5, 1.5)
    return (inflation * factor).clamp(1.0, 1.0 if particles.margin.noise.any() else _LARGEST_INFLATION)


def _carried(memory: Memory) -> Mixture | None:
    particles = memory.get("particles")
    return None if particles is None else Mixture(*(_on_cpu(particles[name]) for name in Mixture._fields))


def _on_cpu(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
