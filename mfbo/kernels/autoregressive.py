"""The autoregressive kernel of Kennedy and O'Hagan (2000)."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.checks import finite
from mfbo.core.polynomials import ONE
from mfbo.core.sketch import Columns, Feature, IndescribableError, Sketch, Term, without
from mfbo.kernels.binding import MANY_PAIRS, BindingKernel, Covariance, Features, Values, bind, describe, rows_of
from mfbo.kernels.priors import Prior, Scales, gap_scales, kernel_priors, kriging_scales
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.linalg import add_product, scaled, with_entries
from mfbo.space.columns import check_levels, level_weights, nearest_level, split_fidelity


def checked_levels(levels: Sequence[float] | Tensor) -> list[float]:
    """The levels as distinct floats."""
    values = [finite(level, "A level") for level in levels]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"levels must be one or more distinct numbers, cheapest first; got {values}.")
    return values


class AutoregressiveKernel(BindingKernel):
    """The covariance of levels that are each a multiple of the level before plus an independent process.

    Level s is `f_s = rho_(s-1) f_(s-1) + eta_s`, and the `eta_s` are independent (Stroh et al., eq. 1).

    Args:
        kernels: The kernel of each `eta_s`. These kernels see the inputs without the fidelity column.
        levels: The values in the fidelity column, in the order of the chain. That is usually cheapest first.
        fidelity_dim: The column that holds the level.
        rho_origin: A point in the inputs, `batch x d` without the fidelity column. If it is given, the multiplier is
            linear in the inputs, `rho + rho_slope @ (x - rho_origin)`.
        unlinked: Levels that are independent of all the others. The chain skips them.

    Attributes:
        parents: For each level, the position of the nearest level that it descends from, or `None`.
        rho: The `batch x (levels - 1)` multipliers, which start at one.
        rho_slope: If the multipliers are linear, their `batch x (levels - 1) x d` slopes, which start at zero.

    Examples:
        >>> parts = [mfbo.kernels.HalfIntegerMaternKernel() for _ in range(2)]
        >>> kernel = mfbo.kernels.AutoregressiveKernel(parts, levels=[1, 2]).double()
        >>> X = torch.tensor([[0.3, 1], [0.3, 2]], dtype=torch.float64)
        >>> kernel(X).to_dense().round(decimals=3).tolist()
        [[1.0, 1.0], [1.0, 2.0]]
    """

    level_values: Tensor
    descent: Tensor

    def __init__(
        self,
        kernels: Sequence[Kernel],
        levels: Sequence[float] | Tensor,
        fidelity_dim: int = -1,
        *,
        rho_origin: Tensor | None = None,
        unlinked: Sequence[float] = (),
    ) -> None:
        super().__init__(batch_shape=torch.broadcast_shapes(*(kernel.batch_shape for kernel in kernels)))
        self.levels = checked_levels(levels)
        if len(kernels) != len(self.levels):
            raise ValueError(f"Give one kernel for each of the {len(self.levels)} levels; got {len(kernels)}.")
        self.kernels = torch.nn.ModuleList(kernels)
        self.fidelity_dim = fidelity_dim
        self.register_buffer("level_values", torch.tensor(self.levels, dtype=torch.float64), persistent=False)
        self.register_buffer("descent", descent_table(self.levels, unlinked), persistent=False)
        self.parents = parents_of(self.levels, unlinked)
        self.register_buffer("rho_origin", rho_origin)
        shape = (*self.batch_shape, len(kernels) - 1)
        self.register_parameter("rho", torch.nn.Parameter(torch.ones(shape)))
        if rho_origin is not None:
            self.register_parameter("rho_slope", torch.nn.Parameter(torch.zeros(*shape, rho_origin.shape[-1])))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        for x in (x1, x2):
            check_levels(x[..., self.fidelity_dim], self.levels, "X")
        return super().forward(x1, x2, diag, **params)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        side = split_fidelity(scales.side, self.fidelity_dim)[0]
        first = kriging_scales(side, scales.output_range, scales.wide, scales.hedged)
        counts = runs_at_each_level(scales.sites, self.level_values, self.fidelity_dim)
        for part, parent, runs in zip(self.kernels, self.parents, counts, strict=True):
            if parent is not None and scales.hedged:  # Only the level with fewer runs shows the difference.
                runs = runs.minimum(counts[parent])
            yield from kernel_priors(part, first if parent is None else gap_scales(first, runs))
        yield Prior(self, "rho", 1.0, FITTED["rho_std"] if scales.is_fitted else 1.0)
        yield Prior(self, "rho_slope", 0.0, 1.0, unit=side.reciprocal().unsqueeze(-2))

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        parts = [bind(kernel, values, split_fidelity(origin, self.fidelity_dim)[0]) for kernel in self.kernels]
        rho = values(self, "rho").unsqueeze(-2)
        slope = None if self.rho_origin is None else values(self, "rho_slope")
        center = None if self.rho_origin is None else self.rho_origin.to(rho, copy=True).unsqueeze(-2)
        levels = self.level_values.to(rho)
        descent = self.descent.clone()

        def embed(X: Tensor) -> Features:
            inputs, fidelity = split_fidelity(X, self.fidelity_dim)
            local = rho if slope is None or center is None else rho + (inputs - center) @ slope.mT
            loadings = level_loadings(descent[nearest_level(fidelity, levels)], local)
            return tuple((part.embed(inputs), loading) for part, loading in zip(parts, loadings, strict=True))

        return weighted_sum(parts, embed)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        if self.rho_origin is not None:
            raise IndescribableError
        inputs, fidelity = without(columns, self.fidelity_dim)
        is_at, rho = sketch.nearest(fidelity, self.level_values), sketch.values(self, "rho", 1)
        loadings: list[Feature] = [{} for _ in self.kernels]
        for level, ancestor, links in lines_of_descent(self.parents):
            loadings[ancestor][is_at[level]] = math.prod((rho[link] for link in links), start=ONE)
        parts = zip(self.kernels, loadings, strict=True)
        return [term.loaded(loading) for part, loading in parts for term in describe(part, sketch, inputs)]


def runs_at_each_level(sites: Tensor | None, levels: Tensor, fidelity_dim: int) -> Sequence[Tensor]:
    """For each level, the number of sites that each model of a batch has there."""
    if sites is None:
        return torch.zeros_like(levels).unbind()
    return level_weights(sites, levels, fidelity_dim, False).sum(dim=-2).unbind(-1)


def descent_table(levels: list[float], unlinked: Sequence[float]) -> Tensor:
    """Whether each level, in the rows, descends from each, in the columns. A level descends from itself."""
    if strangers := [level for level in unlinked if level not in levels]:
        raise ValueError(f"unlinked must list some of the levels {levels}; got {strangers[0]!r}.")
    linked = [level not in unlinked for level in levels]
    rows = range(len(levels))
    return torch.tensor([[i == j or (j < i and linked[i] and linked[j]) for j in rows] for i in rows], device="cpu")


def parents_of(levels: list[float], unlinked: Sequence[float]) -> list[int | None]:
    """For each level, the position of the nearest one that it descends from."""
    rows = descent_table(levels, unlinked).tolist()
    return [max((j for j in range(i) if row[j]), default=None) for i, row in enumerate(rows)]


def lines_of_descent(parents: Sequence[int | None]) -> Iterator[tuple[int, int, list[int]]]:
    """Each level with each that it descends from, itself included, and the positions of the rhos between the two."""
    for level in range(len(parents)):
        ancestor: int | None = level
        links: list[int] = []
        while ancestor is not None:
            yield level, ancestor, links
            links = [*links, ancestor - 1]
            ancestor = parents[ancestor]


def useless_levels(levels: Sequence[float], unlinked: Sequence[float]) -> list[float]:
    """The cheap levels that the target does not descend from."""
    return [level for level in levels[:-1] if level in unlinked or levels[-1] in unlinked]


def level_loadings(descends: Tensor, rho: Tensor) -> list[Tensor]:
    """How much of each level's own process there is in each point's value, `... x n x 1` for each level.

    Args:
        descends: `... x n x levels`, the row of `descent_table` for each point.
        rho: `... x n x (levels - 1)`, the factor into each level after the first.
    """
    factors = torch.where(descends[..., 1:], rho, 1.0).split(1, dim=-1)
    masks = descends.to(rho).split(1, dim=-1)
    loadings, product = [masks[-1]], None
    for level in reversed(range(len(masks) - 1)):
        product = factors[level] if product is None else product * factors[level]
        loadings.insert(0, product * masks[level])
    return loadings


def weighted_sum(parts: Sequence[Covariance], embed: Callable[[Tensor], Features]) -> Covariance:
    """The covariance of a sum of independent processes. `embed` gives each one's features and its loading."""

    def cross(left: Features, right: Features) -> Tensor:
        (a, u), (b, v) = left[0], right[0]
        total = scaled(scaled(parts[0].cross(a, b), u), v.mT)
        add = _add_where_loaded if total.is_cpu and total.numel() >= MANY_PAIRS else _add
        for part, own_left, own_right in zip(parts[1:], left[1:], right[1:], strict=True):
            total = add(total, part, own_left, own_right)
        return total

    def diagonal(features: Features) -> Tensor:
        terms = [part.diagonal(a) * u.squeeze(-1).square() for part, (a, u) in zip(parts, features, strict=True)]
        return sum(terms[1:], terms[0])

    return Covariance(embed, cross, diagonal)


def _add(total: Tensor, part: Covariance, left: Features, right: Features) -> Tensor:
    (a, u), (b, v) = left, right
    return add_product(total, scaled(part.cross(a, b), u), v.mT)


def _add_where_loaded(total: Tensor, part: Covariance, left: Features, right: Features) -> Tensor:
    """An upper level's process is in few of the points, and adds only to the covariances among those."""
    rows, columns = (loading.reshape(-1, loading.shape[-2]).any(dim=0).nonzero()[:, 0] for _, loading in (left, right))
    if 2 * len(rows) * len(columns) > total.shape[-2:].numel():
        return _add(total, part, left, right)
    if len(rows) == 0 or len(columns) == 0:
        return total
    block = _add(total[..., rows.unsqueeze(-1), columns], part, rows_of(left, rows), rows_of(right, columns))
    return with_entries(total, (rows.unsqueeze(-1), columns), block)
