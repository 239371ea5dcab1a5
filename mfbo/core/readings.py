"""What a kernel reads from a point before any hyperparameter comes in. Its features are linear in these readings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfbo.numerics.arrays import Array, at_least, at_most, module_of, side_by_side

_NO_STEP = -1e30  # Stands for the logarithm of a step of zero. Unlike -inf, it can be multiplied by zero.


class InC(NamedTuple):
    """A reading as points.c takes it, with `... x size` constants."""

    kind: int
    column: int
    constants: Array


class Reading(ABC):
    """From `... x n x d` points to `... x n x size` numbers."""

    size: int
    in_c: InC | None = None

    @abstractmethod
    def at(self, X: Array) -> Array: ...

    def pull(self, X: Array, by_reading: Array, by_points: Array) -> None:  # noqa: B027
        """Add to the gradient in the points. Most readings have no slope."""


class Nearest(Reading):
    """Whether a column is nearest to each of some values, such as levels or categories. Or to a later one."""

    def __init__(self, column: int, values: Array, or_later: bool = False) -> None:
        self.size = len(values)
        self._column, self._values, self.in_c = column, values, InC(0, column, values)
        xp = module_of(values)
        ones = xp.ones_like(values)
        self._rows = xp.tril(xp.outer(ones, ones)) if or_later else xp.diag(ones)

    def at(self, X: Array) -> Array:
        return self._rows[abs(X[..., self._column, None] - self._values).argmin(-1)]


class Interpolated(Reading):
    """The weights that interpolate a column between increasing knots. They are given no slope."""

    def __init__(self, column: int, knots: Array) -> None:
        self.size, self.in_c = len(knots), InC(1, column, knots)
        self._column, self._lower, self._gaps = column, knots[:-1], knots[1:] - knots[:-1]

    def at(self, X: Array) -> Array:
        x = X[..., self._column, None]
        ramps, ones = at_most(at_least((x - self._lower) / self._gaps, 0), 1), module_of(X).ones_like(x)
        return side_by_side([ones, ramps]) - side_by_side([ramps, 0 * ones])


class Step(Reading):
    """`log h`, `max(1 - h, 0)` and h, where h is a column's way from its best value to its worst, `batch x 1`."""

    size = 3

    def __init__(self, column: int, best: Array, worst: Array) -> None:
        self._column, self._best, self._span = column, best[..., None], (worst - best)[..., None]
        self.in_c = InC(2, column, side_by_side([best, worst - best, 0 * best + _NO_STEP]))

    def at(self, X: Array) -> Array:
        xp, h = module_of(X), self._h(X)
        return side_by_side([xp.where(h > 0, xp.log(h + (h <= 0)), _NO_STEP), (1 - h) * (h < 1), h])

    def pull(self, X: Array, by_reading: Array, by_points: Array) -> None:
        xp, h = module_of(X), self._h(X)
        by_h = xp.where(h > 0, by_reading[..., :1] / h, 0.0) - by_reading[..., 1:2] * (h < 1) + by_reading[..., 2:]
        by_points[..., self._column, None] += by_h / self._span

    def _h(self, X: Array) -> Array:
        return (X[..., self._column, None] - self._best) / self._span


class Logarithm(Reading):
    """How far `offset + slope log x` is above a column x. Below a floor, the logarithm goes on as a line.

    Args:
        constants: `batch x 3`: the floor, the slope and the offset.
    """

    size = 1

    def __init__(self, column: int, constants: Array) -> None:
        self._column, self.in_c = column, InC(3, column, constants)
        self._floor, self._slope, self._offset = (constants[..., i, None, None] for i in range(3))

    def at(self, X: Array) -> Array:
        xp, x = module_of(X), X[..., self._column, None]
        held = xp.maximum(x, self._floor)
        return self._offset + self._slope * (xp.log(held) + (x - held) / self._floor) - x

    def pull(self, X: Array, by_reading: Array, by_points: Array) -> None:
        by_points[..., self._column, None] += by_reading * self.slope(X)

    def slope(self, X: Array) -> Array:
        return self._slope / module_of(X).maximum(X[..., self._column, None], self._floor) - 1


class Products(Reading):
    """For each of some lists of columns, their product at the points that are nearest to a level, and else zero.

    Args:
        cases: For each entry, a level's position and the columns.
    """

    def __init__(self, level: Nearest, cases: Sequence[tuple[int, Sequence[int]]]) -> None:
        self.size = len(cases)
        self._level, self._cases = level, cases

    def at(self, X: Array) -> Array:
        at_level = self._level.at(X)
        return module_of(X).stack([_product(at_level[..., level], X, columns) for level, columns in self._cases], -1)

    def pull(self, X: Array, by_reading: Array, by_points: Array) -> None:
        at_level = self._level.at(X)
        for i, (level, columns) in enumerate(self._cases):
            for column in columns:
                others = [other for other in columns if other != column]
                by_points[..., column] += _product(by_reading[..., i] * at_level[..., level], X, others)


def _product(first: Array, X: Array, columns: Sequence[int]) -> Array:
    for column in columns:
        first = first * X[..., column]
    return first


class Keys(NamedTuple):
    """A number for each point, which is equal where points are in the same cell of a grid.

    Attributes:
        low, side: `batch x 1 x d`, the box.
        resolution: A cell's share of each side.
        multipliers: d whole numbers. Their products add up exactly in any order, with overflow.
    """

    low: Array
    side: Array
    resolution: float
    multipliers: Array

    def at(self, X: Array) -> Array:
        cells = ((X[..., : len(self.multipliers)] - self.low) / self.side / self.resolution).round()
        whole = cells.astype(np.int64) if isinstance(cells, np.ndarray) else cells.long()
        total = whole @ self.multipliers if isinstance(whole, np.ndarray) else (whole * self.multipliers).sum(-1)
        return total >> 12  # What is left fits into a double.
