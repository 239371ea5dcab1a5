"""A distribution over all the inputs, as a map from as many independent standard normal variables."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as td

from mfbo.errors import DataWarning
from mfbo.numerics.random import forked, on_cpu, sobol_normals
from mfbo.numerics.resampling import systematic
from mfbo.space.inputs import Inputs
from mfbo.space.marginals import FARTHEST_SCORE, Copula, Marginal, Normal, as_array, cpu_copy, marginals_of
from mfbo.space.space import Space
from mfbo.tables.samples import with_joint_samples

WORTH_A_WARNING = 0.05
"""A share of a distribution, or of an answer."""

_DRAWN = 2**17  # Sample points that stand for a distribution which can only be sampled.
_IN_A_REGION = 2**15
_BELOW_ONE = 1 - 1e-15
_COMPARED_SCORES = np.array([0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0])


@dataclass(frozen=True)
class _Block:
    """Some inputs, and the map to their `n x k` values from `n x k` normal scores."""

    columns: list[int]
    values: Callable[[np.ndarray], np.ndarray]
    width: int
    table: np.ndarray | None = None
    in_model_units: bool = False
    is_independent: bool = False
    marginals: Sequence[Marginal] = ()


def _gaussian(columns: list[int], mean: Any, covariance: Any) -> _Block:
    """The symmetric root exists for a singular matrix too, and does not depend on the order of the inputs."""
    center, matrix = as_array(mean), as_array(covariance)
    std = np.sqrt(matrix.diagonal())
    unit = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return _Block(
        columns, lambda z: center + z @ root * std, len(center), is_independent=np.allclose(root, np.eye(len(root)))
    )


def _independent(columns: list[int], marginals: list[Marginal]) -> _Block:
    marginals = marginals * len(columns) if len(marginals) == 1 else marginals

    def values(z: np.ndarray) -> np.ndarray:
        return np.column_stack([each.quick_quantile(scores) for each, scores in zip(marginals, z.T, strict=True)])

    return _Block(columns, values, len(marginals), is_independent=True, marginals=marginals)


def _from_table(columns: list[int], source: Any) -> _Block:
    """The rows are halved again and again, by each column in turn. So near scores pick near rows."""
    table = as_array(source)
    table = table[:, None] if table.ndim == 1 and len(columns) == 1 else table
    if table.ndim != 2 or table.size == 0 or not np.isfinite(table).all():
        raise ValueError(f"Sample points must be a finite n x {len(columns)} array; got shape {table.shape}.")
    count, width = table.shape
    depths = range(math.ceil(math.log2(count)))
    start, end = np.zeros(count, dtype=int), np.full(count, count)
    for depth in depths:
        table = table[np.lexsort((table[:, depth % width], start))]
        middle = (start + end) // 2
        is_upper = np.arange(count) >= middle
        start, end = np.where(is_upper, middle, start), np.where(is_upper, end, middle)

    def values(z: np.ndarray) -> np.ndarray:
        shares = special.ndtr(z)
        first, size = np.zeros(len(z), dtype=int), np.full(len(z), count)
        for depth in depths:
            position, half = shares[:, depth % width].clip(max=_BELOW_ONE) * size, size // 2
            passed = half * (position >= half)
            size = np.where(position >= half, size - half, half)
            shares[:, depth % width] = (position - passed) / size
            first += passed
        return table[first]

    return _Block(columns, values, width, table, is_independent=count == 1)


def _drawn(source: object) -> np.ndarray | None:
    """`n x k` sample points, if `source` is a distribution that can be sampled."""
    if isinstance(source, td.Distribution):
        with forked(0):
            return as_array(cpu_copy(source).sample((_DRAWN,)).reshape(_DRAWN, -1))
    return np.reshape(source.rvs(_DRAWN, random_state=0), (_DRAWN, -1)) if hasattr(source, "rvs") else None


@on_cpu
def quantile_bands(source: object) -> np.ndarray | None:
    """The lower and the upper ends, `2 x m`, of intervals that hold some quantiles, if `source` is a distribution.

    They tell it from another, on any machine and with any random numbers. Of one that can only be sampled, they are
    five standard errors wide on each side, and the running sums of its entries stand for their dependence.
    """
    sides = np.array([[-1.0], [1.0]])
    if (marginals := marginals_of(source)) is not None:
        return np.hstack([marginal.quantile(_COMPARED_SCORES + 1e-5 * sides) for marginal in marginals])
    if (points := _drawn(source)) is None:
        return None
    shares = special.ndtr(_COMPARED_SCORES)
    shares = shares + 5 * sides * np.sqrt(shares * (1 - shares) / _DRAWN)
    return np.hstack([np.quantile(column, shares) for column in (*points.T, *points.cumsum(axis=1).T[1:])])


def _block(columns: list[int], source: Any) -> _Block:
    if isinstance(source, Real):
        return _from_table(columns, [[source] * len(columns)])
    if isinstance(source, Normal):
        return _gaussian(columns, source.mean, source.correlation * np.outer(source.std, source.std))
    if isinstance(source, Copula):
        scores = _gaussian(columns, np.zeros(len(source.marginals)), source.correlation)
        each = _independent(columns, source.parts())
        return replace(scores, values=lambda z: each.values(scores.values(z)), marginals=each.marginals)
    if isinstance(source, td.MultivariateNormal):
        return _gaussian(columns, source.mean, source.covariance_matrix)
    if type(source).__name__ == "multivariate_normal_frozen":
        return _gaussian(columns, source.mean, source.cov)
    if (marginals := marginals_of(source)) is not None:
        return _independent(columns, marginals)
    if (points := _drawn(source)) is not None:
        return _from_table(columns, points)
    if isinstance(source, Sequence | np.ndarray | Tensor) and not isinstance(source, str):
        return _from_table(columns, source)
    raise TypeError(
        f"Cannot use {source!r} as a distribution. Give mfbo.Normal, a torch or SciPy distribution, "
        "sample points, or a number to hold an input fixed."
    )


def _by_name(source: Any, names: list[str]) -> Mapping[Any, Any]:
    if source is None or isinstance(source, Mapping):
        return with_joint_samples(source or {})
    if hasattr(source, "columns"):
        return {tuple(source.columns): source.to_numpy()}
    plain = (Real, Sequence, np.ndarray, Tensor)
    if isinstance(source, list | tuple) and not all(isinstance(item, plain) for item in source):
        if len(source) != len(names):
            raise ValueError(f"distribution lists {len(source)} entries for the {len(names)} inputs {names}.")
        return dict(zip(names, source, strict=True))
    return {tuple(names): source}


def _as_positions(source: Any, columns: list[int], inputs: Inputs) -> Any:
    """A categorical input's distribution is one of its values, or a list of them to draw from."""
    if not set(columns) & set(inputs.categories):
        return source
    rows = np.array(source if isinstance(source, list | tuple | np.ndarray) else [source], dtype=object).reshape(
        -1, len(columns)
    )
    return [
        [inputs.coordinate(i, cell) if i in inputs.categories else cell for i, cell in zip(columns, row, strict=True)]
        for row in rows.tolist()
    ]


@on_cpu
def measure_of(source: object, space: Space) -> "Measure":
    """With no distribution at all, it is even over a pool's rows or the allowed region, but for categories' weights."""
    inputs = space.inputs
    if source is not None or inputs.marginals or (space.pool is None and space.region is None):
        return Measure(source, inputs)
    points = space.survey(_IN_A_REGION, 0)
    # Points repeat in a thin region, which has only so many. Whole numbers repeat as often as they are likely.
    points = points if len(inputs.integers) == len(inputs) and space.pool is None else points.unique(dim=0)
    if inputs.weighted:
        weights = torch.ones_like(points[:, 0])
        for column in inputs.weighted:
            positions = points[:, column].long()
            weights *= points.new_tensor(inputs.categories[column].probabilities)[positions]
            weights /= 1 if space.pool is None else positions.bincount()[positions]
        weights, order = weights.sort(stable=True)  # Or the even steps could keep time with the categories' turns.
        count = len(points) if space.pool is None else _IN_A_REGION
        points = points[order[systematic(weights / weights.sum(), count, 0.5)]]
    return Measure(None, inputs, points, is_exact=space.pool is not None)


@on_cpu
def warn_if_beyond_the_runs(measure: "Measure", space: Space, random: Sequence[int]) -> None:
    """Warn if much of the distribution of the `random` columns is where no run may be made."""
    if space.pool is not None:
        return
    points = measure.sample(1024, 0)
    outside = space.inputs.outside(points).double().mean(dim=0)[list(random)]
    if len(random) and outside.max() > WORTH_A_WARNING:
        name = space.inputs.names[random[int(outside.argmax())]]
        text = (
            f"{outside.max():.0%} of the distribution of {name!r} is outside "
            "its bounds, where no run is made and the model must extrapolate. Widen the bounds."
        )
        warnings.warn(text, DataWarning, stacklevel=7)
    elif space.region is not None and len(random) == space.d and not space.region.contains(points).all():
        text = (
            "allowed= limits where runs are made, and not a distribution that was given. So the question includes "
            "the inputs outside the region, where the model must extrapolate. To leave them out, give sample points."
        )
        warnings.warn(text, DataWarning, stacklevel=7)


class Measure:
    """A distribution over a study's inputs. One that it does not mention has its own distribution, or is uniform.

    Args:
        points: `n x d` sample points in model coordinates, in place of `source`.

    Attributes:
        is_exact: False if sample points stand in for the real distribution, so that their own error counts.
        is_independent: Whether the inputs are.
        uniform: The columns that have no distribution but that over their bounds.
        resolution: The least probability that it can show, which is above zero where it rests on sample points.
    """

    @on_cpu
    def __init__(self, source: Any, inputs: Inputs, points: Tensor | None = None, is_exact: bool = True) -> None:
        self.inputs = inputs
        self._blocks: list[_Block] = []
        free = list(range(len(inputs)))
        if points is not None:
            self._blocks, free = [replace(_from_table(free, points), in_model_units=True)], []
        for key, item in _by_name(source, inputs.names).items():
            names = [key] if isinstance(key, str) else list(key)
            for name in names:
                if name not in inputs.names:
                    raise ValueError(f"distribution names {name!r}, which is not among the inputs {inputs.names}.")
                if inputs.names.index(name) not in free:
                    raise ValueError(f"distribution names {name!r} twice.")
                free.remove(inputs.names.index(name))
            try:
                columns = [inputs.names.index(name) for name in names]
                block = _block(columns, _as_positions(item, columns, inputs))
            except ValueError as error:
                raise ValueError(f"The distribution of {names}: {error}") from None
            if block.width != len(names):
                raise ValueError(
                    f"The distribution of {names} must have {len(names)} dimensions; it has {block.width}."
                )
            self._blocks.append(block)
        laws = inputs.marginals | inputs.weighted
        self.uniform = [i for i in free if i not in laws]
        self._blocks += [_independent([i], [laws[i]]) for i in free if i in laws and i not in inputs.scored]
        sizes = [len(block.table) for block in self._blocks if block.table is not None and len(block.table) > 1]
        self.resolution = 0.0 if points is not None and is_exact else 1 / min(sizes, default=math.inf)
        self.is_exact = is_exact and _DRAWN not in sizes
        self.is_independent = all(len(block.columns) == 1 or block.is_independent for block in self._blocks)

    @on_cpu
    def at(self, scores: Tensor) -> Tensor:
        """The inputs, in model coordinates, that `... x d` independent standard normal variables stand for."""
        z = scores.reshape(-1, scores.shape[-1])
        X = z.clone()
        if self.uniform:
            X[:, self.uniform] = self.inputs.in_the_box(torch.special.ndtr(z))[:, self.uniform]
        for block in self._blocks:
            values = torch.from_numpy(block.values(z[:, block.columns].numpy()))
            X[:, block.columns] = self._coordinates(block, values)
        return X.view(scores.shape)

    @on_cpu
    def check_tails(self) -> None:
        """Try every distribution far into both tails, and refuse by name one that gives no usable value there."""
        marginals = [*self.inputs.marginals.items()]
        marginals += [pair for block in self._blocks for pair in zip(block.columns, block.marginals, strict=False)]
        scores = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 14)
        for column, marginal in marginals:
            try:
                marginal.check_tails()
                values = marginal.quantile(scores) if column in self.inputs.scored else marginal.quick_quantile(scores)
                if (
                    not self.inputs.nearest_to_model(torch.from_numpy(values[:, None]), [column])
                    .square()
                    .isfinite()
                    .all()
                ):
                    raise ValueError(
                        "Its tails hold values that are too large, or at which its cdf fails. Truncate it."
                    )
            except (ArithmeticError, RuntimeError, ValueError) as error:
                raise ValueError(f"The distribution of {self.inputs.names[column]!r}: {error}") from error

    @on_cpu
    def without_a_logarithm(self) -> dict[str, float]:
        """For each input on a log scale that has any, the share of its distribution that is at zero or below."""
        found: dict[int, float] = {}
        for block in (each for each in self._blocks if set(each.columns) & set(self.inputs.logs)):
            shares = (block.values(sobol_normals(4096, block.width, 0).numpy()) <= 0).mean(axis=0)
            found |= {} if block.in_model_units else dict(zip(block.columns, shares.tolist(), strict=True))
        return {self.inputs.names[i]: share for i, share in found.items() if share and i in self.inputs.logs}

    @on_cpu
    def listed(self) -> Tensor | None:
        """All of its points, `n x d`, if it is one set of sample points and some inputs held fixed."""
        tables = [block.table for block in self._blocks if block.table is not None]
        if sum(table.shape[1] for table in tables) < len(self.inputs) or sum(len(table) > 1 for table in tables) > 1:
            return None
        X = torch.empty(max(map(len, tables)), len(self.inputs), dtype=torch.float64)
        for block, table in zip(self._blocks, tables, strict=True):
            X[:, block.columns] = self._coordinates(block, torch.from_numpy(table))
        return X

    def _coordinates(self, block: _Block, values: Tensor) -> Tensor:
        return values if block.in_model_units else self.inputs.nearest_to_model(values, block.columns)

    def sample(self, n: int, seed: int) -> Tensor:
        """n quasi-random points of equal weight."""
        return self.at(sobol_normals(n, len(self.inputs), seed))
