"""The core's routines in operations on whole arrays: NumPy's where there is no compiler, and torch's on a device."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfbo.core.terms import SCALARS, Gradients, Part, Shape, Wanted
from mfbo.numerics.arrays import Array, module_of, transposed
from mfbo.numerics.linalg import cholesky_with_nugget, inverse_from

_FASTEST_DECAY = 300.0  # Beyond it the exponential's products become denormal, which is slow.


class _Term(NamedTuple):
    """All the terms at once, between all pairs: `... x terms x rows x columns`. The rest is for the gradients."""

    own: Array
    factor: Array
    correlation: Array
    slope: Array
    rough: Array
    excess: Array
    near: Array
    least: Array


class Portable:
    """`Routines` for NumPy's arrays or torch's. Its linear algebra is torch's."""

    def covariances(self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part = Part.WHOLE) -> Array:
        if part == Part.DIAGONAL:
            return self.covariances(shape, *_each_alone(sizes, rows, columns))[..., None, :, 0, 0]
        a, b = Points(shape, rows), Points(shape, columns)
        term = _between(shape, Sizes(shape, sizes), a, b, with_slope=False)
        total = (term.factor * term.own).sum(-3)
        return total + (a.white @ transposed(b.white)) * (a.key == transposed(b.key)) if shape.white else total

    def gradients(
        self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part, weights: Array, wanted: Wanted
    ) -> Gradients:
        if part == Part.DIAGONAL:
            alone = _each_alone(sizes, rows, columns)
            each = self.gradients(shape, *alone, Part.WHOLE, transposed(weights)[..., None], wanted)
            return Gradients(each.sizes.sum(-3), each.rows[..., 0, :], each.columns[..., 0, :])
        own, a, b = Sizes(shape, sizes), Points(shape, rows), Points(shape, columns)
        term, xp, none = _between(shape, own, a, b, with_slope=True), module_of(sizes), sizes[..., :0]
        on_own, on_factor = weights[..., None, :, :] * term.factor, weights[..., None, :, :] * term.own
        on_distance = on_own * own.variance * term.slope
        by_sizes = (
            xp.concatenate([*_by_sizes(own, a, b, term, on_own, on_factor, on_distance)], -1) if wanted.sizes else none
        )
        pulls = (weights, on_own, on_factor, on_distance, term.near, term.least)
        by_rows = _by_rows(shape, own, a, b, *pulls) if wanted.rows or part == Part.UPPER else none
        if part == Part.UPPER:
            return Gradients(by_sizes, none, 2 * by_rows)
        by_columns = _by_rows(shape, own, b, a, *map(transposed, pulls)) if wanted.columns else none
        return Gradients(by_sizes, by_rows, by_columns)

    def factor(self, matrix: Array, noise: Array, patient: bool = True) -> tuple[Array, Array]:
        lower, nugget = cholesky_with_nugget(
            _tensor(matrix).mT, _tensor(noise), patient or isinstance(matrix, np.ndarray)
        )
        return _like(matrix, lower.mT), _like(matrix, nugget)

    def solve(self, factor: Array, sides: Array, is_back: bool = False) -> Array:
        # Transposed, all three are stored by columns, as LAPACK wants them.
        lower = _tensor(factor).mT
        solved = torch.linalg.solve_triangular(
            lower if is_back else lower.mT, _tensor(sides).mT, upper=not is_back, left=False
        )
        return _like(factor, solved.mT)

    def inverse(self, factor: Array) -> Array:
        return _like(factor, inverse_from(_tensor(factor).mT.nan_to_num(1.0)).mT)


def _tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.require(array, requirements="W")) if isinstance(array, np.ndarray) else array


def _like(array: Array, tensor: Tensor) -> Array:
    return tensor.numpy() if isinstance(array, np.ndarray) else cast(Array, tensor)


def _each_alone(sizes: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Each pair as a batch entry of its own."""
    return sizes[..., None, :, :], rows[..., None, :], columns[..., None, :]


class Sizes:
    """`... x terms x 1 x k` each."""

    def __init__(self, shape: Shape, sizes: Array) -> None:
        sizes, width = sizes[..., None, :], shape.width
        self.weights, self.slopes = sizes[..., :width], sizes[..., width : 2 * width]
        scalars = (sizes[..., 2 * width + i, None] for i in range(SCALARS))
        self.variance, self.roughness, self.blend, self.brownian = scalars


class Points:
    """`x` is `... x 1 x n x width`, and `loading` and `place` are `... x terms x n x 1`."""

    def __init__(self, shape: Shape, features: Array) -> None:
        loadings, places = shape.width, shape.width + shape.terms
        self.x = features[..., None, :, :loadings]
        self.loading = transposed(features[..., loadings:places])[..., None]
        self.white, self.key = features[..., places + shape.convergent : -1], features[..., -1:]
        own = transposed(features[..., places : places + shape.convergent])[..., None]
        plain = self.loading[..., : shape.terms - shape.convergent, :, :]  # Their places are zero.
        self.place = module_of(features).concatenate([0 * plain, own], -3) if shape.convergent else own


def decay(s: Array) -> Array:
    return module_of(s).exp(-s.clip(max=_FASTEST_DECAY))


def matern_polynomial(s: Array, p: int) -> Array:
    coefficients = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * s + coefficient
    return total


def _squared_distances(shape: Shape, weights: Array, a: Array, b: Array) -> Array:
    if shape.degree == 0:  # The root would magnify the rounding of an expanded square.
        return (weights[..., None, :] * (a[..., :, None, :] - b[..., None, :, :]) ** 2).sum(-1)
    weighted = weights * a
    lengths = (weighted * a).sum(-1)[..., None] + (weights * b * b).sum(-1)[..., None, :]
    return (lengths - (2 * weighted) @ transposed(b)).clip(min=0)


def _between(shape: Shape, sizes: Sizes, a: Points, b: Points, with_slope: bool) -> _Term:
    xp, p = module_of(a.x), shape.degree
    squared = _squared_distances(shape, sizes.weights, a.x, b.x)
    r = xp.sqrt(squared)
    s = math.sqrt(2 * p + 1) * r
    falling = decay(s)
    correlation = matern_polynomial(s, p) * falling
    slope = rough = excess = xp.zeros_like(sizes.variance)
    if with_slope and p:
        slope = matern_polynomial(s, p - 1) * falling * ((p + 0.5) / (p - 0.5))
    elif with_slope:
        slope = falling * (r > 0) / r.clip(min=1e-300)
    if shape.is_blended:
        gaussian = decay(squared / 2)
        excess = correlation - gaussian
        correlation = gaussian + sizes.blend * excess
        slope = gaussian + sizes.blend * (slope - gaussian) if with_slope else slope
    if shape.is_rough:
        t = 4 * math.sqrt(3) * r
        falling = decay(t)
        rough = (1 + t) * falling
        correlation = correlation + sizes.roughness * rough
        slope = slope + 48 * sizes.roughness * falling if with_slope else slope
    own = sizes.variance * correlation + (sizes.slopes * a.x) @ transposed(b.x)
    factor, near, least = factor_between(shape, sizes, a, b)
    return _Term(own, factor, correlation, slope, rough, excess, near, least)


def factor_between(shape: Shape, sizes: Sizes, a: Points, b: Points) -> tuple[Array, Array, Array]:
    """f of `terms.py`, and for convergent terms its two parts."""
    xp, factor = module_of(a.x), a.loading * transposed(b.loading)
    if not shape.convergent:
        return factor, xp.zeros_like(sizes.variance), xp.zeros_like(sizes.variance)
    near, least = decay((a.place - transposed(b.place)) ** 2 / 2), xp.minimum(a.loading, transposed(b.loading))
    return (1 - sizes.brownian) * factor * near + sizes.brownian * least**2, near, least


def _by_sizes(
    sizes: Sizes, a: Points, b: Points, term: _Term, on_own: Array, on_factor: Array, on_distance: Array
) -> Iterator[Array]:
    squares = on_distance.sum(-1)[..., None, :] @ a.x**2 + on_distance.sum(-2)[..., None, :] @ b.x**2
    yield (a.x * (on_distance @ b.x)).sum(-2) - squares[..., 0, :] / 2
    yield (a.x * (on_own @ b.x)).sum(-2)
    by_brownian = term.least**2 - a.loading * transposed(b.loading) * term.near
    on_correlation = on_own * sizes.variance
    for product in (
        on_own * term.correlation,
        on_correlation * term.rough,
        on_correlation * term.excess,
        on_factor * by_brownian,
    ):
        yield product.sum((-2, -1))[..., None]


def _by_rows(
    shape: Shape,
    sizes: Sizes,
    a: Points,
    b: Points,
    weights: Array,
    on_own: Array,
    on_factor: Array,
    on_distance: Array,
    near: Array,
    least: Array,
) -> Array:
    """The gradient in the features of a."""
    xp = module_of(weights)
    apart = on_distance @ b.x - on_distance.sum(-1)[..., None] * a.x
    parts = [(sizes.weights * apart + sizes.slopes * (on_own @ b.x)).sum(-3)]
    if shape.convergent:
        other = transposed(b.loading)
        smooth = on_factor * (1 - sizes.brownian) * near * other
        by_loading = smooth + on_factor * sizes.brownian * least * (1 + xp.sign(other - a.loading))
        by_place = (smooth * a.loading * (transposed(b.place) - a.place)).sum(-1)
        parts += [transposed(by_loading.sum(-1)), transposed(by_place)[..., -shape.convergent :]]
    else:
        parts.append(transposed((on_factor @ b.loading)[..., 0]))
    shared = xp.broadcast_to(weights * (a.key == transposed(b.key)), (*parts[0].shape[:-1], weights.shape[-1]))
    return xp.concatenate([*parts, shared @ b.white, 0 * parts[0][..., :1]], -1)
