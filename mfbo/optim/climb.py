"""Local refinement of many starts at once, by BoTorch's batched L-BFGS-B."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from botorch.exceptions import OptimizationWarning
from botorch.exceptions.errors import OptimizationGradientError
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor

from mfbo.numerics.devices import on_device
from mfbo.numerics.random import on_cpu
from mfbo.optim.domain import Domain

Value = Callable[[Tensor], Tensor]
"""From `N x batch x 1 x d` runs to `N x batch` values."""

_UNIT = 0.03  # Of the box. L-BFGS-B's first step is the gradient itself, which in larger units overshoots.


class _Enough(Exception):
    pass


def climb(value: Value, starts: Tensor, domain: Domain, iterations: int, tolerance: float = 2e-6) -> Tensor:
    """Move `N x batch x d` starts uphill. Integers move freely at first, and are then rounded. Categories stay."""
    fixed = [i for i in range(starts.shape[-1]) if i not in domain.free or i in domain.categories]
    if len(fixed) == starts.shape[-1]:
        return starts
    moved = _climb(value, starts, domain, fixed, iterations, tolerance)
    if len(domain.integers) == len(domain.categories):
        return moved
    if len(domain.free) == len(domain.integers):
        return domain.rounded(moved)
    return _climb(value, domain.rounded(moved), domain, fixed + domain.integers, iterations, tolerance)


@on_cpu
def _climb(value: Value, starts: Tensor, domain: Domain, fixed: list[int], iterations: int, tolerance: float) -> Tensor:
    """Works on the CPU, as SciPy does, and in shares of the box, so that the inputs' units do not matter."""
    value, rows = on_device(value, starts.device), starts.reshape(-1, starts.shape[-1]).cpu()
    free = torch.tensor([i for i in range(rows.shape[-1]) if i not in fixed])
    (low, high), unit = domain.bounds.cpu()[:, free], _UNIT * domain.side.cpu()[free]
    best, heights, calls = rows.clone(), rows.new_full((len(rows),), -math.inf), itertools.count()

    def objective(U: Tensor) -> Tensor:
        # All starts wait for the slowest line search, so the rounds are limited, not only the iterations.
        if next(calls) > iterations:
            raise _Enough
        # The optimiser passes only the starts still moving, so each carries its row in a last column.
        index = U[:, 0, -1].detach().long()
        X = rows[index].index_copy(-1, free, torch.addcmul(low, U[:, 0, :-1], unit))
        if starts.dim() == 2:
            values = value(X.unsqueeze(-2))
        else:
            values = value(rows.index_copy(0, index, X).view(starts.shape).unsqueeze(-2)).flatten()[index]
        higher = values > heights[index]
        best[index[higher]], heights[index[higher]] = X.detach()[higher], values.detach()[higher]
        return values

    labels = torch.arange(len(rows), dtype=rows.dtype, device=rows.device)
    upper = torch.cat([(high - low) / unit, labels[-1:]])
    first = torch.cat([(rows[:, free] - low) / unit, labels.unsqueeze(-1)], dim=-1).clamp_min(0).minimum(upper)
    options = {"factr": tolerance / 2.2e-16, "pgtol": 0.0, "max_optimization_problem_aggregation_size": len(rows)}
    with _without_line_search_warnings(), contextlib.suppress(_Enough, OptimizationGradientError):
        gen_candidates_scipy(
            first.unsqueeze(-2),
            cast(Any, objective),
            0 * upper,
            upper,
            options=options,
            fixed_features={len(free): labels},
        )
    best[:, free] = best[:, free].clamp(low, high)
    return best.view(starts.shape).to(starts.device)


@contextlib.contextmanager
def _without_line_search_warnings() -> Iterator[None]:
    """A line search that ends early is no fault here. BoTorch overrides filters, so they are recorded."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        # Where BoTorch falls back on `scipy.optimize.minimize`, that names two options differently.
        if not issubclass(warning.category, OptimizationWarning) and "Unknown solver options" not in str(
            warning.message
        ):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
