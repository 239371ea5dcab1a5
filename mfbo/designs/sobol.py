"""Nested Sobol designs."""

from collections.abc import Sequence

from torch import Tensor

from mfbo.designs.sizes import checked_sizes
from mfbo.numerics.random import Seed, sobol


def nested_sobol(sizes: Sequence[int], d: int, seed: Seed = None) -> list[Tensor]:
    """Prefixes of one scrambled Sobol sequence, largest first, each `size x d`."""
    counts = checked_sizes(sizes, d, largest=2**24)
    points = sobol(counts[0], d, seed)
    return [points[:n].clone() for n in counts]
