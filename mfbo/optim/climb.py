"""Local refinement of many starts at once, by BoTorch's L-BFGS-B."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from botorch.generation import gen
from scipy.optimize import minimize
from torch import Tensor

from mfbo.acquisition.climbing import Slopes
from mfbo.numerics.arrays import Array
from mfbo.numerics.devices import on_device
from mfbo.numerics.random import on_cpu
from mfbo.numerics.threads import array_work
from mfbo.optim.concert import in_concert
from mfbo.optim.domain import Domain

Problems = Callable[[np.ndarray, list[int]], tuple[np.ndarray, np.ndarray]]
"""From the vectors of the problems at some positions, and those positions, to their values and gradients."""

_LINE_SEARCH = 6  # Evaluations. SciPy counts them against the limit only once a line search has ended.

Value = Callable[[Tensor], Tensor]
"""From `N x batch x 1 x d` runs to `N x batch` values."""

ByHand = Callable[[Tensor], Slopes | None]

_UNIT = 0.03  # Of the box. L-BFGS-B's first step has a length of one, which in larger units overshoots.
_GRID = 2.0**28  # Places along a side. Rounding errors then seldom change a run, whatever batch it is chosen in.


def minimize_each(
    problems: Problems, first: np.ndarray, upper: np.ndarray, evaluations: int, tolerance: float
) -> np.ndarray:
    """Where each search ends, from `problems x k` vectors and between zero and k upper bounds.

    BoTorch has a batched routine for the versions of SciPy that it knows. SciPy's own takes the same steps.
    """
    bounds, ends, count = [(0.0, end) for end in upper.tolist()], first.copy(), 0

    def counted(vectors: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        nonlocal count
        count += 1
        return problems(vectors, batch_indices)

    def stop_when_spent(_: object) -> None:
        if count > evaluations:
            raise StopIteration

    def alone(row: int, function: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> None:
        ends[row] = minimize(
            function,
            first[row],
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options={"maxls": _LINE_SEARCH, "ftol": tolerance, "maxfun": evaluations, "gtol": 0.0},
        ).x

    def together(asked: Mapping[int, np.ndarray]) -> list[tuple[float, np.ndarray]]:
        return list(zip(*problems(np.stack(list(asked.values())), list(asked)), strict=True))

    with array_work():  # On L-BFGS-B's tiny matrices, threads only cost time.
        if gen.get_reasons_against_fast_path("L-BFGS-B", with_grad=True, minimize_options={}, timeout_sec=None):
            in_concert([functools.partial(alone, row) for row in range(len(first))], together)
            return ends
        options = {"maxls": _LINE_SEARCH, "ftol": tolerance, "pgtol": 0.0, "factr": None, "pass_batch_indices": True}
        return gen.fmin_l_bfgs_b_batched(counted, first, bounds, callback=stop_when_spent, **options)[0]


class _SumOverStarts:
    """For each model, minus the sum of its starts' gains, as a function of one vector that holds their free columns.

    A start may lose height while the sum rises, so each one's best place is kept.

    Attributes:
        best: `models x N x d`.
    """

    def __init__(
        self, slopes: Callable[[Tensor], Slopes], starts: Array, free: list[int], low: Array, unit: Array
    ) -> None:
        self._slopes, self._free, self._low, self._unit = slopes, free, low, unit
        self._shape = (*starts.shape[:-1], 1, starts.shape[-1])
        self._first: Array | None = None
        self.best = self._by_model(starts).copy()
        self._heights = np.full(self.best.shape[:-1], -math.inf)

    def __call__(self, vectors: Array, models: list[int]) -> tuple[Array, Array]:
        """For the models at these positions, whose searches go on."""
        points, rows = self.best.copy(), slice(None) if len(vectors) == len(self.best) else models
        moved = points[rows]
        moved[..., self._free] = self._low + vectors.reshape(*moved.shape[:-1], -1) * self._unit
        points[rows] = moved
        with torch.enable_grad():
            found = self._slopes(torch.from_numpy(points.swapaxes(0, 1).reshape(self._shape)).requires_grad_())
            values = found.values.reshape(len(found.values), -1).T
            self._first = values if self._first is None else self._first
            gains = (values - self._first)[rows]
            gradient = self._by_model(found.gradient)[rows][..., self._free] * self._unit
        is_higher = values > self._heights
        self.best[is_higher], self._heights[is_higher] = points[is_higher], values[is_higher]
        # A start whose value or gradient is undefined stays where it is, and the others go on.
        counts = np.isfinite(gains)
        gradient = np.where(np.isfinite(gradient) & counts[..., None], -gradient, 0.0)
        return -np.where(counts, gains, 0.0).cumsum(-1)[:, -1], gradient.reshape(len(vectors), -1)

    @staticmethod
    def _by_model(rows: Array) -> Array:
        return rows.reshape(len(rows), -1, rows.shape[-1]).swapaxes(0, 1)


def climb(
    value: Value,
    starts: Tensor,
    domain: Domain,
    evaluations: int,
    tolerance: float = 2e-6,
    by_hand: ByHand = lambda X: None,
) -> Tensor:
    """Move `N x batch x d` starts uphill. Integers move freely at first, and are then rounded. Categories stay.

    Args:
        tolerance: The climb ends once a step raises the sum of the values by less than this.
        by_hand: The value with its gradient, or `None` where autograd must find that.
    """
    from_the_cpu = on_device(value, starts.device)

    def slopes(X: Tensor) -> Slopes:
        if starts.is_cpu and (found := by_hand(X)) is not None:
            return found
        heights = from_the_cpu(X)
        return Slopes(heights.numpy(force=True), torch.autograd.grad(heights, X, torch.ones_like(heights))[0].numpy())

    fixed = [i for i in range(starts.shape[-1]) if i not in domain.free or i in domain.categories]
    if len(fixed) == starts.shape[-1]:
        return starts
    moved = _climb(slopes, starts, domain, fixed, evaluations, tolerance)
    if len(domain.integers) == len(domain.categories):
        return moved
    if len(domain.free) == len(domain.integers):
        return domain.rounded(moved)
    return _climb(slopes, domain.rounded(moved), domain, fixed + domain.integers, evaluations, tolerance)


@on_cpu
def _climb(
    slopes: Callable[[Tensor], Slopes],
    starts: Tensor,
    domain: Domain,
    fixed: list[int],
    evaluations: int,
    tolerance: float,
) -> Tensor:
    """Works on the CPU, as SciPy does, and in shares of the box, so that the inputs' units do not matter.

    A model's starts are one problem, and each evaluation takes all the models' problems.
    """
    free, points = [i for i in range(starts.shape[-1]) if i not in fixed], starts.numpy(force=True)
    (low, high), side = domain.bounds.numpy(force=True)[:, free], domain.side.numpy(force=True)[free]
    total, upper = _SumOverStarts(slopes, points, free, low, _UNIT * side), (high - low) / (_UNIT * side)
    first = ((total.best[..., free] - low) / (_UNIT * side)).clip(0, upper)
    minimize_each(total, first.reshape(len(first), -1), np.tile(upper, len(starts)), evaluations, tolerance)
    shares = ((total.best[..., free] - low) / side * _GRID).round() / _GRID
    total.best[..., free] = np.where(shares >= 1, high, low + side * shares).clip(low, high)
    return torch.from_numpy(total.best.swapaxes(0, 1).reshape(points.shape)).to(starts.device)
