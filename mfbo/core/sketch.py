"""How a kernel describes itself: as terms whose sizes and features are polynomials in its hyperparameters."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor
from torch.nn import Module

from mfbo.core.place import Place
from mfbo.core.polynomials import ONE, ZERO, Polynomial, Variable
from mfbo.core.readings import Keys, Nearest, Reading

_WIDEST = 128  # Coordinates. With more, the matrix products in kernels' own code are quicker.

Feature = dict[int, Polynomial]
"""A linear function of a point's readings: the coefficient of each that counts."""

Columns = Sequence[int | None]
"""For each of a kernel's inputs, the points' column that holds it, or `None` if it is held fixed."""


class IndescribableError(Exception):
    """The covariance is no sum of the core's terms, so its kernel's own code and autograd must serve."""


@dataclass(frozen=True)
class Term:
    """One term of the formula in `terms.py`.

    Attributes:
        weights, slopes: By the number of their coordinate.
        loading: `None` is one everywhere. In a term that has a `place`, it is the loading's logarithm.
    """

    weights: dict[int, Polynomial]
    nu: float
    blend: Polynomial = ONE
    variance: Polynomial = ONE
    roughness: Polynomial = ZERO
    slopes: dict[int, Polynomial] = field(default_factory=dict)
    loading: Feature | None = None
    place: Feature | None = None
    brownian: Polynomial = ZERO

    def scaled(self, variance: Polynomial) -> "Term":
        slopes = {coordinate: slope * variance for coordinate, slope in self.slopes.items()}
        return replace(self, variance=self.variance * variance, slopes=slopes)

    def loaded(self, loading: Feature, place: Feature | None = None, brownian: Polynomial = ZERO) -> "Term":
        if self.loading is not None:
            raise IndescribableError
        return replace(self, loading=loading, place=place, brownian=brownian)


def without(columns: Columns, dim: int) -> tuple[Columns, int]:
    """The other columns, and the one at `dim`, which is a fidelity's."""
    others = list(columns)
    if (column := others.pop(dim)) is None:
        raise IndescribableError
    return others, column


class Source(NamedTuple):
    """Where some of the values come from: a module's parameter, or with no `name`, the tensor itself.

    Attributes:
        dims: How many of the tensor's last dimensions hold them. The others are a batch's.
    """

    start: int
    size: int
    dims: int
    owner: Module | Tensor
    name: str = ""


class Sketch:
    """Collects what kernels ask for while they describe themselves.

    The first reading is one, and the next are the columns of the points less `origin`, which is `batch x 1 x d`.

    Attributes:
        coordinates: The features that terms' weights and slopes refer to.
        exponentials: The positions of the values that enter as their exponentials.
        white, keys: The jitter's loadings, and which points share them. If `is_white_squared`, their squares.
    """

    UNIT = 0

    def __init__(self, origin: Tensor, place: Place) -> None:
        self.origin, self.place = origin, place
        self.width = origin.shape[-1]
        self.sources: list[Source] = []
        self.exponentials: list[int] = []
        self.readings: list[Reading] = []
        self.coordinates: list[Feature] = []
        self.white: list[Feature] = []
        self.is_white_squared = self.has_moving_coordinates = False
        self.keys: Keys | None = None
        self._of_columns: dict[int, int] = {}
        self._nearest: dict[tuple[int, bytes | int], range] = {}

    @property
    def count(self) -> int:
        """Of the values."""
        return self.sources[-1].start + self.sources[-1].size if self.sources else 0

    @property
    def reading_count(self) -> int:
        return 1 + self.width + sum(reading.size for reading in self.readings)

    def values(self, module: Module, name: str, dims: int) -> list[Polynomial]:
        """The entries in the last `dims` dimensions of a parameter's constrained value."""
        return self._added(getattr(module, name), dims, module, name)

    def exponentials_of(self, module: Module, name: str) -> list[Polynomial]:
        """Those of the entries in a parameter's last dimension."""
        start, values = self.count, self.values(module, name, 1)
        self.exponentials += range(start, self.count)
        return values

    def constants(self, tensor: Tensor, dims: int) -> list[Polynomial]:
        """As `values`, for numbers that may differ within a batch."""
        return self._added(tensor, dims, tensor, "")

    def read(self, reading: Reading) -> range:
        """The numbers of a further reading's entries."""
        start = self.reading_count
        self.readings.append(reading)
        return range(start, start + reading.size)

    def nearest(self, column: int, values: Tensor) -> range:
        """`read` for `Nearest`. A kernel and its jitter have the same levels, which the CPU then reads once."""
        array = self.place.kept(values)
        key = (column, array.tobytes() if self.place.is_cpu else len(self.readings))
        if key not in self._nearest:
            self._nearest[key] = self.read(Nearest(column, array))
        return self._nearest[key]

    def check_width(self, further: int = 0) -> None:
        if len(self.coordinates) + further > _WIDEST:
            raise IndescribableError

    def coordinate(self, feature: Feature) -> int:
        """The number of a further coordinate, which may depend on the hyperparameters."""
        self.has_moving_coordinates = True
        self.coordinates.append(feature)
        return len(self.coordinates) - 1

    def coordinate_of(self, column: int) -> int:
        """The number of the coordinate that is one of the points' columns. All terms share it."""
        if column not in self._of_columns:
            self._of_columns[column] = len(self.coordinates)
            self.coordinates.append({1 + column: ONE})
        return self._of_columns[column]

    def bend(self, column: int, reading: int, weight: Polynomial) -> None:
        """Add a multiple of a reading to a column's coordinate, in all terms."""
        self.has_moving_coordinates = True
        self.coordinates[self.coordinate_of(column)][reading] = weight

    def by_coordinate(self, columns: Columns, sizes: Sequence[Polynomial]) -> dict[int, Polynomial]:
        """A weight or a slope for each column's coordinate. One may stand for all."""
        if len(sizes) not in (1, len(columns)):
            raise IndescribableError
        total: dict[int, Polynomial] = {}
        for column, size in zip(columns, itertools.cycle(sizes)):
            if column is not None:
                total[self.coordinate_of(column)] = total.get(self.coordinate_of(column), ZERO) + size
        return total

    def center(self, columns: Columns, middle: Tensor) -> None:
        """Measure these columns' coordinates from `batch x 1 x k` values. All terms must ask for the same ones."""
        features = {i: self.coordinates[self.coordinate_of(c)] for i, c in enumerate(columns) if c is not None}
        if any(self.UNIT not in feature for feature in features.values()):
            old, new = self.constants(self.origin, 2), self.constants(middle, 2)
            for i, feature in features.items():
                feature[self.UNIT] = old[columns[i] or 0] + new[i] * -1

    def _added(self, tensor: Tensor, dims: int, owner: Module | Tensor, name: str) -> list[Polynomial]:
        start, size = self.count, math.prod(tensor.shape[tensor.dim() - dims :])
        self.sources.append(Source(start, size, dims, owner, name))
        return [Polynomial.of(Variable(position)) for position in range(start, start + size)]
