"""Kriging from a point's nearest runs, in inputs that are scaled as the kernel sees them (Katzfuss et al. 2022)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfbo.gp.conditioning import Process
from mfbo.gp.runs import Runs
from mfbo.kernels.binding import Features, map_features
from mfbo.numerics.linalg import cholesky_with_nugget, whiten
from mfbo.numerics.memory import chunk_rows

NEIGHBOURS = 48
_PROBES, _STEP = 256, 0.1
_TRIED = 1000  # Runs that are predicted from their neighbours, to see how large the errors really are.


class Local(NamedTuple):
    """The residuals' prediction at m points, and the variances that the process and the runs' noise give it."""

    shift: Tensor
    of_the_process: Tensor
    of_the_noise: Tensor


class Neighbours:
    """Predicts what a trend leaves of many runs, which are all at one fidelity.

    Args:
        trend: From `n x d` points to n values. It is evaluated only at the runs that are some point's neighbours.
    """

    def __init__(self, process: Process, runs: Runs, trend: Callable[[Tensor], Tensor]) -> None:
        self._process, self._runs, self._trend = process, runs, trend
        self._scales = _scales(process, runs.X)
        self._places = runs.X * self._scales
        self._tree = KDTree(self._places.numpy()) if runs.X.is_cpu else None
        self._features = self._embedded(runs.X)
        self._residuals = torch.full_like(runs.y, torch.nan)
        self.noise = runs.known + runs.share * process.noise(runs.X)

    def at(self, X: Tensor, leaving_out: bool = False) -> Local:
        """At `m x d` points. With `leaving_out` they are runs, and each is predicted from the others."""
        parts = [self._kriged(block, leaving_out) for block in X.split(chunk_rows(NEIGHBOURS**2, X.device))]
        return Local(*map(torch.cat, zip(*parts, strict=True)))

    @torch.no_grad()
    def residuals(self, rows: Tensor) -> Tensor:
        new = rows[self._residuals[rows].isnan()].unique()
        if len(new):
            self._residuals[new] = self._runs.y[new] - self._trend(self._runs.X[new])
        return self._residuals[rows]

    @torch.no_grad()
    def error_scale(self, rows: Tensor) -> Tensor:
        """The largest factor on the process's variances that the errors at some of these runs do not rule out.

        The kernel was fitted to points that lie far apart, and may misjudge how rough the response is between them.
        """
        rows = rows[:: max(1, len(rows) // _TRIED)]
        local = self.at(self._runs.X[rows], leaving_out=True)
        factors = torch.logspace(-3, 4, 141, dtype=torch.float64, device=rows.device)
        variances = factors.unsqueeze(-1) * local.of_the_process + local.of_the_noise + self.noise[rows]
        deviance = (variances.log() + (self.residuals(rows) - local.shift).square() / variances).sum(dim=-1)
        return factors.where(deviance <= deviance.min() + 4, 0).max()

    def _embedded(self, X: Tensor) -> Features:
        features = self._process.covariance.embed(self._process.augment(X))
        return map_features(lambda part: part.expand(len(X), -1), features)

    def _nearest(self, X: Tensor, count: int) -> Tensor:
        places = X.detach() * self._scales
        if self._tree is not None:
            # Neighbours that are nearly the nearest serve as well, and in many inputs are far quicker to find.
            _, rows = self._tree.query(places.numpy(), count, eps=0.5, workers=torch.get_num_threads())
            return torch.from_numpy(rows)
        blocks = places.split(chunk_rows(len(self._places), X.device))
        return torch.cat([torch.cdist(block, self._places).topk(count, largest=False).indices for block in blocks])

    def _kriged(self, X: Tensor, leaving_out: bool) -> Local:
        covariance, rows = self._process.covariance, self._nearest(X, NEIGHBOURS + leaving_out)[:, leaving_out:]
        near, noise = map_features(lambda part: part[rows], self._features), self.noise[rows]
        own = map_features(lambda part: part.unsqueeze(-2), self._embedded(X))
        factor, nugget = cholesky_with_nugget(covariance.cross(near, near), noise)
        explained = whiten(factor, covariance.cross(own, near))
        weights = torch.linalg.solve_triangular(factor, explained, upper=False, left=False).squeeze(-2)
        prior = covariance.diagonal(own).expand(len(X), 1).squeeze(-1)
        of_the_noise = (weights.square() * noise).sum(dim=-1)
        of_the_process = prior - explained.square().sum(dim=(-2, -1)) - of_the_noise
        shift = (weights * self.residuals(rows)).sum(dim=-1)
        return Local(shift, torch.maximum(of_the_process, prior * nugget / 100), of_the_noise)


@torch.no_grad()
def _scales(process: Process, X: Tensor) -> Tensor:
    """For each column, about the reciprocal of its lengthscale, from how quickly any kernel falls along it."""
    here = X[:: max(1, len(X) // _PROBES)]
    steps = here.roll(len(here) // 2, dims=0) - here
    is_continuous = (here != here.round()).any(dim=0)
    steps = steps.where(~is_continuous, _STEP * steps)  # There is nothing between categories.

    def fall(step: Tensor) -> Tensor:
        gram = process.covariance.gram(process.augment(torch.stack([here, here + step], dim=-2)))
        return (1 - gram[:, 0, 1] / (gram[:, 0, 0] * gram[:, 1, 1]).sqrt()).mean()

    # Jitter makes it fall at once, in every direction, and a far shorter step measures that.
    at_once = fall(1e-4 * steps * is_continuous)
    falls = torch.stack([fall(step) for step in steps.diag_embed().unbind(-2)]) - at_once
    moves = steps.square().mean(dim=0)
    return (falls.clamp_min(1e-12) / moves.where(moves > 0, torch.inf)).sqrt()
