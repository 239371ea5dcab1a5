"""Polynomials in the hyperparameters, with any real powers. A kernel's arrays are made of these, so one rule gives
all their derivatives."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from mfbo.core.place import Place
from mfbo.numerics.arrays import Array, times

Item = TypeVar("Item")


class Variable(NamedTuple):
    """`offset + slope * values[position]`."""

    position: int
    slope: float = 1.0
    offset: float = 0.0


Factors = tuple[tuple[Variable, float], ...]
"""Variables with their powers."""


class Polynomial:
    """A sum of monomials, each a coefficient and its factors."""

    __slots__ = ("monomials",)

    def __init__(self, *monomials: tuple[float, Factors]) -> None:
        self.monomials = monomials

    @classmethod
    def of(cls, variable: Variable) -> Self:
        return cls((1.0, ((variable, 1.0),)))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial(*self.monomials, *other.monomials)

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        others = other.monomials if isinstance(other, Polynomial) else ((float(other), ()),)
        return Polynomial(*[(c * d, own + more) for c, own in self.monomials for d, more in others if d])

    def __pow__(self, exponent: float) -> "Polynomial":
        """Of a single monomial."""
        ((coefficient, factors),) = self.monomials
        return Polynomial((coefficient**exponent, tuple((variable, power * exponent) for variable, power in factors)))

    def shifted(self, slope: float, offset: float) -> "Polynomial":
        """`offset + slope * self` as one factor, which can be raised to a power. It must be a plain variable."""
        ((_, ((variable, _),)),) = self.monomials
        return Polynomial.of(Variable(variable.position, slope, offset))


ZERO, ONE = Polynomial(), Polynomial((1.0, ()))

_Entries = tuple[tuple[int, tuple[tuple[float, Factors], ...]], ...]


class Listed(NamedTuple):
    """A vector of polynomials as tables of numbers, for C.

    Attributes:
        is_exponential: For each value, whether it enters as its exponential.
        variables: A `Variable` in each row.
        factors, powers: `depth x monomials`, each monomial's variables and their powers.
        sums: In each row a position in the vector, a monomial that is added there, and its coefficient.
    """

    is_exponential: np.ndarray
    variables: np.ndarray
    factors: np.ndarray
    powers: np.ndarray
    sums: np.ndarray


class Polynomials:
    """A vector of polynomials, most of them zero, as a function of `... x count` values."""

    def __init__(self, entries: _Entries, size: int, count: int, place: Place) -> None:
        monomials = _numbered([(), *(factors for _, own in entries for _, factors in own)])
        variables = _numbered([Variable(0, 0.0, 1.0), *(variable for own in monomials for variable, _ in own)])
        slopes = np.zeros((count, len(variables)))
        for variable, column in variables.items():
            slopes[variable.position, column] = variable.slope
        factors = np.zeros((max(1, *map(len, monomials)), len(monomials)), dtype=np.int64)
        powers, degrees = np.zeros(factors.shape), np.zeros((len(monomials), len(variables)))
        for monomial, row in monomials.items():
            for i, (variable, power) in enumerate(monomial):
                factors[i, row], powers[i, row] = variables[variable], power
                degrees[row, variables[variable]] += power
        # The first sum is zero, and stands wherever there is no entry.
        sums, spread = np.zeros((len(monomials), 1 + len(entries))), np.zeros(size, dtype=np.int64)
        for column, (position, own) in enumerate(entries, 1):
            spread[position] = column
            for coefficient, monomial in own:
                sums[monomials[monomial], column] += coefficient
        terms = [(at, monomials[monomial], coefficient) for at, own in entries for coefficient, monomial in own]
        self.listed = Listed(
            *(np.array(table, float) for table in (np.zeros(count), [*variables], factors, powers, terms))
        )
        offsets, positions = np.array([v.offset for v in variables]), np.array([0, *(at for at, _ in entries)])
        self._slopes, self._offsets, self._factors, self._powers = map(place.sent, (slopes, offsets, factors, powers))
        self._degrees, self._sums, self._spread, self._positions = map(place.sent, (degrees, sums, spread, positions))

    def at(self, values: Array) -> tuple[Array, tuple[Array, Array]]:
        """The vector, and what `pull` needs."""
        variables = values @ self._slopes + self._offsets
        monomials = (variables[..., self._factors] ** self._powers).prod(-2)
        return times(monomials, self._sums)[..., self._spread], (variables, monomials)

    def pull(self, kept: tuple[Array, Array], by_vector: Array) -> Array:
        """From a gradient in the vector to one in the values. It is lost for a value of exactly zero."""
        variables, monomials = kept
        by_logarithms = times(times(by_vector[..., self._positions], self._sums.T) * monomials, self._degrees)
        return times(by_logarithms / (variables + (variables == 0)), self._slopes.T)


def vector_of(entries: dict[int, Polynomial], size: int, count: int, place: Place) -> Polynomials:
    """The vector with these entries, by position. Models of one form share it."""
    return _shared(tuple((position, own.monomials) for position, own in entries.items()), size, count, place)


_shared = functools.lru_cache(maxsize=64)(Polynomials)


def _numbered(items: Sequence[Item]) -> dict[Item, int]:
    return {item: number for number, item in enumerate(dict.fromkeys(items))}
