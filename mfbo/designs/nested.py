"""Space-filling designs, plain and nested: maximin Latin hypercubes and Sobol sets."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from mfbo.checks import whole
from mfbo.numerics.random import Seed, as_integer, sobol

_TRIES = 24


def checked_sizes(sizes: Sequence[int], d: int, largest: int) -> list[int]:
    """Return the sizes, largest first, or raise an error that names the one at fault."""
    whole(d, "d", 1)
    counts = sorted((whole(n, "A design's size", 0) for n in sizes), reverse=True)
    if not counts:
        raise ValueError("sizes is empty.")
    if counts[0] > largest:
        raise ValueError(f"This design is limited to {largest:,} points; got {counts[0]:,}.")
    return counts


def maximin_lhs(n: int, d: int, seed: Seed = None) -> Tensor:
    """Draw a Latin hypercube whose closest points are far apart.

    Args:
        n: The number of points, up to 5,000.
        d: The number of inputs.
        seed: The seed of the design. With `None`, each call gives a different design.

    Returns:
        `n x d` points in the unit cube, in float64.

    Examples:
        >>> X = mfbo.designs.maximin_lhs(5, 2, seed=0)
        >>> sorted((5 * X[:, 0]).long().tolist())  # one point in each fifth
        [0, 1, 2, 3, 4]
    """
    return nested_lhs([n], d, seed)[0]


def nested_lhs(sizes: Sequence[int], d: int, seed: Seed = None) -> list[Tensor]:
    """Draw nested maximin Latin hypercubes, one for each level of fidelity.

    The smallest design is built first. Each larger one keeps the earlier points where they are, puts its new points in
    the strata that are still empty, and spreads them out. When each size divides the next larger one, this is the
    design of Qian (2009), and every design is a Latin hypercube. Otherwise two earlier points can share a stratum, and
    a few strata stay empty.

    Args:
        sizes: The number of points in each design, up to 5,000.
        d: The number of inputs.
        seed: The seed of the design. With `None`, each call gives a different design.

    Returns:
        The designs, largest first. Each is `size x d` in the unit cube, and is the first rows of the one before it.

    Examples:
        >>> cheap, expensive = mfbo.designs.nested_lhs([8, 4], d=2, seed=0)
        >>> cheap.shape, torch.equal(expensive, cheap[:4])
        (torch.Size([8, 2]), True)
    """
    counts = checked_sizes(sizes, d, largest=5000)
    rng = np.random.default_rng(as_integer(seed))
    points = np.empty((0, d))
    for n in reversed(counts):
        if n > len(points):
            points = _spread(_extend(points, n, rng), len(points), rng)
    return [torch.tensor(points[:n]) for n in counts]


def _extend(points: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    extra = n - len(points)
    empty = [np.setdiff1d(np.arange(n), (column * n).astype(int)) for column in points.T]
    strata = np.column_stack([rng.permutation(e)[:extra] for e in empty])
    # Away from the strata's edges, so that neighbours in one input cannot touch.
    return np.vstack([points, (strata + rng.uniform(0.2, 0.8, strata.shape)) / n])


def _spread(points: np.ndarray, fixed: int, rng: np.random.Generator) -> np.ndarray:
    """Swap coordinates between crowded movable points and others while that improves the spread."""
    n, d = points.shape
    if d == 1 or n - fixed < 2:
        return points
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    energy = _energy(squared)
    crowding = energy.sum(axis=1)
    tries = np.arange(_TRIES)
    for _ in range(min(15 * (n - fixed), 1500)):
        i = fixed + int(np.argmax(np.log(np.maximum(crowding[fixed:], 1e-300)) / 2 + rng.gumbel(size=n - fixed)))
        j, k = rng.integers(fixed, n, _TRIES), rng.integers(d, size=_TRIES)
        change = (points[j, k, None] - points.T[k]) ** 2 - (points[i, k, None] - points.T[k]) ** 2
        change[:, i] = change[tries, j] = 0
        new_i, new_j = squared[i] + change, squared[j] - change
        energy_i, energy_j = _energy(new_i), _energy(new_j)
        new_energy, old_energy = energy_i + energy_j, energy[i] + energy[j]
        gain = (old_energy - new_energy).sum(axis=1)
        best = int(np.argmax(gain))
        if gain[best] > 0:
            other, column = j[best], k[best]
            points[[i, other], column] = points[[other, i], column]
            for table, first, second in ((squared, new_i, new_j), (energy, energy_i, energy_j)):
                table[i], table[other] = first[best], second[best]
                table[:, i], table[:, other] = first[best], second[best]
            crowding += new_energy[best] - old_energy[best]
            crowding[[i, other]] = energy[[i, other]].sum(axis=1)
    return points


def _energy(squared: np.ndarray) -> np.ndarray:
    """`distance^-16`. Its sum is a smooth stand-in for the least distance."""
    energy = 1 / squared
    for _ in range(3):
        energy *= energy
    return energy


def nested_sobol(sizes: Sequence[int], d: int, seed: Seed = None) -> list[Tensor]:
    """Draw nested designs that are the first points of one scrambled Sobol sequence.

    Args:
        sizes: The number of points in each design.
        d: The number of inputs.
        seed: The seed of the design. With `None`, each call gives a different design.

    Returns:
        The designs, largest first. Each is `size x d` in the unit cube.

    Examples:
        >>> cheap, expensive = mfbo.designs.nested_sobol([16, 4], d=3, seed=0)
        >>> cheap.shape, torch.equal(expensive, cheap[:4])
        (torch.Size([16, 3]), True)
    """
    counts = checked_sizes(sizes, d, largest=2**24)
    points = sobol(counts[0], d, seed)
    return [points[:n].clone() for n in counts]
