"""Runs that are far from all that the others suggest."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.gp.runs import Runs
from mfbo.models.joint import JointGP
from mfbo.models.moments import moments
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.normal import TINY
from mfbo.space.columns import split_fidelity

_FEWEST = 8  # Runs at a level, for any of them to be called wild.
_MOST_SHARE = 0.15  # Of the runs. More than that are the simulator's real behaviour.
_MOST_SUSPECTS = 300  # Each one joins the subset on which forms are compared.
_SUSPECT, _ROBUSTLY_SUSPECT = 3.0, 5.0  # Leave-one-out errors in the model's deviations, and in their own median's.
_LEAST_DEVIATIONS, _LEAST_SIZE, _WILDNESS = 6.0, 0.05, 8.0
_APART, _ENORMOUS = 6.0, 1e3  # Distances from a level's median, in that of the nearest three fifths of its values.
_NO_PEAK = 1e6  # Of the other runs' range.
_BULK = 4.0  # Upper quartiles of the distance from the median, which span 98% of a normal law.
_SAME_PLACE, _FARTHEST_WITNESS = 0.01, 0.15  # Of the box.


def is_wild(deviations: Tensor, size: Tensor) -> Tensor:
    """Whether errors of so many deviations are wild. The smaller their `size` beside the range, the more it takes."""
    return (deviations > _LEAST_DEVIATIONS) & (size > _LEAST_SIZE) & (deviations * size.clamp_max(2).sqrt() > _WILDNESS)


def left_out_errors(model: JointGP, latest: int | None = None) -> tuple[Tensor, Tensor]:
    """The leave-one-out errors of all runs or the latest, in deviations and as shares of the output's range."""
    mean, variance = (t.squeeze(-1) for t in model.left_out(True, latest))
    error = (model.runs.y[..., -mean.shape[-1] :].double() - mean).abs()
    return error / variance.sqrt(), error / model.scales.output_range.unsqueeze(-1)


def suspects(model: JointGP, runs: Runs, deviations: Tensor, size: Tensor) -> list[int]:
    """Given one model's runs and their `left_out_errors`, the rows that are far from their predictions or the rest.

    Outliers hide each other, so the test is loose. No fit can see past an enormous value, so all of those are named.
    """
    y, side = model.warp.inverse(runs.y.double()), model.scales.side.reshape(-1, runs.X.shape[-1])[0]
    X, y, side, deviations, size = (t.cpu() for t in (runs.X, y, side, deviations, size))  # Each line would wait.
    robust, apart = torch.zeros_like(y), torch.zeros_like(y)
    for own in _levels(model, X):
        if _places(X[own] / side) >= _FEWEST:
            robust[own] = deviations[own] / (1.4826 * deviations[own].median()).clamp_min(TINY)
            distance = (y[own] - y[own].median()).abs()
            apart[own] = (distance / distance.quantile(0.6, interpolation="lower")).nan_to_num(0.0, 0.0)
    outlying = (robust > _ROBUSTLY_SUSPECT) | ((robust > 0) & (deviations > _SUSPECT)) | (apart > _APART)
    scores = torch.maximum(robust, apart) * outlying * (size > _LEAST_SIZE / 2)
    worst = scores.argsort(descending=True, stable=True)[: max(1, min(int(_MOST_SHARE * len(scores)), _MOST_SUSPECTS))]
    return sorted({*worst[scores[worst] > 0].tolist(), *(apart > _ENORMOUS).nonzero()[:, 0].tolist()})


def still_wild(model: JointGP, runs: Runs, rows: Sequence[int]) -> list[int]:
    """Those of the `rows` of all the runs that a model without them finds wild.

    Two of them that err the same way, with no ordinary run much nearer, confirm each other. That is how a narrow
    peak looks, so neither is wild. A run with no neighbour is a discovery, unless it dwarfs all the others.
    """
    runs = Runs(*(column.to(model.bounds.device) for column in runs))
    X = runs.X[list(rows)].double()
    mean, variance, noise = (t[0] for t in moments(model, X))
    error = model.warp(runs.y[list(rows)].double()) - mean
    ranges = torch.full_like(error, float(model.scales.output_range))
    nearest, usual = torch.full_like(error, torch.inf), model.warp.inverse(model.runs.y.double())
    spans = torch.full_like(error, float(usual.max() - usual.min()))
    for kept, own in zip(_levels(model, model.runs.X), _levels(model, X), strict=True):
        if kept.sum() > 1:
            ranges[own] = (model.runs.y[kept].max() - model.runs.y[kept].min()).double()
            spans[own] = _reach(usual[kept])
            nearest[own] = distances(model, X[own], model.runs.X[kept]).amin(dim=-1)
    wild = is_wild(error.abs() / (variance + noise).sqrt(), error.abs() / ranges.clamp_min(TINY))
    size = (runs.y[list(rows)] - model.warp.inverse(mean)).abs() / spans.clamp_min(TINY)
    wild &= (nearest <= _FARTHEST_WITNESS) | (size > FITTED["lone_size"])
    near = distances(model, X, X) <= (1.5 * nearest).clamp_max(_FARTHEST_WITNESS).unsqueeze(-1)
    is_noisy = (noise > 0).unsqueeze(-1)
    another = (X.unsqueeze(-2) != X).any(dim=-1) | (is_noisy & ~torch.eye(len(X), dtype=torch.bool, device=X.device))
    alike = (error / error.unsqueeze(-1) > 0.1) & (wild | (error.abs() > 3 * (variance + noise).sqrt()))
    # Beyond any peak's size, runs have diverged even if they are neighbours.
    could_be_peak = (runs.y[list(rows)] - usual.median()).abs() < _NO_PEAK * (usual.max() - usual.min())
    confirmed = (near & another & alike).any(dim=-1) & could_be_peak
    return [row for row, keep in zip(rows, (wild & ~confirmed).tolist(), strict=True) if keep]


def _reach(values: Tensor) -> Tensor:
    """How far a further value may lie from these: their range, stretched as far as it exceeds that of their bulk.

    So values that span decades, as a product's do near zero, may go on doing so.
    """
    span, bulk = values.max() - values.min(), _BULK * (values - values.median()).abs().quantile(0.75)
    return span * (span / bulk).nan_to_num(1.0).clamp(1.0, _NO_PEAK)


def distances(model: JointGP, A: Tensor, B: Tensor) -> Tensor:
    """Between the inputs of m points and k others, `m x k`, as the largest share of a side of the box."""
    gaps = (A.unsqueeze(-2) - B).abs() / model.scales.side
    return (gaps if model.fidelity_dim is None else split_fidelity(gaps, model.fidelity_dim)[0]).amax(dim=-1)


def _places(shares: Tensor) -> int:
    """How many places some runs are at. A tight cluster says no more about the rest of the box than one run."""
    return len((shares / _SAME_PLACE).round().unique(dim=0))


def _levels(model: JointGP, X: Tensor) -> list[Tensor]:
    """Which points are at each of the model's separate levels. Step sizes count as one."""
    levels = getattr(model, "levels", None)
    if levels is None:
        return [torch.ones_like(X[:, 0], dtype=torch.bool)]
    return list(torch.isclose(X[:, model.fidelity_dim, None], X.new_tensor(levels)).unbind(-1))
