"""The posterior distribution of a statistic."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.functionals.field import Field
from mfbo.functionals.laws import DrawnLaw
from mfbo.functionals.sampling import Cloud
from mfbo.models.moments import mixture_moments
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import cpu_generator, derive, normals, on_cpu, sobol
from mfbo.numerics.resampling import thin
from mfbo.space.statistics import Statistic, Term

_DRAWS = 2048
_JOINT_POINTS = 200  # For one term. Several share twice as many.
_UNDERSTATED = 1.25  # The scatter of a cloud's sets is itself uncertain, and a cloud is kept when it looks small.
_OTHER_OPINIONS = 3.0  # Other hyperparameters may be in doubt within so many deviations, or more.
_PROBES = 32


class Summary(NamedTuple):
    """A posterior's median, its standard deviation and its 95% interval."""

    value: float
    std: float
    interval: tuple[float, float]


class Doubtful(NamedTuple):
    """The rows of a cloud that stand for all that the model is unsure of, and their weights."""

    cloud: Cloud
    rows: Tensor
    weights: Tensor

    @property
    def scores(self) -> Tensor | None:
        return None if self.cloud.scores is None else self.cloud.scores[self.rows]


class Posterior(NamedTuple):
    """Draws of a statistic, and of each of its terms.

    Attributes:
        parts: The standard deviations due to the "response", the "hyperparameters" and the "quadrature".
    """

    draws: Tensor
    terms: Mapping[Term, Tensor]
    parts: dict[str, float]
    doubtful: Mapping[Term, Doubtful]

    @property
    def summary(self) -> Summary:
        """Where most draws tie at one end, as for a probability of zero, the value is their mean."""
        least, lower, median, upper, most = np.quantile(self.draws.numpy(), [0, 0.025, 0.5, 0.975, 1]).tolist()
        value = median if least < median < most else float(self.draws.mean())
        return Summary(value, math.hypot(*self.parts.values()), (min(lower, value), max(upper, value)))


@on_cpu
@torch.no_grad()
def posterior_of(statistic: Statistic, clouds: Mapping[Term, Cloud], reported: Field, seed: int) -> Posterior:
    """Each term's integral over its cloud, corrected by joint posterior draws at those of its points that are in doubt.

    Args:
        reported: Its models may be ensembles around those that the clouds were made for.
    """
    count, members = min(_JOINT_POINTS, 2 * _JOINT_POINTS // len(statistic.terms)), reported.ensemble_size
    doubtful = {
        term: _doubtful(clouds[term], _widest_opinion(clouds[term], reported, seed), seed, count)
        for term in statistic.terms
    }
    exact, drawn = {}, {}
    for index, (term, law) in enumerate(_drawn_laws(doubtful, reported, seed).items()):
        cloud, z = clouds[term], normals([len(law.values) // 2], cpu_generator(derive(seed, 5, index)))
        exact[term] = cloud.functional.of(law)
        drawn[term] = cloud.functional.of(law, error_of(cloud) * torch.cat([z, -z]))
    model, draws = (statistic.of(lambda term, _, own=own: own[term]).nan_to_num() for own in (exact, drawn))  # type: ignore[misc]
    within = model.view(-1, members).var(dim=0, correction=0).mean()
    variances = within, (model.var(correction=0) - within).relu(), (draws - model).var(correction=0)
    parts = dict(
        zip(("response", "hyperparameters", "quadrature"), torch.stack(variances).sqrt().tolist(), strict=True)
    )
    return Posterior(draws, drawn, parts, doubtful)


def error_of(cloud: Cloud) -> float:
    """That of the quadrature, and of any sample points. For an event, the user's own points are the distribution."""
    functional = cloud.functional
    is_sampled = isinstance(functional.term.subject, str) or not functional.field.measure.is_exact
    return math.hypot(_UNDERSTATED * cloud.quadrature_error, is_sampled * cloud.sampling_error)


def _drawn_laws(doubtful: Mapping[Term, Doubtful], reported: Field, seed: int) -> dict[Term, DrawnLaw]:
    """Each output is drawn once, at the points of all the terms that it is in."""
    count, latents = max(_DRAWS // reported.ensemble_size // 2, 8), {term: {} for term in doubtful}  # type: ignore[var-annotated]
    for name in dict.fromkeys(name for term in doubtful for name in term.outputs):
        inputs = {term: own.cloud.inputs[own.rows] for term, own in doubtful.items() if name in term.outputs}
        for term, drawn in zip(inputs, reported.draws(name, list(inputs.values()), count, seed), strict=True):
            latents[term][name] = drawn
    laws = {}
    for term, own in doubtful.items():
        functional, base = own.cloud.functional, own.cloud.law
        values = functional.values(functional.with_noise(latents[term], own.scores))
        laws[term] = DrawnLaw(base, base.values[own.rows], values.flatten(0, 1), own.weights)
    return laws


def _widest_opinion(cloud: Cloud, reported: Field, seed: int) -> float:
    """How far from the point estimate an ensemble's least sure members may put the response, in its deviations.

    With few dear runs that can be a hundred, and points that the estimate is sure of are then in doubt.
    """
    names, inputs = cloud.functional.term.outputs, cloud.inputs[_doubtful(cloud, _OTHER_OPINIONS, seed, _PROBES).rows]
    own, members = cloud.functional.field.latents(names, inputs), reported.member_latents(names, inputs)
    ratios = [((members[n].mean - own[n].mean).square() + members[n].variance) / own[n].variance for n in names]
    return max(_OTHER_OPINIONS, float(torch.stack(ratios).quantile(0.75, dim=-1).max().sqrt()))


def _doubtful(cloud: Cloud, widest: float, seed: int, count: int) -> Doubtful:
    """They are in doubt at several deviations, up to the `widest`."""
    functional, margin, value = cloud.functional, cloud.margin, cloud.functional.of(cloud.law)
    factors = np.geomspace(1, widest, 1 + round(math.log(widest, _OTHER_OPINIONS)))
    doubts = [functional.log_doubt(margin._replace(variance=margin.variance * factor**2), value) for factor in factors]
    shares = (cloud.weights.clamp_min(TINY).log() + torch.stack(doubts)).softmax(dim=-1)
    order = margin.standard.argsort(stable=True)  # So the few are spread evenly across the boundary.
    places, factor = thin(shares.mean(dim=0)[order], count, float(sobol(1, 1, seed)))
    return Doubtful(cloud, order[places], cloud.weights[order[places]] * factor)


@on_cpu
def pointwise_doubt(doubtful: Doubtful, reported: Field) -> tuple[float, float]:
    """The integrals of the posterior deviation and variance of an event's probability at each point."""
    functional = doubtful.cloud.functional
    latents = reported.member_latents(functional.term.outputs, doubtful.cloud.inputs[doubtful.rows])
    members = functional.subject.margin(functional.with_noise(latents, doubtful.scores))
    members = members.signed(-members.gap.mean(dim=0).sign())
    variance = mixture_moments(members.probability, members.log_doubt().exp())[1]
    return float(doubtful.weights @ variance.sqrt()), float(doubtful.weights @ variance)
