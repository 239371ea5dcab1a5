"""From the vector that a fit moves to the values that a description takes."""

from enum import IntEnum

import numpy as np

from mfbo.core.place import Place
from mfbo.numerics.arrays import Array, times, transposed

_NEARLY_ZERO = 1e-100  # In place of a value of zero, whose gradient would be lost.


class Link(IntEnum):
    IDENTITY = 0
    EXPONENTIAL = 1
    LOGISTIC = 2


class FreeValues:
    """The P free values are `offsets + scales * link(mean + root @ theta)`.

    Args:
        root: `batch x P x P`.
        links: P numbers of `Link`.
        places: `P x count`, with a one for each place of a free value among all the values.
        present: `batch x count`, all the values as they are now.
    """

    def __init__(
        self,
        mean: Array,
        root: Array,
        offsets: Array,
        scales: Array,
        links: np.ndarray,
        places: np.ndarray,
        present: Array,
        place: Place,
    ) -> None:
        self._mean, self._root, self._offsets, self._scales, self._xp = mean, root, offsets, scales, place.xp
        self._places, self._fixed = place.sent(places), place.xp.where(place.sent(places.sum(axis=0) > 0), 0.0, present)
        self._is_plain = place.sent(links == Link.IDENTITY)
        self._is_logistic = place.sent((links == Link.LOGISTIC).astype(float))

    def at(self, theta: Array) -> tuple[Array, Array]:
        """All the values, and the slopes that `pull` needs."""
        xp, free = self._xp, self._mean + times(theta, transposed(self._root))
        # With 1 or 0 in front, this is the logistic function or the exponential.
        linked = 1 / (self._is_logistic + xp.exp(-free))
        slopes = xp.where(self._is_plain, 1.0, linked * (1 - self._is_logistic * linked))
        own = self._offsets + self._scales * xp.where(self._is_plain, free, linked)
        return self._fixed + xp.where(own == 0, _NEARLY_ZERO, own) @ self._places, slopes * self._scales

    def pull(self, slopes: Array, by_values: Array) -> Array:
        """From a gradient in the values to that in theta."""
        return times(times(by_values, self._places.T) * slopes, self._root)
