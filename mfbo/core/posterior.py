"""Universal kriging under a described covariance. Each result comes with its way back to the points."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mfbo.core.bridge import Pull
from mfbo.core.prior import Prior
from mfbo.core.terms import Part, Wanted
from mfbo.numerics.arrays import Array, column_products, module_of, transposed

_IN_ROWS, _IN_COLUMNS, _IN_BOTH = Wanted(rows=True), Wanted(columns=True), Wanted(rows=True, columns=True)

Gradients = Sequence[Array | None]


class Solved(NamedTuple):
    """The arrays of `gp.conditioning.Factorization`, all with one batch shape.

    Attributes:
        features: Of the sites.
        factor, nugget: `batch x n x n`, upper triangular, and `batch x 1`.
        of_runs: `batch x (1 + p) x n`: the residual, and minus the trend's rows.
        of_basis: `batch x (1 + p) x p`: beta, and the inverse of the trend's lower factor.
    """

    features: Array
    factor: Array
    nugget: Array
    of_runs: Array
    of_basis: Array


class Posterior:
    """Its formulas take `... x m x d` points, and then the trend's `... x m x p` basis and `... x m` centre there.

    Args:
        trend: Gives those two in their place, for a trend that has no slope.
    """

    def __init__(self, prior: Prior, solved: Solved, trend: Callable[[Array], tuple[Array, Array]] | None) -> None:
        self.prior, self.solved, self.trend = prior, solved, trend

    def moments(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """The mean, the variance and the nugget."""
        at = _Points(self, *given)
        return at.moments(), lambda grads, _: at.pull(*at.by_moments(grads))

    def project(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """`moments`, then the explained and the unexplained rows, and the features."""
        at = _Points(self, *given)

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            by_rows = (None if grad is None else transposed(at.fold(grad)) for grad in grads[3:5])
            return at.pull(*at.by_moments(grads), *by_rows)

        rows = (transposed(at.explained), transposed(at.unexplained), at.features)
        return [*at.moments(), *map(at.fold.undone, rows)], pull

    def pairs(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """For runs with their targets, `... x 2 x d`, the `... x 5` numbers of `gp.belief.Pair`."""
        at, routines, xp = _Points(self, *given), self.prior.place.routines, self.prior.place.xp
        arguments = (self.prior.shape, self.prior.tables.sizes, at.features[..., ::2, :], at.features[..., 1::2, :])
        explained, unexplained = (column_products(rows[..., ::2], rows[..., 1::2]) for rows in at.columns)
        covariance = routines.covariances(*arguments, Part.DIAGONAL)[..., 0, :] - explained + unexplained
        numbers = (at.mean[..., 1::2], at.variance[..., 1::2], covariance, at.variance[..., ::2], at.nugget[..., ::2])

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            assert grads[0] is not None
            grad = transposed(at.fold(grads[0][..., None, :]))
            by_mean, by_variance, by_nugget = (xp.zeros_like(at.mean) for _ in range(3))
            by_mean[..., 1::2], by_variance[..., 1::2] = grad[..., 0, :], grad[..., 1, :]
            by_variance[..., ::2], by_nugget[..., ::2] = grad[..., 3, :], grad[..., 4, :]
            weights = grad[..., 2:3, :]
            by = routines.gradients(*arguments, Part.DIAGONAL, weights, _IN_BOTH)
            by_features = xp.concatenate([by.rows, by.columns], -1).reshape((*grad.shape[:-2], *at.features.shape[-2:]))
            by_rows = _for_partners(at.explained, -weights), _for_partners(at.unexplained, weights)
            return at.pull(by_mean, by_variance, by_nugget, *by_rows, by_features)

        return [at.fold.undone(xp.concatenate([own[..., None] for own in numbers], -1))[..., 0, :]], pull

    def against(self, targets: Sequence[Array], *given: Array) -> tuple[Sequence[Array], Pull]:
        """`moments`, and the `... x m x M` covariances with targets, of which it takes the last three of `project`."""
        at, routines, (explained, unexplained, features) = _Points(self, *given), self.prior.place.routines, targets
        arguments = (self.prior.shape, self.prior.tables.sizes, at.features, features, Part.WHOLE)
        covariance = transposed(at.unexplained) @ transposed(unexplained)
        covariance -= transposed(at.explained) @ transposed(explained)
        covariance += routines.covariances(*arguments)

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            if grads[3] is None:
                return at.pull(*at.by_moments(grads))
            weights = at.fold(grads[3])
            by_rows = -transposed(weights @ explained), transposed(weights @ unexplained)
            return at.pull(*at.by_moments(grads), *by_rows, routines.gradients(*arguments, weights, _IN_ROWS).rows)

        return [*at.moments(), at.fold.undone(covariance)], pull


def _for_partners(columns: Array, weights: Array) -> Array:
    """The gradient in some columns of the weighted inner products of each two."""
    gradient = module_of(columns).empty_like(columns)
    gradient[..., ::2], gradient[..., 1::2] = columns[..., 1::2] * weights, columns[..., ::2] * weights
    return gradient


class _Points:
    """What the runs say about some points, which are the columns of `explained` and `unexplained`."""

    def __init__(self, posterior: Posterior, X: Array, *trend: Array) -> None:
        prior, solved = self._prior, self._solved = posterior.prior, posterior.solved
        self.fold = _Fold(X.shape, solved.factor.ndim)
        self._X, self._has_slopes, routines = self.fold(X), bool(trend), prior.place.routines
        if posterior.trend is None:
            basis, center = self.fold(trend[0]), self.fold(trend[1][..., None])[..., 0]
        else:
            basis, center = posterior.trend(self._X)
        self.features = prior.features(self._X)
        self._arguments = (prior.shape, prior.tables.sizes, solved.features, self.features, Part.WHOLE)
        self.explained = routines.solve(solved.factor, routines.covariances(*self._arguments))
        self._linear = solved.of_runs @ self.explained + solved.of_basis @ transposed(basis)
        self.unexplained = self._linear[..., 1:, :]
        self.columns = (self.explained, self.unexplained)
        before = prior.variances(self.features, self._X)[0][0]
        self._raw = (
            before
            - column_products(self.explained, self.explained)
            + column_products(self.unexplained, self.unexplained)
        )
        self.nugget = before * solved.nugget
        self.variance = module_of(X).maximum(self._raw, self.nugget / 100)
        self.mean = self._linear[..., 0, :] + center

    def moments(self) -> list[Array]:
        return [self.fold.undone(array[..., None])[..., 0] for array in (self.mean, self.variance, self.nugget)]

    def by_moments(self, grads: Gradients) -> tuple[Array, Array, Array]:
        """The first three of some gradients, as `pull` takes them."""
        mean, variance, nugget = (
            0 * self.mean if own is None else self.fold(own[..., None])[..., 0] for own in grads[:3]
        )
        return mean, variance, nugget

    def pull(
        self,
        by_mean: Array,
        by_variance: Array,
        by_nugget: Array,
        by_explained: Array | None = None,
        by_unexplained: Array | None = None,
        by_features: Array | None = None,
    ) -> Gradients:
        """The gradients in the points, and in any basis and centre that were given."""
        prior, solved, routines = self._prior, self._solved, self._prior.place.routines
        by_raw = by_variance * (self._raw >= self.nugget / 100)
        by_before = by_raw + (by_nugget + (by_variance - by_raw) / 100) * solved.nugget
        twice = 2 * by_raw[..., None, :]
        by_linear = twice * self._linear
        by_linear[..., 0, :] = by_mean
        if by_unexplained is not None:
            by_linear[..., 1:, :] += by_unexplained
        whitened = transposed(solved.of_runs) @ by_linear - twice * self.explained
        weights = routines.solve(solved.factor, whitened if by_explained is None else whitened + by_explained, True)
        total = routines.gradients(*self._arguments, weights, _IN_COLUMNS).columns
        total += prior.by_variances(self.features, by_before)
        gradients = [prior.by_points(self._X, self.features, total if by_features is None else total + by_features)]
        if not self._has_slopes:
            return [self.fold.undone(gradients[0])]
        gradients += [transposed(by_linear) @ solved.of_basis, by_mean[..., None]]
        by_X, by_basis, by_center = map(self.fold.undone, gradients)
        return by_X, by_basis, by_center[..., 0]


class _Fold:
    """Makes more rows of the leading dimensions that points have and the factor lacks, so that it is read once."""

    def __init__(self, shape: tuple[int, ...], dims: int) -> None:
        self._extra = max(len(shape) - dims, 0)
        self._leading = tuple(shape[: self._extra])
        self._count = math.prod(self._leading)

    def __call__(self, array: Array) -> Array:
        if not self._extra:
            return array
        if array.ndim > self._extra + 2:
            array = module_of(array).moveaxis(array.reshape((self._count, *array.shape[self._extra :])), 0, -3)
            return array.reshape((*array.shape[:-3], -1, array.shape[-1]))
        return array.reshape((-1, array.shape[-1]))

    def undone(self, array: Array) -> Array:
        if not self._extra:
            return array
        own = (array.shape[-2] // self._count, array.shape[-1])
        if array.ndim > 2:
            batch = tuple(array.shape[:-2])
            array = module_of(array).moveaxis(array.reshape((*batch, self._count, *own)), -3, 0)
            return array.reshape(self._leading + batch + own)
        return array.reshape(self._leading + own)
