"""A process given many runs at one fidelity, called the bulk, and some at others.

A core of the bulk and all the other runs are conditioned on exactly. The rest of the bulk then corrects each
prediction, as one more run at the same inputs and the bulk's fidelity, whose value is kriged from its neighbours.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfbo.gp.belief import Belief, Projection
from mfbo.gp.conditioning import Conditioned, LeaveOneOut, LeftOut, Process, run_by_run
from mfbo.gp.runs import MAX_EXACT, MAX_SITES, Runs, Sites, label_rows
from mfbo.kernels.binding import Features, map_features
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.linalg import cholesky_with_nugget, whiten
from mfbo.numerics.normal import TINY

NEIGHBOURS = 48
_PROBES, _STEP = 256, 0.1
_TRIED = 1000  # Runs that are predicted from their neighbours, to see how large the errors really are.

MANY_SITES = 4000
"""With more distinct points than this, a model that can do so leaves exact conditioning."""

CORE = 2000
_LEAST_BULK = 1.5  # In cores.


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


def check_sizes(counts: Collection[int]) -> None:
    """Refuse what neither solver can take, given the number of distinct points at each fidelity."""
    total, bulk, least = sum(counts), max(counts, default=0), round(_LEAST_BULK * CORE)
    if total > MAX_SITES:
        raise ValueError(f"A model is limited to {MAX_SITES:,} distinct points; got {total:,}.")
    if total > MAX_EXACT and (bulk <= least or total - bulk > MAX_EXACT - CORE):
        raise ValueError(
            f"A model of more than {MAX_EXACT:,} distinct points needs over {least:,} at one fidelity, and at "
            f"most {MAX_EXACT - CORE:,} at all the others; got {bulk:,} and {total - bulk:,}."
        )


def has_a_bulk(sites: Sites, columns: list[int]) -> bool:
    """Whether these are one model's sites, and enough of them have the same values in the fidelity's `columns`."""
    return sites.merged.y.dim() == 1 and _in_the_bulk(sites.merged.X, columns).sum() > _LEAST_BULK * CORE


def _in_the_bulk(X: Tensor, columns: list[int]) -> np.ndarray:
    if not columns:
        return np.ones(len(X), dtype=bool)
    labels = label_rows([X[:, columns]])[1]
    return labels == np.bincount(labels).argmax()


class Refined(Belief):
    """Its covariance is that of its own errors, if the neighbours' are independent from one point to another.

    Args:
        columns: The fidelity's.
        sites_of: Merges runs.

    Attributes:
        core: The process given the runs that are taken exactly, and the bulk's value under each run at another level.
    """

    batch_shape = torch.Size()

    def __init__(self, process: Process, sites: Sites, columns: list[int], sites_of: Callable[[Runs], Sites]) -> None:
        self.process, self.sites, runs = process, sites, sites.merged
        in_the_bulk = _in_the_bulk(runs.X, columns)
        bulk, others = np.flatnonzero(in_the_bulk), np.flatnonzero(~in_the_bulk)
        check_sizes([len(bulk), *[1] * len(others)])
        # Each site keeps its place in the queue for the core, so that new runs seldom change the core.
        order = np.random.default_rng(0).random(sites.count)[bulk].argsort()
        self._bulk, self._exact, self._spare = (
            torch.as_tensor(rows, device=runs.X.device)
            for rows in (bulk, np.sort(np.concatenate([bulk[order[:CORE]], others])), order[CORE:])
        )
        self._is_fidelity = torch.as_tensor(np.isin(range(runs.X.shape[-1]), columns), device=runs.X.device)
        self._level = runs.X[bulk[0]]
        self._has_one_level = not columns
        self._first = first = Conditioned(process, sites_of(runs.rows(self._exact)))
        self._neighbours = Neighbours(process, runs.rows(self._bulk), first.mean_with_gradient)
        self._scale = self._neighbours.error_scale(self._spare)
        self.core = first
        if 0 < len(others) <= (MAX_EXACT - CORE) // 2:
            stand_ins = self._stand_ins(self._lowered(runs.X[others]).unique(dim=0))
            if len(stand_ins.y) and (longer := sites_of(first.sites.runs.join(stand_ins))).count > first.sites.count:
                self.core = Conditioned(process, longer, first if not longer.has_replicates else None)

    def project(self, X: Tensor) -> Projection:
        own = self.core.project(X)
        below = own if self._has_one_level else self.core.project(self._lowered(X))
        value, variance = self._from_neighbours(below.X)
        pair = (part.map_rows(lambda rows: rows.unsqueeze(-2)) for part in (own, below))
        shared = own.variance if self._has_one_level else self.core.covariance(*pair)[..., 0, 0]
        # The neighbours' error and the core's are not independent, so the two count for no more than the better.
        trust = (1 - variance / below.variance).clamp_min(0)
        weight = trust * shared / below.variance
        apart = weight.square() * variance / trust.clamp_min(1e-12)
        total = torch.maximum(own.variance - weight * shared, apart).clamp_min(own.nugget / 100)
        parts = (own.parts, below.parts, weight.unsqueeze(-1), apart.clamp_min(TINY).sqrt().unsqueeze(-1))
        return Projection(X, own.mean + weight * (value - below.mean), total, own.nugget, parts)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        (own_a, below_a, weight_a, apart_a), (own_b, below_b, weight_b, apart_b) = left.parts, right.parts
        own_a, below_a = left._replace(parts=own_a), left._replace(parts=below_a)
        own_b, below_b = right._replace(parts=own_b), right._replace(parts=below_b)
        if self._has_one_level:
            matrix = self.core.covariance(own_a, own_b) * (1 - weight_a) * (1 - weight_b).mT
        else:
            to_own, to_below = (
                self.core.covariance(own_a, other) - weight_a * self.core.covariance(below_a, other)
                for other in (own_b, below_b)
            )
            matrix = to_own - to_below * weight_b.mT
        here, there = (self._lowered(side.X.detach()) for side in (left, right))
        are_the_same = torch.cdist(here, there, p=torch.inf) == 0
        return matrix + are_the_same * apart_a * apart_b.mT

    def noise(self, X: Tensor) -> Tensor:
        return self.process.noise(X)

    def leave_one_out(self, observation_noise: bool = False, latest: int | None = None) -> LeaveOneOut:
        """As for `Conditioned`. A run of the bulk that is outside the core is predicted by its neighbours alone."""
        left_out = self._sites_left_out(int(self.sites.labels[-latest:].min())) if latest else self._all_left_out
        return run_by_run(self.sites, left_out, observation_noise, latest)

    @cached_property
    def _all_left_out(self) -> LeftOut:
        return self._sites_left_out(0)

    @torch.no_grad()
    def _sites_left_out(self, first: int) -> LeftOut:
        runs = self.sites.merged
        inferred = self.process.noise(runs.X).expand_as(runs.y)
        mean, variance, nugget = runs.y.clone(), torch.ones_like(runs.y), torch.zeros_like(runs.y)
        if (start := int((self._exact < first).sum())) < len(self._exact):
            exact, count = self.core.sites_left_out(start), len(self._exact)
            mean[self._exact], variance[self._exact] = exact.mean[:count], exact.variance[:count]
            nugget[self._exact] = exact.nugget[:count]
        spare = self._spare[self._bulk[self._spare] >= first]
        if len(rows := self._bulk[spare]):
            local = self._neighbours.at(runs.X[rows], leaving_out=True)
            mean[rows] += local.shift - self._neighbours.residuals(spare)
            variance[rows] = self._scale * local.of_the_process + local.of_the_noise
        return LeftOut(mean, variance, runs.known + runs.share * inferred, inferred, nugget)

    def _lowered(self, X: Tensor) -> Tensor:
        """The same inputs at the bulk's fidelity."""
        return self._level.where(self._is_fidelity, X)

    def _from_neighbours(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its variance at `... x m x d` points of the bulk's fidelity."""
        local = self._neighbours.at(X.reshape(-1, X.shape[-1]))
        variance = self._scale * local.of_the_process + local.of_the_noise
        return self._first.mean_with_gradient(X) + local.shift.view(X.shape[:-1]), variance.view(X.shape[:-1])

    def _stand_ins(self, X: Tensor) -> Runs:
        """Runs at those of the points where the neighbours know more than the core."""
        (value, variance), known = self._from_neighbours(X), self._first.project(X).variance
        noise = variance / (1 - variance / known)
        return Runs(X, value, noise, torch.zeros_like(value)).rows((variance < 0.9 * known).nonzero()[:, 0])
