"""The part of the box where runs and answers may be."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from mfbo.checks import known_name
from mfbo.numerics.random import cpu_generator, derive, normals, on_cpu, sobol
from mfbo.space.expressions import Function, slacks_of
from mfbo.space.inputs import Inputs

MAX_INEQUALITIES = 100
_KEPT = 4096  # Points of a thin region, which samples are then drawn from.
_TRIED = 2**18  # Before a region is searched for, and not merely sampled.
_THICK = 0.05  # Of the box.
_SEEN = 1e-4  # Of the box. Few of the points that are tried fall in a smaller region.
_MOST_LEVELS = 24  # Each keeps a quarter of the last.
_SEARCHES = 6
_SWEEPS = 40
_BISECTIONS = 36


class Region:
    """Where some functions are all at least zero. It works on the CPU, in model coordinates.

    Args:
        slacks: From `n x d` points to `n x k` values. One that only says yes or no gives infinity or minus infinity.
        from_unit: From the unit cube to the box.
        inside: Points of the region, if the caller has some. Otherwise they are looked for.
    """

    @on_cpu
    def __init__(self, slacks: Function, from_unit: Function, d: int, inside: Tensor | None = None) -> None:
        self._slacks = slacks
        self._from_unit = from_unit
        self.d = d
        self._share = 0.0
        self._points = from_unit(self._found()) if inside is None else inside

    @on_cpu
    def contains(self, X: Tensor) -> Tensor:
        """For `... x d` points, which may have further columns."""
        flat = X.detach()[..., : self.d].reshape(-1, self.d).cpu()
        return (self._slacks(flat) >= 0).all(dim=-1).view(X.shape[:-1]).to(X.device)

    @on_cpu
    def sample(self, n: int, seed: int) -> Tensor:
        """n points spread evenly over it. A thin region's come from one stored set, and repeat beyond its size."""
        X = (
            self._from_unit(sobol(int(1.3 * n / self._share) + 32, self.d, seed))
            if self._share > _THICK
            else self._points[:0]
        )
        order = torch.randperm(max(n, len(self._points)), generator=cpu_generator(seed)) % len(self._points)
        return torch.cat([X[self.contains(X)], self._points[order]])[:n]

    @on_cpu
    def slacks(self, X: Tensor) -> Tensor:
        """`n x k` values of the order of one, which fall through zero at its edge, as an optimiser needs."""
        points, anchors = X[:, : self.d].cpu(), self._points[:256]
        values, usual = self._slacks(points), self._slacks(anchors)
        is_measured = usual.isfinite().all(dim=0)
        scaled = (values / usual.mean(dim=0).clamp_min(1e-300))[:, is_measured].nan_to_num(-1e3, 1e3, -1e3)
        if not is_measured.all():
            # Each point is measured along the ray to it from a point that is near, but well inside.
            scale = anchors.std(dim=0, correction=0).clamp_min(1e-300)
            near = anchors[((anchors - points[0]) / scale).norm(dim=-1).argsort()[:16]].mean(dim=0)
            anchor = near if self.contains(near) else anchors[0]
            far = torch.lerp(anchor, points, 2.0)
            last = pulled_back(
                anchor.expand_as(far), far, lambda X: (self._slacks(X)[:, ~is_measured] >= 0).all(dim=-1), _BISECTIONS
            )
            reach = ((last - anchor) / scale).norm(dim=-1) / ((points - anchor) / scale).norm(dim=-1).clamp_min(1e-12)
            scaled = torch.cat([scaled, (1 - 1 / reach.clamp(1e-3, 2)).unsqueeze(-1)], dim=-1)
        return scaled.to(X)

    def _holds(self, unit: Tensor) -> Tensor:
        return ((unit >= 0) & (unit <= 1)).all(dim=-1) & self.contains(self._from_unit(unit.clamp(0, 1)))

    @cached_property
    @on_cpu
    def share_if_scattered(self) -> float | None:
        """Its share of the box, if it is too small to be sampled and is not convex, so that a piece may be missing."""
        is_convex = self.contains(self.sample(256, 0).lerp(self.sample(256, 1), 0.5)).double().mean() > 0.99
        return self._share if 0 < self._share < _SEEN and not is_convex else None

    def _found(self) -> Tensor:
        """Points of the unit cube that are in the region, and even over it."""
        found: list[Tensor] = []
        tried = 0
        while tried < _TRIED and sum(map(len, found)) < _KEPT // 4:
            unit = sobol(max(tried, 2048), self.d, derive(0, tried))
            found.append(unit[self._holds(unit)])
            tried += len(unit)
        points = torch.cat(found)
        self._share = len(points) / tried
        closed_in = self._closed_in() if self._share < _SEEN else None
        if closed_in is not None:
            points, self._share = closed_in
        if self._share > _THICK:
            return points
        points = points if len(points) else self._searched()
        sweeps = _SWEEPS * (1 if self._share >= _SEEN and len(points) > 100 else 3 + self.d)
        points = points[torch.arange(_KEPT) % len(points)]
        return _spread(points, self._holds, sweeps, cpu_generator(0), closed_in is not None)

    def _closed_in(self) -> tuple[Tensor, float] | None:
        """Its points and its share of the box, by subset simulation on the least slack."""
        unit, generator, share = sobol(_KEPT, self.d, 0), cpu_generator(0), 1.0
        slacks = self._scaled_slacks()
        for _ in range(_MOST_LEVELS):
            values = slacks(unit).amin(dim=-1)
            level = float(values.quantile(0.75).clamp_max(0))
            passed = values >= level if level == 0 else values > level
            if not passed.any():
                return None
            share *= float(passed.double().mean())
            if level == 0:
                return unit[passed & self._holds(unit)], share
            unit = unit[passed][torch.arange(_KEPT) % int(passed.sum())]
            unit = _spread(unit, partial(_exceeds, slacks, level), min(4 * self.d, 20), generator, True)
        return None

    def _scaled_slacks(self) -> Function:
        """From points of the unit cube to the slacks, each in its own deviations over the box."""
        usual = self._slacks(self._from_unit(sobol(4096, self.d, 0)))
        scale = usual.nan_to_num(0, 1, -1).std(dim=0).nan_to_num(1, 1).clamp_min(1e-300)
        return lambda unit: (self._slacks(self._from_unit(unit.clamp(0, 1))) / scale).nan_to_num(-1e3, 1e3, -1e3)

    def _searched(self) -> Tensor:
        """By raising the least of the slacks, from the few points where it is highest."""
        unit, slacks = sobol(4096, self.d, 0), self._scaled_slacks()
        above = {"type": "ineq", "fun": lambda v: slacks(torch.from_numpy(v[None, :-1]))[0].numpy() - v[-1]}
        heights, rows = slacks(unit).amin(dim=-1).topk(_SEARCHES)
        for start in torch.cat([unit[rows], heights.unsqueeze(-1)], dim=-1).numpy():
            bounds = [(0, 1)] * self.d + [(None, None)]
            end = optimize.minimize(
                lambda v: -v[-1], start, method="SLSQP", bounds=bounds, constraints=above, tol=1e-12
            ).x  # type: ignore[call-overload]
            found = torch.from_numpy(end[None, :-1]).clamp(1e-12, 1 - 1e-12)
            if self._holds(found):
                return found
        raise ValueError(
            "No point within the bounds satisfies all of allowed, so the region is empty or too thin to find."
        )


def _exceeds(slacks: Function, level: float, unit: Tensor) -> Tensor:
    return ((unit >= 0) & (unit <= 1)).all(dim=-1) & (slacks(unit).amin(dim=-1) > level)


def _spread(unit: Tensor, holds: Function, sweeps: int, generator: torch.Generator, jumps: bool) -> Tensor:
    """Points of a set after Metropolis moves that leave an even distribution over it as it is.

    Moves along the differences between points suit a piece of any shape. With `jumps`, others take their turns: along
    one input, by a whole difference, and a shuffle of the inputs. Those can reach another piece.
    """
    count, d = unit.shape
    for sweep in range(sweeps):
        turn = sweep % 4 * jumps
        if turn == 3:
            moved = unit.gather(-1, torch.rand(unit.shape, generator=generator).argsort(dim=-1))
        elif turn == 2:
            sizes = 10 ** (-4 * torch.rand(count, 1, generator=generator, dtype=torch.float64) ** 2)
            is_moved = torch.randint(d, (count, 1), generator=generator) == torch.arange(d)
            moved = unit + is_moved * sizes * normals(unit.shape, generator)
        else:
            first, second = unit[torch.randint(count, (2, count), generator=generator)]
            sizes = 10 ** (-8 * torch.rand(count, 1, generator=generator, dtype=torch.float64) - 1)
            step = (first - second) * (1 if turn == 1 else d**-0.5)
            moved = unit + step + sizes * normals(unit.shape, generator)
        unit = moved.where(holds(moved).unsqueeze(-1), unit)
    return unit


def pulled_back(
    inside: Tensor, outside: Tensor, holds: Function, halvings: int, snap: Function = lambda X: X
) -> Tensor:
    """The last points on the way from `inside` to `outside` at which a condition holds, by bisection."""
    for _ in range(halvings):
        middle = snap((inside + outside) / 2)
        is_inside = holds(middle).unsqueeze(-1)
        inside = middle.where(is_inside, inside)
        outside = outside.where(is_inside, middle)
    return inside


def listed_conditions(allowed: Any) -> list[Any] | None:
    """A study's `allowed`, as a list."""
    listed = [allowed] if isinstance(allowed, str) or callable(allowed) else allowed
    if not isinstance(listed, Sequence | None) or not all(
        isinstance(item, str) or callable(item) for item in listed or ()
    ):
        raise TypeError(
            f'allowed must be a list of inequalities such as "w >= 5 * t", or of functions; got {allowed!r}.'
        )
    if len(listed or ()) > MAX_INEQUALITIES:
        raise ValueError(f"allowed may have at most {MAX_INEQUALITIES} entries; got {len(listed or ())}.")
    return list(listed) if listed else None


@on_cpu
def slacks_for(conditions: Sequence[Any], inputs: Inputs) -> Function:
    """The `slacks` of a `Region`, for text and for functions of the inputs by name."""
    each = [
        slack
        for item in conditions
        for slack in (slacks_of(item, inputs) if isinstance(item, str) else [_called(item, inputs)])
    ]

    def slacks(X: Tensor) -> Tensor:
        values = inputs.in_user_units(X)
        return torch.stack([slack(values).double() for slack in each], dim=-1)

    return slacks


def _called(function: Callable[..., Any], inputs: Inputs) -> Function:
    """It returns whether a point is allowed, or a number that is then at least zero. It gets arrays if it can take
    them.
    """
    parameters = inspect.signature(function).parameters.values()
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
    wanted = [
        p.name for p in parameters if p.name in inputs.names or (p.default is p.empty and p.kind is not p.VAR_KEYWORD)
    ]
    names = [known_name(name, inputs.names, "an input, but a function in allowed takes it") for name in wanted]
    columns = {name: inputs.names.index(name) for name in (inputs.names if takes_all else names)}

    def as_slack(answers: Any) -> Tensor:
        array = np.asarray(answers)
        if array.dtype.kind not in "bif":
            raise TypeError("A function in allowed must return True, False or a number.")
        return torch.from_numpy(np.where(array, np.inf, -np.inf) if array.dtype == bool else array.astype(float))

    def row_by_row(X: Tensor) -> Tensor:
        return as_slack(
            [function(**{name: inputs.value_of(i, row[i]) for name, i in columns.items()}) for row in X.tolist()]
        )

    def at_once(X: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return as_slack(function(**{name: X[:, i].numpy().copy() for name, i in columns.items()}))

    probes = inputs.to_user(inputs.from_unit(sobol(32, len(inputs), 0)))
    expected = row_by_row(probes)
    if not set(columns.values()) & set(inputs.categories):
        with contextlib.suppress(Exception):
            if (found := at_once(probes)).shape == expected.shape and found.allclose(expected, equal_nan=True):
                return at_once
    return row_by_row
