"""From the vector that a fit moves to the values that a description takes."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from mfbo.core.place import Place
from mfbo.numerics.arrays import Array, times, transposed

_NEARLY_ZERO = 1e-100  # In place of a value of zero, whose gradient would be lost.


class Link(IntEnum):
    IDENTITY = 0
    EXPONENTIAL = 1
    LOGISTIC = 2


@dataclass
class FreeValues:
    """The P free values are `offsets + scales * link(mean + root @ theta)`.

    Attributes:
        root: `batch x P x P`, lower triangular.
        links: P numbers of `Link`.
        sources: For each of all the values, the free one that it is, or -1.
        present: `batch x count`, all the values as they are now.
    """

    mean: Array
    root: Array
    offsets: Array
    scales: Array
    links: np.ndarray
    sources: np.ndarray
    present: Array
    place: Place

    def at(self, theta: Array) -> tuple[Array, Array]:
        """All the values, and the slopes that `pull` needs."""
        xp, free = self.place.xp, self.mean + times(theta, transposed(self.root))
        places, fixed, is_plain, is_logistic = self._sent
        # With 1 or 0 in front, this is the logistic function or the exponential.
        linked = 1 / (is_logistic + xp.exp(-free))
        slopes = xp.where(is_plain, 1.0, linked * (1 - is_logistic * linked))
        own = self.offsets + self.scales * xp.where(is_plain, free, linked)
        return fixed + xp.where(own == 0, _NEARLY_ZERO, own) @ places, slopes * self.scales

    def pull(self, slopes: Array, by_values: Array) -> Array:
        """From a gradient in the values to that in theta."""
        return times(times(by_values, self._sent[0].T) * slopes, self.root)

    @cached_property
    def _sent(self) -> tuple[Array, Array, Array, Array]:
        """`P x count` ones for the free values' places, the fixed values, and two masks of the links."""
        sent, places = self.place.sent, np.arange(len(self.links))[:, None] == self.sources
        fixed = self.place.xp.where(sent(self.sources < 0), self.present, 0.0)
        return sent(1.0 * places), fixed, sent(self.links == Link.IDENTITY), sent(1.0 * (self.links == Link.LOGISTIC))
