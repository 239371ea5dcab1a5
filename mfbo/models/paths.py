"""Functions drawn from a posterior, as BoTorch's sample paths."""

from collections.abc import Callable

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from mfbo.gp.belief import Belief, Draws, Projection
from mfbo.gp.warp import Warp
from mfbo.numerics.derivatives import check_reverse_mode
from mfbo.numerics.linalg import broadcast_shapes
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import cpu_generator, derive, normals, sobol

_MOST_ANCHORS, _FEWEST_ANCHORS = 512, 64
_ENTRIES = 2**22  # Of the anchors' covariance matrices, over a whole batch.
_WAVES = 256
_PROBES, _LAGS = 16, 9
_HALF_GONE = 0.6  # About the Gaussian correlation at one lengthscale.


class PosteriorPaths(SamplePath):
    """Differentiable draws `f(x) = m(x) + l(x)' z + r(x) u(x)`, on the warped scale, from any belief.

    m is the posterior mean, and `l(x)' z` extends a joint draw at some anchors, as in `Draws`. `r(x)^2` is the variance
    that this leaves out, and u is a stationary Gaussian field of unit variance, with the remainder's lengthscales. So
    the distribution at each point is exact. Correlations are approximate in so far as r is large.

    It maps `... x q x d` points to `sample_shape x batch x q` values in the output's units, with broadcasting.

    Args:
        anchors: `... x m x d`, which broadcast against the belief's batch shape.
        box: `... x 2 x d`. It holds the first anchors.
    """

    def __init__(
        self,
        belief: Belief,
        anchors: Tensor,
        box: Tensor,
        sample_shape: torch.Size,
        seed: int,
        warp: Warp,
        is_ensemble: bool,
        input_transform: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__()
        self.input_transform = input_transform
        self._belief, self._warp, self._adds_sample_dim = belief, warp, is_ensemble
        self._is_ensemble = is_ensemble
        self._draws = Draws(belief, belief.project(anchors))
        generator, d = cpu_generator(seed), anchors.shape[-1]
        self._origin = box.mean(dim=-2, keepdim=True)
        probes = (anchors[..., :_PROBES, :] + anchors[..., _PROBES : 2 * _PROBES, :]) / 2
        lengths = torch.stack([self._remainders_lengthscale(probes, box, column) for column in range(d)], dim=-1)
        self._frequencies = normals((d, _WAVES), generator).to(anchors) / lengths.unsqueeze(-1)
        size = anchors.shape[-2] + 2 * _WAVES
        self._weights = normals((*sample_shape, *belief.batch_shape, size), generator).to(anchors)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Say whether the points will have a dimension for an ensemble's members, before their last two."""
        self._adds_sample_dim = self._is_ensemble and not ensemble_as_batch

    def forward(self, X: Tensor) -> Tensor:
        if X.dim() < 2 or X.shape[-1] != self._origin.shape[-1]:
            raise ValueError(f"X must be q x {self._origin.shape[-1]}; got shape {tuple(X.shape)}.")
        check_reverse_mode(X, "A path")
        points = (X.unsqueeze(-3) if self._adds_sample_dim else X).to(self._origin)
        # Leading dimensions that the belief lacks are folded into the rows, so that nothing is copied for each.
        dims = len(self._belief.batch_shape) + 2
        points = points[(None,) * (dims + 1 - points.dim())]
        rows = points.flatten(0, -dims - 1).movedim(0, -3)
        terms = self._terms(rows.flatten(-3, -2)).unflatten(-2, rows.shape[-3:-1]).movedim(-3, 0)
        terms = terms.reshape(*points.shape[:-dims], *terms.shape[1:])
        values = terms[..., 0] + torch.einsum("...qk,...k->...q", terms[..., 1:], self._weights)
        batch = broadcast_shapes(X.shape[:-2] + (1,) * self._adds_sample_dim, self._weights.shape[:-1])
        return self._warp.inverse(values.reshape(*batch, -1)).to(X)

    def _terms(self, X: Tensor) -> Tensor:
        """At each point, the mean and then the coefficient of each standard normal weight."""
        points = self._belief.project(X)
        loadings = self._draws.loadings(points)
        variance = points.variance.unsqueeze(-1)
        # Rounding can make the anchors explain more than there is.
        explained = loadings.square().sum(dim=-1, keepdim=True)
        loadings = loadings * (variance / torch.maximum(explained, variance)).sqrt()
        remainder = torch.maximum(variance - explained, 1e-12 * variance + TINY)
        phases = (X - self._origin) @ self._frequencies
        waves = torch.cat([phases.cos(), phases.sin()], dim=-1) * (remainder / _WAVES).sqrt()
        return torch.cat([points.mean.unsqueeze(-1).expand_as(explained), loadings, waves], dim=-1)

    def _remainders_lengthscale(self, probes: Tensor, box: Tensor, column: int) -> Tensor:
        """Along one column, the lengthscale of the Gaussian correlation that fades as the remainder's does."""
        low, high = box[..., column, None].unbind(-2)
        lags = _HALF_GONE * (high - low) * 0.5 ** torch.arange(_LAGS).to(box)
        start, is_moved = self._belief.project(probes), torch.arange(box.shape[-1], device=box.device) == column
        inward = torch.where(probes[..., column] < (low + high) / 2, 1.0, -1.0)
        moved = (probes[..., None, :, column] + inward.unsqueeze(-2) * lags.unsqueeze(-1)).flatten(-2).clamp(low, high)
        end = self._belief.project(torch.where(is_moved, moved.unsqueeze(-1), probes.tile(_LAGS, 1)))
        (a, left_a), (b, left_b) = self._split(start), self._split(end)
        matrix = (self._belief.covariance(end, start) - b @ a.mT).unflatten(-2, (_LAGS, -1))
        products = left_b.unflatten(-1, (_LAGS, -1)) * left_a.unsqueeze(-2)
        correlation = matrix.diagonal(dim1=-2, dim2=-1).sum(dim=-1) / products.sum(dim=-1)
        lengths = lags / (-2 * correlation.clamp(0.05, 1 - 1e-6).log()).sqrt()
        return lengths.where(correlation < _HALF_GONE, lengths[..., :1]).amin(dim=-1)

    def _split(self, points: Projection) -> tuple[Tensor, Tensor]:
        """The points' loadings, and the standard deviations that those leave out."""
        loadings = self._draws.loadings(points)
        return loadings, torch.maximum(points.variance - loadings.square().sum(dim=-1), points.nugget / 100).sqrt()


def spread_anchors(
    box: Tensor, members: int, targets: dict[int, float], levels: Tensor, beyond: bool, seed: int
) -> Tensor:
    """Sobol points in a `... x 2 x d` box, fewer for a batch of many `members`.

    Half are at the target fidelity, and the others are shared between the `levels`. With `beyond`, the last eighth are
    in a box three times as wide, since the runs' range may be less than the range of interest.
    """
    count = min(max(int((_ENTRIES / members) ** 0.5), _FEWEST_ANCHORS), _MOST_ANCHORS)
    unit, row = sobol(count, box.shape[-1], derive(seed, 0)).to(box), torch.arange(count, device=box.device)
    unit = torch.where((row >= count * 7 // 8).unsqueeze(-1) & beyond, 3 * unit - 1, unit)
    anchors = box[..., :1, :] + box.diff(dim=-2) * unit
    for column, target in targets.items():
        level = levels.to(box)[(unit[:, column] % 1 * len(levels)).long()]
        anchors[..., column] = level.where(row >= count // 2, target)
    return anchors
