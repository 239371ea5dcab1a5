"""The runs that may be chosen."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfbo.numerics.random import sobol
from mfbo.space.columns import checked_box, rounded, split_fidelity, with_fidelity
from mfbo.space.region import Region
from mfbo.space.space import Space

_SAME_POINT = 1e-6  # As a share of the box.
_SAME_ROW = 1e-10
_MANY = 64


class Domain:
    """A box whose fidelity column may be limited to `levels`, and some of whose columns are integers.

    Args:
        categories: Those of the integer columns that have no order, with their numbers of categories.
        region: Limits the first columns.
        pool: The only values that the columns before the fidelity's may have.
        whole_logs: Those of the integer columns that hold logarithms.
    """

    def __init__(
        self,
        bounds: Tensor,
        levels: Sequence[float] | Tensor | None,
        fidelity_dim: int,
        integer_dims: Sequence[int],
        categories: Mapping[int, int] | None = None,
        region: Region | None = None,
        pool: Tensor | None = None,
        whole_logs: Sequence[int] = (),
    ) -> None:
        self._whole_logs = list(whole_logs)
        self.bounds = checked_box(bounds)
        d = bounds.shape[1]
        self.dim = fidelity_dim % d
        self.levels = None if levels is None else torch.as_tensor(levels, dtype=torch.float64, device=bounds.device)
        self.integers = [i % d for i in integer_dims]
        self.categories = dict(categories or {})
        self.region = region
        self.pool = None if pool is None else pool.to(self.bounds)
        self.free = [i for i in range(d) if levels is None or i != self.dim]
        side = self.bounds[1] - self.bounds[0]
        self.side = torch.where(side > 0, side, 1.0)

    @classmethod
    def of_runs(cls, space: Space, bounds: Tensor, levels: Sequence[float] | None) -> Self:
        """The inputs that a space allows, with any last column at these levels or within its bounds."""
        inputs, pool = space.inputs, None if space.pool is None else space.pool.points
        return cls(bounds, levels, -1, inputs.integers, inputs.category_counts, space.region, pool, inputs.whole_logs)

    def spread(self, n: int, seed: int) -> Tensor:
        """n points over the free columns, each at every level. A pool gives all of its own."""
        if self.pool is not None:
            return self.at_every_level(self.pool)
        low, high = self.bounds[:, self.free]
        unit = sobol(n, len(self.free), seed).to(low)
        X = low + unit * (high - low)
        for column, count in self.categories.items():
            X[:, self.free.index(column)] = (unit[:, self.free.index(column)] * count).floor()
        if self.region is not None:
            limited = [i for i in self.free if i < self.region.d]
            X[:, : len(limited)] = self.region.sample(n, seed)[:, limited].to(X)
        if self.levels is None and (self.is_unlimited(self.dim)):
            # Costs and gains change over decades of a step size, so half the points are spread by ratio.
            least, most = low[self.dim], high[self.dim]
            if least > 0 and self.dim not in self.integers:
                X[n // 2 :, self.dim] = least * (most / least) ** unit[n // 2 :, self.dim]
            X[: n // 16, self.dim], X[n // 16 : n // 8, self.dim] = least, most
        return self.rounded(self.at_every_level(X))

    def is_unlimited(self, column: int) -> bool:
        """Whether a column may take any value within its bounds, whatever the others have."""
        return column not in self.categories and (self.region is None or column >= self.region.d)

    def neighbours(self, X: Tensor) -> Tensor:
        """For `N x batch x d` points, those that differ in at most one category: `K x N x batch x d`."""
        changes = [(column, value) for column, count in self.categories.items() for value in range(count)]
        moved = X.expand(len(changes), *X.shape).clone()
        for row, (column, value) in enumerate(changes):
            moved[row, ..., column] = value
        return moved

    def at_every_level(self, X: Tensor) -> Tensor:
        """Repeat `n x free` points at each level."""
        if self.levels is None:
            return X
        return with_fidelity(X.expand(len(self.levels), -1, -1), self.levels.unsqueeze(-1), self.dim).flatten(0, 1)

    def starts_from(self, points: Tensor, levels: Sequence[float] = ()) -> Tensor:
        """The runs nearest to `batch x m x d` points, at each level. `levels` stand for a range of fidelity."""
        points = self.rounded(points.to(self.bounds).clamp(*self.bounds))
        if self.levels is None and not levels:
            return points
        inputs, codes = split_fidelity(points, self.dim)[0], levels if self.levels is None else self.levels
        return torch.cat([with_fidelity(inputs, code, self.dim) for code in codes], dim=-2)

    def rounded(self, X: Tensor) -> Tensor:
        """The nearest points whose integer columns are whole."""
        return rounded(X, self.integers, self._whole_logs) if self.integers else X

    def repeats(self, X: Tensor, earlier: Tensor) -> Tensor:
        """Which of `N x batch x d` points are among the `batch x m x d` earlier ones."""
        if earlier.shape[-2] == 0:
            return X.new_zeros(X.shape[:-1], dtype=torch.bool)
        reach = _SAME_POINT if self.pool is None else _SAME_ROW
        if X.is_cpu and earlier.dim() == 2 and len(earlier) > _MANY:
            tree = KDTree((earlier / self.side).numpy())
            return torch.from_numpy(
                tree.query((X / self.side).numpy(), p=math.inf, distance_upper_bound=reach)[0] < reach
            )
        parts = (X / self.side).movedim(0, -2).split(4096, dim=-2)
        nearest = [torch.cdist(part, earlier / self.side, p=math.inf).amin(dim=-1) for part in parts]
        return torch.cat(nearest, dim=-1).movedim(-1, 0) < reach
