"""Local refinement of many starts at once, by BoTorch's L-BFGS-B."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.generation.gen import gen_candidates_scipy
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.climbing import Slopes
from mfbo.core.bridge import Sloped, pointwise
from mfbo.numerics.devices import on_device
from mfbo.numerics.random import on_cpu
from mfbo.optim.domain import Domain

Value = Callable[[Tensor], Tensor]
"""From `N x batch x 1 x d` runs to `N x batch` values."""

ByHand = Callable[[Tensor], Slopes | None]

_UNIT = 0.03  # Of the box. L-BFGS-B's first step has a length of one, which in larger units overshoots.
_LINE_SEARCH = 6  # Evaluations. SciPy counts them against the limit only once a line search has ended.


class _SumOverStarts(AcquisitionFunction):
    """The sum of all starts' values, as a function of one q-batch that holds their free columns.

    A start may lose height while the sum rises, so each one's best place is kept.

    Attributes:
        best: `N x batch x d`.
    """

    def __init__(
        self, slopes: Callable[[Tensor], Slopes], starts: Tensor, free: Tensor, low: Tensor, unit: Tensor
    ) -> None:
        super().__init__(cast(Model, None))
        self._slopes, self._free, self._low, self._unit = slopes, free.numpy(), low.numpy(), unit.numpy()
        self._first: np.ndarray | None = None
        self._heights = np.full(starts.shape[:-1], -math.inf)
        self._best = starts.numpy().copy()

    @property
    def best(self) -> Tensor:
        return torch.from_numpy(self._best)

    def forward(self, X: Tensor) -> Tensor:
        # BoTorch asks once more for the last value, which has no use here.
        return pointwise(self._at, X).view(1) if X.requires_grad else X.new_zeros(1)

    def _at(self, X: np.ndarray) -> Sloped:
        points = self._best.copy()
        points[..., self._free] = self._low + X.reshape(*points.shape[:-1], -1) * self._unit
        with torch.enable_grad():
            values, slopes = self._slopes(torch.from_numpy(points[..., None, :]).requires_grad_())
        is_higher = values > self._heights
        self._best[is_higher], self._heights[is_higher] = points[is_higher], values[is_higher]
        self._first = values if self._first is None else self._first
        # A start whose value or gradient is undefined stays where it is, and the others go on.
        gains, gradient = values - self._first, slopes[..., 0, self._free] * self._unit
        counts = np.isfinite(gains)
        gradient = np.where(np.isfinite(gradient) & counts[..., None], gradient, 0.0)
        return gains[counts].sum().reshape(1, 1, 1), lambda: [gradient.reshape(X.shape)]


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

    All starts are one problem. That needs none of SciPy's internals, so every version of it takes the same path.
    """
    free = torch.tensor([i for i in range(starts.shape[-1]) if i not in fixed])
    (low, high), unit = domain.bounds.cpu()[:, free], _UNIT * domain.side.cpu()[free]
    total = _SumOverStarts(slopes, starts.cpu(), free, low, unit)
    upper = (high - low) / unit
    first = ((total.best[..., free] - low) / unit).clamp_min(0).minimum(upper).view(1, -1, len(free))
    options = {"maxfun": evaluations, "maxls": _LINE_SEARCH, "ftol": tolerance, "gtol": 0.0}
    with _without_line_search_warnings(), torch.enable_grad():
        gen_candidates_scipy(first, total, 0 * upper, upper, options=options, use_parallel_mode=False)
    return total.best.index_copy(-1, free, total.best[..., free].clamp(low, high)).to(starts.device)


@contextlib.contextmanager
def _without_line_search_warnings() -> Iterator[None]:
    """A line search that ends early is no fault here. BoTorch overrides filters, so warnings are recorded."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        if not issubclass(warning.category, OptimizationWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
