"""One point moved to a local optimum under constraints, by SciPy's SLSQP."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from mfbo.optim.domain import Domain
from mfbo.space.region import pulled_back

_STEP = 1e-6  # Of the box, for finite differences.
_INSIDE = 1e-9  # SLSQP ends on either side of a limit, so it aims this far inside.


@torch.no_grad()
def polish(function: Callable[[Tensor], Tensor], start: Tensor, domain: Domain, iterations: int = 30) -> Tensor:
    """Maximise the first column of a function while the others stay at or above zero. Integers are held.

    If the domain has a region, the point stays in it.

    Args:
        function: From `n x d` points to `n x (1 + limits)` values of the order of one.
    """
    free = [i for i in domain.free if i not in domain.integers and domain.bounds[0, i] < domain.bounds[1, i]]
    if not free:
        return start
    region = domain.region
    origin, low, side = (t.numpy(force=True) for t in (start, domain.bounds[0, free], domain.side[free]))
    steps = _STEP * np.concatenate([np.zeros((1, len(free))), np.eye(len(free)), -np.eye(len(free))])
    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def points(unit: np.ndarray) -> Tensor:
        X = np.tile(origin, (len(unit), 1))
        X[:, free] = low + side * unit
        return torch.from_numpy(X).to(start.device)

    def at(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if unit.tobytes() not in known:
            X = points(unit + steps)
            values = function(X) if region is None else torch.cat([function(X), region.slacks(X)], dim=-1)
            table = values.numpy(force=True)
            known[unit.tobytes()] = (table[0], (table[1 : 1 + len(free)] - table[1 + len(free) :]).T / (2 * _STEP))
        return known[unit.tobytes()]

    first = (origin[free] - low) / side
    limits = {"type": "ineq", "fun": lambda u: at(u)[0][1:] - _INSIDE, "jac": lambda u: at(u)[1][1:]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        end = optimize.minimize(  # type: ignore[call-overload]
            lambda u: (-at(u)[0][0], -at(u)[1][0]),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=[limits] if len(at(first)[0]) > 1 else [],
            options={"maxiter": iterations, "ftol": 1e-10},
        ).x
    moved = points(end.clip(0, 1)[None])[0] if np.isfinite(end).all() else start
    return moved if region is None or region.contains(moved) else _just_inside(moved, start, domain, free)


def _just_inside(moved: Tensor, start: Tensor, domain: Domain, free: list[int]) -> Tensor:
    """The nearest point of the region on the way to a few of its own, since the start may be on a curved edge."""
    assert domain.region is not None
    anchors = start.repeat(17, 1)
    limited = [i for i in free if i < domain.region.d]
    anchors[1:, limited] = domain.region.sample(16, 0)[:, limited].to(start)
    anchors = anchors[domain.region.contains(anchors)]
    if len(anchors) == 0:
        return start
    edges = pulled_back(anchors, moved.expand_as(anchors), domain.region.contains, 30)
    return edges[((edges - moved) / domain.side).norm(dim=-1).argmin()]
