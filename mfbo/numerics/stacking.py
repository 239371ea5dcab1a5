"""The arithmetic of stacking designs: convergence rates and sample sizes (Sung et al. 2024)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

_FASTEST = 12.0


def convergence_rate(steps: Sequence[float], ratio: float) -> float:
    """The alpha for which errors `c h^alpha` at three steps, coarsest first, have differences in this ratio."""

    def excess(alpha: float) -> float:
        first, second, third = ((h / steps[0]) ** alpha for h in steps)
        return math.log((first - second) / (second - third)) - math.log(ratio)

    if ratio <= 0 or excess(1e-3) >= 0:
        return 0.0
    return _FASTEST if excess(_FASTEST) <= 0 else float(brentq(excess, 1e-3, _FASTEST))


def error_beyond(coarser: float, finer: float, alpha: float) -> float:
    """The finer level's error, as a multiple of its difference from the coarser: `1 / (T^alpha - 1)`."""
    return 0.0 if finer == 0 else math.inf if alpha <= 0 else 1 / ((coarser / finer) ** alpha - 1)


def allocate(
    bounds: np.ndarray, costs: np.ndarray, too_small: Callable[[np.ndarray], bool]
) -> tuple[np.ndarray, np.ndarray]:
    """Nested sample sizes that minimise `sum_l bounds[l, n_l] + price * costs[l] * n_l`.

    This is the slides' Lagrange problem, with each level's own power function in place of its
    asymptotic rate. `bounds` is infinite at sizes that are not allowed.

    Returns:
        The sizes on either side of the price at which they stop being `too_small`, smaller first.
    """
    finite = bounds[np.isfinite(bounds)]
    low, high = math.log(1e-14 * (finite.max() + 1e-300) / costs.max()), math.log((finite.max() + 1e-300) / costs.min())
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if too_small(_cheapest(bounds, math.exp(middle) * costs)) else (middle, high)
    return _cheapest(bounds, math.exp(high) * costs), _cheapest(bounds, math.exp(low) * costs)


def _cheapest(bounds: np.ndarray, prices: np.ndarray) -> np.ndarray:
    totals = bounds + prices[:, None] * np.arange(bounds.shape[1])
    for level in range(len(totals) - 2, -1, -1):
        totals[level] += np.minimum.accumulate(totals[level + 1])
    sizes = [int(totals[0].argmin())]
    for row in totals[1:]:
        sizes.append(int(row[: sizes[-1] + 1].argmin()))
    return np.array(sizes)
