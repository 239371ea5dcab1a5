"""Error bars that are wide where the response is rough, and narrow where it is smooth."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfbo.gp.belief import Belief, FutureSlopes, Projection
from mfbo.gp.conditioning import Conditioned
from mfbo.gp.scales import DataScales
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.matern import distances
from mfbo.space.columns import is_at

_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.
_KINDS = 8  # So many quantiles stand for the runs' leave-one-out variances. It is also the most widening.
_RESOLVED = 0.025  # Of the output's range. A larger deviation is never narrowed, since the runs say little there.


class LocallyScaled(Belief):
    """An ensemble whose covariance is `s(x) s(x')` times that of a stationary one. The means are the same.

    `s^2` follows the squared leave-one-out errors of the nearest runs, in their deviations. It falls below one only
    as far as the typical error at the target does, and so only where a few errors have set the stationary scale.

    That scale looks as if all the runs had told it. But runs that gather, as at an optimum, test only short distances.
    So s is also divided by the share of the target's runs that are about as hard to predict as the point itself.

    Args:
        base: Of exact runs, with its samples in the first dimension.
        per_side: `batch x 1 x d`. It turns points into shares of the box, and is zero for a fidelity.
        at_target: `batch x n`, for each of the base's sites.
    """

    def __init__(self, base: Conditioned, per_side: Tensor, at_target: Tensor, output_range: Tensor) -> None:
        self.base, self.batch_shape, self.has_slopes = base, base.batch_shape, base.has_slopes
        errors, variances = base.errors_left_out()
        total = variances.mean(dim=0) + errors.var(dim=0)
        self._squares = errors.mean(dim=0).square() / total
        self._tested = (FITTED["as_hard"] * _quantiles(total, at_target)).sqrt().unsqueeze(-2)
        self._per_side, self._sites = per_side, base.sites.merged.X * per_side
        self._typical = (_above_the_median(self._squares, at_target) / _MEDIAN_SQUARE).clamp_max(1)
        self._resolved = (_RESOLVED * output_range.unsqueeze(-1)).square()

    def project(self, X: Tensor) -> Projection:
        before = self.base.project(X)
        nearness = (distances(X * self._per_side, self._sites).square() + 1e-12) ** -2
        nearby = (nearness * self._squares.unsqueeze(-2)).sum(dim=-1) / nearness.sum(dim=-1)
        least = torch.maximum(self._typical, (before.variance / self._resolved).clamp_max(1))
        share = (self._tested * before.variance.rsqrt().unsqueeze(-1)).clamp_max(1).mean(dim=-1)
        factor = torch.maximum(nearby, least) / share.clamp_min(1 / _KINDS).square()
        nugget, parts = before.nugget * factor.clamp_min(1), (*before.parts, factor.sqrt().unsqueeze(-1))
        return Projection(X, before.mean, before.variance * factor, nugget, parts)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        before = self.base.covariance(left._replace(parts=left.parts[:-1]), right._replace(parts=right.parts[:-1]))
        return before * left.parts[-1] * right.parts[-1].mT

    def slopes(self, X: Tensor) -> FutureSlopes | None:
        """s is taken to have no slope."""
        if (found := self.base.slopes(X)) is None:
            return None
        rows, scale = found.rows, self.project(X).parts[-1]
        scale = scale.repeat_interleave(rows.X.shape[-2] // X.shape[-2], dim=-2)
        variance, nugget = rows.variance * scale[..., 0].square(), rows.nugget * scale[..., 0].square().clamp_min(1)
        return found._replace(rows=rows._replace(variance=variance, nugget=nugget, parts=(*rows.parts, scale)))

    def mean(self, X: Tensor) -> Tensor:
        return self.base.mean(X)

    def noise(self, X: Tensor) -> Tensor:
        return self.base.noise(X)


def locally_scaled(base: Conditioned, scales: DataScales, targets: Mapping[int, float]) -> Belief:
    """Noise would hide the response's own errors, so only an ensemble of exact runs is scaled."""
    X, _, known, share = base.sites.merged
    if (known + share).any():
        return base
    per_side = scales.side.double().reciprocal().unsqueeze(-2)
    per_side[..., list(targets)] = 0
    return LocallyScaled(base, per_side, is_at(X, targets), scales.output_range.double())


def _quantiles(values: Tensor, counted: Tensor) -> Tensor:
    """Evenly spread order statistics of the values that are `counted`, `batch x kinds`. Huge if none is."""
    places = (torch.arange(_KINDS, device=values.device) + 0.5) / _KINDS * counted.sum(dim=-1, keepdim=True)
    ordered = values.where(counted, torch.inf).sort(dim=-1).values
    return ordered.clamp_max(torch.finfo(values.dtype).max ** 0.5).gather(-1, places.long())


def _above_the_median(values: Tensor, counted: Tensor) -> Tensor:
    """The order statistic two standard errors above the median of those `counted`. Infinite if they are too few."""
    count = counted.sum(dim=-1, keepdim=True)
    rank = (count / 2 + count.sqrt()).long()
    ordered = torch.nn.functional.pad(values.where(counted, torch.inf).sort(dim=-1).values, (0, 1), value=torch.inf)
    return ordered.gather(-1, rank.minimum(count))
