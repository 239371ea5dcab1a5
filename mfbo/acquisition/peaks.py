"""Lesser peaks of a model, which may turn out higher than the best once they are climbed.

A model that has seen only the foot of a peak expects it to be low, and is too sure of that for any
global criterion to send a run there. So each peak is judged against its own best point instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.improvement import PlugInExpectedImprovement
from mfbo.gp.belief import Belief, Projection
from mfbo.models.adapter import device_of
from mfbo.models.moments import predicted, rough_means
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import cpu_generator, normals

_APART = 0.05  # A peak is at least this far from any better design point, as a share of the box.
_CANDIDATES, _PEAKS = 48, 6  # How many such points are examined, and how many peaks are kept. The best come first.
_NEIGHBOURS, _ALONG = 3, (0.15, 0.35, 0.6)  # A valley is sought on the way to so many better points, at these shares.
_CLOUD = 32
_MOST_RUNS = 400  # The best, among which peaks are sought.
_HOPELESS = 0.01  # A peak is, if a run is expected to make up less than this share of what it lacks.


@dataclass(frozen=True)
class Peak:
    """One peak for each model of a batch.

    Attributes:
        found: Whether the model has one. If not, the rest is arbitrary.
        center, radius: `batch x 1 x d`. Its best design point, and how far it reaches along each column.
        cloud: `batch x m x d` points around it.
    """

    found: Tensor
    center: Tensor
    radius: Tensor
    cloud: Tensor


class LocalImprovement(PlugInExpectedImprovement):
    """Expected improvement on a peak's own best mean, times the share of the target's variance that a run explains.

    It falls steeply beyond the peak's radius, and design points out there do not count. The model is no ensemble.
    """

    def __init__(self, model: Model, peak: Peak, maximize: bool) -> None:
        self._center, self._radius = (t.to(device_of(model)) for t in (peak.center, peak.radius))
        super().__init__(model, maximize)

    def _signed(self, points: Projection) -> tuple[Tensor, Tensor]:
        mean, std = super()._signed(points)
        return mean.where(self._squared_distance(points.X) <= 1, -math.inf), std

    def _single(self, belief: Belief, X: Tensor, best: Tensor) -> Tensor:
        return super()._single(belief, X, best) - self._squared_distance(X).square()

    def _log_worth(self, gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        explained = (covariance / variance * (covariance / own)).clamp_min(1e-30)
        return log_expected_improvement(gap, variance.sqrt()) + explained.log()

    def _squared_distance(self, X: Tensor) -> Tensor:
        return ((X - self._center) / self._radius).square().sum(dim=-1)


@torch.no_grad()
def best_lesser_peak(
    model: Model,
    design: Tensor,
    bounds: Tensor,
    negligible: Tensor,
    *,
    maximize: bool,
    allowed: Callable[[Tensor], Tensor] | None,
    integer_dims: list[int],
    seed: int,
) -> Peak:
    """The highest peak, other than the best, around which a run is still expected to improve on that peak.

    Args:
        design, bounds: The `batch x n x d` runs, for n above 1, and the `2 x d` box, both at the target fidelity.
        negligible: For each model, the largest improvement that is not worth a run.
        allowed: From `... x d` points to whether a run may be made there.
    """
    sign, side = 1.0 if maximize else -1.0, bounds[1] - bounds[0]

    def height(X: Tensor) -> Tensor:
        return sign * rough_means(model, X.flatten(design.dim() - 2, -2)).reshape(X.shape[:-1])

    heights, order = (t[..., :_MOST_RUNS] for t in height(design).sort(dim=-1, descending=True, stable=True))
    centers, tops, distances = _peaks(take_rows(design, order), heights, side.where(side > 0, 1), height)
    # Half way to the nearest better point, the peak is taken to end.
    radii = (distances / 2).unsqueeze(-1) * side
    steps = normals((_CLOUD, len(side)), cpu_generator(seed)).to(side) * (side > 0)
    lengths = 0.5 * torch.logspace(-1.4, 0, _CLOUD).to(side).unsqueeze(-1)
    clouds = centers.unsqueeze(-2) + radii.unsqueeze(-2) * lengths * torch.nn.functional.normalize(steps, dim=-1)
    clouds = clouds.clamp(*bounds)
    clouds[..., integer_dims] = clouds[..., integer_dims].round()
    mean, variance = (t.reshape(clouds.shape[:-1]) for t in predicted(model, clouds.flatten(-3, -2)))
    mean, std = sign * mean, variance.sqrt()
    lack = (heights[..., :1] - tops).unsqueeze(-1)
    needed = torch.maximum(_HOPELESS * lack, negligible[..., None, None])
    hopeful = lack.isfinite() & (log_expected_improvement(mean - tops.unsqueeze(-1), std) > needed.log())
    if allowed is not None:
        hopeful &= allowed(clouds)
    hopeful = hopeful.any(dim=-1)
    first = hopeful.int().argmax(dim=-1, keepdim=True)
    cloud = take_rows(clouds.flatten(-2), first).unflatten(-1, clouds.shape[-2:]).squeeze(-3)
    return Peak(
        hopeful.any(dim=-1), take_rows(centers, first), take_rows(radii, first).where(side > 0, math.inf), cloud
    )


def _peaks(
    X: Tensor, heights: Tensor, unit: Tensor, height: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Of points sorted best first, those that a valley parts from their nearest better ones.

    Returns the points, their heights and their distances to a better one. Rows to spare have a height of -inf.
    """
    n, inputs = X.shape[-2], X / unit
    not_better = torch.ones(n, n, dtype=torch.bool, device=X.device).triu()
    distances = torch.cdist(inputs, inputs).masked_fill_(not_better, math.inf)[..., 1:, :]
    distances, better = distances.topk(min(_NEIGHBOURS, n), dim=-1, largest=False)
    better = better.where(distances.isfinite(), better[..., :1])
    tops = heights[..., 1:].where(distances[..., 0] >= _APART, -math.inf)
    tops, kept = tops.topk(min(_CANDIDATES, n - 1), dim=-1)
    points, better = take_rows(X, kept + 1), take_rows(better, kept)
    ends = take_rows(X, better.flatten(-2)).unflatten(-2, better.shape[-2:])
    ways = torch.lerp(points[..., None, None, :], ends.unsqueeze(-2), X.new_tensor(_ALONG).unsqueeze(-1))
    parted = (height(ways).amin(dim=-1) < tops.unsqueeze(-1)).all(dim=-1)
    tops, chosen = tops.where(parted, -math.inf).topk(min(_PEAKS, n - 1), dim=-1)
    return take_rows(points, chosen), tops, distances[..., 0].gather(-1, kept.gather(-1, chosen)).clamp_min(_APART)
