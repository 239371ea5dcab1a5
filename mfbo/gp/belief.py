"""The small interface through which acquisitions read a Gaussian model, and updates on top of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfbo.core.posterior import Posterior
from mfbo.kernels.binding import map_features
from mfbo.numerics.arrays import Array
from mfbo.numerics.linalg import cholesky_with_nugget, concatenate, scaled, small_cholesky, subtract_product, whiten
from mfbo.numerics.normal import TINY

_UNRESOLVED = 1e-12  # Of a variance.


class Projection(NamedTuple):
    """What a belief knows about m points, kept so that covariances with them are cheap.

    Attributes:
        X: `... x m x d`.
        mean, variance: `... x m`, without noise.
        nugget: `... x m`, the variance added to any run there so that it can be factorised.
        parts: The provider's own `... x m x k` tensors, in nested tuples.
        are_slopes: The rows are not values, but each point's slopes in turn. They must stay together.
    """

    X: Tensor
    mean: Tensor
    variance: Tensor
    nugget: Tensor
    parts: tuple[Any, ...] = ()
    are_slopes: bool = False

    def map_rows(self, function: Callable[[Tensor], Tensor]) -> "Projection":
        """Apply a function of `... x m x k` tensors to every field."""
        mean, variance, nugget = (
            function(t.unsqueeze(-1)).squeeze(-1) for t in (self.mean, self.variance, self.nugget)
        )
        return Projection(function(self.X), mean, variance, nugget, map_features(function, self.parts), self.are_slopes)

    def take(self, index: Tensor) -> "Projection":
        """The points at `index`, which is `... x m'` with the belief's whole batch shape."""

        def gather(t: Tensor) -> Tensor:
            t = t.expand(*index.shape[:-1], -1, -1)
            return t.gather(-2, index.unsqueeze(-1).expand(*index.shape, t.shape[-1]))

        return self.map_rows(gather)


class FutureSlopes(NamedTuple):
    """The slopes at some points, and their noise variances. One that a run there will not give has a vast one."""

    rows: Projection
    noise: Tensor


class Moments(NamedTuple):
    """Those fields of a `Projection`."""

    mean: Tensor
    variance: Tensor
    nugget: Tensor


class Pair(NamedTuple):
    """A target's mean and variance, its covariance with a run, and the run's variance and nugget. Each is `... x 1`."""

    mean: Array
    variance: Array
    covariance: Array
    own: Array
    nugget: Array

    @classmethod
    def of(cls, numbers: Array) -> "Pair":
        return cls(*(numbers[..., i : i + 1] for i in range(5)))


def paired(points: Projection, covariance: Tensor) -> Tensor:
    """The numbers of a `Pair`, from the projection of runs with their targets and their `... x 2 x 2` covariances."""
    target = [points.mean[..., 1:], points.variance[..., 1:]]
    return concatenate([*target, covariance[..., 0, 1:], points.variance[..., :1], points.nugget[..., :1]], dim=-1)


def as_one_list(X: Tensor) -> Tensor:
    """From `N x batch x q x d` points to `batch x Nq x d`."""
    return (X if X.dim() == 3 else X.movedim(0, -3)).flatten(-3, -2)


class Belief(ABC):
    """A Gaussian process posterior with fixed hyperparameters, in float64.

    An ensemble's samples are the last dimension of `batch_shape`.

    Attributes:
        has_slopes: Whether any run may bring slopes beside its value.
    """

    batch_shape: torch.Size
    has_slopes = False

    @abstractmethod
    def project(self, X: Tensor) -> Projection:
        """Means and variances at `... x m x d` points."""

    @abstractmethod
    def covariance(self, left: Projection, right: Projection) -> Tensor:
        """The `... x m x m'` covariance between two sets of points."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The noise variance of a new run at each of `... x m x d` points."""

    def slopes(self, X: Tensor) -> FutureSlopes | None:
        """Those that runs at `... x m x d` points will bring, if any. `covariance` takes their rows."""
        return None

    def mean(self, X: Tensor) -> Tensor:
        """The means alone, which may be far quicker and have fewer exact digits. They may have no gradient."""
        return self.project(X).mean

    def moments(self, X: Tensor) -> Moments:
        """`project`, for points whose covariances are not wanted."""
        return Moments(*self.project(X)[1:4])

    def pairs(self, X: Tensor) -> Tensor:
        """For `... x 2 x d` runs with their targets, the `... x 5` numbers that `Pair` names."""
        points = self._project_as_one_list(X)
        numbers = paired(points, self.covariance(points, points))
        return self._with_slopes(numbers, points) if self.has_slopes else numbers

    def _with_slopes(self, numbers: Tensor, points: Projection) -> Tensor:
        """A run that brings slopes gets the numbers of a value that would tell as much about its target."""
        run, target = points.map_rows(lambda rows: rows[..., :1, :]), points.map_rows(lambda rows: rows[..., 1:, :])
        noise = self.noise(run.X)
        if noise.is_cpu and run.X.equal(target.X) and not noise.any():
            return numbers
        mean, variance, _, own, nugget = numbers.split(1, dim=-1)
        explained = Observations(self, run, noise).loadings(target).square().sum(dim=-1)
        share = (explained / variance).clamp(TINY, 1 - _UNRESOLVED)
        own = torch.maximum(own, noise * share / (1 - share))
        return concatenate([mean, variance, (share * variance * (own + noise + nugget)).sqrt(), own, nugget], dim=-1)

    def against(self, X: Tensor, targets: Projection) -> tuple[Moments, Tensor]:
        """The moments of `batch x m x d` points, and their covariances with targets that need no gradient."""
        points = self.project(X)
        return Moments(*points[1:4]), self.covariance(points, targets)

    def plain_core(self, X: Tensor) -> Posterior | None:
        """The same on arrays, if that can serve these points by themselves."""
        return None

    def _project_as_one_list(self, X: Tensor) -> Projection:
        """A first dimension that the batch lacks makes more rows, so that each step is one matrix operation."""
        if X.dim() - 2 <= len(self.batch_shape):
            return self.project(X)
        points = self.project(as_one_list(X))
        return points.map_rows(lambda rows: rows.unflatten(-2, (len(X), X.shape[-2])).movedim(-3, 0))

    def in_single(self, points: Projection) -> Projection | None:
        """The same, such that the large product in `covariance` is in float32. `None` if there is no such form."""
        return None

    def joint(self, points: Projection) -> Tensor:
        """The `... x m x m` covariance of a set of points, with their variances on its diagonal."""
        if points.X.shape[-2] == 1:
            return points.variance.unsqueeze(-1)
        matrix = self.covariance(points, points)
        return matrix + torch.diag_embed(points.variance - matrix.diagonal(dim1=-2, dim2=-1))

    def deviations(self, points: Projection, z: Tensor) -> Tensor:
        """Joint draws at m points, less their means, from `k x m` standard normals: `... x k x m`."""
        return Draws(self, points).at_anchors(z)


class Observations:
    """What q runs will show: any slopes, and then their values. Together these are r numbers.

    Args:
        noise: `... x q`, of the values.
        with_slopes: Otherwise the runs give their values alone.
    """

    def __init__(self, belief: Belief, runs: Projection, noise: Tensor, with_slopes: bool = True) -> None:
        self._belief, self._runs = belief, runs
        self._slopes = belief.slopes(runs.X) if with_slopes else None
        floor, matrix = noise + runs.nugget, belief.joint(runs)
        if self._slopes is not None:
            rows = self._slopes.rows
            self._of_slopes = cholesky_with_nugget(belief.joint(rows), self._slopes.noise + rows.nugget).factor
            self._shared = whiten(self._of_slopes, belief.covariance(runs, rows))
            matrix = matrix - self._shared @ self._shared.mT
        self._of_values = small_cholesky(matrix + torch.diag_embed(floor), floor)

    @property
    def batch_shape(self) -> torch.Size:
        return self._of_values.shape[:-2]

    def surprises(self, y: Tensor) -> Tensor:
        """Of `... x q` values with no slopes, `... x 1 x q`. Each is in the deviations that those before it leave."""
        return whiten(self._of_values, (y - self._runs.mean).unsqueeze(-2))

    def loadings(self, targets: Projection, covariance: Tensor | None = None) -> Tensor:
        """How far each target's mean moves for one deviation of surprise in each number, `... x M x r`.

        Args:
            covariance: Of the targets with the values, `... x M x q`, if the caller has it. It may be overwritten.
        """
        covariance = self._belief.covariance(targets, self._runs) if covariance is None else covariance
        if self._slopes is None:
            factor = self._of_values
            return scaled(covariance, factor.reciprocal()) if factor.shape[-1] == 1 else whiten(factor, covariance)
        by_slopes = whiten(self._of_slopes, self._belief.covariance(self._slopes.rows, targets).mT)
        return concatenate([by_slopes, whiten(self._of_values, covariance - by_slopes @ self._shared.mT)], dim=-1)


class Draws:
    """Joint draws `L z` from a belief, less its mean, at m anchors whose covariance is `L L'`.

    Kriging extends them to any point x, as `cov(x, anchors) inverse(L') z`. That lacks the variance which the anchors
    do not explain. Only the posterior covariance is used, so all kernels and the trend's uncertainty are covered.
    """

    def __init__(self, belief: Belief, anchors: Projection) -> None:
        self._belief, self._anchors = belief, anchors
        # Rounding errors in the matrix are of the nugget's size, and can exceed a variance that is nearly zero.
        matrix, floor = belief.joint(anchors), anchors.nugget
        self._factor = cholesky_with_nugget(matrix, floor).factor
        if (failed := self._factor[..., :1, 0].isnan()).any():
            shortfall = torch.linalg.eigvalsh(matrix)[..., :1].abs()
            self._factor = cholesky_with_nugget(matrix, floor + 2 * shortfall * failed).factor

    def at_anchors(self, z: Tensor) -> Tensor:
        """From `... x k x m` standard normals to as many deviations."""
        return z @ self._factor.mT

    def loadings(self, points: Projection) -> Tensor:
        """What each standard normal adds to the draw at each of n points, `... x n x m`."""
        return whiten(self._factor, self._belief.covariance(points, self._anchors))

    def extended(self, z: Tensor) -> Callable[[Projection], Tensor]:
        """The function from n points to their `... x k x n` deviations. For few draws it is quicker than `loadings`."""
        weights = torch.linalg.solve_triangular(self._factor, z, upper=False, left=False)
        return lambda points: weights @ self._belief.covariance(points, self._anchors).mT


class Updated(Belief):
    """A belief after further runs, by one more block of the Cholesky factor.

    The earlier factor is shared, not copied, whatever batch dimensions the new runs add.

    Args:
        X: `... x q x d`.
        y: `... x q`, or `None` for pending runs, which leave the mean as it is and will bring their slopes.
        noise: `... x q`. The default is the belief's own.
        future_noise: Replaces `base.noise` from now on.
    """

    def __init__(
        self,
        base: Belief,
        X: Tensor,
        y: Tensor | None = None,
        noise: Tensor | None = None,
        future_noise: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.base = base
        self.depth: int = getattr(base, "depth", 0) + 1
        self._noise = future_noise or base.noise
        self._runs = Observations(base, base.project(X), base.noise(X) if noise is None else noise, y is None)
        self._surprise = None if y is None else self._runs.surprises(y)
        self.batch_shape = self._runs.batch_shape if self._surprise is None else self._surprise.shape[:-2]
        self.has_slopes = base.has_slopes

    def project(self, X: Tensor) -> Projection:
        return self.update(self.base.project(X))

    def update(self, before: Projection) -> Projection:
        """Turn a projection by the base into one by this belief. Its last part is `Observations.loadings`."""
        loading = self._runs.loadings(before)
        mean = before.mean if self._surprise is None else before.mean + (loading * self._surprise).sum(dim=-1)
        variance = torch.maximum(before.variance - loading.square().sum(dim=-1), before.nugget / 100)
        mean, variance, nugget = torch.broadcast_tensors(mean, variance, before.nugget)
        return Projection(before.X, mean, variance, nugget, (*before.parts, loading), before.are_slopes)

    def slopes(self, X: Tensor) -> FutureSlopes | None:
        found = self.base.slopes(X)
        return found and found._replace(rows=self.update(found.rows))

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        before = self.base.covariance(left._replace(parts=left.parts[:-1]), right._replace(parts=right.parts[:-1]))
        return subtract_product(before, left.parts[-1], right.parts[-1])

    def noise(self, X: Tensor) -> Tensor:
        return self._noise(X)


class SamplesLast(Belief):
    """Presents a belief whose batch is `samples x batch` in BoTorch's order, `batch x samples`."""

    def __init__(self, base: Belief, batch_dims: int) -> None:
        self._base, self._dims = base, batch_dims + 3
        self.batch_shape = base.batch_shape[1:] + base.batch_shape[:1]
        self.has_slopes = base.has_slopes

    def slopes(self, X: Tensor) -> FutureSlopes | None:
        found = self._base.slopes(self._inward(X))
        return found and FutureSlopes(found.rows.map_rows(self._outward), self._outward(found.noise[..., None])[..., 0])

    def project(self, X: Tensor) -> Projection:
        return self._base.project(self._inward(X)).map_rows(self._outward)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        return self._outward(self._base.covariance(left.map_rows(self._inward), right.map_rows(self._inward)))

    def noise(self, X: Tensor) -> Tensor:
        return self._outward(self._base.noise(self._inward(X)).unsqueeze(-1)).squeeze(-1)

    def _inward(self, rows: Tensor) -> Tensor:
        return rows[(None,) * (self._dims - rows.dim())].movedim(-3, -self._dims)

    def _outward(self, rows: Tensor) -> Tensor:
        return rows[(None,) * (self._dims - rows.dim())].movedim(-self._dims, -3)
