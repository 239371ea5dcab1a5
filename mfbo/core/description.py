"""A described covariance: from hyperparameters' values and points to the routines' arrays, and gradients back."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import Module

from mfbo.core.polynomials import ONE, ZERO, Listed, Polynomial, vector_of
from mfbo.core.readings import Logarithm, Products
from mfbo.core.sketch import Feature, IndescribableError, Sketch, Term
from mfbo.core.terms import HIGHEST_DEGREE, SCALARS, Shape
from mfbo.numerics.arrays import Array, as_array, as_tensor, in_double, side_by_side, transposed
from mfbo.numerics.normal import TINY

_SMOOTHNESSES = {degree + 0.5 for degree in range(HIGHEST_DEGREE + 1)}


class Tables(NamedTuple):
    """A description at some values.

    Attributes:
        sizes: As in `terms.py`.
        linear: `... x readings x features`, which takes a point's readings to its features before their links.
        extras: `... x k`, the further polynomials that were asked for.
    """

    sizes: Array
    linear: Array
    extras: Array
    kept: tuple[Array, Array]


class Description:
    """A sum of terms. A feature is linear in the readings, or is the exponential or the root of such a function.

    Args:
        sloped: Columns along which slopes will be taken. Each may enter by one coordinate alone.

    Attributes:
        sloped_coordinates: Those coordinates.
        sources, count: Where the values come from, in order, and how many they are.
        origin, readings, keys, is_white_squared: As in `Sketch`.
        has_moving_coordinates: Whether any coordinate depends on the hyperparameters.
    """

    def __init__(
        self, sketch: Sketch, terms: Sequence[Term], extras: Sequence[Polynomial] = (), sloped: Sequence[int] = ()
    ) -> None:
        self.sloped_coordinates = list(map(sketch.coordinate_of, sloped))
        terms = sorted(terms, key=lambda term: term.place is not None)
        self.place, self.sources, self.count = sketch.place, sketch.sources, sketch.count
        self.shape = shape = _shape_of(sketch, terms)
        self.origin, self.readings, self.keys = self.place.kept(sketch.origin), sketch.readings, sketch.keys
        places = [term.place for term in terms if term.place is not None]
        loadings: list[Feature] = [{sketch.UNIT: ONE} if term.loading is None else term.loading for term in terms]
        self._sizes, self._linear = (shape.terms, 2 * shape.width + SCALARS), (sketch.reading_count, shape.features)
        self._ends = (math.prod(self._sizes), math.prod(self._sizes) + math.prod(self._linear))
        entries = {
            row * self._sizes[1] + column: size
            for row, term in enumerate(terms)
            for column, size in _sizes_of(term, shape.width).items()
        }
        features = [*sketch.coordinates, *loadings, *places, *sketch.white]
        if sloped:
            _check_slopes(sketch, shape, features, sloped)
        for column, feature in enumerate(features):
            entries |= {self._ends[0] + row * shape.features + column: own for row, own in feature.items()}
        entries |= dict(enumerate(extras, self._ends[1]))
        self._polynomials = vector_of(entries, self._ends[1] + len(extras), sketch.count, self.place)
        last = shape.width + shape.terms
        self._exponential = slice(last - shape.convergent, last) if shape.convergent else None
        self._root = slice(-1 - shape.white, -1) if sketch.is_white_squared else None
        self.has_moving_coordinates = sketch.has_moving_coordinates
        self.is_white_squared = sketch.is_white_squared
        self._is_exponential = None
        if sketch.exponentials:
            self._is_exponential = self.place.sent(np.isin(np.arange(sketch.count), sketch.exponentials))

    def vector(self, values: Callable[[Module, str], Array]) -> Array:
        """The `... x count` values in float64, given those of the modules' parameters."""
        arrays = []
        for _, size, dims, owner, name in self.sources:
            array = as_array(owner) if isinstance(owner, Tensor) else values(owner, name)
            arrays.append(array.reshape((*array.shape[: array.ndim - dims], size)))
        return in_double(side_by_side(arrays))

    def values_in(self, vector: Array) -> Callable[[Module, str], Tensor]:
        """The inverse of `vector`."""

        def values(module: Module, name: str) -> Tensor:
            start, size, dims, *_ = next(own for own in self.sources if own.owner is module and own.name == name)
            shape = getattr(module, name).shape
            return as_tensor(vector[..., start : start + size]).reshape(vector.shape[:-1] + shape[len(shape) - dims :])

        return values

    def listed(self) -> Listed:
        """`tables`, for C."""
        listed = self._polynomials.listed
        return listed if self._is_exponential is None else listed._replace(is_exponential=self._is_exponential)

    def tables(self, values: Array) -> Tables:
        if self._is_exponential is not None:
            values = self.place.xp.where(self._is_exponential, self.place.xp.exp(values), values)
        vector, kept = self._polynomials.at(values)
        batch, (first, second) = vector.shape[:-1], self._ends
        sizes, linear = vector[..., :first].reshape(batch + self._sizes), vector[..., first:second]
        return Tables(sizes, linear.reshape(batch + self._linear), vector[..., second:], kept)

    def by_values(self, values: Array, tables: Tables, by_sizes: Array, by_linear: Array, by_extras: Array) -> Array:
        """From the gradients in the tables to that in the values."""
        batch = by_sizes.shape[:-2]
        by_vector = side_by_side([by_sizes.reshape((*batch, -1)), by_linear.reshape((*batch, -1)), by_extras])
        gradient = self._polynomials.pull(tables.kept, by_vector)
        if self._is_exponential is None:
            return gradient
        return self.place.xp.where(self._is_exponential, gradient * self.place.xp.exp(values), gradient)

    def read(self, X: Array) -> tuple[Array, Array | None]:
        """The readings of `... x n x d` points, and their keys."""
        offsets = X - self.origin
        readings = [offsets[..., :1] ** 0, offsets, *(own.at(X) for own in self.readings)]
        return side_by_side(readings), None if self.keys is None else self.keys.at(X)

    def features(self, tables: Tables, readings: Array, keys: Array | None) -> Array:
        features = readings @ tables.linear
        if self._exponential:
            features[..., self._exponential] = self.place.xp.exp(features[..., self._exponential])
        if self._root:
            features[..., self._root] = (features[..., self._root] + TINY) ** 0.5
        if keys is not None:
            features[..., -1] = keys
        return features

    def tangents(self, tables: Tables, X: Array) -> Array:
        """How fast each sloped coordinate moves with its column, `... x n x J`."""
        total, start = X[..., : len(self.sloped_coordinates)] ** 0, 1 + X.shape[-1]
        for reading in self.readings:
            if isinstance(reading, Logarithm):
                total = total + reading.slope(X) * tables.linear[..., start, None, self.sloped_coordinates]
            start += reading.size
        return total

    def before_links(self, features: Array, by_features: Array) -> Array:
        """From a gradient in the features, which is overwritten, to that in `readings @ linear`."""
        if self._exponential:
            by_features[..., self._exponential] *= features[..., self._exponential]
        if self._root:
            by_features[..., self._root] /= 2 * features[..., self._root]
        return by_features

    def by_points(self, tables: Tables, X: Array, features: Array, by_features: Array) -> Array:
        """From a gradient in the features of X, which is overwritten, to that in X."""
        by_readings = self.before_links(features, by_features) @ transposed(tables.linear)
        start = 1 + X.shape[-1]
        gradient = by_readings[..., 1:start]
        for reading in self.readings:
            reading.pull(X, by_readings[..., start : start + reading.size], gradient)
            start += reading.size
        return gradient


def _check_slopes(sketch: Sketch, shape: Shape, features: Sequence[Feature], sloped: Sequence[int]) -> None:
    if shape.degree == 0:
        raise ValueError("A Matérn kernel with nu=0.5 has no slopes. Use a smoother one, or give no gradients.")
    is_read_twice = any(sum(1 + column in feature for feature in features) > 1 for column in sloped)
    if is_read_twice or any(isinstance(reading, Products) for reading in sketch.readings):
        raise IndescribableError


def _shape_of(sketch: Sketch, terms: Sequence[Term]) -> Shape:
    smoothnesses = {term.nu for term in terms} - {math.inf}
    sketch.check_width()
    if len(smoothnesses) > 1 or not smoothnesses <= _SMOOTHNESSES or not sketch.coordinates:
        raise IndescribableError
    return Shape(
        width=len(sketch.coordinates),
        terms=len(terms),
        convergent=sum(term.place is not None for term in terms),
        white=len(sketch.white),
        degree=int(min(smoothnesses, default=1.5)),
        is_blended=any(term.blend is not ONE or term.nu == math.inf for term in terms),
        is_rough=any(term.roughness is not ZERO for term in terms),
    )


def _sizes_of(term: Term, width: int) -> dict[int, Polynomial]:
    scalars = (term.variance, term.roughness, ZERO if term.nu == math.inf else term.blend, term.brownian)
    return term.weights | {width + k: slope for k, slope in term.slopes.items()} | dict(enumerate(scalars, 2 * width))
