"""A design among given points."""

import numpy as np
from scipy.spatial.distance import cdist


def representatives(points: np.ndarray, count: int) -> list[int]:
    """Up to `count` rows that stand for all, and so do any first ones of them.

    Each lowers the energy distance to the whole set as far as it can (Mak and Joseph 2018, *Support points*).
    """
    attraction = np.concatenate(
        [cdist(block, points[:2048]).mean(axis=1) for block in np.array_split(points, len(points) // 512 + 1)]
    )
    repulsion = np.zeros(len(points))
    chosen: list[int] = []
    for made in range(min(count, len(points))):
        chosen.append(int(np.argmin(attraction - repulsion / (made + 1))))
        repulsion += cdist(points, points[chosen[-1], None])[:, 0]
        attraction[chosen[-1]] = np.inf
    return chosen
