"""A Matérn correlation over continuous and categorical inputs together."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo.core.polynomials import ONE, ZERO
from mfbo.core.sketch import Columns, Sketch, Term
from mfbo.kernels.binding import BindingKernel, Covariance, Values
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import Prior, Scales, matern_priors
from mfbo.numerics.matern import correlation

_MOST_WITH_PAIRS = 8  # Beyond so many categories, their pairs would outnumber the runs.
_REACH = 0.5  # Of a column's range: two categories start 0.7 of it apart.

Categories = Mapping[int, int]
"""For each categorical column, its number of categories."""


class CategoricalMaternKernel(BindingKernel):
    """A Matérn kernel over continuous and categorical inputs, which learns how alike the categories are.

    The categories of a column are embedded as points in a latent space, and distances in that space are combined with
    the distances along the other inputs. The points start at the corners of a simplex, so no order is implied. A
    parameter for each category sets how far it is from the rest, and a parameter for each pair moves those two together
    or apart.

    Args:
        categories: The categorical columns, as `{column: number of categories}`. Such a column holds 0, 1, 2 and so on.
        nu: The smoothness, as for `HalfIntegerMaternKernel`. With `None` it is learned, between 5/2 and infinity.
        **kwargs: The keywords of a GPyTorch kernel. `ard_num_dims` is required.

    Examples:
        >>> kernel = mfbo.kernels.CategoricalMaternKernel({1: 3}, ard_num_dims=2).double()
        >>> X = torch.tensor([[0.5, 0], [0.5, 1], [0.5, 2]], dtype=torch.float64)
        >>> K = kernel(X).to_dense()
        >>> torch.allclose(K[0, 1], K[0, 2])  # category 0 is no nearer to 1 than to 2
        True
    """

    has_lengthscale = True

    def __init__(self, categories: Categories, nu: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.categories, self.nu = dict(categories), nu
        counts = list(self.categories.values())
        self._pairs = [math.comb(count, 2) * (2 < count <= _MOST_WITH_PAIRS) for count in counts]
        for name, size in (("standing", sum(counts)), ("likeness", sum(self._pairs))):
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, size)))
        if nu is None:
            self.register_parameter("raw_blend", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
            self.register_constraint("raw_blend", Share())
        self.register_buffer("placing", _placing(counts, self._pairs), persistent=False)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield from matern_priors(self, scales)
        yield Prior(self, "standing", 0.0, 0.5)
        yield Prior(self, "likeness", 0.0, 0.4)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        lengthscale, counts = values(self, "raw_lengthscale"), list(self.categories.values())
        standings = values(self, "standing").exp().split(counts, dim=-1)
        likeness = torch.nn.functional.pad(values(self, "likeness").expand(*lengthscale.shape[:-2], -1), (2, 0))
        entries = (likeness + (torch.arange(likeness.shape[-1], device=origin.device) == 1))[..., self.placing]
        places = [
            block.unflatten(-1, (count, count))
            * standing.unsqueeze(-1)
            * (_REACH * max(count - 1, 1) / lengthscale[..., column, None])
            for block, standing, (column, count) in zip(
                entries.split([count**2 for count in counts], dim=-1), standings, self.categories.items(), strict=True
            )
        ]
        continuous = torch.ones(origin.shape[-1], dtype=origin.dtype, device=origin.device)
        for column in self.categories:
            continuous[column] = 0
        blend = values(self, "raw_blend") if self.nu is None else None

        def embed(X: Tensor) -> Tensor:
            parts = [(X - origin) * continuous / lengthscale]
            for place, (column, count) in zip(places, self.categories.items(), strict=True):
                position = X[..., column, None].detach().round().clamp(0, count - 1)
                parts.append((position == torch.arange(count, device=X.device)).to(X) @ place)
            return torch.cat(parts, dim=-1)

        return Covariance(
            embed, lambda a, b: correlation(a, b, self.nu or 2.5, blend), lambda z: z.new_ones(z.shape[:-1])
        )

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        by_input = [length**-2 for length in sketch.values(self, "raw_lengthscale", 2)]
        continuous = [None if i in self.categories else column for i, column in enumerate(columns)]
        weights, counts = sketch.by_coordinate(continuous, by_input), list(self.categories.values())
        sketch.check_width(sum(counts))
        standings = iter(sketch.exponentials_of(self, "standing"))
        entries = [ZERO, ONE, *sketch.values(self, "likeness", 1)]
        placing = iter(_placing(counts, self._pairs).tolist())
        for i, count in self.categories.items():
            sizes = [next(standings) * (_REACH * max(count - 1, 1)) for _ in range(count)]
            places = [[entries[next(placing)] * size for _ in range(count)] for size in sizes]
            if (column := columns[i]) is not None:
                is_in = sketch.nearest(column, torch.arange(count, device="cpu"))
                for axis in zip(*places, strict=True):
                    weights[sketch.coordinate(dict(zip(is_in, axis, strict=True)))] = by_input[i]
        return [Term(weights, self.nu or 2.5, ONE if self.nu else sketch.values(self, "raw_blend", 2)[0])]


def _placing(counts: list[int], pairs: list[int]) -> Tensor:
    """For the entries of each column's square matrix: 1 on its diagonal, a pair's place from 2 on, or 0 for none."""
    entries, numbers = [], itertools.count(2)
    for count, has_pairs in zip(counts, pairs, strict=True):
        own = {frozenset(pair): next(numbers) for pair in itertools.combinations(range(count), 2) if has_pairs}
        entries += [1 if i == j else own.get(frozenset((i, j)), 0) for i in range(count) for j in range(count)]
    return torch.tensor(entries, device="cpu")


def checked_categories(
    features: Sequence[int] | Categories | None, X: Tensor, box: Tensor, fidelity_dim: int | None
) -> dict[int, int]:
    """A model's `categorical_features` with their counts, by column among the inputs without the fidelity."""
    categories, d = {}, X.shape[-1]
    for feature in features or ():
        column, values = feature % d, X[..., feature % d]
        if not -d <= feature < d or column == fidelity_dim:
            raise ValueError(
                f"categorical_features must be columns of train_X, other than the fidelity's; got {feature}."
            )
        own = column - (fidelity_dim is not None and column > fidelity_dim)
        count = (
            features[feature]
            if isinstance(features, Mapping)
            else round(float(max(box[..., own].max(), values.max()))) + 1
        )
        if (
            ((values - values.round()).abs() > 1e-3).any()
            or values.min() < -0.5
            or values.max() > count - 0.5
            or count > 256
        ):
            raise ValueError(
                f"Column {column} is categorical, so it must hold 0, 1, 2 and so on, for up to 256 categories."
            )
        categories[own] = count
    return categories


def categorical_columns(kernel: torch.nn.Module, fidelity_dim: int | None) -> list[int]:
    """The columns of a model's points that its kernel, or any part of that, reads as categories."""
    own = {c for part in kernel.modules() if isinstance(part, CategoricalMaternKernel) for c in part.categories}
    return sorted(column + (fidelity_dim is not None and column >= fidelity_dim) for column in own)


def refuse_ordering(categories: Categories, **options: str) -> None:
    """Raise an error if any of a model's options would treat a category's position as a number."""
    for name, value in options.items():
        if categories and value in ("linear", "input"):
            raise ValueError(
                f"{name}={value!r} would put the categories in an order, so it takes no categorical inputs."
            )
