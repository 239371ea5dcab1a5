"""The cheapest emulator of the exact solution for a given accuracy: a stacking design."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import one_of, positive
from mfbo.display import text_table
from mfbo.errors import StudyError
from mfbo.models import MultiLevelGP
from mfbo.models.interpolator import Interpolator
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import derive, sobol
from mfbo.numerics.stacking import allocate, convergence_rate, error_beyond
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.initial import InitialDesign, distinct
from mfbo.planning.modelling.paired import checked_levels, paired_model
from mfbo.planning.planner import Planner
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity

MAX_RUNS = 2000  # At one level.
_GROWTH = 2  # A level grows by at most this factor before its kernel is chosen again.
_SLOWEST = 0.15  # Levels that converge more slowly than this, twice running, are taken not to.


class Accuracy(Goal):
    """An emulator of the exact solution whose error is within a tolerance.

    The study's `Discretization` lists the meshes that may be used, and the simulator must be deterministic.

    Args:
        tolerance: In the output's units.
        norm: "l2", the root mean squared error over the box, or "sup", the largest.
        alpha: The order of convergence, if it is known. Otherwise it is estimated, which takes three levels.
        output: The one to emulate, if the study has several.
    """

    def __init__(
        self, tolerance: float, norm: str = "l2", *, alpha: float | None = None, output: str | None = None
    ) -> None:
        one_of(norm, ("l2", "sup"), "norm")
        self.tolerance = positive(tolerance, "tolerance")
        self.norm = norm
        self.alpha = None if alpha is None else positive(alpha, "alpha")
        self.output = output

    def planner(self, setting: Setting) -> Planner:
        return StackingPlanner(setting.about(setting.outputs.scalar(self.output)), self)


@dataclass(frozen=True)
class _Stack:
    """The interpolator of the first few levels, and what is known of its errors. `inf` is unknown."""

    model: MultiLevelGP
    levels: list[Interpolator]
    rates: list[float]
    alpha: float | None
    beyond: float
    emulation: float
    simulation: float


class StackingPlanner(Planner):
    """Remembers the sizes being worked towards, and one row for each stage that is over."""

    divides_by_cost = False
    chooses_form = False

    def __init__(self, setting: Setting, goal: Accuracy) -> None:
        super().__init__(setting)
        if not setting.fidelity.converges:
            raise ValueError("Accuracy needs a Discretization, whose values are the meshes that it may use.")
        if setting.model_options:
            raise ValueError("Accuracy chooses its own kernels, so it takes no model_options.")
        if setting.inputs.categories or setting.pool is not None:
            raise ValueError(
                "Accuracy's bounds are for continuous inputs, so it takes no categories or candidates. Use "
                "Emulate(tolerance=...)."
            )
        self._goal = goal
        self.error_kind = (goal.norm, setting.modelled)
        self._steps = checked_levels(setting, "Accuracy")
        self._pilots = [max(n, 3) for n in setting.initial or [5 * setting.d] * len(self._steps)]
        self._fitted: dict[int, Interpolator] = {}

    @property
    def runs_in_lockstep(self) -> bool:
        return False

    @cached_property
    def initial(self) -> InitialDesign:
        return InitialDesign(self.setting, 0, sizes=[self._pilots[0]] + [0] * (len(self._pilots) - 1))

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        memory.setdefault("sizes", self._pilots[:1])
        runs = self._missing(history, memory["sizes"])
        while len(runs) == 0 and len(history.pending) == 0 and history.finished:
            stack = self._stack(history, len(memory["sizes"]))
            sizes, _ = self._plan(history, stack, memory["sizes"])
            if sizes == memory["sizes"]:
                break
            if len(sizes) > len(memory["sizes"]):
                memory["stages"] = [*memory.get("stages", []), self._row(history, stack)]
            memory["sizes"] = sizes
            runs = self._missing(history, sizes)
        return runs[:n]

    def inherited(self, old: Planner, memory: Memory) -> Memory:
        """The meshes that were reached stay in use. Where the design's points change, each begins with a pilot."""
        if not isinstance(old, StackingPlanner) or "sizes" not in memory:
            return {}
        steps = checked_levels(old.setting, "Accuracy")
        count = next(n for n in range(len(memory["sizes"]), -1, -1) if self._steps[:n] == steps[:n])
        points = [setting.sample(MAX_RUNS, derive(setting.seed, 0)) for setting in (self.setting, old.setting)]
        sizes = (memory["sizes"] if torch.equal(*points) else self._pilots)[:count]
        stages = memory.get("stages", [])[: count - 1] if self.error_kind == old.error_kind else []
        return {"sizes": sizes, "stages": stages} if count else {}

    def replay(self, histories: Iterable[History], memory: Memory) -> Iterator[Result]:
        return (self.result(history, memory) for history in histories)

    def model(self, history: History, memory: Memory) -> MultiLevelGP:
        return self._current(history, memory).model

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        stack = self._current(history, memory)
        means, bounds = (torch.stack(t) for t in zip(*(level.at(inputs) for level in stack.levels), strict=True))
        counts = means.new_tensor([level.squared_norm for level in stack.levels]).unsqueeze(-1)
        unresolved = (means[-1].abs() * stack.beyond).nan_to_num(math.inf, math.inf)
        std = ((bounds.square() / counts).sum(dim=0) + unresolved.square()).sqrt()
        mean, bound = means.sum(dim=0), bounds.sum(dim=0) + unresolved
        fields = {"mean": mean, "std": std, "bound": bound, "lower": mean - 1.96 * std, "upper": mean + 1.96 * std}
        return Prediction(**{name: values.numpy() for name, values in fields.items()})

    def result(self, history: History, memory: Memory) -> Result:
        stack, goal = self._current(history, memory), self._goal
        sizes = memory.get("sizes", self._pilots[:1])
        error = stack.emulation + stack.simulation
        under_way = len(history.pending) or len(self._missing(history, sizes))
        reason = None if error <= goal.tolerance else "the design is still under way"
        if reason and not under_way:
            reason = self._plan(history, stack, sizes)[1] or reason
        stages = [*memory.get("stages", [])[: len(stack.levels) - 1], self._row(history, stack)]
        favours = self._favours(history, stack)
        verdict = "was met" if reason is None else f"was not met: {reason}"
        lines = [
            f"The tolerance of {goal.tolerance:g} {verdict}. The {goal.norm} error bound is {error:.3g}.",
            text_table(stages),
        ]
        lines += [f"The cost theorem favours {favours}."] if favours else []
        details = {"met": reason is None, "reason": reason, "stages": stages, "alpha": stack.alpha, "favours": favours}
        return Result(error=error, message="\n".join(lines), details=details)

    def _norm(self, values: Tensor) -> Tensor:
        return values.square().mean(dim=0).sqrt() if self._goal.norm == "l2" else values.abs().amax(dim=0)

    def _usable(self, history: History, points: Tensor) -> Tensor:
        """The points that have not failed, and are not expected to."""
        d, failures = self.setting.d, self.failures(history)
        if failures is None:
            return points
        failed, ran = (
            (points.unsqueeze(1) == runs[:, :d]).all(dim=-1).any(dim=-1) for runs in (history.failed, history.X)
        )
        return points[~failed & (ran | failures.allowed(with_fidelity(points, self._steps[0])))]

    @cached_property
    def _sequence(self) -> Tensor:
        """Every design is a prefix of this. It goes through the user's units, as the runs that come back do."""
        inputs = self.setting.inputs
        points = self.setting.sample(MAX_RUNS, derive(self.setting.seed, 0))
        points = (
            points.new_tensor([inputs.encode(inputs.decode(x)) for x in points])
            if inputs.logs or inputs.scored
            else points
        )
        return distinct(self.setting, points)

    @cached_property
    def _grid(self) -> Tensor:
        """Where norms are taken. The largest errors are on the boundary, so for "sup" some points are moved there."""
        if self.setting.region is not None:
            return self.setting.sample(1024, derive(self.setting.seed, 3))
        unit = sobol(1024, self.setting.d, derive(self.setting.seed, 3))
        if self._goal.norm == "sup":
            unit[:256], unit[256:320] = (2 * unit[:256] - 0.5).clamp(0, 1), unit[256:320].round()
        return self.setting.inputs.from_unit(unit)

    def _missing(self, history: History, sizes: list[int], affordable: bool = True) -> Tensor:
        sequence = self._usable(history, self._sequence)
        side = self.setting.bounds.diff(dim=0).clamp_min(TINY)
        runs = torch.cat([with_fidelity(sequence[:n], step) for n, step in zip(sizes, self._steps, strict=False)])
        if len(history.tried) and len(runs):
            runs = runs[torch.cdist(runs / side, history.tried / side, p=math.inf).amin(dim=-1) > 1e-10]
        return self.costs(history).affordable(runs, history.left) if affordable else runs

    def _current(self, history: History, memory: Memory) -> _Stack:
        """The stack of the levels that have three runs or more."""
        counts = [int((history.X[:, -1] == step).sum()) for step in self._steps[: len(memory.get("sizes", [0]))]]
        if counts[0] == 0:
            raise StudyError("No run on the coarsest mesh has finished yet, so there is no model.")
        return self._stack(history, max(1, next((i for i, n in enumerate(counts) if n < 3), len(counts))))

    def _stack(self, history: History, count: int) -> _Stack:
        steps, grid = self._steps[:count], self._usable(history, self._grid)
        model = paired_model(history, steps, self.model_options()).to(self.setting.device)
        levels = []
        for i, part in enumerate(model.parts):
            X, y, *_ = part.runs
            if i not in self._fitted or not all(map(torch.equal, self._fitted[i].model.runs[:2], (X, y))):
                self._fitted[i] = Interpolator(X, y, self.setting.bounds[:, :-1], self._fitted.get(i))
            levels.append(self._fitted[i])
            model.parts[i] = levels[-1].model
        means, bounds = zip(*(level.at(grid) for level in levels), strict=True)
        rates = [self._rate(levels[i - 1], levels[i], steps[i - 2 : i + 1]) for i in range(2, count)]
        # The coarsest levels may converge faster than the finest, which are the ones that count.
        alpha = self._goal.alpha or (min(float(np.mean(rates)), rates[-1]) if rates else None)
        beyond = math.inf if count < 2 else error_beyond(steps[-2], steps[-1], alpha or 0.0)
        last = float(self._norm(means[-1]))
        emulation = float(self._norm(torch.stack(bounds).sum(dim=0)))
        simulation = 0.0 if count > 2 and last == 0 else beyond * (last or TINY)
        return _Stack(model.eval(), levels, rates, alpha, beyond, emulation, simulation)

    @staticmethod
    def _rate(coarser: Interpolator, finer: Interpolator, steps: list[float]) -> float:
        """From the ratio of the two differences' norms, on the finer one's runs."""
        X, y, *_ = finer.model.runs
        ratio = float(coarser.at(X)[0].norm() / y.norm().clamp_min(1e-150))
        return convergence_rate(steps, ratio or 1e-9) if steps[-1] else 1.0

    def _plan(self, history: History, stack: _Stack, sizes: list[int]) -> tuple[list[int], str | None]:
        """The next sizes. If they are no larger and the tolerance is not met, also the reason."""
        half = self._goal.tolerance / 2
        if stack.simulation <= half and stack.emulation + stack.simulation <= 2 * half:
            return sizes, None
        if len(stack.rates) > 1 and max(stack.rates[-2:]) < _SLOWEST:
            return sizes, "the differences between levels do not shrink, so the simulator does not seem to converge"
        if stack.emulation > half:
            return self._refined(history, stack, sizes, 2 * half - min(stack.simulation, half))
        if len(sizes) == len(self._steps):
            return sizes, f"the study has no mesh finer than {self._steps[-1]:g}"
        pilot = self._pilots[len(sizes)]
        grown = [*(max(n, pilot) for n in sizes), pilot]
        if len(self._missing(history, grown)) < len(self._missing(history, grown, affordable=False)):
            return sizes, f"the budget cannot pay for a pilot on the next mesh, {self._steps[len(sizes)]:g}"
        return grown, None

    def _refined(
        self, history: History, stack: _Stack, sizes: list[int], allowed: float
    ) -> tuple[list[int], str | None]:
        sequence, grid = self._usable(history, self._sequence), self._usable(history, self._grid)
        now, most = np.minimum(sizes, len(sequence)), len(sequence)
        curves = np.full((len(sizes), most + 1), np.inf)
        for curve, level, n in zip(curves, stack.levels, now, strict=True):
            end = min(most, n + max(32, _GROWTH * n))
            curve[n : end + 1] = self._norm(level.bounds_after(sequence[n:end], grid)).cpu().numpy()
            curve[end:] = curve[end] * (np.arange(end, most + 1) / end) ** (-level.nu / self.setting.d)
        costs, rows = np.array(self.level_costs(history, self._steps[: len(sizes)])), np.arange(len(sizes))
        # The levels' bounds peak in different places, so their sum's norm is less than the sum of their norms.
        allowed *= max(curves[rows, now].sum() / stack.emulation, 1.0)
        wanted = allocate(curves, costs, lambda n: curves[rows, n].sum() > allowed)[1]
        if (wanted - now) @ costs > history.left:
            wanted = allocate(curves, costs, lambda n: (n - now) @ costs <= history.left)[0]
            if (wanted <= now).all():
                return sizes, "the budget ran out"
        if (wanted <= now).all():
            return sizes, f"a level would need more than the {most:,} distinct runs that it can have"
        # A kernel chosen on few runs misjudges what is needed, and sizes never shrink. So dear steps are kept short.
        outlay = (wanted - now) * costs
        limit = np.where(outlay > 0.1 * (wanted @ costs), np.ceil(1.3 * now), _GROWTH * now).astype(int)
        nested = np.minimum.accumulate(np.minimum(wanted, limit))
        return np.maximum(nested, sizes).tolist(), None

    def _row(self, history: History, stack: _Stack) -> dict[str, object]:
        last = len(stack.levels) - 1
        return {
            "levels": last + 1,
            "mesh": self._steps[last],
            "cost per run": self.level_costs(history, self._steps)[last],
            "runs": [len(level.model.train_targets) for level in stack.levels],
            "emulation error": stack.emulation,
            "simulation error": stack.simulation if math.isfinite(stack.simulation) else None,
        }

    def _favours(self, history: History, stack: _Stack) -> str | None:
        """The cost theorem: many levels win if `alpha / beta < 2 nu / d`, where cost grows as `h^-beta`."""
        count = len(stack.levels)
        if not stack.alpha or count < 2 or self._steps[count - 1] == 0:
            return None
        steps = self._steps[:count]
        beta = -np.polyfit(np.log(steps), np.log(self.level_costs(history, steps)), 1)[0]
        nu = min(level.nu for level in stack.levels)
        return "many levels" if stack.alpha * self.setting.d < 2 * nu * beta else "a single level"
