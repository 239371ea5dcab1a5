"""Stacking designs (Sung et al. 2024): how many runs each mesh needs for a tolerance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from mfbo.checks import one_of, positive
from mfbo.gp.runs import checked_runs
from mfbo.models import MultiLevelGP
from mfbo.models.interpolator import Interpolator, interpolators_of
from mfbo.models.surrogate.paired import paired_model
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import Seed, as_integer, derive, on_cpu, sobol, sobol_in
from mfbo.space.columns import checked_box, with_fidelity
from mfbo.space.space import Space

_FASTEST = 12.0

MAX_RUNS = 2000  # At one level.
_GROWTH = 2  # A level grows by at most this factor before its kernel is chosen again.
_SLOWEST = 0.15  # Levels that converge more slowly than this, twice running, are taken not to.
_ALIKE, _SAFETY = 0.9, 3.0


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


def norm_points(space: Space, norm: str, seed: int) -> Tensor:
    """The inputs at which a norm is taken."""
    if space.region is not None:
        return space.sample(1024, seed)
    return space.inputs.from_unit(_unit_points(space.d, norm, seed))


def _unit_points(d: int, norm: str, seed: int) -> Tensor:
    """The largest errors are on the boundary, so for "sup" some points are moved there."""
    unit = sobol(1024, d, seed)
    if norm == "sup":
        unit[:256], unit[256:320] = (2 * unit[:256] - 0.5).clamp(0, 1), unit[256:320].round()
    return unit


def _norm(values: Tensor, norm: str) -> Tensor:
    return values.square().mean(dim=0).sqrt() if norm == "l2" else values.abs().amax(dim=0)


@dataclass(frozen=True)
class Stack:
    """The interpolator of the first few meshes, and what is known of its errors at some points. `inf` is unknown.

    Attributes:
        rates: The order of convergence that each three meshes in a row show.
        beyond: The finest mesh's error, as a multiple of its difference from the one before.
        is_steady: Whether the last two differences have one shape, as they do once a single order holds. Until then
            `beyond` has Roache's factor of safety, and a point's own difference may vanish by chance.
    """

    levels: list[Interpolator]
    points: Tensor
    norm: str
    rates: list[float]
    alpha: float | None
    beyond: float
    emulation: float
    simulation: float
    is_steady: bool

    @classmethod
    def of(cls, model: MultiLevelGP, points: Tensor, norm: str, alpha: float | None) -> Self:
        levels, steps = interpolators_of(model), list(model.levels)
        if steps != sorted(steps, reverse=True):
            raise ValueError(f"The model's levels must be step sizes, coarsest first; got {steps}.")
        means, bounds = zip(*(level.at(points) for level in levels), strict=True)
        rates = [_rate(levels[i - 1], levels[i], steps[i - 2 : i + 1]) for i in range(2, len(steps))]
        # The coarsest levels may converge faster than the finest, which are the ones that count.
        alpha = alpha or (min(float(np.mean(rates)), rates[-1]) if rates else None)
        beyond = math.inf if len(steps) < 2 else error_beyond(steps[-2], steps[-1], alpha or 0.0)
        is_steady = len(steps) < 3 or _are_alike(levels[-2], levels[-1])
        beyond *= 1 if is_steady else _SAFETY
        last, emulation = (float(_norm(values, norm)) for values in (means[-1], torch.stack(bounds).sum(dim=0)))
        simulation = 0.0 if len(steps) > 2 and last == 0 else beyond * (last or TINY)
        return cls(levels, points, norm, rates, alpha, beyond, emulation, simulation, is_steady)

    @property
    def error(self) -> float:
        return self.emulation + self.simulation

    def at(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The exact solution's estimate at `n x d` inputs, its deviation, and the bound on its error."""
        means, bounds = (torch.stack(t) for t in zip(*(level.at(inputs) for level in self.levels), strict=True))
        counts = means.new_tensor([level.squared_norm for level in self.levels]).unsqueeze(-1)
        unresolved = (means[-1].abs() * self.beyond).nan_to_num(math.inf, math.inf)
        unresolved = unresolved if self.is_steady else unresolved.clamp_min(self.simulation)
        std = ((bounds.square() / counts).sum(dim=0) + unresolved.square()).sqrt()
        return means.sum(dim=0), std, bounds.sum(dim=0) + unresolved


def _are_alike(coarser: Interpolator, finer: Interpolator) -> bool:
    """Whether two differences are nearly multiples of each other, on the finer one's runs."""
    X, y, *_ = finer.model.runs
    before = coarser.at(X)[0].to(y)
    return bool((before @ y).abs() >= _ALIKE * before.norm() * y.norm())


def _rate(coarser: Interpolator, finer: Interpolator, steps: list[float]) -> float:
    """The order of convergence, from the ratio of two differences' norms on the finer one's runs."""
    X, y, *_ = finer.model.runs
    ratio = float(coarser.at(X)[0].norm() / y.norm().clamp_min(1e-150))
    return convergence_rate(steps, ratio or 1e-9) if steps[-1] else 1.0


@dataclass(frozen=True)
class Sizing:
    """Chooses the runs at each mesh. Every mesh's design is a prefix of one `sequence` of inputs.

    Attributes:
        steps, costs, pilots: For each mesh, coarsest first, its size, the cost of a run, and its first runs.
        left: Of the budget.
        named: A mesh in a message.
    """

    sequence: Tensor
    steps: Sequence[float]
    costs: Sequence[float]
    pilots: Sequence[int]
    tolerance: float
    left: float
    named: Callable[[float], str] = "{:g}".format

    def missing(self, sizes: Sequence[int], tried: Tensor) -> Tensor:
        """The runs of a design of these sizes that are not among those tried."""
        runs = torch.cat([with_fidelity(self.sequence[:n], h) for n, h in zip(sizes, self.steps, strict=False)])
        if len(tried) == 0 or len(runs) == 0:
            return runs
        side = torch.cat([runs, tried]).abs().amax(dim=0).clamp_min(TINY)
        return runs[torch.cdist(runs / side, tried / side, p=math.inf).amin(dim=-1) > 1e-12]

    def next_sizes(self, stack: Stack, sizes: list[int], tried: Tensor) -> tuple[list[int], str | None]:
        """The sizes to work towards. If they are no larger and the tolerance is not met, also the reason."""
        half = self.tolerance / 2
        if stack.simulation <= half and stack.error <= self.tolerance:
            return sizes, None
        if len(stack.rates) > 1 and max(stack.rates[-2:]) < _SLOWEST:
            return sizes, "the differences between levels do not shrink, so the simulator does not seem to converge"
        if stack.emulation > half:
            return self._refined(stack, sizes, self.tolerance - min(stack.simulation, half))
        if len(sizes) == len(self.steps):
            return sizes, f"the study has no mesh finer than {self.named(self.steps[-1])}"
        pilot = self.pilots[len(sizes)]
        grown = [*(max(n, pilot) for n in sizes), pilot]
        prices = dict(zip(self.steps, self.costs, strict=True))
        if sum(prices[step] for step in self.missing(grown, tried)[:, -1].tolist()) > self.left:
            return sizes, f"the budget cannot pay for a pilot on the next mesh, {self.named(self.steps[len(sizes)])}"
        return grown, None

    def _refined(self, stack: Stack, sizes: list[int], allowed: float) -> tuple[list[int], str | None]:
        most, d = self.sequence.shape
        now, curves = np.minimum(sizes, most), np.full((len(sizes), most + 1), np.inf)
        for curve, level, n in zip(curves, stack.levels, now, strict=True):
            end = min(most, n + max(32, _GROWTH * n))
            curve[n : end + 1] = _norm(level.bounds_after(self.sequence[n:end], stack.points), stack.norm).cpu().numpy()
            curve[end:] = curve[end] * (np.arange(end, most + 1) / end) ** (-level.nu / d)
        costs, rows = np.array(self.costs[: len(sizes)]), np.arange(len(sizes))
        # The levels' bounds peak in different places, so their sum's norm is less than the sum of their norms.
        allowed *= max(curves[rows, now].sum() / stack.emulation, 1.0)
        wanted = allocate(curves, costs, lambda n: curves[rows, n].sum() > allowed)[1]
        if (wanted - now) @ costs > self.left:
            wanted = allocate(curves, costs, lambda n: (n - now) @ costs <= self.left)[0]
            if (wanted <= now).all():
                return sizes, "the budget ran out"
        if (wanted <= now).all():
            return sizes, f"a level would need more than the {most:,} distinct runs that it can have"
        # A kernel chosen on few runs misjudges what is needed, and sizes never shrink. So dear steps are kept short.
        outlay = (wanted - now) * costs
        limit = np.where(outlay > 0.1 * (wanted @ costs), np.ceil(1.3 * now), _GROWTH * now).astype(int)
        nested = np.minimum.accumulate(np.minimum(wanted, limit))
        return np.maximum(nested, sizes).tolist(), None


@on_cpu
def stacking_runs(
    train_X: Tensor,
    train_Y: Tensor,
    bounds: Tensor,
    steps: Sequence[float],
    costs: Sequence[float],
    tolerance: float,
    norm: str = "l2",
    *,
    alpha: float | None = None,
    budget: float = math.inf,
    seed: Seed = 0,
) -> Tensor:
    """Choose the runs of the next stage of a stacking design.

    Args:
        train_X: The `n x d` runs of the earlier stages, with the step size last. For the first stage it has no rows.
        train_Y: Their `n x 1` values.
        bounds: The `2 x d` bounds, including the step size's column.
        steps: The step sizes that may be used, coarsest first.
        costs: The cost of a run at each step size.
        tolerance: The largest acceptable error, in the output's units.
        norm: "l2" or "sup", as for `Accuracy`.
        alpha: The order of convergence if it is known, as for `Accuracy`.
        budget: The most that the remaining stages may cost.
        seed: The seed that fixes the inputs of the design. It must be the same at every stage.

    Returns:
        The `q x d` runs to make. There are none once the tolerance is met, or if it cannot be met. The `answer` method
            of `Accuracy` says which.

    Examples:
        >>> bounds = torch.tensor([[0, 0], [1, 0.5]], dtype=torch.float64)
        >>> X, Y = bounds.new_empty(0, 2), bounds.new_empty(0, 1)
        >>> stage = mfbo.optim.stacking_runs(X, Y, bounds, steps=[0.5, 0.25, 0.125], costs=[1, 4, 16], tolerance=0.05)
        >>> stage[:, -1].tolist()  # the first stage is on the coarsest mesh
        [0.5, 0.5, 0.5, 0.5, 0.5]
    """
    one_of(norm, ("l2", "sup"), "norm")
    box, steps, root = checked_box(bounds)[:, :-1].cpu(), [float(step) for step in steps], as_integer(seed)
    if steps != sorted(set(steps), reverse=True) or len(costs) != len(steps):
        raise ValueError(f"Give distinct steps, coarsest first, and a cost for each; got {steps} and {list(costs)}.")
    prices, pilots = [positive(cost, "A cost") for cost in costs], [5 * box.shape[-1]] * len(steps)
    sizing = Sizing(sobol_in(box, MAX_RUNS, root), steps, prices, pilots, positive(tolerance, "tolerance"), budget)
    X = train_X.cpu().double()
    sizes = [count for step in steps if (count := int((X[:, -1] == step).sum()))]
    if not sizes:
        return sizing.missing(pilots[:1], X).to(bounds)
    if len(sizing.missing(sizes, X)):
        raise ValueError("train_X must hold just the runs that stacking_runs gave, with the same seed, in float64.")
    runs = checked_runs(X, train_Y.cpu(), torch.zeros_like(train_Y.cpu()), None)
    model = paired_model(runs, steps[: len(sizes)], {"bounds": bounds.cpu()})
    points = torch.lerp(box[0], box[1], _unit_points(box.shape[-1], norm, derive(root, 1)))
    return sizing.missing(sizing.next_sizes(Stack.of(model, points, norm, alpha), sizes, X)[0], X).to(bounds)
