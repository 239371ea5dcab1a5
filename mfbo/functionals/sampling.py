"""Weighted scores that suit a functional, however rare the inputs that it turns on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.functionals.field import Latents
from mfbo.functionals.kinds import Functional
from mfbo.functionals.laws import Law
from mfbo.functionals.subjects import Margin
from mfbo.inference.importance import Mixture, effective_size, particles_in
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import as_normals, cpu_generator, derive, on_cpu, sobol, sobol_normals, sobol_sets
from mfbo.numerics.resampling import thin

SETS = 16
"""Independent sets of points, whose scatter gives the quadrature's error."""

_PILOT, _ROUNDS = 64, 3
_EVEN = 1 / 32  # Of the particles, the effective share at which a mixture still suits the tail.
_STRETCH, _STRETCHED_FROM = 4.0, 512
_BLURS = (0.0, *(2.0**power for power in range(-10, 1)))  # Of the typical gap in the tail.
_SET_SIZES = (256, 1024, 8192)
_OF_A_TAIL, _OF_A_MOMENT = 0.01, 0.001  # A quadrature's relative error that is small enough in any case.


class Particles(NamedTuple):
    """Weighted scores. For a functional of a tail, most of them are in it.

    Attributes:
        scores, log_weights: `batch x n x d` and `batch x n`.
        margin: From the functional's center, and positive in the tail. A threshold that is out of reach is brought as
            near as it must be.
        sign: `batch x 1`. It is -1 where the tail is the opposite of the event that was asked about.
    """

    scores: Tensor
    log_weights: Tensor
    margin: Margin
    sign: Tensor

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @property
    def log_shares(self) -> Tensor:
        """Each one's part in the tail's probability."""
        return self.log_weights + torch.special.log_ndtr(self.margin.standard)

    def mixture(self) -> Mixture:
        """Where to draw the next particles from."""
        return Mixture.fitted(self.scores, self.log_shares.softmax(dim=-1))

    def where(self, flags: Tensor, other: "Particles") -> "Particles":
        """These for the models that have the `batch x 1` flags, and the others for the rest."""
        margin = Margin(*(own.where(flags, rest) for own, rest in zip(self.margin, other.margin, strict=True)))
        scores = self.scores.where(flags.unsqueeze(-1), other.scores)
        return Particles(
            scores, self.log_weights.where(flags, other.log_weights), margin, self.sign.where(flags, other.sign)
        )


class Everywhere(NamedTuple):
    """The scores' own distribution, or with `is_random` false its median. It draws as a `Mixture` does."""

    width: int
    is_random: bool

    def draw(self, count: int, seed: int, sets: int = 1) -> tuple[Tensor, Tensor]:
        """Much of a moment can lie in a tail, so many scores reach further, as far as their dimension allows."""
        if not self.is_random:
            return torch.zeros(sets, self.width, dtype=torch.float64), torch.full((sets,), -math.log(sets)).double()
        stretch = (1 + _STRETCH / self.width * (count * sets >= _STRETCHED_FROM)) ** 0.5
        scores = as_normals(sobol_sets(count, self.width, seed, sets)) * stretch
        return scores, (scores.square().sum(dim=-1) * (stretch**-2 - 1) / 2).log_softmax(dim=0)


def proposal_for(functional: Functional, count: int, seed: int) -> Mixture | Everywhere:
    """What to draw a functional's scores from. A tail is found with so many particles."""
    if functional.is_of_a_tail:
        return follow(functional, count, seed).mixture()
    return Everywhere(functional.width, functional.is_random)


@on_cpu
def follow(functional: Functional, count: int, seed: int) -> Particles:
    """Find any tail by subset simulation, and draw particles around it. If their weights are uneven, draw again."""
    sign = torch.ones(*functional.field.batch_shape, 1, dtype=torch.float64)
    shortfall = 0 * sign

    def drawn(proposal: Mixture | Everywhere, attempt: int) -> Particles:
        scores, log_weights = proposal.draw(count, derive(seed, 1, attempt))
        margin = functional.margin(scores)
        center = functional.center(Law(margin.gap, log_weights.exp())).unsqueeze(-1)
        return Particles(scores, log_weights, margin.signed(sign, shortfall - center), sign)

    if not functional.is_of_a_tail:
        return drawn(Everywhere(functional.width, functional.is_random), 0)
    if functional.rarity is None:
        pilot = functional.margin(sobol_normals(_PILOT, functional.width, seed))
        sign = sign.where(pilot.probability.mean(dim=-1, keepdim=True) <= 0.5, -1.0)
    found, level = _explore(functional, sign, count // 4, derive(seed, 0))
    shortfall = level * (functional.rarity is None)
    particles = drawn(found, 0)
    for attempt in range(1, _ROUNDS):
        if (are_even := effective_size(particles.log_shares).unsqueeze(-1) >= _EVEN * count).all():
            break
        particles = particles.where(are_even, drawn(particles.mixture(), attempt))
    return particles


def _explore(functional: Functional, sign: Tensor, count: int, seed: int) -> tuple[Mixture, Tensor]:
    """The model's own uncertainty is one more normal variable, so regions that merely may be in the tail are found."""

    def limit(z: Tensor) -> Tensor:
        margin = functional.margin(z[..., :-1])
        return sign * margin.gap + margin.total.sqrt() * z[..., -1]

    shape = (*functional.field.batch_shape, count, functional.width + 1)
    z, shortfall = particles_in(limit, shape, cpu_generator(seed), functional.rarity)
    return Mixture.fitted(z[..., :-1], torch.full_like(z[..., 0], 1 / count)), shortfall.unsqueeze(-1)


@on_cpu
def in_doubt(particles: Particles, count: int, enough: float, seed: int) -> tuple[Tensor, Tensor, Margin]:
    """At most `count` particles, drawn where the model is unsure of their side: their rows, weights and margins.

    Once the boundary is well known, hardly any particle lies within its uncertainty. Each margin is then measured
    in a wider deviation, and its weight is cut by as much, which leaves an integral across the boundary as it was.
    The widening is the least that puts `enough` particles in doubt.
    """
    margin, log_weights = particles.margin, particles.log_weights
    within = particles.log_shares.softmax(dim=-1)
    typical = (within * margin.gap.abs()).sum(dim=-1, keepdim=True)
    blurs = typical * typical.new_tensor(_BLURS).view(-1, *[1] * typical.dim())
    widening = 1 + blurs.square() / margin.total
    # Rougher than `log_doubt`, and far quicker.
    rough = log_weights - widening.log() / 2 - margin.standard.square() / widening / 2
    choice = effective_size(rough + (margin.variance / margin.total).log()).clamp_max(enough).argmax(dim=0)
    widening = widening.take_along_dim(choice[None, ..., None], dim=0)[0]

    margin = Margin(margin.gap, margin.variance * widening, margin.noise * widening)
    log_weights = log_weights - widening.log() / 2
    kept, factor = thin((log_weights + margin.log_doubt()).softmax(dim=-1), count, float(sobol(1, 1, seed)))
    return kept, log_weights.gather(-1, kept).exp() * factor, margin.take(kept)


@dataclass(frozen=True)
class Cloud:
    """Many weighted points at which one model's functional is integrated.

    Attributes:
        scores: In `SETS` equal and independent groups. There are none if the points are the user's own.
    """

    functional: Functional
    scores: Tensor | None
    weights: Tensor

    @cached_property
    def inputs(self) -> Tensor:
        field = self.functional.field
        inputs = field.measure.listed() if self.scores is None else field.inputs(self.scores)
        assert inputs is not None
        return inputs

    @cached_property
    def latents(self) -> Latents:
        functional = self.functional
        return functional.with_noise(functional.field.latents(functional.term.outputs, self.inputs), self.scores)

    @cached_property
    def law(self) -> Law:
        """The subject's under the model's mean."""
        return Law(self.functional.values(self.latents), self.weights)

    @cached_property
    def margin(self) -> Margin:
        """From the functional's center."""
        return self.functional.subject.margin(self.latents).signed(1.0, -self.functional.center(self.law))

    @cached_property
    def influence(self) -> Tensor:
        return self.functional.influence(self.law)

    @property
    def quadrature_error(self) -> float:
        """The standard error of the mean of the `influence`."""
        if self.scores is None:
            return 0.0
        return float((self.weights * self.influence).view(SETS, -1).sum(dim=-1).std()) * SETS**0.5

    @property
    def sampling_error(self) -> float:
        """The most that comes of knowing a distribution only by sample points. A tail counts as three at least."""
        term, resolution = self.functional.term, self.functional.field.measure.resolution
        seen = replace(self.functional, term=term._replace(tail=max(term.tail, min(3 * resolution, 0.5))))
        influence = seen.influence(self.law)
        return (
            float((self.weights @ influence.square() - (self.weights @ influence).square()).relu() * resolution) ** 0.5
        )

    def within(self, functional: Functional) -> "Cloud":
        """The same scores, for another design."""
        return replace(self, functional=functional)


@on_cpu
def cloud_of(functional: Functional, seed: int, precision: float = 1.0, particles: int = 4096) -> Cloud:
    """Enough points, within a limit, for the quadrature's error to be small beside the model's.

    Args:
        precision: A relative error that is wanted even where the model's is smaller. Infinity asks for a quick look.
    """
    field, (quick, usual, largest) = functional.field, _SET_SIZES
    is_listed = functional.is_random and field.designs is None and functional.width == len(field.columns)
    if is_listed and (listed := field.measure.listed()) is not None:
        return Cloud(functional, None, listed.new_full((len(listed),), 1 / len(listed)))

    def drawn(proposal: Mixture | Everywhere, size: int) -> Cloud:
        scores, log_weights = proposal.draw(size, derive(seed, size), SETS)
        return Cloud(functional, scores, log_weights.exp())

    def excess(cloud: Cloud, share: float) -> float:
        doubt = float(cloud.weights @ functional.log_doubt(cloud.margin, functional.of(cloud.law)).exp())
        wanted = share * min(precision, _OF_A_TAIL if functional.is_of_a_tail else _OF_A_MOMENT)
        return cloud.quadrature_error / max(doubt / 10, wanted * float(cloud.weights @ cloud.influence.abs()), TINY)

    proposal = proposal_for(functional, particles // 4 if precision == math.inf else particles, seed)
    cloud = drawn(proposal, quick)
    if precision == math.inf or excess(cloud, 0.25) <= 1:
        return cloud
    cloud = drawn(proposal, usual)
    if (shortfall := excess(cloud, 1.0)) <= 1:
        return cloud
    if functional.is_of_a_tail and cloud.scores is not None:
        mass = cloud.weights * cloud.influence
        proposal = Mixture.fitted(cloud.scores, mass / mass.sum())
    return drawn(proposal, min(usual * 2 ** math.ceil(2 * math.log2(min(shortfall, 4))), largest))
