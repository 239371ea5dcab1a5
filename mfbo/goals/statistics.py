"""A question's statistics as functionals of its model, and what a run would tell about them."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.acquisition.sur import ExceedanceAtMargins, StatisticSUR, SumOfGains
from mfbo.functionals.field import Field
from mfbo.functionals.kinds import Functional, Probability, Quantile, functional_of
from mfbo.functionals.laws import Law
from mfbo.functionals.sampling import Cloud, Particles, follow, in_doubt
from mfbo.goals.scope import Scope
from mfbo.goals.ties import untied
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import sobol
from mfbo.numerics.resampling import thin
from mfbo.report.answers import Extrapolation
from mfbo.space.distributions import Measure
from mfbo.space.statistics import Statistic, Term

_PARTICLES, _POINTS, _ENOUGH_IN_DOUBT, _STARTS = 1024, 256, 32, 32
_FEW, FEW_IN_AN_EVENT = 5, 30  # Sample points.
_SLIGHT = 1e-100  # A weight that stands for zero.


def thresholds_in(statistics: Iterable[Statistic]) -> dict[str, list[float]]:
    """By output, the numbers that their events compare it with."""
    found: dict[str, list[float]] = {}
    comparisons = (each for statistic in statistics for term in statistic.terms for each in term.comparisons)
    for name, level, _ in dict.fromkeys(each.threshold for each in comparisons if each.threshold):
        found.setdefault(name, []).append(level)
    return found


def field_of(model: Model, scope: Scope) -> Field:
    """Monte Carlo noise is an error of the simulator's, and no part of what it simulates."""
    needs, space = scope.needs, scope.space
    assert needs.measure is not None
    members = {name: scope.members(model, name)[0] for name in needs.outputs}
    is_latent = needs.is_latent or space.fidelity.is_noisy
    return Field(members, needs.measure, space.targets, is_latent, scope.is_noisy, needs.designed)


def functionals_of(terms: Iterable[Term], field: Field, scope: Scope) -> dict[Term, Functional]:
    def untie(name: str, threshold: float, above: bool) -> float:
        return untied(field.members[name], scope, name, threshold, above)

    return {term: functional_of(term, field, untie) for term in terms}


def extrapolation_of(clouds: Collection[Cloud], scope: Scope) -> Extrapolation | None:
    """That of the cloud which has the most."""
    space, found, resolution = scope.space, [], cast(Measure, scope.needs.measure).resolution
    few = round(1 / resolution) if resolution and any(_has_few_points(own, resolution) for own in clouds) else None
    for cloud in clouds if space.pool is None else ():
        mass = cloud.weights * cloud.influence.abs() + TINY * cloud.weights
        mass, outside = mass / mass.sum(), space.inputs.outside(cloud.inputs).double()
        name = space.inputs.names[(mass @ outside).argmax()]
        beyond = float(mass @ (~space.contains(cloud.inputs)).double())
        found.append(Extrapolation(float(mass @ outside.amax(dim=-1)), name, beyond, few))
    return max(found, key=lambda each: each.outside_region, default=None)


def _has_few_points(cloud: Cloud, resolution: float) -> bool:
    """An event needs more than a tail does, since its error bar leaves out the sample's error."""
    functional = cloud.functional
    tail = functional.rarity or float(cloud.weights @ cloud.influence)
    return functional.is_of_a_tail and tail < resolution * (FEW_IN_AN_EVENT if functional.term.comparisons else _FEW)


class Target(NamedTuple):
    """A functional, with particles that follow it under a model whose deviations may be inflated."""

    functional: Functional
    particles: Particles

    @classmethod
    def of(cls, functional: Functional, scope: Scope, seed: int) -> "Target":
        members = functional.field.members
        # A run far beyond a floor leaves the latent response as doubtful as before, so inflation would keep asking.
        is_censored = any(getattr(members[name], "censoring", None) is not None for name in functional.term.outputs)
        if functional.is_at_a_boundary and not is_censored:
            functional = functional.within(replace(functional.field, inflation=scope.inflation))
        return cls(functional, follow(functional, _PARTICLES, seed))

    @property
    def value(self) -> Tensor:
        """Roughly, `batch x 1`."""
        return self.functional.for_a_search(self.functional.latents(self.particles.scores), self.particles.weights, 0.0)


def gain_for(
    statistics: Sequence[tuple[Statistic, Tensor]], targets: Mapping[Term, Target], scope: Scope, seed: int
) -> Guided:
    """The drop in the variances of some statistics, each times its `batch x 1` weight. Terms count separately."""
    slopes: dict[Term, Tensor] = {}
    for statistic, weight in statistics if len(targets) > 1 else ():
        values = {term: targets[term].value.requires_grad_() for term in statistic.terms}
        with torch.enable_grad():
            total = statistic.of(partial(lambda own, term, _: own[term], values)).sum()
            for term, slope in zip(values, torch.autograd.grad(total, list(values.values())), strict=True):
                slopes[term] = torch.hypot(slopes.get(term, slope.new_zeros(())), weight * slope.nan_to_num(0, 0, 0))
    pairs = [
        pair
        for term, target in targets.items()
        for pair in (_at_the_boundary if target.functional.is_at_a_boundary else _in_the_bulk)(
            target, slopes.get(term), scope, seed
        )
    ]
    gains, starts = zip(*pairs, strict=True)
    return Guided(SumOfGains(gains[0].model, gains) if gains[1:] else gains[0], concatenate(list(starts), dim=-2))


def _at_the_boundary(
    target: Target, slope: Tensor | None, scope: Scope, seed: int
) -> Iterator[tuple[AcquisitionFunction, Tensor]]:
    """MR-SUR's gain, and starts. With a `slope`, it is scaled to the variance of the statistic that the term is in."""
    functional, particles = cast(Probability | Quantile, target.functional), target.particles
    field, d = functional.field, functional.width
    rows, weights, margin = in_doubt(particles, min(_POINTS, 64 * d**2), min(_ENOUGH_IN_DOUBT, 4 * d**3), seed)
    scores = take_rows(particles.scores, rows)
    points, places = field.points(field.inputs(scores)), torch.arange(min(_STARTS, 16 * d)) / min(_STARTS, 16 * d)
    starts = take_rows(points, (places * (weights > 0).sum(dim=-1, keepdim=True)).long())
    if slope is not None:
        spread = functional.spread(weights, margin, particles.margin.take(rows).variance.sqrt())
        uncertainty = (weights * margin.log_doubt().exp()).sum(dim=-1, keepdim=True)
        weights = weights * ((slope * spread).square() / (uncertainty + _SLIGHT) + _SLIGHT)
    outputs, is_latent = functional.term.outputs, field.is_latent or not functional.integrates_noise
    shares = functional.subject.shares(functional.latents(scores)) if outputs[1:] else {outputs[0]: 1.0}
    for name, share in shares.items():
        own, noise = weights * (share + _SLIGHT), scope.noise_of(name)
        model = field.members[name]
        yield (
            ExceedanceAtMargins(model, margin.standard, points, own, is_latent, prune=1e-6, future_noise=noise),
            starts,
        )


def _in_the_bulk(
    target: Target, slope: Tensor | None, scope: Scope, seed: int
) -> Iterator[tuple[AcquisitionFunction, Tensor]]:
    """The same for a functional that is a weighted sum of the response, to first order."""
    functional, particles, (name,) = target.functional, target.particles, target.functional.term.outputs
    field, margin = functional.field, particles.margin
    value = functional.of(Law(margin.gap, particles.weights)).unsqueeze(-1)
    coefficients = particles.weights * functional.slopes(margin, value) * (1.0 if slope is None else slope)
    points = field.points(field.inputs(particles.scores))
    points = points.expand(*coefficients.shape, -1)
    if functional.is_of_a_tail:
        sizes = coefficients.abs() + _SLIGHT
        rows, factor = thin(sizes / sizes.sum(dim=-1, keepdim=True), _POINTS, float(sobol(1, 1, seed)))
        points, coefficients = take_rows(points, rows), coefficients.gather(-1, rows) * factor
    gain = StatisticSUR(field.members[name], points, coefficients, future_noise=scope.noise_of(name))
    yield gain, points[..., : 4 * _STARTS : 4, :]
