"""Universal kriging under a described covariance. Each result comes with its way back to the points."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfbo.core.bridge import Pull
from mfbo.core.fused import FusedModel, FusedPoints
from mfbo.core.points import MEAN, NUGGET, VARIANCE, ArrayPoints, Fold, Gradients, PlainTrend, Points, Solved
from mfbo.core.prior import Prior
from mfbo.core.terms import Part, Wanted
from mfbo.numerics.arrays import Array, column_products, transposed

_MOMENTS = (MEAN, VARIANCE, NUGGET)


class Posterior:
    """Its formulas take `... x m x d` points, and then the trend's `... x m x p` basis and `... x m` centre there.

    Args:
        trend: Stands in for those two.
    """

    def __init__(self, prior: Prior, solved: Solved, trend: PlainTrend | None) -> None:
        self.prior, self.solved, self.trend = prior, solved, trend
        self._xp = prior.place.xp

    def __reduce__(self) -> tuple[object, ...]:
        return Posterior, (self.prior, self.solved, self.trend)

    @classmethod
    def stacked(cls, members: Sequence["Posterior"]) -> "Posterior | None":
        """Those of models with one form and the same points, along a new first dimension. They need plain trends."""
        first, stack = members[0], members[0].prior.place.xp.stack
        trends = [member.trend for member in members if member.trend is not None]
        if len(trends) < len(members) or len({tuple(own.shape for own in member.solved) for member in members}) > 1:
            return None
        solved = Solved(*map(stack, zip(*(member.solved for member in members), strict=True)))
        prior = Prior(first.prior.description, stack([member.prior.values for member in members]))
        return cls(prior, solved, trends[0]._replace(center=stack([trend.center for trend in trends])))

    def moments(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """The mean, the variance and the nugget."""
        at, fold = self._points(given, is_whole=False)
        return _moments(at, fold), lambda grads, _: self._pull(at, fold, self._by_table(at, fold, grads))

    def project(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """`moments`, then the explained and the unexplained rows, and the features."""
        at, fold = self._points(given)
        parts = (at.explained, at.unexplained)

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            by_table = self._by_table(at, fold, grads)
            for rows, grad in zip(parts, grads[3:5], strict=True):
                if grad is not None:
                    by_table[..., rows, :] = transposed(fold(grad))
            return self._pull(at, fold, by_table)

        rows = [transposed(at.table[..., rows, :]) for rows in parts]
        return [*_moments(at, fold), *map(fold.undone, (*rows, at.features))], pull

    def pairs(self, *given: Array) -> tuple[Sequence[Array], Pull]:
        """For runs with their targets, `... x 2 x d`, the `... x 5` numbers of `gp.belief.Pair`."""
        (at, fold), xp, routines = self._points(given), self._xp, self.prior.place.routines
        arguments = (self.prior.shape, self.prior.tables.sizes, at.features[..., ::2, :], at.features[..., 1::2, :])
        runs, targets, rows = at.table[..., ::2], at.table[..., 1::2], slice(at.unexplained.start, None)
        signed = self._signs * runs[..., rows, :]
        prior = routines.covariances(*arguments, Part.DIAGONAL)
        covariance = prior + column_products(signed, targets[..., rows, :])[..., None, :]
        of_targets = targets[..., MEAN, None, :], targets[..., VARIANCE, None, :]
        numbers = xp.concatenate([*of_targets, covariance, runs[..., VARIANCE : NUGGET + 1, :]], -2)

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            assert grads[0] is not None
            grad, by_table = transposed(fold(grads[0][..., None, :])), xp.zeros_like(at.table)
            weights, by_runs, by_targets = grad[..., 2:3, :], by_table[..., ::2], by_table[..., 1::2]
            by_targets[..., MEAN, :], by_targets[..., VARIANCE, :] = grad[..., 0, :], grad[..., 1, :]
            by_runs[..., VARIANCE : NUGGET + 1, :] = grad[..., 3:, :]
            by_runs[..., rows, :] = weights * self._signs * targets[..., rows, :]
            by_targets[..., rows, :] = weights * signed
            by = routines.gradients(*arguments, Part.DIAGONAL, weights, Wanted(rows=True, columns=True))
            by_features = xp.concatenate([by.rows, by.columns], -1).reshape((*grad.shape[:-2], *at.features.shape[-2:]))
            return self._pull(at, fold, by_table, by_features)

        return [fold.undone(transposed(numbers))[..., 0, :]], pull

    def against(self, targets: Sequence[Array], *given: Array) -> tuple[Sequence[Array], Pull]:
        """`moments`, and the `... x m x M` covariances with targets, of which it takes the last three of `project`."""
        (at, fold), routines, (explained, unexplained, features) = (
            self._points(given),
            self.prior.place.routines,
            targets,
        )
        arguments = (self.prior.shape, self.prior.tables.sizes, at.features, features, Part.WHOLE)
        covariance = transposed(at.table[..., at.unexplained, :]) @ transposed(unexplained)
        covariance -= transposed(at.table[..., at.explained, :]) @ transposed(explained)
        covariance += routines.covariances(*arguments)

        def pull(grads: Gradients, _: Sequence[bool]) -> Gradients:
            by_table = self._by_table(at, fold, grads)
            if grads[3] is None:
                return self._pull(at, fold, by_table)
            weights = fold(grads[3])
            by_table[..., at.explained, :] = -transposed(weights @ explained)
            by_table[..., at.unexplained, :] = transposed(weights @ unexplained)
            return self._pull(at, fold, by_table, routines.gradients(*arguments, weights, Wanted(rows=True)).rows)

        return [*_moments(at, fold), fold.undone(covariance)], pull

    @cached_property
    def _fused(self) -> FusedModel | None:
        return FusedModel.of(self.prior, self.solved, self.trend)

    @cached_property
    def _signs(self) -> Array:
        """With which the unexplained and the explained rows' products enter a covariance."""
        p, n = self.solved.of_basis.shape[-1], self.solved.factor.shape[-1]
        return self.prior.place.sent(np.repeat([[1.0], [-1.0]], [p, n], axis=0))

    def _points(self, given: Sequence[Array], is_whole: bool = True) -> tuple[Points, Fold]:
        fold = Fold(given[0].shape, self.solved.factor.ndim)
        X = fold(given[0])
        if self._fused is not None and self._fused.takes(X):
            return FusedPoints(self._fused, X, is_whole), fold
        if self.trend is None:
            return ArrayPoints(self.prior, self.solved, X, fold(given[1]), fold(given[2][..., None])[..., 0]), fold
        return ArrayPoints(self.prior, self.solved, X, self.trend.basis(X), self.trend.center), fold

    def _by_table(self, at: Points, fold: Fold, grads: Gradients) -> Array:
        """With the gradients in the moments."""
        by_table: Array = self._xp.zeros_like(at.table)
        for row, grad in zip(_MOMENTS, grads, strict=False):
            if grad is not None:
                by_table[..., row, :] = fold(grad[..., None])[..., 0]
        return by_table

    def _pull(self, at: Points, fold: Fold, by_table: Array, by_features: Array | None = None) -> Gradients:
        gradients = at.pull(by_table, by_features)
        if self.trend is not None:
            return [fold.undone(gradients[0])]
        by_X, by_basis, by_center = map(fold.undone, gradients)
        return by_X, by_basis, by_center[..., 0]


def _moments(at: Points, fold: Fold) -> list[Array]:
    rows = fold.undone(transposed(at.table[..., : MEAN + 1, :]))
    return [rows[..., row] for row in _MOMENTS]
