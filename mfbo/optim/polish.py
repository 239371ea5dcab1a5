"""Points moved to a local optimum under constraints, by SciPy's SLSQP."""

import functools
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from mfbo.optim.climb import minimize_each
from mfbo.optim.concert import in_concert
from mfbo.optim.domain import Domain
from mfbo.space.region import pulled_back

_STEP = 1e-6  # Of the box, for finite differences.
_TOLERANCE, _PRECISE = 1e-10, 1e-14
_INSIDE = 1e-9  # SLSQP ends on either side of a limit, so it aims this far inside.

_Linear = tuple[np.ndarray, np.ndarray]
"""The function's columns at a point, and their gradients."""


@torch.no_grad()
def polish(
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    domain: Domain,
    iterations: int = 30,
    box: Tensor | None = None,
    wanted: Tensor | None = None,
    is_free: bool = False,
    is_precise: bool = False,
) -> Tensor:
    """Maximise the first column of a function while the others stay at or above zero. Integers are held.

    If the domain has a region, the point stays in it. Each point of a batch has a search of its own.

    Args:
        function: From `batch x n x d` points to `batch x n x (1 + limits)` values of the order of one.
        start: `batch x d`.
        box: `batch x 2 x d`, in place of the domain's bounds.
        wanted: Which points of the batch to move. The default is all.
        is_free: There is no limit and no region. L-BFGS-B then serves, whose steps cost a batch far less.
        is_precise: The function is known to many digits, even within a tiny box. The search goes on to those digits.
    """
    free = [i for i in domain.free if i not in domain.integers and domain.bounds[0, i] < domain.bounds[1, i]]
    if not free:
        return start
    region, origins = domain.region, start.reshape(-1, start.shape[-1]).numpy(force=True)
    corners = (domain.bounds if box is None else box).expand(*start.shape[:-1], -1, -1)[..., free]
    low, high = corners.reshape(-1, 2, len(free)).numpy(force=True).swapaxes(0, 1)
    units = (origins[:, free] - low) / np.where(high > low, high - low, 1.0)
    # A step that shrank with the box would be lost in the function's rounding.
    share = float(((high - low) / domain.side[free].numpy(force=True)).max())
    step, tolerance = (_STEP / max(share, 10 * _STEP), _PRECISE) if is_precise else (_STEP, _TOLERANCE)
    steps = step * np.concatenate([np.zeros((1, len(free))), np.eye(len(free)), -np.eye(len(free))])
    rows = np.arange(len(origins)) if wanted is None else np.flatnonzero(wanted.numpy(force=True))
    first = units[rows]

    def points(offsets: np.ndarray) -> Tensor:
        X = origins[:, None].repeat(len(offsets), axis=1)
        X[..., free] = low[:, None] + (high - low)[:, None] * (units[:, None] + offsets)
        return torch.from_numpy(X.reshape(*start.shape[:-1], *X.shape[1:])).to(start.device)

    def linearised(vectors: np.ndarray, searches: list[int]) -> _Linear:
        units[rows[searches]] = vectors
        X = points(steps)
        values = function(X)
        if region is not None:
            slacks = torch.stack([region.slacks(own) for own in X.reshape(len(origins), len(steps), -1)])
            values = torch.cat([values, slacks.reshape(*values.shape[:-1], -1)], dim=-1)
        tables = values.numpy(force=True).reshape(len(origins), len(steps), -1)[rows[searches]]
        return tables[:, 0], (tables[:, 1 : 1 + len(free)] - tables[:, 1 + len(free) :]).swapaxes(1, 2) / (2 * step)

    def depths(vectors: np.ndarray, searches: list[int]) -> _Linear:
        values, slopes = linearised(vectors, searches)
        return -values[:, 0], -slopes[:, 0]

    if is_free:
        ends = minimize_each(depths, first, np.ones(len(free)), iterations, tolerance)
    else:
        ends = _under_limits(linearised, first, iterations)
    units[rows] = np.where(np.isfinite(ends).all(axis=-1, keepdims=True), ends.clip(0, 1), first)
    moved = points(steps[:1]).reshape(origins.shape)
    for row in rows if region is not None else ():
        moved[row] = _just_inside(moved[row], start.reshape(origins.shape)[row], domain, free)
    return moved.reshape(start.shape)


def _under_limits(
    linearised: Callable[[np.ndarray, list[int]], _Linear], first: np.ndarray, iterations: int
) -> np.ndarray:
    ends = first.copy()

    def search(row: int, alone: Callable[[np.ndarray], _Linear]) -> None:
        ends[row] = _slsqp(alone, first[row], iterations)

    def together(asked: Mapping[int, np.ndarray]) -> list[_Linear]:
        return list(zip(*linearised(np.stack(list(asked.values())), list(asked)), strict=True))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        in_concert([functools.partial(search, row) for row in range(len(first))], together)
    return ends


def _slsqp(linearised: Callable[[np.ndarray], _Linear], first: np.ndarray, iterations: int) -> np.ndarray:
    known: dict[bytes, _Linear] = {}

    def at(unit: np.ndarray) -> _Linear:
        if (key := unit.tobytes()) not in known:
            known[key] = linearised(unit)
        return known[key]

    limits = {"type": "ineq", "fun": lambda u: at(u)[0][1:] - _INSIDE, "jac": lambda u: at(u)[1][1:]}
    found = optimize.minimize(  # type: ignore[call-overload]
        lambda u: -at(u)[0][0],
        first,
        jac=lambda u: -at(u)[1][0],
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=[limits] if len(at(first)[0]) > 1 else [],
        options={"maxiter": iterations, "ftol": _TOLERANCE},
    )
    return found.x


def _just_inside(moved: Tensor, start: Tensor, domain: Domain, free: list[int]) -> Tensor:
    """The nearest point of the region on the way to a few of its own, since the start may be on a curved edge."""
    assert domain.region is not None
    if domain.region.contains(moved):
        return moved
    anchors = start.repeat(17, 1)
    limited = [i for i in free if i < domain.region.d]
    anchors[1:, limited] = domain.region.sample(16, 0)[:, limited].to(start)
    anchors = anchors[domain.region.contains(anchors)]
    if len(anchors) == 0:
        return start
    edges = pulled_back(anchors, moved.expand_as(anchors), domain.region.contains, 30)
    return edges[((edges - moved) / domain.side).norm(dim=-1).argmin()]
