"""The sizes of a nested design."""

from collections.abc import Sequence

from mfbo.checks import whole


def checked_sizes(sizes: Sequence[int], d: int, largest: int) -> list[int]:
    """Return the sizes, largest first, or raise an error that names the one at fault."""
    whole(d, "d", 1)
    counts = sorted((whole(n, "A design's size", 0) for n in sizes), reverse=True)
    if not counts:
        raise ValueError("sizes is empty.")
    if counts[0] > largest:
        raise ValueError(f"This design is limited to {largest:,} points; got {counts[0]:,}.")
    return counts
