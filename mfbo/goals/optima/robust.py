"""Objectives and limits that are statistics: the design that is best, and the runs that make sure of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.functionals.kinds import Functional
from mfbo.functionals.sampling import proposal_for
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.statistics import Target, field_of, functionals_of, gain_for, thresholds_in
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.random import derive, sobol
from mfbo.optim.maximiser import Maximiser, merit
from mfbo.space.distributions import Measure, warn_if_beyond_the_runs
from mfbo.space.space import Space
from mfbo.space.statistics import Statistic, Term, has_statistic, requirements_of, statistic_of

OPTIMISM = 2.0
"""The deviations by which the model errs for an optimist, or against a cautious answer."""

Samples = Mapping[Term, tuple[Tensor, Tensor]]
"""Each term's scores and their weights."""

_SURVEY, _SCORES_OF_A_SURVEY, _SCORES, _PARTICLES = 96, 64, 256, 512
_NEARLY_ACTIVE, _NEARLY_MET = 0.1, 1e-3  # Of a slack's spread.


def has_statistics(texts: Sequence[object], space: Space, distribution: Any) -> bool:
    """Whether any of a goal's objectives and limits is one. Only then can it have a distribution."""
    found = any(has_statistic(text, space.outputs.names) for text in texts)
    if distribution is not None and not found:
        raise ValueError('A distribution is for a statistic over it, such as output="mean(value)".')
    return found


def robust_needs(space: Space, objectives: dict[str, float], subject_to: Sequence[str], distribution: Any) -> Needs:
    """An input is random if it has a distribution, and otherwise designed.

    Args:
        objectives: For each one's text, 1 to maximise it and -1 to minimise it.
    """
    names, measure = space.outputs.names, Measure(distribution, space.inputs)
    aims = [(statistic_of(text, names), sign) for text, sign in objectives.items()]
    requirements = [each for text in subject_to for each in requirements_of(text, names)]
    designed = [i for i in measure.uniform if not space.inputs.is_held[i]]
    if not designed:
        raise ValueError("Every input is random, so there is nothing to design. For a statistic alone, use Estimate.")
    if len(measure.uniform) == space.d and not (space.inputs.scatters or getattr(space, "noisy", False)):
        raise ValueError("A statistic needs something random: a distribution, an input with scatter, or noisy=True.")
    if space.pool is not None:
        raise ValueError("A pool's rows fix every input, so its goal takes no statistics.")
    warn_if_beyond_the_runs(measure, space, [i for i in range(space.d) if i not in measure.uniform])
    statistics = [*(aim for aim, _ in aims), *(each.statistic for each in requirements)]
    return Needs(
        tuple(dict.fromkeys(space.outputs.scalar(name) for each in statistics for name in each.outputs)),
        thresholds=thresholds_in(statistics),
        measure=measure,
        runs_per_input=5,
        designed=tuple(designed),
        aims=tuple(aims),
        requirements=tuple(requirements),
    )


class Robust:
    """A search among designs, on common random numbers. A design is a row of all the inputs.

    Args:
        statistics: The objectives and then the slacks, with larger being better. The default is the question's.

    Attributes:
        spreads: Those of the statistics over the designs, `batch x 1 x statistics`.
    """

    def __init__(self, model: Model, scope: Scope, seed: int, statistics: Sequence[Statistic] = ()) -> None:
        needs, inputs, designed = scope.needs, scope.space.inputs, list(scope.needs.designed)
        self.scope, self.seed, self.aims, self.field = scope, seed, len(needs.aims), field_of(model, scope)
        self.statistics = statistics or [
            *(aim.scaled(sign) for aim, sign in needs.aims),
            *(each.slack for each in needs.requirements),
        ]
        terms = [term for each in (*self.statistics, *(r.statistic for r in needs.requirements)) for term in each.terms]
        self._functionals = functionals_of(dict.fromkeys(terms), self.field, scope)
        self._bounds = self.field.measure.at(torch.zeros(2, len(inputs), dtype=torch.float64))
        self._bounds[:, designed] = inputs.nominal_bounds[:, designed]
        self._survey = scope.space.sample(_SURVEY, seed).clamp(*self._bounds)
        samples = self.samples_at(self._survey.median(dim=0, keepdim=True).values, _SCORES_OF_A_SURVEY)
        self._surveyed = cache(self._readings(self._survey, samples))
        self.spreads = self._surveyed(0.0).nan_to_num().std(dim=-2, keepdim=True) + 1e-100

    def functionals_at(self, designs: Tensor, statistics: Iterable[Statistic]) -> dict[Term, Functional]:
        """The terms of some statistics, at `batch x N x d` designs."""
        field = replace(self.field, designs=designs.clamp(*self._bounds))
        return {term: self._functionals[term].within(field) for each in statistics for term in each.terms}

    def samples_at(self, design: Tensor, count: int = _SCORES) -> Samples:
        """Scores that suit each term at one design."""
        functionals = self.functionals_at(design, self.statistics).items()
        drawn = {term: proposal_for(own, _PARTICLES, self.seed).draw(count, self.seed) for term, own in functionals}
        return {term: (scores, log_weights.exp()) for term, (scores, log_weights) in drawn.items()}

    def columns(self, designs: Tensor, samples: Samples, optimism: float) -> Tensor:
        """`batch x N x statistics`, in their spreads."""
        return self._readings(designs, samples)(optimism) / self.spreads

    def start(self, optimism: float, weights: Tensor | None = None) -> Tensor:
        """The `batch x 1 x d` design of the survey that is best."""
        columns = self._joined(self._surveyed(optimism) / self.spreads, optimism, weights)
        heights = merit(columns).where(self.scope.usable(self._survey), -torch.inf)
        return take_rows(self._survey, heights.argmax(dim=-1, keepdim=True))

    def best(
        self,
        start: Tensor,
        samples: Samples,
        optimism: float,
        weights: Tensor | None = None,
        offsets: Tensor | float = 0.0,
    ) -> Tensor:
        """The best design from a start.

        Args:
            weights: Of several objectives. The least of them, each from its best and weighted, is then the one.
            offsets: Are taken from the columns.
        """
        space = self.scope.space
        maximiser = Maximiser(
            lambda designs: self._joined(self.columns(designs, samples, optimism) - offsets, optimism, weights),
            space,
            len(self.statistics) > self.aims,
            usable=lambda designs: self.scope.usable(designs.clamp(*self._bounds)),
            bounds=self._bounds,
            tolerance=_NEARLY_MET,
        )
        radii = (0.1, 0.02) if set(space.inputs.integers) & set(self.field.designed) else ()
        return maximiser.maximum(start, radii, self.seed, spread=0, iterations=12).clamp(*self._bounds)

    def gain(self) -> Guided:
        """What a run tells of the statistics at one design, which is by turns the likeliest best and an optimist's.

        A limit counts as far as it may be active there.
        """
        scope, seed, optimism = self.scope, self.seed, OPTIMISM * (self.scope.runs.inputs.shape[-2] % 2)
        weights = None if self.aims == 1 else sobol(1, self.aims, derive(seed, 1))[0].log().neg()
        samples = self.samples_at(start := self.start(optimism, weights))
        design = self.best(start, samples, optimism, weights)
        middle, hopeful = (self.columns(design, samples, lean) for lean in (0.0, OPTIMISM))
        nearness = (-(middle.relu() / (hopeful - middle + _NEARLY_ACTIVE)).square()).exp()
        nearness[..., : self.aims] = 1
        pairs = zip(self.statistics, nearness.unbind(-1), self.spreads.unbind(-1), strict=True)
        counted = [(statistic, near / spread) for statistic, near, spread in pairs if near.max() > _NEARLY_MET]
        functionals = self.functionals_at(design, (statistic for statistic, _ in counted))
        return gain_for(counted, {term: Target.of(own, scope, seed) for term, own in functionals.items()}, scope, seed)

    def _readings(self, designs: Tensor, samples: Samples) -> Callable[[float], Tensor]:
        """From an optimism to the statistics in their own units. The model is read once."""
        functionals = self.functionals_at(designs, self.statistics)
        latents = {term: own.latents(samples[term][0]) for term, own in functionals.items()}

        def value(term: Term, lean: float) -> Tensor:
            return functionals[term].for_a_search(latents[term], samples[term][1], lean)

        def columns(optimism: float) -> Tensor:
            values = [each.of(value, optimism) for each in self.statistics]
            return torch.stack(torch.broadcast_tensors(designs[..., 0], *values)[1:], dim=-1)

        return columns

    def _joined(self, columns: Tensor, optimism: float, weights: Tensor | None) -> Tensor:
        """With one column for all the objectives."""
        ideal = (self._surveyed(optimism) / self.spreads)[..., : self.aims].amax(dim=-2, keepdim=True)
        heights = (columns[..., : self.aims] - ideal) * (1.0 if weights is None else weights)
        return torch.cat([heights.amin(dim=-1, keepdim=True), columns[..., self.aims :]], dim=-1)
