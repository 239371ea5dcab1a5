"""An output's model at the experiments' settings, for many values of the unknowns at once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.base import Candidates
from mfbo.models.adapter import belief_of, device_of, warp_of
from mfbo.models.moments import moments
from mfbo.models.outputs.curve import Expansion
from mfbo.models.outputs.stacking import grouped
from mfbo.models.surrogate.ensembles import with_fewer_samples
from mfbo.numerics.normal import TINY

_MOST_KNOTS = 24
# Only the mean and the covariance of an ensemble's members count, and each is evaluated at a great many points.
_FEWEST_MEMBERS, _MOST_MEMBERS, _MEMBERS_BY_SETTINGS = 4, 16, 128
_MARKS = 32  # Quantiles, for the moments of a clipped normal.
_WITH_COVARIANCES = 2
_UNEXPLAINED = 1e-13  # Of the mean square, at which no further knot is needed.
_SLIGHT_DOUBT = 0.01  # The same, of the emulator's own variance.


class Predicted(NamedTuple):
    """Means, `S x batch x k x E`, their covariances, and how far each moves with the latent response."""

    mean: Tensor
    covariance: Tensor
    response: Tensor


class Emulator:
    """The k modelled numbers of one output, at several points together, with deviations `inflation` times their own."""

    def __init__(self, members: Sequence[Model], inflation: float, settings: int) -> None:
        count = min(max(_MEMBERS_BY_SETTINGS // settings, _FEWEST_MEMBERS), _MOST_MEMBERS)
        self.members = members = [with_fewer_samples(member, count) for member in members]
        self._groups = grouped(members, [True] * len(members))
        self._beliefs = [belief_of(group.model) for group in self._groups]
        self._order = torch.tensor([i for group in self._groups for i in group.outputs]).argsort()
        self._inflation = inflation
        self.width = sum(belief.batch_shape.numel() for belief in self._beliefs)

    def at(self, X: Tensor) -> Predicted:
        """At `S x batch x E x d` points, on the CPU. An output with a floor or a ceiling is clipped."""
        means, covariances, X = [], [], X.to(device_of(self.members[0]))
        for group, belief in zip(self._groups, self._beliefs, strict=True):
            has_samples = is_ensemble(group.model)
            points = Candidates(belief, X.unsqueeze(-3) if group.is_stacked or has_samples else X).groups()
            mean = points.mean
            covariance = belief.joint(points) if X.shape[-2] > 1 else points.variance.unsqueeze(-1)
            if has_samples:
                apart = mean - mean.mean(dim=-2, keepdim=True)
                mean, covariance = mean.mean(dim=-2), covariance.mean(dim=-3) + apart.mT @ apart / apart.shape[-2]
            means.append(mean if group.is_stacked else mean.unsqueeze(-2))
            covariances.append(covariance if group.is_stacked else covariance.unsqueeze(-3))
        mean, covariance = torch.cat(means, dim=-2).cpu(), torch.cat(covariances, dim=-3).cpu()
        mean, covariance = mean[..., self._order, :], covariance[..., self._order, :, :] * self._inflation**2
        if (censoring := getattr(self.members[0], "censoring", None)) is None or len(self.members) > 1:
            return Predicted(mean, covariance, mean.new_ones(()))
        std = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(TINY).sqrt()
        marks = torch.special.ndtri((torch.arange(_MARKS, dtype=mean.dtype) + 0.5) / _MARKS)
        latent = mean[..., 0, :] + std[..., 0, :] * marks.view(-1, *[1] * (mean.dim() - 1))
        clipped = censoring.observed(X.cpu(), latent).unsqueeze(-2)
        shrinkage = clipped.std(dim=0) / marks.std() / std
        return Predicted(clipped.mean(dim=0), covariance * shrinkage.unsqueeze(-1) * shrinkage.unsqueeze(-2), shrinkage)

    def scatter(self, X: Tensor) -> Tensor:
        """The variance of one run's numbers, `batch x k`, on average over `batch x n x d` points."""
        return torch.stack([moments(member, X)[2].mean(dim=(0, -1)) for member in self.members], dim=-1)

    def interpolation(self, X: Tensor, least_error: float) -> tuple[Tensor, Expansion]:
        """For a number at many settings: a few of them, the knots, and how the others follow from those.

        A pivoted Cholesky factor of the predictions' second moments picks the knots. What they leave unexplained counts
        as noise.

        Args:
            X: `S x E x d`, typical values of the unknowns at all the settings. The likeliest come first.
            least_error: A deviation that need not be explained, on the warp's scale.
        """
        means = self.at(X.flatten(0, 1).unsqueeze(-2)).mean.view(X.shape[:-1])
        doubt = self.at(X[:_WITH_COVARIANCES]).covariance.mean(dim=(0, 1))
        center = means.mean(dim=0)
        rest = (means - center).T @ (means - center) / len(means) + doubt
        enough = max(least_error**2, _UNEXPLAINED * float(rest.max()), _SLIGHT_DOUBT * float(doubt.diagonal().mean()))
        knots, columns = list[int](), []
        while not knots or (len(knots) < _MOST_KNOTS and rest.diagonal().max() > enough):
            knots.append(int(rest.diagonal().argmax()))
            columns.append(rest[knots[-1]] / rest[knots[-1], knots[-1]].clamp_min(TINY).sqrt())
            rest = rest - columns[-1].outer(columns[-1])
        factor = torch.stack(columns)
        basis = torch.linalg.solve_triangular(factor[:, knots], factor, upper=True).nan_to_num()
        scatter, warp = rest.diagonal().clamp_min(0), warp_of(self.members[0])
        return torch.tensor(knots), Expansion(center - center[knots] @ basis, basis, basis[:0], scatter, warp)
