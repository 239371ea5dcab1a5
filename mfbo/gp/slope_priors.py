"""The prior covariances of a process's slopes, with its values and with each other.

A point has J slopes, along J of its columns. They are consecutive rows, so m points have `mJ`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mfbo.core.description import Description
from mfbo.core.portable import Points, Sizes, decay, factor_between, matern_polynomial
from mfbo.kernels.binding import Covariance, Features, Values
from mfbo.numerics.arrays import Array
from mfbo.numerics.linalg import concatenate

_STEP = 2e-4  # Of the box. Truncation and rounding then both stay near a millionth.
_TOUCHING = 1e-40  # Added to a squared distance, whose root has no derivative at zero.


class SlopePrior(ABC):
    """Like a `Covariance`, it works in two steps.

    Attributes:
        count: J.
        nugget: The share of a slope's variance that its covariances may be wrong by.
    """

    count: int
    nugget: float

    @abstractmethod
    def of_values(self, X: Tensor) -> Features:
        """What it keeps of `... x m x d` points for their values, in m rows."""

    @abstractmethod
    def of_slopes(self, X: Tensor) -> Features:
        """What it keeps of them for their slopes, in `mJ` rows."""

    @abstractmethod
    def with_values(self, values: Features, slopes: Features) -> Tensor:
        """`... x m x kJ`."""

    @abstractmethod
    def between(self, left: Features, right: Features) -> Tensor:
        """`... x mJ x kJ`."""


def straddling(X: Tensor, columns: Sequence[int], side: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two points of each slope's central difference, and their distance as it is after rounding, in `mJ` rows."""
    steps = (_STEP * side).diag_embed()[..., None, list(columns), :]
    above, below = ((X.unsqueeze(-2) + sign * steps).flatten(-3, -2) for sign in (1, -1))
    return above, below, (above - below).detach().sum(dim=-1, keepdim=True)


class Differenced(SlopePrior):
    """For any covariance. A slope is the central difference of two values.

    Args:
        covariance: Without any jitter, which has no slope.
        augment: That of a `Process`.
        side: `batch x d`, of the box.
    """

    nugget = 1e-7

    def __init__(
        self, covariance: Covariance, augment: Callable[[Tensor], Tensor], columns: Sequence[int], side: Tensor
    ) -> None:
        self._covariance, self._augment, self.count = covariance, augment, len(columns)
        self._columns, self._side = columns, side

    def of_values(self, X: Tensor) -> Features:
        return self._covariance.embed(self._augment(X))

    def of_slopes(self, X: Tensor) -> Features:
        above, below, width = straddling(X, self._columns, self._side)
        return self.of_values(above), self.of_values(below), width

    def with_values(self, values: Features, slopes: Features) -> Tensor:
        (above, below, width), cross = slopes, self._covariance.cross
        return (cross(values, above) - cross(values, below)) / width.mT

    def between(self, left: Features, right: Features) -> Tensor:
        above, below, width = left
        return (self.with_values(above, right) - self.with_values(below, right)) / width


class _Pairs(NamedTuple):
    """The terms between m points and k others. The first three are `... x m x k x terms`.

    Attributes:
        first, second: A term's factor and variance, times -2 and 4 times its correlation's derivatives in `r^2`.
        gaps: `... x m x k x J`, in the slopes' coordinates.
    """

    factor: Tensor
    first: Tensor
    second: Tensor
    gaps: Tensor


class Differentiated(SlopePrior):
    """The derivatives of the terms in `core/terms.py`, which take one exponential for each pair of points.

    Args:
        description: In torch's tensors, and made with `sloped` columns.
    """

    nugget = 1e-11

    def __init__(self, description: Description, values: Values) -> None:
        self._description, self._shape = description, description.shape
        self._coordinates, self.count = description.sloped_coordinates, len(description.sloped_coordinates)
        parts = [
            (owner if isinstance(owner, Tensor) else values(owner, name), dims, size)
            for _, size, dims, owner, name in description.sources
        ]
        vector = concatenate([part.reshape(*part.shape[: part.dim() - dims], size) for part, dims, size in parts], -1)
        self._tables = description.tables(_array(vector.double()))
        self._sizes = sizes = Sizes(self._shape, self._tables.sizes)
        # Each is `... x 1 x terms x k`, against the pairs' `... x m x k x terms`.
        self._all_weights, slopes = (_tensor(each).transpose(-3, -2) for each in (sizes.weights, sizes.slopes))
        self._weights, self._slopes = self._all_weights[..., self._coordinates], slopes[..., self._coordinates]

    def of_values(self, X: Tensor) -> Features:
        return self._description.features(self._tables, *self._description.read(_array(X)))

    def of_slopes(self, X: Tensor) -> Features:
        features, tangents = self.of_values(X), _tensor(self._description.tangents(self._tables, _array(X)))
        return features.repeat_interleave(self.count, dim=-2), tangents.flatten(-2).unsqueeze(-1)

    def with_values(self, values: Features, slopes: Features) -> Tensor:
        pairs, own = self._pairs(values, slopes[0][..., :: self.count, :], False), values[..., None, self._coordinates]
        block = torch.addcmul(_mixed(pairs.factor, self._slopes) * own, _mixed(pairs.first, self._weights), pairs.gaps)
        return block.flatten(-2) * slopes[1].mT

    def between(self, left: Features, right: Features) -> Tensor:
        pairs = self._pairs(left[0][..., :: self.count, :], right[0][..., :: self.count, :], True)
        of_rows, of_columns = (each[1].unflatten(-2, (-1, self.count)).squeeze(-1) for each in (left, right))
        of_rows, of_columns = of_rows.unsqueeze(-2), of_columns.unsqueeze(-3)
        along = pairs.gaps.unsqueeze(-2) * self._weights.unsqueeze(-3)
        weighted = along * (-pairs.second.unsqueeze(-1) * of_rows.unsqueeze(-2))
        blocks = weighted.mT @ (along * of_columns.unsqueeze(-2))
        alike = (_mixed(pairs.first, self._weights) + _mixed(pairs.factor, self._slopes)) * of_rows * of_columns
        blocks.diagonal(dim1=-2, dim2=-1).add_(alike)
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def _pairs(self, left: Tensor, right: Tensor, with_second: bool) -> _Pairs:
        shape, sizes = self._shape, self._sizes
        gaps = left[..., :, None, : shape.width] - right[..., None, :, : shape.width]
        squared = _mixed(gaps.square(), self._all_weights.mT).movedim(-1, -3)
        factor = _tensor(factor_between(shape, sizes, Points(shape, _array(left)), Points(shape, _array(right)))[0])
        derivatives = (self._derivative(squared, order) for order in (1, 2)[: 1 + with_second])
        first, *second = ((factor * sizes.variance * each).movedim(-3, -1) for each in derivatives)
        return _Pairs(factor.movedim(-3, -1), first, second[0] if second else first, gaps[..., self._coordinates])

    def _derivative(self, squared: Tensor, order: int) -> Tensor:
        """`(-2 d / d r^2)^order` of each term's correlation."""
        shape, sizes, r = self._shape, self._sizes, (squared + _TOUCHING).sqrt()
        total = _matern_derivative(r, shape.degree, order)
        if shape.is_blended:
            gaussian = _tensor(decay(_array(squared / 2)))
            total = gaussian + sizes.blend * (total - gaussian)
        return total + sizes.roughness * 16**order * _matern_derivative(4 * r, 1, order) if shape.is_rough else total


def _matern_derivative(r: Tensor, p: int, order: int) -> Tensor:
    """For the smoothness `p + 1/2`. Each derivative is a multiple of the correlation of the next lower one."""
    s = _array(math.sqrt(2 * p + 1) * r)
    factor = math.prod((2 * p + 1) / abs(2 * (p - i) - 1) for i in range(order))
    return _tensor(factor * decay(s) * (matern_polynomial(s, p - order) if p >= order else 1 / s))


def _array(tensor: Tensor) -> Array:
    """The core's formulas take tensors too. Unlike `as_array`, this keeps the gradient."""
    return cast(Array, tensor)


def _tensor(array: Array) -> Tensor:
    return cast(Tensor, array)


def _mixed(pairs: Tensor, table: Tensor) -> Tensor:
    """`... x m x k x a` numbers times a `... x 1 x a x b` table, as one matrix product."""
    return (pairs.flatten(-3, -2) @ table.squeeze(-3)).unflatten(-2, pairs.shape[-3:-1])
