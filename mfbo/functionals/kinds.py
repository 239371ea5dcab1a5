"""The functionals. Each says what it makes of a subject's law, and which values it turns on."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from mfbo.functionals.field import Field, Latents
from mfbo.functionals.laws import Law
from mfbo.functionals.subjects import Margin, Subject, Threshold, Untie, subject_of
from mfbo.numerics.normal import TINY
from mfbo.space.statistics import Term

_BLUR = 0.02  # Of an output's deviation. A search counts an event in part within this margin, to give it a slope.
_LEAST_SLOPE = 0.1  # Slopes are about one on average. Where one vanishes, a large error may still count.


@dataclass(frozen=True)
class Functional(ABC):
    """One term of a statistic, in a field.

    Attributes:
        is_of_a_tail: Its points must be found, since few random ones would be among them.
        is_at_a_boundary: It turns only on which side of its center each value is.
    """

    term: Term
    subject: Subject
    field: Field

    is_of_a_tail: ClassVar[bool] = False
    is_at_a_boundary: ClassVar[bool] = False

    @abstractmethod
    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        """Its value, given an error in the mean of its `influence`."""

    @abstractmethod
    def influence(self, law: Law) -> Tensor:
        """For each of one law's values, what is summed to give it. The quadrature's error is that of this sum."""

    def center(self, law: Law) -> Tensor:
        """The value that margins are measured from."""
        return law.mean()

    def slopes(self, margin: Margin, value: Tensor) -> Tensor:
        """Its slope in the subject at each point, for each unit of weight."""
        return torch.ones_like(margin.gap)

    def log_doubt(self, margin: Margin, value: Tensor) -> Tensor:
        """The logarithm of how far the model's doubt at each point could move the `influence`."""
        return (margin.variance.sqrt() * (self.slopes(margin, value).abs() + _LEAST_SLOPE) + TINY).log()

    def for_a_search(self, latents: Latents, weights: Tensor, lean: float) -> Tensor:
        """At each of the field's N designs, if the model errs upwards by `lean` deviations: `batch x N`."""
        return self.of(_by_design(self.values(latents, lean), weights))

    def values(self, latents: Latents, lean: float = 0.0) -> Tensor:
        """Those of its law."""
        return self.subject.values(latents, lean)

    @property
    def rarity(self) -> float | None:
        """The probability of its tail, unless that is the unknown."""
        return self.term.tail

    @property
    def is_random(self) -> bool:
        """Whether it needs any point but the median."""
        return True

    @property
    def integrates_noise(self) -> bool:
        """Whether it counts a run's noise by a formula, and not by a score."""
        return False

    @property
    def width(self) -> int:
        """The number of its scores. The last are those of its outputs' noise."""
        return max(1, len(self.field.columns) + len(self._noisy))

    def within(self, field: Field) -> Self:
        """The same, for other designs or for an ensemble around the same models."""
        return replace(self, field=field)

    def latents(self, scores: Tensor) -> Latents:
        """Its outputs at `batch x M x width` scores."""
        return self.with_noise(self.field.latents(self.term.outputs, self.field.inputs(scores)), scores)

    def margin(self, scores: Tensor) -> Margin:
        """Its subject at `batch x M x width` scores."""
        return self.subject.margin(self.latents(scores))

    def with_noise(self, latents: Latents, scores: Tensor | None) -> Latents:
        """With each output's noise drawn from its score, unless that is left to a formula."""
        if self.integrates_noise:
            return latents
        found = {name: own._replace(noise=torch.zeros_like(own.noise)) for name, own in latents.items()}
        for column, name in enumerate(self._noisy, len(self.field.columns)):
            assert scores is not None
            own = latents[name]
            drawn = own.noise.sqrt() * scores[..., column].tile(own.mean.shape[-1] // scores.shape[-2])
            found[name] = found[name]._replace(mean=own.mean + drawn)
        return found

    @property
    def _noisy(self) -> list[str]:
        is_drawn = self.field.is_noisy and not (self.field.is_latent or self.integrates_noise)
        return sorted(self.term.outputs) if is_drawn else []


def _by_design(values: Tensor, weights: Tensor) -> Law:
    return Law(values.unflatten(-1, (-1, weights.shape[-1])), weights.unsqueeze(-2))


class Mean(Functional):
    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        return law.mean() + error

    def influence(self, law: Law) -> Tensor:
        return law.values - law.mean()


class Nominal(Mean):
    """The value with every random input at its median."""

    @property
    def is_random(self) -> bool:
        return False


class Deviation(Functional):
    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        center = law.base.mean()
        square = law.expect(lambda values: (values - center.unsqueeze(-1)).square()) - (law.mean() - center).square()
        return (square.relu().sqrt() + error).relu()

    def influence(self, law: Law) -> Tensor:
        std = self.of(law) + TINY
        return ((law.values - law.mean()).square() / std - std) / 2

    def slopes(self, margin: Margin, value: Tensor) -> Tensor:
        return margin.gap / torch.maximum(value, margin.variance.sqrt())

    def for_a_search(self, latents: Latents, weights: Tensor, lean: float) -> Tensor:
        """An error at each point could move it by that error's own size."""
        plain, leaning = (_by_design(self.values(latents, own), weights) for own in (0.0, lean))
        return self.of(plain) + leaning.mean() - plain.mean()


class Quantile(Functional):
    is_of_a_tail = is_at_a_boundary = True

    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        return law.quantile(law.weights.new_tensor(self.term.tail) - error)

    def influence(self, law: Law) -> Tensor:
        return (law.values > self.center(law)).double()

    def center(self, law: Law) -> Tensor:
        return self.of(law)

    def log_doubt(self, margin: Margin, value: Tensor) -> Tensor:
        return margin.log_doubt()

    def spread(self, weights: Tensor, margin: Margin, deviations: Tensor) -> Tensor:
        """About its posterior deviation, from points in doubt and the model's `deviations` there."""
        return ((weights.log() + margin.log_doubt()).softmax(dim=-1) * deviations).sum(dim=-1, keepdim=True)


class TailMean(Functional):
    """The mean above a quantile q, as `q + E[(y - q)+] / tail` (Rockafellar and Uryasev 2002). It allows for atoms."""

    is_of_a_tail = True

    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        quantile = self.center(law)
        return quantile + law.excess(quantile) / self.term.tail + error

    def influence(self, law: Law) -> Tensor:
        return (law.values - self.center(law)).relu() / self.term.tail

    def center(self, law: Law) -> Tensor:
        return law.quantile(law.weights.new_tensor(self.term.tail))

    def slopes(self, margin: Margin, value: Tensor) -> Tensor:
        return margin.probability / self.term.tail


class Probability(Functional):
    """Its law's values are margins in deviations of the noise. The rarer side is summed, so both keep their digits."""

    is_of_a_tail = is_at_a_boundary = True

    def of(self, law: Law, error: Tensor | float = 0.0) -> Tensor:
        sign = self.rarer_side(law.base)
        rarer = law.expect(lambda values: _chance(sign.unsqueeze(-1) * values)) + error
        return torch.where(sign > 0, rarer, 1 - rarer).clamp(0, 1)

    def influence(self, law: Law) -> Tensor:
        return _chance(self.rarer_side(law) * law.values)

    def rarer_side(self, law: Law) -> Tensor:
        """1 where the event is rarer than its opposite, and otherwise -1."""
        return torch.where(law.expect(lambda values: _chance(values) - _chance(-values)) <= 0, 1.0, -1.0).double()

    def center(self, law: Law) -> Tensor:
        return law.values.new_zeros(law.values.shape[:-1])

    def log_doubt(self, margin: Margin, value: Tensor) -> Tensor:
        """With noise, a probability moves in proportion to its standard deviation, and otherwise with its variance."""
        return margin.log_doubt() * (0.5 if margin.noise.any() else 1.0)

    def spread(self, weights: Tensor, margin: Margin, deviations: Tensor) -> Tensor:
        """As for a `Quantile`."""
        return (weights * (margin.log_doubt() / 2).exp()).sum(dim=-1, keepdim=True)

    def for_a_search(self, latents: Latents, weights: Tensor, lean: float) -> Tensor:
        return self.of(_by_design(self.subject.values(latents, lean) / self._noise(latents, _BLUR), weights))

    def values(self, latents: Latents, lean: float = 0.0) -> Tensor:
        return self.subject.values(latents, lean) / self._noise(latents, TINY**0.25)

    @property
    def rarity(self) -> None:
        return None

    @property
    def integrates_noise(self) -> bool:
        return isinstance(self.subject, Threshold)

    def _noise(self, latents: Latents, least: float) -> Tensor | float:
        return (self.subject.margin(latents).noise + least**2).sqrt() if self.integrates_noise else least


def _chance(standard: Tensor) -> Tensor:
    """The normal cdf, with all its digits in the lower tail."""
    return torch.special.erfc(-standard / math.sqrt(2)) / 2


KINDS: dict[str, type[Functional]] = {
    "nominal": Nominal,
    "mean": Mean,
    "std": Deviation,
    "quantile": Quantile,
    "cvar": TailMean,
    "P": Probability,
}


def functional_of(term: Term, field: Field, untie: Untie = lambda name, threshold, above: threshold) -> Functional:
    return KINDS[term.kind](term, subject_of(term.subject, term.sign, field.members, untie), field)
