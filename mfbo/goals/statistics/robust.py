"""Objectives and limits that are statistics: the design that is best, and the runs that make sure of it."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.guided import Guided
from mfbo.acquisition.statistic import SumOfGains
from mfbo.goals.estimate import some_of
from mfbo.goals.optima.limits import leaders
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.statistics.doubt import gains_for
from mfbo.goals.statistics.field import Field, Samples
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.random import derive, sobol
from mfbo.optim.domain import Domain
from mfbo.optim.polish import polish
from mfbo.space.distributions import Measure
from mfbo.space.space import Space
from mfbo.space.statistics import Statistic, has_statistic, requirements_of, statistic_of

_SURVEY, _SCORES_OF_A_SURVEY, _SCORES = 96, 64, 256
_PENALTY = 10.0  # What a broken limit counts against a design, with both in their own spreads.
_OPTIMISM = 2.0  # In the model's deviations.
_SETS, _QUADRATURE_MARGIN = 8, 3.0  # A cautious design stays so many standard errors inside its limits.
_NEARLY_ACTIVE = 0.1  # Of a slack's spread.


def has_statistics(texts: Sequence[object], space: Space, distribution: Any) -> bool:
    """Whether any of a goal's objectives and limits is one. Only then can it have a distribution."""
    found = any(has_statistic(text, space.outputs.names) for text in texts)
    if distribution is not None and not found:
        raise ValueError('A distribution is for a statistic over it, such as output="mean(value)".')
    return found


def robust_needs(
    space: Space, objectives: dict[str, float], subject_to: Sequence[str], distribution: Any, tolerance: float | None
) -> Needs:
    """An input is random if it has a distribution, and otherwise designed.

    Args:
        objectives: For each one's text, 1 to maximise it and -1 to minimise it.
    """
    names, measure = space.outputs.names, Measure(distribution, space.inputs)
    aims = [statistic_of(text, names).scaled(sign) for text, sign in objectives.items()]
    requirements = [each for text in subject_to for each in requirements_of(text, names)]
    designed = [i for i in measure.uniform if not space.inputs.is_held[i]]
    if not designed:
        raise ValueError("Every input is random, so there is nothing to design. For a statistic alone, use Estimate.")
    if len(measure.uniform) == space.d and not (space.inputs.scatters or getattr(space, "noisy", False)):
        raise ValueError("A statistic needs something random: a distribution, an input with scatter, or noisy=True.")
    if space.pool is not None:
        raise ValueError("A pool's rows fix every input, so its goal takes no statistics.")
    statistics = [*aims, *(each.statistic for each in requirements)]
    outputs = dict.fromkeys(space.outputs.scalar(name) for each in statistics for name in each.outputs)
    return Needs(
        tuple(outputs),
        measure=measure,
        runs_per_input=5,
        tolerance=tolerance,
        designed=tuple(designed),
        aims=tuple(aims),
        requirements=tuple(requirements),
    )


class Robust:
    """A search among designs, on common random numbers.

    Attributes:
        statistics: The objectives and then the slacks. Larger is better for all.
        spreads: Those of the objectives over the designs, and of the slacks' outputs. `batch x 1 x statistics`.
    """

    def __init__(self, model: Model, scope: Scope, seed: int) -> None:
        self.field, self._scope, self._seed = Field(model, scope), scope, seed
        self.aims = len(scope.needs.aims)
        self.statistics: list[Statistic] = [*scope.needs.aims, *(each.slack for each in scope.needs.requirements)]
        inputs, designed = scope.space.inputs, self.field.designed
        self._bounds = self.field.middle.repeat(2, 1)
        self._bounds[:, designed] = inputs.nominal_bounds[:, designed]
        self.survey = self.as_designs(scope.space.sample(_SURVEY, seed))
        self._samples = self.samples_at(self.survey.median(dim=0, keepdim=True).values, _SCORES_OF_A_SURVEY)
        self.spreads = self._plain(self.survey, self._samples, 0.0).std(dim=-2, keepdim=True) + 1e-100

    def as_designs(self, inputs: Tensor) -> Tensor:
        return inputs.clamp(*self._bounds)

    def samples_at(self, design: Tensor, count: int, attempt: int = 0) -> Samples:
        terms = {term: None for statistic in self.statistics for _, term in statistic.terms}
        return {term: self.field.sample(term, design, count, self._seed + attempt) for term in terms}

    def columns(self, designs: Tensor, samples: Samples, optimism: float) -> Tensor:
        """`... x N x statistics`, in their spreads."""
        return self._plain(designs, samples, optimism) / self.spreads

    def best(self, optimism: float, weights: Tensor | None = None, scores: Sequence[int] = (_SCORES,)) -> Tensor:
        """The best `... x 1 x d` design, after a round with each number of `scores`. Each follows its tails anew.

        Args:
            weights: Of several objectives. The least of them, each from its best and weighted, is then the one.
        """
        space, first = self._scope.space, self.columns(self.survey, self._samples, optimism)
        ideal = first[..., : self.aims].amax(dim=-2, keepdim=True)

        margins = torch.zeros(len(self.statistics), dtype=torch.float64)

        def joined(designs: Tensor, samples: Samples) -> Tensor:
            columns = self.columns(self.as_designs(designs), samples, optimism) - margins
            heights = (columns[..., : self.aims] - ideal) * (1.0 if weights is None else weights)
            return torch.cat([heights.amin(dim=-1, keepdim=True), columns[..., self.aims :]], dim=-1)

        def merit(designs: Tensor, samples: Samples) -> Tensor:
            columns = joined(designs, samples)
            value = columns[..., 0] + _PENALTY * columns[..., 1:].clamp_max(0).sum(dim=-1)
            return value.where(self._scope.usable(self.as_designs(designs)), -torch.inf)

        best = take_rows(self.survey, merit(self.survey, self._samples).argmax(dim=-1, keepdim=True))
        is_smooth = best.dim() == 2 and not set(space.inputs.integers) & set(self.field.designed)
        for count in scores:
            samples = self.samples_at(best, count)
            if optimism < 0 and count == scores[-1]:
                margins[self.aims :] = _QUADRATURE_MARGIN * self._quadrature_errors(best, count)[self.aims :]
            if not is_smooth:
                best = leaders(partial(merit, samples=samples), space, best, (0.1, 0.02), 1, self._seed, spread=0)
            if best.dim() == 2:
                domain = Domain.of_runs(space, self._bounds, None)
                both = torch.cat(
                    [polish(partial(joined, samples=samples), self.as_designs(best)[0], domain, 12)[None], best]
                )
                best = both[merit(both, samples).argmax(), None]
        return self.as_designs(best)

    def gain(self) -> Guided:
        """What a run tells of the statistics at one design, which is by turns the likeliest best and an optimist's.

        A limit counts as far as it may be active there.
        """
        scope, seed = self._scope, self._seed
        weights = None if self.aims == 1 else sobol(1, self.aims, derive(seed, 1))[0].log().neg()
        design = self.best(_OPTIMISM * (scope.runs.inputs.shape[-2] % 2), weights)
        samples = self.samples_at(design, 4 * _SCORES)
        middle, hopeful = (self.columns(design, samples, optimism) for optimism in (0.0, _OPTIMISM))
        nearness = (-(middle.relu() / (hopeful - middle + _NEARLY_ACTIVE)).square()).exp()
        nearness[..., : self.aims] = 1
        pairs = [
            pair
            for statistic, weight in zip(self.statistics, (nearness / self.spreads).unbind(-1), strict=True)
            for pair in gains_for(self.field, statistic, design, samples, weight, seed)
        ]
        gains, points = zip(*pairs, strict=True)
        return Guided(SumOfGains(gains[0].model, gains), some_of(points, 16))

    def without_randomness(self) -> "Robust":
        """The same question, with every random input at its median. An event must then merely not happen."""

        def nominal(statistic: Statistic) -> Statistic:
            terms = [(c, term._replace(kind="nominal")) for c, term in statistic.terms if term.kind != "std"]
            return statistic._replace(terms=tuple(terms))

        other = copy.copy(self)
        other.statistics = list(map(nominal, self.statistics))
        other._samples = other.samples_at(self.survey[:1], 1)
        return other

    def _quadrature_errors(self, design: Tensor, count: int) -> Tensor:
        """The standard error of each column with so many scores, from independent smaller sets."""
        sets = [self.columns(design, self.samples_at(design, count // _SETS, 1 + i), 0.0) for i in range(_SETS)]
        return torch.cat(sets).std(dim=0) / _SETS**0.5

    def _plain(self, designs: Tensor, samples: Samples, optimism: float) -> Tensor:
        values = [self.field.statistic(each, designs, samples, optimism) for each in self.statistics]
        return torch.stack(torch.broadcast_tensors(designs[..., 0], *values)[1:], dim=-1)
