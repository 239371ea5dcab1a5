"""A Gaussian process given its runs' values and slopes. In its matrices the slopes' rows follow the sites'."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor

from mfbo.core.posterior import Posterior
from mfbo.gp.belief import FutureSlopes, Projection
from mfbo.gp.conditioning import Conditioned, Factorization, Process, SlopeProcess, System
from mfbo.gp.runs import ABSENT, Sites, SlopeRows, check_exact_size
from mfbo.kernels.binding import Features, map_features
from mfbo.numerics.linalg import concatenate, subtract_product, whiten


class Rows:
    """The slopes that at least one model of a batch has. The others' noise is so large that they say nothing."""

    def __init__(self, process: Process, observed: SlopeRows) -> None:
        self._own, self._observed = cast(SlopeProcess, process.slopes), observed
        self.features = self._own.prior.of_slopes(observed.X)

    def with_values(self, X: Tensor) -> Tensor:
        """The covariances of the values at `... x m x d` points with these rows."""
        return self._observed.picked(self._own.prior.with_values(self._own.prior.of_values(X), self.features))

    def with_slopes(self, features: Features) -> Tensor:
        return self._observed.picked(self._own.prior.between(features, self.features))

    def joined(self, system: System, gram: Tensor, X: Tensor) -> tuple[System, Tensor]:
        """The system and the covariance matrix of the sites X, with these rows after theirs."""
        own, observed, (basis, precision, y) = self._own, self._observed, system.least_squares
        across, between = self.with_values(X), observed.picked(self.with_slopes(self.features).mT)
        matrix = concatenate([concatenate([gram, across], -1), concatenate([across.mT, between], -1)], -2)
        noise = observed.picked(own.noise(observed.X).where(observed.values.isfinite(), ABSENT).flatten(-2))
        noise = noise + own.prior.nugget * between.diagonal(dim1=-2, dim2=-1)
        more_basis, center = own.trend(observed.X)
        more_y = observed.picked(observed.values.nan_to_num(0.0).flatten(-2) - center)
        least_squares = (
            concatenate([basis, observed.picked(more_basis.mT).mT], -2),
            precision,
            concatenate([y, more_y], -1),
        )
        return system._replace(noise=concatenate([system.noise, noise], -1), least_squares=least_squares), matrix


class Sloped(Conditioned):
    """The runs' slopes are further rows, and so are those that later runs will bring."""

    has_slopes = True

    def __init__(self, process: Process, sites: Sites) -> None:
        check_exact_size(sites.rows)
        self._observed, self._own = cast(SlopeRows, sites.slopes), cast(SlopeProcess, process.slopes)
        self._rows = Rows(process, self._observed)
        super().__init__(process, sites)

    def _attempts(self, system: System, head: Conditioned | None) -> Iterator[Factorization]:
        gram = self.process.covariance.cross(system.features, system.features)
        system, matrix = self._rows.joined(system, gram, self.sites.merged.X)
        yield system.solved(matrix)

    @property
    def on_arrays(self) -> Posterior | None:
        return None

    def in_single(self, points: Projection) -> None:
        return None

    def slopes(self, X: Tensor) -> FutureSlopes | None:
        own, solved, is_brought = self._own, self.solved, self._own.brought(X).flatten(-2)
        if X.is_cpu and not is_brought.any():
            return None
        features, (basis, center) = own.prior.of_slopes(X), own.trend(X)
        with_the_sites = own.prior.with_values(own.prior.of_values(self.sites.merged.X), features).mT
        explained = whiten(solved.factor, concatenate([with_the_sites, self._rows.with_slopes(features)], -1))
        unexplained = subtract_product(whiten(solved.trend_factor, basis), explained, solved.trend_rows)
        mean = center + (basis @ solved.beta.mT + explained @ solved.residual.mT).squeeze(-1)
        prior = self._prior_variances(features)
        nugget = prior * (own.prior.nugget + solved.nugget.unsqueeze(-1))
        variance = prior - torch.linalg.vecdot(explained, explained) + torch.linalg.vecdot(unexplained, unexplained)
        mean, variance, nugget = torch.broadcast_tensors(mean, torch.maximum(variance, nugget / 100), nugget)
        points = X.repeat_interleave(own.prior.count, dim=-2)
        rows = Projection(points, mean, variance, nugget, (features, explained, unexplained), are_slopes=True)
        return FutureSlopes(rows, own.noise(X).flatten(-2).where(is_brought, ABSENT))

    def errors_left_out(self, first: int = 0) -> tuple[Tensor, Tensor]:
        """A site's slopes are left out with its value."""
        solved, n = self.solved, self.sites.count
        trend = solved.unwhiten(solved.trend_rows)
        inverse = solved.inverse()
        precision, pull = inverse - trend.mT @ trend, solved.unwhiten(solved.residual).squeeze(-2)
        index, is_real = self._slopes_of_each_site()
        identity = torch.eye(index.shape[-1], dtype=pull.dtype, device=pull.device)
        among = precision[..., index.unsqueeze(-1), index.unsqueeze(-2)]
        among = among.where(is_real.unsqueeze(-1) & is_real.unsqueeze(-2), identity)
        across = precision[..., torch.arange(n, device=index.device).unsqueeze(-1), index] * is_real
        factor = torch.linalg.cholesky_ex(among).L
        across, pulls = whiten(factor, torch.stack([across, pull[..., index] * is_real], dim=-2)).unbind(-2)
        own = precision.diagonal(dim1=-2, dim2=-1)[..., :n] - across.square().sum(dim=-1)
        known = own > 1e-10 * inverse.diagonal(dim1=-2, dim2=-1)[..., :n]
        variance = own.where(known, 1.0).reciprocal()
        error = (pull[..., :n] - (across * pulls).sum(dim=-1)) * variance
        return error.where(known, 0.0), variance.where(known, math.inf)

    def _slopes_of_each_site(self) -> tuple[Tensor, Tensor]:
        """The rows of each site's slopes, `n x most`, and which of those entries are real."""
        count, n, by_site = self._own.prior.count, self.sites.count, defaultdict(list)
        used = range(len(self._observed.runs) * count) if self._observed.used is None else self._observed.used.tolist()
        for row, slope in enumerate(used, n):
            by_site[self.sites.labels[self._observed.runs[slope // count]]].append(row)
        most = max(map(len, by_site.values()))
        index = self.sites.index.new_tensor([by_site[site] + [0] * (most - len(by_site[site])) for site in range(n)])
        return index, index > 0

    def _with_the_sites(self, features: Features, X: Tensor) -> Tensor:
        return concatenate([super()._with_the_sites(features, X), self._rows.with_values(X)], -1)

    def _prior_covariance(self, left: Projection, right: Projection) -> Tensor:
        prior = self._own.prior
        if left.are_slopes and right.are_slopes:
            return prior.between(left.parts[0], right.parts[0])
        if left.are_slopes:
            return self._prior_covariance(right, left).mT
        if right.are_slopes:
            return prior.with_values(prior.of_values(left.X), right.parts[0])
        return super()._prior_covariance(left, right)

    def _prior_variances(self, features: Features) -> Tensor:
        """Each point's slopes are taken by themselves, along a first dimension."""
        dims = len(self.batch_shape) + 2

        def apart(rows: Tensor) -> Tensor:
            return rows[(None,) * (dims - rows.dim())].unflatten(-2, (-1, self._own.prior.count)).movedim(-3, 0)

        each = map_features(apart, features)
        return self._own.prior.between(each, each).diagonal(dim1=-2, dim2=-1).movedim(0, -2).flatten(-2)
