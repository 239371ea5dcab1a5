"""What the model does not know of a statistic: its error bar, and the runs that would narrow it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.acquisition.statistic import StatisticSUR
from mfbo.goals.statistics.field import BLUR, Field, Sample, Samples, drawn
from mfbo.goals.statistics.terms import value_of
from mfbo.gp.belief import Draws
from mfbo.models.adapter import belief_of, device_of
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.random import cpu_generator, derive, normals, sobol
from mfbo.numerics.resampling import thin
from mfbo.space.outputs import Limit
from mfbo.space.statistics import Statistic, Term

_PERTURBED, _POINTS = 16, 192
_DRAWS, _ANCHORS, _EVEN_ANCHORS = 256, 96, 48
_SETS, _SET = 8, 512  # Independent sets of scores, whose scatter gives the quadrature's error.


class Slopes(NamedTuple):
    """A term's `... x M x D` points, and for each of its outputs the term's `... x M` slopes in the values there."""

    points: Tensor
    by_output: dict[str, Tensor]


def slopes_of(field: Field, term: Term, design: Tensor, sample: Sample, seed: int) -> Slopes:
    """They are averaged over errors of the model's own size, so they reach wherever a boundary may be."""
    X, generator, count = field.points(design, sample.scores), cpu_generator(seed), len(sample.scores)
    values = {}
    for name in term.outputs:
        mean, std = field.latent(name, X, sample.scores)
        errors = normals((_PERTURBED, *[1] * (mean.dim() - 1), count), generator) * (term.kind in ("P", "quantile"))
        values[name] = field.in_units(name, X, mean + std * errors, count)[..., 0, :].requires_grad_()
    with torch.enable_grad():
        subject = field.subject(term, lambda name, _: values[name], 0.0)
        slopes = torch.autograd.grad(value_of(term, subject, sample.weights, BLUR).sum(), list(values.values()))
    return Slopes(X, {name: own.mean(dim=0) for name, own in zip(values, slopes, strict=True)})


def gains_for(
    field: Field, statistic: Statistic, design: Tensor, samples: Samples, weight: Tensor, seed: int
) -> Iterator[tuple[StatisticSUR, Tensor]]:
    """For each term and output, the drop in the variance of `weight` times the statistic, and the points it is at.

    Args:
        weight: `batch x 1`.
    """
    for coefficient, term in statistic.terms:
        X, by_output = slopes_of(field, term, design, samples[term], seed)
        for name, slopes in by_output.items():
            points, is_tail = X.expand(*slopes.shape, -1), term.kind in ("P", "quantile")
            if is_tail:
                kept, factor = thin(_shares(slopes), _POINTS, float(sobol(1, 1, seed)))
                points, slopes = take_rows(points, kept), slopes.gather(-1, kept) * factor
            noise = field.scope.noise_of(name)
            coefficients = coefficient * weight * slopes
            yield StatisticSUR(field.members[name], points, coefficients, pointwise=is_tail, future_noise=noise), points


class Summary(NamedTuple):
    """A posterior's median, its standard deviation and its 95% interval."""

    value: float
    std: float
    interval: tuple[float, float]


class Posterior(NamedTuple):
    """Draws of a statistic, which include the quadrature's error and that of any sample points."""

    draws: Tensor

    @property
    def summary(self) -> Summary:
        lower, median, upper = self.draws.quantile(self.draws.new_tensor([0.025, 0.5, 0.975])).tolist()
        return Summary(median, float(self.draws.std()), (lower, upper))

    def is_within(self, limit: Limit) -> Tensor:
        return (limit.lower <= self.draws) & (self.draws <= limit.upper)


def posterior_of(field: Field, reported: Field, statistic: Statistic, design: Tensor, seed: int) -> Posterior:
    """At one `1 x d` design. The point estimate `field` places the points, and `reported` is drawn from.

    All terms share their anchors, so their draws are joint.
    """
    samples = {}
    for _, term in statistic.terms:
        proposal = field.proposal(term, design, seed)
        sets = [drawn(proposal, term, _SET, field.width, derive(seed, 9, i)) for i in range(_SETS)]
        samples[term] = Sample(torch.cat([s.scores for s in sets]), torch.cat([s.weights for s in sets]) / _SETS)
    anchors = torch.cat([_anchors(field, term, design, sample, seed) for term, sample in samples.items()]).unique(dim=0)
    total, generator = torch.full((_DRAWS,), statistic.constant, dtype=torch.float64), cpu_generator(seed)
    for coefficient, term in statistic.terms:
        scores, weights = samples[term]
        X = field.points(design, scores)
        values = {name: _paths(reported, name, X, scores, anchors, seed) for name in term.outputs}
        subject = field.subject(term, lambda name, _, own=values: own[name], 0.0)  # type: ignore[misc]
        each_set = value_of(term, subject[:32].unflatten(-1, (_SETS, -1)), weights.view(_SETS, -1) * _SETS)
        quadrature = each_set.mean(dim=0).std() / _SETS**0.5 * normals([_DRAWS], generator)
        value = value_of(term, subject, _resampled(weights, field, seed)) + quadrature
        total += coefficient * (value.clamp(0, 1) if term.kind == "P" else value)
    return Posterior(total)


def _shares(slopes: Tensor) -> Tensor:
    sizes = slopes.abs() + 1e-100
    return sizes / sizes.sum(dim=-1, keepdim=True)


def _anchors(field: Field, term: Term, design: Tensor, sample: Sample, seed: int) -> Tensor:
    """Points where the term's slopes are large, and some others."""
    X, by_output = slopes_of(field, term, design, sample, seed)
    shares = _shares(torch.stack([own.abs() * field.scales[name] for name, own in by_output.items()]).sum(dim=0))
    return torch.cat([X[thin(shares, _ANCHORS, 0.5)[0]], X[:_EVEN_ANCHORS]])


def _paths(field: Field, name: str, X: Tensor, scores: Tensor, anchors: Tensor, seed: int) -> Tensor:
    """Draws of an output at M points: joint at the anchors, kriged between them, and independent in the rest."""
    model, own_seed = field.members[name], derive(seed, list(field.members).index(name))
    belief, device, generator = belief_of(model), device_of(model), cpu_generator(own_seed)
    draws, count = Draws(belief, belief.project(anchors.to(device))), -(-_DRAWS // belief.batch_shape.numel())
    z, parts = normals((*belief.batch_shape, count, len(anchors)), generator).to(device), []
    for block, own in zip(X.to(device).split(_SET), scores.split(_SET), strict=True):
        points = belief.project(block)
        loadings = draws.loadings(points)
        rest = (points.variance - loadings.square().sum(dim=-1)).relu().sqrt().unsqueeze(-2).cpu()
        mean = points.mean.cpu() + field.own_noise(name, belief.noise(block).cpu(), own)
        joint = mean.unsqueeze(-2) + (z @ loadings.mT).cpu()
        parts.append(joint + rest * normals(joint.shape, generator))
    latent = torch.cat(parts, dim=-1).movedim(-2, 0).reshape(-1, len(X))[:_DRAWS]
    return field.in_units(name, X, latent, len(X))[:, 0]


def _resampled(weights: Tensor, field: Field, seed: int) -> Tensor:
    """Weights for each draw, by the Bayesian bootstrap, where n sample points stand for a distribution."""
    measure = field.scope.needs.measure
    if measure is None or not measure.resolution or len(weights) <= _SETS:
        return weights
    shapes = np.broadcast_to((weights / measure.resolution).numpy().clip(1e-12), (_DRAWS, len(weights)))
    gammas = torch.from_numpy(np.random.default_rng(seed).gamma(shapes))
    return gammas / gammas.sum(dim=-1, keepdim=True) * weights.sum()
