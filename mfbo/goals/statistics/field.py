"""A model's outputs at designs, as functions of the standard normal variables behind all that is random."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.goals.scope import Scope
from mfbo.goals.statistics.terms import Values, subject_of, value_of
from mfbo.goals.ties import untied
from mfbo.inference.mixture import Mixture
from mfbo.models.adapter import output_warp
from mfbo.models.moments import mixture_moments, moments, output_variance_of
from mfbo.numerics.random import derive, sobol_normals
from mfbo.space.statistics import Comparison, Event, Statistic, Term

BLUR = 0.02
"""Of an output's deviation. A search counts an event in part within this margin."""

_PILOT, _ELITE, _MOST_ROUNDS = 512, 0.1, 10
_STRETCH = 4.0


class Sample(NamedTuple):
    """`M x k` normal scores, and the `M` weights that make a sum over them an expectation."""

    scores: Tensor
    weights: Tensor


Samples = Mapping[Term, Sample]


class Field:
    """A design is a row of all the inputs, of which only the designed ones are read.

    There is a score for each random input, for each designed one that has scatter, and for each output's own noise.
    """

    def __init__(self, model: Model, scope: Scope) -> None:
        assert scope.needs.measure is not None
        self.scope, self._measure, self.designed = scope, scope.needs.measure, list(scope.needs.designed)
        self.members = {name: scope.members(model, name)[0] for name in scope.needs.outputs}
        self.scales = {name: output_variance_of(member) ** 0.5 or 1.0 for name, member in self.members.items()}
        inputs = scope.space.inputs
        self._columns = [i for i in range(len(inputs)) if i not in self.designed or i in inputs.scatters]
        # Monte Carlo noise is an error of the simulator's, and no part of what it simulates.
        self._noisy = list(self.members) if scope.is_noisy and not scope.space.fidelity.is_noisy else []
        self._events: dict[Event, Event] = {}
        self.width = max(1, len(self._columns) + len(self._noisy))
        self.middle = self._measure.at(torch.zeros(1, len(inputs), dtype=torch.float64))[0]

    def points(self, designs: Tensor, scores: Tensor) -> Tensor:
        """The model's points for `... x N x d` designs and M rows of scores, `... x NM x D`."""
        inputs, z = self.scope.space.inputs, scores.new_zeros(len(scores), designs.shape[-1])
        z[:, self._columns] = scores[:, : len(self._columns)]
        X = self._measure.at(z).expand(*designs.shape[:-1], -1, -1).clone()
        X[..., self.designed] = inputs.scattered(designs.unsqueeze(-2), z)[..., self.designed]
        return self.scope.space.at_target(X.flatten(-3, -2))

    def latent(self, name: str, X: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """An output's mean, with its own noise drawn, and the model's deviation. Both are `... x NM`, and warped."""
        mean, variance, noise = moments(self.members[name], X)
        mean, variance = mixture_moments(mean, variance)
        return mean + self.own_noise(name, noise.mean(dim=0), scores), variance.sqrt()

    def own_noise(self, name: str, variance: Tensor, scores: Tensor) -> Tensor | float:
        if name not in self._noisy:
            return 0.0
        own = scores[:, len(self._columns) + self._noisy.index(name)]
        return variance.sqrt() * own.repeat(variance.shape[-1] // len(own))

    def in_units(self, name: str, X: Tensor, latent: Tensor, count: int) -> Tensor:
        """`... x NM` warped values as `... x N x M` in the output's units."""
        return output_warp(self.members[name], X).inverse(latent).unflatten(-1, (-1, count))

    def values(self, term: Term, designs: Tensor, scores: Tensor, deviations: float) -> Values:
        """A term's outputs, which lean by so many of the model's deviations."""
        X = self.points(designs, scores)
        known = {name: self.latent(name, X, scores) for name in term.outputs}

        def leaning(name: str, direction: float) -> Tensor:
            mean, std = known[name]
            return self.in_units(name, X, mean + direction * deviations * std, len(scores))

        return leaning

    def subject(self, term: Term, values: Values, direction: float) -> Tensor:
        """A term's output, or the margin by which its event happens."""
        if not isinstance(term.subject, str):
            if term.subject not in self._events:
                self._events[term.subject] = self._untied(term.subject)
            term = term._replace(subject=self._events[term.subject])
        return subject_of(term, values, self.scales, direction)

    def _untied(self, event: Event) -> Event:
        """The same event, with each threshold that an output can equal moved to the side where a tie counts."""
        if not isinstance(event, Comparison):
            return event._replace(parts=tuple(map(self._untied, event.parts)))
        larger, smaller, is_strict = event
        if isinstance(larger, str) and not isinstance(smaller, str):
            return event._replace(smaller=untied(self.members[larger], self.scope, larger, smaller, is_strict))
        if isinstance(smaller, str) and not isinstance(larger, str):
            return event._replace(larger=untied(self.members[smaller], self.scope, smaller, larger, not is_strict))
        return event

    def statistic(self, statistic: Statistic, designs: Tensor, samples: Samples, optimism: float) -> Tensor:
        """At `... x N x d` designs, with each output so many deviations to the side that raises it."""
        total = designs.new_tensor(statistic.constant)
        for coefficient, term in statistic.terms:
            scores, weights = samples[term]
            values, direction = self.values(term, designs, scores, optimism), 1.0 if coefficient > 0 else -1.0
            if term.kind == "std":  # An error at each point could move it by that error's own size.
                plain, leaning = (self.subject(term, values, lean) for lean in (0.0, direction))
                value = value_of(term, plain, weights) + (leaning - plain) @ weights / weights.sum()
            else:
                value = value_of(term, self.subject(term, values, direction), weights, BLUR)
            total = total + coefficient * value
        return total

    def sample(self, term: Term, design: Tensor, count: int, seed: int) -> Sample:
        """Scores that suit a term at one `... x 1 x d` design."""
        return drawn(self.proposal(term, design, seed), term, count, self.width, seed)

    def proposal(self, term: Term, design: Tensor, seed: int) -> Mixture | None:
        """Where a term's tail is, by the cross-entropy method. A batch of models shares it.

        The model leans towards that tail by one deviation, so that places which merely may be in it are found too.
        """
        if term.kind not in ("P", "quantile"):
            return None
        mixture, sign = None, 1.0 if term.level >= 0.5 else -1.0
        for attempt in range(_MOST_ROUNDS):
            scores, weights = drawn(mixture, term, _PILOT, self.width, derive(seed, attempt))
            subject = self.subject(term, self.values(term, design, scores, 1.0), sign)
            subject = subject.reshape(-1, _PILOT).mean(dim=0)
            if term.kind == "P" and attempt == 0 and subject.median() > 0:
                sign = -1.0
            wanted = sign * value_of(term, subject, weights) if term.kind == "quantile" else subject.new_zeros(())
            elite = (sign * subject).quantile(1 - _ELITE)
            shares = weights * (sign * subject >= wanted.minimum(elite))
            mixture = Mixture.fitted(scores, shares / shares.sum())
            if elite >= wanted:
                break
        return mixture


def drawn(proposal: Mixture | None, term: Term, count: int, width: int, seed: int) -> Sample:
    """From a proposal, or from the scores' own distribution. A nominal value needs only its center."""
    if term.kind == "nominal":
        return Sample(torch.zeros(1, width, dtype=torch.float64), torch.ones(1, dtype=torch.float64))
    if term.kind in ("mean", "std") and count >= _PILOT:
        # Much of a moment can lie in a tail, so the scores reach further, as far as their number of dimensions allows.
        scores = sobol_normals(count, width, seed) * (stretch := (1 + _STRETCH / width) ** 0.5)
        return Sample(scores, (scores.square().sum(dim=-1) * (stretch**-2 - 1) / 2).softmax(dim=0))
    if proposal is None:
        return Sample(sobol_normals(count, width, seed), torch.full((count,), 1 / count, dtype=torch.float64))
    scores, log_weights = proposal.draw(count, seed)
    return Sample(scores, log_weights.exp())
