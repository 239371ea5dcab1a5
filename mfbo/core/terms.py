"""A sum of terms as arrays, and the five routines that everything in the core is made of.

Between points a and b, with coordinates x, loadings u, places y and jitter loadings w, the covariance is

    sum over terms of  f(a, b) (variance (c(r) + roughness m(4 r)) + sum_k slope_k x_ak x_bk)  +  [a is b] w_a . w_b

where `r^2 = sum_k weight_k (x_ak - x_bk)^2`, m is the Matérn 3/2 correlation, and c is `blend` times a half-integer
Matérn correlation plus `1 - blend` times the Gaussian. For most terms f is `u_a u_b`. For a convergent one it is
`(1 - brownian) u_a u_b exp(-(y_a - y_b)^2 / 2) + brownian min(u_a, u_b)^2`.

A term's *sizes* are its weights, its slopes, and then its variance, roughness, blend and brownian: `... x terms x
(2 width + 4)`. A point's *features* are x, u, y, w, and last a key that is equal for equal points, so n points are
`... x n x features`. Leading dimensions broadcast. A loading of exactly zero may get no gradient, since its term is
skipped there.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

from mfbo.numerics.arrays import Array

SCALARS = 4
HIGHEST_DEGREE = 20


class Shape(NamedTuple):
    """What is the same for all values of the hyperparameters.

    Attributes:
        width: The number of coordinates.
        convergent: How many of the terms are convergent. They come last.
        white: The number of jitter loadings.
        degree: The Matérn smoothness, less a half.
    """

    width: int
    terms: int
    convergent: int
    white: int
    degree: int
    is_blended: bool
    is_rough: bool

    @property
    def features(self) -> int:
        return self.width + self.terms + self.convergent + self.white + 1


class Part(IntEnum):
    """Which pairs of a row and a column are meant.

    For `UPPER` the rows are the columns. It is sure to fill only the upper triangle, and takes symmetric weights.
    `DIAGONAL` pairs each row with the column of its own number, and gives the result as one row.
    """

    WHOLE = 0
    UPPER = 1
    DIAGONAL = 2


class Wanted(NamedTuple):
    """Which gradients to take. Those in the points' coordinates may be left at zero unless they are asked for."""

    sizes: bool = False
    rows: bool = False
    columns: bool = False
    coordinates: bool = True


class Gradients(NamedTuple):
    """Each has the whole batch shape. For `UPPER`, `columns` has the sum of both."""

    sizes: Array
    rows: Array
    columns: Array


class Routines(Protocol):
    """A factor is upper triangular, and its matrix is `U' U`."""

    def covariances(self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part = Part.WHOLE) -> Array:
        """Between two sets of features, `... x rows x columns`."""

    def gradients(
        self, shape: Shape, sizes: Array, rows: Array, columns: Array, part: Part, weights: Array, wanted: Wanted
    ) -> Gradients:
        """The gradients of the weighted sum of those covariances. One that is not wanted is empty."""

    def factor(self, matrix: Array, noise: Array, patient: bool = True) -> tuple[Array, Array]:
        """The factor and the nugget of `cholesky_with_nugget`, from an upper triangle."""

    def solve(self, factor: Array, sides: Array, is_back: bool = False) -> Array:
        """`inverse(U') @ sides`, or with `is_back`, `inverse(U) @ sides`."""

    def inverse(self, factor: Array) -> Array:
        """`inverse(U' U)`."""
