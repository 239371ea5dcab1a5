"""A statistic of the outputs over random inputs, such as how often a threshold is exceeded."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.checks import finite, positive
from mfbo.functionals.field import Field
from mfbo.functionals.kinds import Probability
from mfbo.functionals.posterior import Doubtful, Posterior, Summary, pointwise_doubt, posterior_of
from mfbo.functionals.regions import importance_of, is_reached, regions_of
from mfbo.functionals.sampling import Cloud, cloud_of
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.statistics import Target, extrapolation_of, field_of, functionals_of, gain_for, thresholds_in
from mfbo.report.answers import Estimation, EventFacts
from mfbo.report.result import Prediction
from mfbo.space.distributions import measure_of, warn_if_beyond_the_runs
from mfbo.space.space import Space
from mfbo.space.statistics import Comparison, Statistic, Term, statistic_of

_CONFIRMING_RUNS = 4


class StatisticGoal(ScopedGoal):
    """What `Estimate` and `Exceedance` share, which is all but how the statistic is written."""

    tolerance: float | None
    distribution: Any

    @abstractmethod
    def _statistic_in(self, space: Space) -> Statistic: ...

    def needs(self, space: Space) -> Needs:
        statistic, measure = self._statistic_in(space), measure_of(self.distribution, space)
        warn_if_beyond_the_runs(measure, space, range(space.d))
        return Needs(
            tuple(map(space.outputs.scalar, statistic.outputs)),
            thresholds=thresholds_in([statistic]),
            measure=measure,
            estimand=statistic,
            is_latent=getattr(self, "latent", False),
            tolerance=self.tolerance,
            confirming_runs=_CONFIRMING_RUNS,
        )

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        statistic = _estimand(scope)
        functionals = functionals_of(statistic.terms, field_of(model, scope), scope)
        targets = {term: Target.of(functional, scope, seed) for term, functional in functionals.items()}
        return gain_for([(statistic, torch.ones((), dtype=torch.float64))], targets, scope, seed)

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Estimation:
        statistic, runs = _estimand(scope), scope.runs
        functionals = functionals_of(statistic.terms, field_of(model, scope), scope)
        precision = math.inf if is_rough else (self.tolerance or 1.0) / 4
        clouds = {term: cloud_of(functional, seed, precision) for term, functional in functionals.items()}
        reported = field_of(scope.reported(), scope)
        posterior = posterior_of(statistic, clouds, reported, seed)
        sides = {term: side for term, cloud in clouds.items() if (side := _unreached_side(cloud, scope)) is not None}
        summary = _widened(posterior, statistic, sides, len(runs.inputs)) if sides else posterior.summary
        found = Estimation(
            text=statistic.text,
            summary=summary._replace(std=posterior.parts["response"]) if is_rough else summary,
            mean=float(posterior.draws.mean()),
            parts=posterior.parts,
            is_reached=not sides,
        )
        if is_rough:
            return found
        dear = int(runs.at_target.sum()) if len(scope.space.fidelity.separate_levels) > 1 else None
        found = replace(found, runs_at_the_target=dear, failing_share=scope.failing_share())
        event = statistic.event and _about_the_event(found, posterior.doubtful[statistic.terms[0]], reported, scope)
        return replace(found, event=event, extrapolation=extrapolation_of(clouds.values(), scope))

    def prediction(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        """An event of one output and one threshold has a probability at each point."""
        found, statistic = super().prediction(scope, output, inputs), _estimand(scope)
        if scope.needs.threshold is None:
            return found
        (functional,) = functionals_of(statistic.terms, field_of(scope.reported(), scope), scope).values()
        margin = functional.subject.margin(functional.field.member_latents(statistic.outputs, inputs))
        return replace(found, probability=margin.probability.mean(dim=0).numpy())


class Estimate(StatisticGoal):
    """The goal of estimating a statistic of the outputs over random inputs, at the target fidelity.

    The statistic is a mean, a standard deviation, a quantile, a tail mean or a probability, or is made of sums and
    ratios of these. A noisy simulator's own noise is part of the statistic.

    Args:
        statistic: A formula such as "mean(cost) + 2 * std(cost)", "cvar(loss, 0.95)" or "P(stress > 200 or buckle <
            55)".
        tolerance: Stop early once `std <= tolerance * abs(value)` and four further runs have confirmed it.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        distribution: The distribution of the inputs, as for `Exceedance`.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Estimate("mean(value)"), budget=5, seed=0, inference="map")
        >>> round(study.run(lambda x: 3 * x**2, progress=False).value, 1)
        1.0
    """

    def __init__(
        self,
        statistic: str,
        *,
        tolerance: float | None = None,
        levels: Sequence[Any] | None = None,
        distribution: Any = None,
    ) -> None:
        if not isinstance(statistic, str):
            raise TypeError(f'statistic must be text such as "mean(value)"; got {statistic!r}.')
        self.statistic = statistic
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.levels = None if levels is None else list(levels)
        self.distribution = distribution

    def _statistic_in(self, space: Space) -> Statistic:
        return statistic_of(self.statistic, space.outputs.names)


class Exceedance(StatisticGoal):
    """The goal of estimating the probability that a run at the target fidelity is above a threshold, or below it.

    Args:
        threshold: The threshold, in the output's units.
        above: `True` asks for the probability of being above the threshold, and `False` for that of being below it.
        distribution: The distribution of the inputs. By default each input has its own distribution, or is uniform over
            its bounds. Give a joint distribution of all the inputs, a list with a distribution for each, `n x d` sample
            points, or a dict from a name or a tuple of names to a distribution. Inputs that a dict leaves out keep the
            default. A distribution is an `mfbo.Normal`, an `mfbo.Copula`, or one of torch's or SciPy's. A number in its
            place fixes that input for the probability, while runs still range over its bounds.
        latent: For a noisy simulator, whether to ask about its mean instead of a single run. With `Precision`, the
            question is always about the mean.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        output: The name of the output to ask about, if the study has several.
        tolerance: Stop early once `std <= tolerance * value` and four further runs have confirmed it.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Exceedance(0.49), budget=5, seed=0, inference="map")
        >>> round(study.run(lambda x: x**2, progress=False).value, 1)  # x is above 0.7
        0.3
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

    def _statistic_in(self, space: Space) -> Statistic:
        name = space.outputs.scalar(self.output)
        event = Comparison(name, self.threshold, True) if self.above else Comparison(self.threshold, name, True)
        text = f"P({space.outputs.label(name)} {'>' if self.above else '<'} {self.threshold:g})"
        return Statistic(text, ((1.0, Term("P", event)),))


def _estimand(scope: Scope) -> Statistic:
    assert scope.needs.estimand is not None
    return scope.needs.estimand


def _unreached_side(cloud: Cloud, scope: Scope) -> float | None:
    """1 for an event that no run has reached, and -1 for one that no run has escaped."""
    if not isinstance(cloud.functional, Probability):
        return None
    sign = cloud.functional.rarer_side(cloud.law)
    return None if is_reached(cloud.functional, sign, scope.runs.inputs) else float(sign)


def _widened(posterior: Posterior, statistic: Statistic, sides: Mapping[Term, float], runs: int) -> Summary:
    """The model has seen nothing like these events, so the bar is at least that of as many random runs without one."""

    def with_rarity(rarity: float) -> Tensor:
        given = {
            term: torch.full_like(posterior.draws, rarity if side > 0 else 1 - rarity) for term, side in sides.items()
        }
        return statistic.of(lambda term, _: given.get(term, posterior.terms[term])).nan_to_num()

    (value, std, interval), never = posterior.summary, with_rarity(0.0)
    ends = torch.stack([never, with_rarity(1 - 0.05 ** (1 / runs))]).quantile(never.new_tensor([0.025, 0.975]), dim=-1)
    std = max(std, float((with_rarity(1 / (runs + 2)) - never).abs().median()))
    return Summary(value, std, (min(interval[0], float(ends.min())), max(interval[1], float(ends.max()))))


def _about_the_event(found: Estimation, doubtful: Doubtful, reported: Field, scope: Scope) -> EventFacts:
    cloud, resolution = doubtful.cloud, reported.measure.resolution
    deviation, variance = pointwise_doubt(doubtful, reported)
    bound = max(math.hypot(deviation, found.parts["quadrature"]), 0.0 if found.is_reached else found.summary.std)
    # The rarer side is the one that the cloud follows.
    failing = float((cloud.weights * cloud.influence) @ scope.chance_of_failing(cloud.inputs))
    without = max(found.value - (failing if found.value <= 0.5 else found.failing_share - failing), 0.0)
    return EventFacts(
        regions_of(cloud) if found.is_reached else [],
        importance_of(cloud).tolist(),
        bound,
        variance,
        without,
        1 / resolution if resolution else math.inf,
        cloud.sampling_error if cloud.scores is None else 0.0,
    )
