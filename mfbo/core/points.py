"""What the runs say about some points, and the way back from that to the points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from mfbo.core.prior import Prior
from mfbo.core.readings import Nearest
from mfbo.core.terms import Part, Wanted
from mfbo.numerics.arrays import Array, column_products, moved, transposed

Gradients = Sequence[Array | None]

VARIANCE, NUGGET, MEAN = 1, 2, 3
"""Rows of `Points.table`."""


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


class PlainTrend(NamedTuple):
    """A trend that has no slope: a constant, with any steps up to the later levels, about a `batch x 1` centre."""

    steps: Nearest | None
    center: Array

    def basis(self, X: Array) -> Array:
        return X[..., :1] ** 0 if self.steps is None else self.steps.at(X)


class Points(ABC):
    """For `batch x m x d` points.

    Attributes:
        features: `batch x m x features`.
        table: `batch x (4 + p + n) x m`. Its rows are the variance before its floor, the variance, the nugget, the
            mean, the `unexplained` ones and the `explained` ones. It may lack the last, if they are not wanted.
    """

    features: Array
    table: Array

    def __init__(self, solved: Solved) -> None:
        self.unexplained = slice(MEAN + 1, MEAN + solved.of_runs.shape[-2])
        self.explained = slice(self.unexplained.stop, None)

    @abstractmethod
    def pull(self, by_table: Array, by_features: Array | None = None) -> list[Array]:
        """The gradients in the points, and in any basis and centre that were given, each with rows for the points.

        `by_table` may be overwritten.
        """


class ArrayPoints(Points):
    """In operations on whole arrays.

    Args:
        basis, center: The trend's, `batch x m x p` and `batch x m`.
    """

    def __init__(self, prior: Prior, solved: Solved, X: Array, basis: Array, center: Array) -> None:
        super().__init__(solved)
        xp, routines = prior.place.xp, prior.place.routines
        self._prior, self._solved, self._X, self.features = prior, solved, X, prior.features(X)
        self._arguments = (prior.shape, prior.tables.sizes, solved.features, self.features, Part.WHOLE)
        explained = routines.solve(solved.factor, routines.covariances(*self._arguments))
        linear = solved.of_runs @ explained + solved.of_basis @ transposed(basis)
        linear[..., 0, :] += center
        before, unexplained = prior.variances(self.features, X)[0][0], linear[..., 1:, :]
        raw = before - column_products(explained, explained) + column_products(unexplained, unexplained)
        nugget = before * solved.nugget
        rows = [row[..., None, :] for row in (raw, xp.maximum(raw, nugget / 100), nugget)]
        self.table = xp.concatenate([*rows, linear, explained], -2)

    def pull(self, by_table: Array, by_features: Array | None = None) -> list[Array]:
        prior, solved, table, routines = self._prior, self._solved, self.table, self._prior.place.routines
        by_variance, by_nugget = by_table[..., VARIANCE, :], by_table[..., NUGGET, :]
        by_raw = by_variance * (table[..., 0, :] >= table[..., NUGGET, :] / 100)
        by_before = by_raw + (by_nugget + (by_variance - by_raw) / 100) * solved.nugget
        by_table[..., self.unexplained, :] += 2 * by_raw[..., None, :] * table[..., self.unexplained, :]
        by_linear = by_table[..., MEAN : self.unexplained.stop, :]
        whitened = by_table[..., self.explained, :] - 2 * by_raw[..., None, :] * table[..., self.explained, :]
        weights = routines.solve(solved.factor, whitened + transposed(solved.of_runs) @ by_linear, is_back=True)
        total = routines.gradients(*self._arguments, weights, Wanted(columns=True)).columns
        total += prior.by_variances(self.features, by_before)
        by_X = prior.by_points(self._X, self.features, total if by_features is None else total + by_features)
        return [by_X, transposed(by_linear) @ solved.of_basis, by_table[..., MEAN, :, None]]


class Fold:
    """Makes more rows of the leading dimensions that points have and the factor lacks, so that it is read once."""

    def __init__(self, shape: tuple[int, ...], dims: int) -> None:
        self._extra = max(len(shape) - dims, 0)
        self._leading = tuple(shape[: self._extra])
        self._count = math.prod(self._leading)

    def __call__(self, array: Array) -> Array:
        if not self._extra:
            return array
        if array.ndim > self._extra + 2:
            array = moved(array.reshape((self._count, *array.shape[self._extra :])), 0, -3)
            return array.reshape((*array.shape[:-3], -1, array.shape[-1]))
        return array.reshape((-1, array.shape[-1]))

    def undone(self, array: Array) -> Array:
        if not self._extra:
            return array
        own = (array.shape[-2] // self._count, array.shape[-1])
        if array.ndim > 2:
            batch = tuple(array.shape[:-2])
            array = moved(array.reshape((*batch, self._count, *own)), -3, 0)
            return array.reshape(self._leading + batch + own)
        return array.reshape(self._leading + own)
