"""A posterior in figures."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import binom, chi2, norm, rankdata
from scipy.stats import t as student
from torch import Tensor

from mfbo.goals.calibration.errors import DEGREES_OF_FREEDOM
from mfbo.goals.calibration.likelihood import Fit, Likelihood
from mfbo.goals.calibration.posterior import Posterior, thinned
from mfbo.inference.tempering import Draws
from mfbo.report.answers import Calibration, Finding
from mfbo.space.measurements import Measured
from mfbo.tables.samples import Samples

_NODES, _NEIGHBOURS = 512, 10
_VALLEY = 3.0  # A drop of the log density, between two samples, that puts them in different modes.
_LEAST_MODE = 0.02
_DETERMINED = 0.25  # Of an unknown's deviation: what is left of it once the others are known, if it is confounded.
_UNINFORMED = 0.9  # Of the prior's deviation.
_AT_BOUND = 0.37  # The density beside a bound, for each deviation. A flat posterior has 0.29.
_UNLIKELY = 1e-3
_WILD, _FEWEST_TO_COMPARE, _MOST_WILD = 5.0, 5, 5  # In deviations of the noise and of the other residuals; readings.


def summarised(found: Calibration, posterior: Posterior, draws: Draws) -> Calibration:
    """A rough answer, with all that the draws show."""
    samples = _samples(posterior, draws.points)
    nodes = Draws(*(thinned(part, _NODES) for part in draws))
    modes = [nodes.points[rows] for rows in _modes(posterior, nodes)]
    centers = [_center(posterior, points) for points in modes]
    shares = [len(points) / sum(map(len, modes)) for points in modes]
    numbers = {name: column for name, column in samples.items() if column.dtype != object}
    few = thinned(draws.points, 128)
    details: dict[str, Any] = {
        "mean": {name: float(column.mean()) for name, column in numbers.items()},
        "std": {name: float(column.std()) for name, column in numbers.items()},
        "interval": {name: tuple(np.quantile(column, [0.025, 0.975]).tolist()) for name, column in numbers.items()},
        "correlation": _correlations(numbers),
        "modes": [{"share": share, "params": center} for share, center in zip(shares, centers, strict=True)],
        "confounded": _confounded(list(samples), posterior, draws.points if len(modes) == 1 else modes[0]),
        "uninformed": [
            name
            for name, z in zip(samples, posterior.prior_scores(draws.points).T, strict=True)
            if _is_like_the_prior(z)
        ],
    }
    for name, own in posterior.likelihoods.items():
        scores = posterior.scores(name, draws.points)
        if not own.measured.noise_is_known:
            details.setdefault("noise", {})[name] = float(own.noise(scores).median())
        if own.discrepancy:
            details.setdefault("discrepancy", {})[name] = float(own.amplitude(scores).median())
    params = _center(posterior, draws.points) if len(modes) == 1 else centers[0]
    measurements = posterior.measurements
    findings = [
        each
        for name, fit in posterior.fits(few).items()
        for each in (*_wild_readings(posterior, name, fit, few), *_about_the_fit(posterior, name, fit))
    ]
    inputs = measurements.at_settings(posterior.inputs(few), thinned(measurements.settings, 32))
    return replace(
        found,
        params=params,
        samples=samples,
        measurements=sum(measured.total for measured in measurements.outputs.values()),
        has_discrepancy=any(own.discrepancy for own in posterior.likelihoods.values()),
        figures=details,
        findings=[*findings, *_about_the_prior(posterior, draws.points)],
        failing_share=float((~posterior.scope.finishes(inputs.flatten(0, 1))).double().mean()),
    )


def _samples(posterior: Posterior, points: Tensor) -> Samples:
    inputs, columns = posterior.prior.inputs, {}
    values = inputs.in_user_units(posterior.inputs(points)).numpy()
    for i in posterior.measurements.unknown:
        kind = object if i in inputs.categories else int if i in inputs.integers else float
        columns[inputs.names[i]] = np.array([inputs.value_of(i, number) for number in values[:, i]], dtype=kind)
    return Samples(columns)


def _center(posterior: Posterior, points: Tensor) -> dict[str, Any]:
    """The means, or the commonest values where a mean may be none, with held inputs and the target fidelity.

    The mean of a bent ridge lies beside it. The nearest of the samples that fit well then takes its place.
    """
    space, inputs, some = posterior.scope.space, posterior.prior.inputs, thinned(points, _NODES)
    params, samples = space.params_at_target(inputs.bounds[0]), _samples(posterior, points)
    for name, column in samples.items():
        params[name] = float(column.mean()) if column.dtype == float else Counter(column.tolist()).most_common(1)[0][0]
    mean, X = points.new_tensor(inputs.encode(params)), posterior.inputs(some)
    heights, at_the_mean = posterior.log_likelihood(some), posterior.log_likelihood(some, mean.expand_as(X))
    if at_the_mean.median() < heights.quantile(0.25):
        distances = ((X - mean) / X.std(dim=0).clamp_min(1e-300))[:, posterior.measurements.unknown].norm(dim=-1)
        row = int(distances.where(heights >= heights.quantile(0.75), torch.inf).argmin())
        params |= {name: column.tolist()[row] for name, column in _samples(posterior, some).items()}
    settings = [inputs.names[i] for i in posterior.measurements.known]
    return {name: value for name, value in params.items() if name not in settings}


def _correlations(numbers: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    z = {name: (column - column.mean()) / (column.std() or 1.0) for name, column in numbers.items()}
    return {a: {b: 1.0 if a == b else float((z[a] * z[b]).mean()) for b in z} for a in z}


def _modes(posterior: Posterior, nodes: Draws) -> list[Tensor]:
    """The rows of each mode, the largest first. Neighbours are in one mode unless a valley lies between them."""
    points, unknowns = nodes.points, len(posterior.measurements.unknown)
    z = points[:, :unknowns] / points[:, :unknowns].std(dim=0).clamp_min(1e-12)
    ends = torch.cdist(z, z).topk(_NEIGHBOURS + 1, largest=False).indices.flatten()
    starts = torch.arange(len(z)).repeat_interleave(_NEIGHBOURS + 1)
    # Thin parts of a ridge hold few samples, so some long links are tried too.
    far = torch.arange(len(z))
    starts, ends = torch.cat([starts, far, far]), torch.cat([ends, far.roll(len(z) // 3), far.roll(len(z) // 7)])
    starts, ends = torch.stack([starts, ends]).sort(dim=0).values[:, starts != ends].unique(dim=1)
    is_linked = torch.ones_like(starts, dtype=torch.bool)
    for share in (0.5, 0.25, 0.75):
        between = points[starts[is_linked]].lerp(points[ends[is_linked]], share)
        floor = torch.minimum(nodes.values[starts], nodes.values[ends])[is_linked] - _VALLEY
        is_linked[is_linked.clone()] = posterior.log_likelihood(between) > floor
    graph = coo_array((np.ones(int(is_linked.sum())), (starts[is_linked], ends[is_linked])), shape=(len(z), len(z)))
    labels = torch.from_numpy(connected_components(graph, directed=False)[1]).long()
    sizes = labels.bincount()
    kept = [label for label in sizes.argsort(descending=True, stable=True) if sizes[label] >= _LEAST_MODE * len(z)]
    return [(labels == label).nonzero()[:, 0] for label in kept] or [far]


def _confounded(names: list[str], posterior: Posterior, points: Tensor) -> list[list[str]]:
    """Groups in which one unknown nearly follows from the others, by a quadratic where there are samples enough.

    A bent ridge may be straight in the unknowns' logarithms, or in their ranks.
    """
    x = posterior.prior.inputs.to_user(posterior.inputs(points))[:, posterior.measurements.unknown]
    ranks = torch.from_numpy(rankdata(x.numpy(), axis=0))
    scales = torch.stack([x, x.log().where((x > 0).all(dim=0), x), ranks])
    scales = (scales - scales.mean(dim=1, keepdim=True)) / scales.std(dim=1, keepdim=True).clamp_min(1e-300)
    z = scales[0]

    def left(i: int, others: list[int]) -> float:
        terms = torch.cat([torch.ones_like(scales[..., :1]), scales[..., others]], dim=-1)
        if len(z) > 5 * terms.shape[-1] ** 2:
            first, second = torch.triu_indices(terms.shape[-1], terms.shape[-1])
            terms = terms[..., first] * terms[..., second]
        fitted = terms @ torch.linalg.lstsq(terms, scales[..., i : i + 1], driver="gelsd").solution
        return float((scales[..., i] - fitted[..., 0]).std(dim=-1).min())

    links = np.zeros((len(names), len(names)))
    for i in range(len(names)):
        others = [j for j in range(len(names)) if j != i]
        if 0 < left(i, others) < _DETERMINED:
            for j in sorted(others, key=lambda j: abs(float(z[:, i] @ z[:, j]))):
                if left(i, [k for k in others if k != j]) < _DETERMINED:
                    others.remove(j)
            links[i, others] = 1
    labels = connected_components(links, directed=False)[1]
    groups = [[name for name, own in zip(names, labels, strict=True) if own == label] for label in np.unique(labels)]
    return [group for group in groups if len(group) > 1]


def _is_like_the_prior(scores: Tensor) -> bool:
    """By the Kolmogorov distance, which a normal narrowed to `_UNINFORMED` has at about 0.03."""
    shares = torch.special.ndtr(scores).sort().values
    return bool(scores.std() > _UNINFORMED and (shares - torch.linspace(0, 1, len(shares))).abs().max() < 0.1)


def _about_the_fit(posterior: Posterior, name: str, fit: Fit) -> Iterator[Finding]:
    likelihood, measured = posterior.likelihoods[name], posterior.likelihoods[name].measured
    if _misses(measured, fit):
        yield Finding("misfit", name, float(fit.misfit.median() / measured.total) ** 0.5)
    elif _has_a_pattern(likelihood, posterior.measurements.settings[measured.rows], fit.left.mean(dim=0)):
        yield Finding("pattern", name)
    elif not measured.noise_is_known and measured.total <= len(posterior.measurements.unknown) + 1:
        yield Finding("few", name, measured.total)
    elif not measured.noise_is_known and _is_one_sided(likelihood, fit.left.mean(dim=0)):
        yield Finding("one-sided", name)


def _misses(measured: Measured, fit: Fit) -> bool:
    """Heavy-tailed errors allow a few readings to be far out, but not many."""
    if measured.errors != "student" or not measured.noise_is_known:
        return measured.errors != "student" and bool(chi2.sf(fit.misfit.numpy(), measured.total).mean() < _UNLIKELY)
    residuals = (measured.values - fit.fitted[..., measured.which, :]) * measured.weights.sqrt()
    far = (residuals.abs() > student.isf(0.05, DEGREES_OF_FREEDOM)).sum(dim=(-2, -1))
    return bool(binom.sf(far.numpy() - 1, measured.total, 0.1).mean() < _UNLIKELY)


def _wild_readings(posterior: Posterior, name: str, fit: Fit, points: Tensor) -> Iterator[Finding]:
    """Those that are far beyond both their noise and the other residuals, which they may have pulled along."""
    likelihood = posterior.likelihoods[name]
    measured = likelihood.measured
    sizes = likelihood.standard_residuals(fit.fitted, posterior.scores(name, points)).median(dim=0).values.abs()
    usual = float(sizes[measured.weights > 0].median()) / norm.isf(0.25)
    places = (sizes > _WILD * max(usual, float(measured.noise_is_known))).nonzero().tolist()
    if measured.total >= _FEWEST_TO_COMPARE and len(places) <= _MOST_WILD:
        for row, point in places:
            kind, place = (
                "discounted" if measured.errors == "student" else "wild",
                [row, point][: 1 + measured.is_a_curve],
            )
            yield Finding(kind, name, float(measured.values[row, point]), tuple(place))


def _has_a_pattern(likelihood: Likelihood, settings: Tensor, left: Tensor) -> bool:
    """Whether residuals are like their neighbours along a curve, or else in the order of any one setting."""
    present = likelihood.measured.weight > 0
    orders = [torch.arange(len(left))] if left.shape[-1] > 1 else [column.argsort(stable=True) for column in settings.T]
    series = [left[order][present[order]] for order in orders]
    scores = [float(r[1:] @ r[:-1] / (r @ r).clamp_min(1e-300)) * len(r) ** 0.5 for r in series]
    # Residuals far below the noise have a pattern too, as when the measurements were simulated without any.
    return bool(left[present].square().mean() > 0.5 and max(scores, default=0) > norm.isf(_UNLIKELY))


def _is_one_sided(likelihood: Likelihood, left: Tensor) -> bool:
    residuals = left[likelihood.measured.weight > 0]
    return bool(residuals.sum().abs() / len(residuals) ** 0.5 > norm.isf(_UNLIKELY / 2))


def _about_the_prior(posterior: Posterior, points: Tensor) -> Iterator[Finding]:
    inputs, X = posterior.prior.inputs, posterior.inputs(points)
    for scores, i in zip(posterior.prior_scores(points).T, posterior.measurements.unknown, strict=True):
        name = inputs.names[i]
        if i in inputs.marginals and scores.mean().abs() > norm.isf(_UNLIKELY):
            yield Finding("tail", name)
        elif i not in inputs.marginals and i not in inputs.categories and i not in inputs.integers:
            for side, word in enumerate(("lower", "upper")):
                distances = (X[:, i] - inputs.bounds[side, i]).abs() / X[:, i].std()
                if all((distances < reach).double().mean() > _AT_BOUND * reach for reach in (0.25, 0.05)):
                    yield Finding(word, name, float(inputs.user_bounds[side, i]))
