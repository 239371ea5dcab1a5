"""A statistic of the outputs over random inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.guided import Guided
from mfbo.acquisition.statistic import SumOfGains
from mfbo.checks import positive
from mfbo.goals.emulate import failure_warning
from mfbo.goals.exceedance import Exceedance
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.result import Prediction, Result
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.statistics.doubt import gains_for, posterior_of
from mfbo.goals.statistics.field import Field
from mfbo.space.distributions import measure_of
from mfbo.space.space import Space
from mfbo.space.statistics import Comparison, Statistic, statistic_of

_SCORES, _STARTS = 1024, 32
_CONFIRMING_RUNS = 2


class Estimate(ScopedGoal):
    """A mean, a deviation, a quantile or a probability at the target fidelity, or a sum of those.

    Args:
        statistic: Such as "mean(cost) + 2 * std(cost)", "quantile(value, 0.999)" or "P(stress > 200 or buckle < 55)".
        tolerance: Stop once `std <= tolerance * abs(value)`, and further runs have borne that out.
        levels, distribution: As for `Exceedance`. A noisy simulator's own noise is part of the statistic.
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

    def needs(self, space: Space) -> Needs:
        if (simple := self._as_exceedance(space)) is not None:
            return simple.needs(space)
        return Needs(
            tuple(map(space.outputs.scalar, self._parsed(space).outputs)),
            measure=measure_of(self.distribution, space),
            runs_per_input=5,
            tolerance=self.tolerance,
            confirming_runs=_CONFIRMING_RUNS,
        )

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        if (simple := self._as_exceedance(scope.space)) is not None:
            return simple.gain(model, scope, seed)
        field, statistic = Field(model, scope), self._parsed(scope.space)
        design, weight = field.middle.unsqueeze(0), torch.ones(1, dtype=torch.float64)
        samples = {term: field.sample(term, design, _SCORES, seed) for _, term in statistic.terms}
        gains, points = zip(*gains_for(field, statistic, design, samples, weight, seed), strict=True)
        return Guided(SumOfGains(model, gains), some_of(points, _STARTS))

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        if (simple := self._as_exceedance(scope.space)) is not None:
            return simple.result(model, scope, seed)
        field, statistic = Field(model, scope), self._parsed(scope.space)
        found = posterior_of(field, Field(scope.reported(), scope), statistic, field.middle.unsqueeze(0), seed)
        value, std, (lower, upper) = found.summary
        message = f"{statistic.text} = {value:.6g} +/- {std:.2g}, with a 95% interval from {lower:.4g} to {upper:.4g}"
        details = {}
        if self.tolerance is not None:
            details["met"] = 0 < std <= self.tolerance * abs(value)
            message += f", which {'meets' if details['met'] else 'does not meet'} the tolerance of {self.tolerance:g}"
        warnings = failure_warning(scope)
        if statistic.event is not None and not 0 < upper <= 5 * lower:
            warnings.append("The model cannot yet tell the probability: read its interval, not its value.")
        return Result(value, std, message=message, details=details, interval=(lower, upper), warnings=warnings)

    def settled_value(self, model: Model, scope: Scope, seed: int) -> float | None:
        """The point estimate is asked first, because it is quick and seldom the more cautious."""
        if (simple := self._as_exceedance(scope.space)) is not None:
            return simple.settled_value(model, scope, seed)
        if not self.result(model, replace(scope, reported=lambda: model), seed).details["met"]:
            return None
        found = self.result(model, scope, seed)
        return found.value if found.details["met"] else None

    def prediction(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        simple = self._as_exceedance(scope.space)
        return super().prediction(scope, output, inputs) if simple is None else simple.prediction(scope, output, inputs)

    def _parsed(self, space: Space) -> Statistic:
        return statistic_of(self.statistic, space.outputs.names)

    def _as_exceedance(self, space: Space) -> Exceedance | None:
        """The same question, if it is whether one output passes a number."""
        event = self._parsed(space).event
        if not isinstance(event, Comparison) or not event.is_strict or all(isinstance(side, str) for side in event[:2]):
            return None
        above = isinstance(event.larger, str)
        output, threshold = cast(tuple[str, float], event[:2] if above else event[1::-1])
        return Exceedance(threshold, above, self.distribution, output=output, tolerance=self.tolerance)


def some_of(groups: Sequence[Tensor], count: int) -> Tensor:
    """About so many of each of some `... x M x d` points, together."""
    return torch.cat([points[..., :: max(1, points.shape[-2] // count), :] for points in groups], dim=-2)
