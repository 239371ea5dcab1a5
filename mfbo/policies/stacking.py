"""A stacking design as a study carries it out: in stages, with failures and a budget."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mfbo.display import text_table
from mfbo.errors import StudyError
from mfbo.goals import Accuracy
from mfbo.goals.scope import among
from mfbo.gp.runs import Runs
from mfbo.models import MultiLevelGP
from mfbo.models.interpolator import Interpolator, interpolated
from mfbo.models.surrogate.paired import paired_model
from mfbo.numerics.random import derive
from mfbo.optim.stacking import MAX_RUNS, Sizing, Stack
from mfbo.planning.initial import distinct
from mfbo.planning.memory import Memory, State
from mfbo.planning.setting import Setting
from mfbo.planning.situation import Situation, Surrogate
from mfbo.policies.policy import Policy
from mfbo.report.emulators import outcome_of_stacking
from mfbo.report.result import Result
from mfbo.space.columns import with_fidelity


@dataclass
class Stages(State):
    """The sizes that are being worked towards, and a row of figures for each stage that is over."""

    key = "stacking"
    sizes: list[int] = field(default_factory=list)
    stages: list[dict[str, object]] = field(default_factory=list)


class Interpolation(Surrogate):
    """The interpolator of the meshes that the design has reached, and that have three runs or more."""

    def __init__(self) -> None:
        self._levels: list[Interpolator] = []

    def fitted(self, situation: Situation) -> MultiLevelGP:
        setting, history = situation.setting, situation.history
        steps = list(setting.fidelity.codes[: len(situation.memory.state(Stages).sizes) or 1])
        counts = [int((history.X[:, -1] == step).sum()) for step in steps]
        if counts[0] == 0:
            raise StudyError("No run on the coarsest mesh has finished yet, so there is no model.")
        steps = steps[: max(1, next((i for i, n in enumerate(counts) if n < 3), len(counts)))]
        y, variance = (t[:, 0] for t in history.told)
        model = paired_model(Runs(history.X, y, variance.nan_to_num(0.0), 0 * y), steps, setting.options())
        levels = interpolated(model.to(setting.device), self._levels)
        self._levels[: len(levels)] = levels
        return model.eval()


class Stacking(Policy):
    """Hands out one stage's runs, and sizes the next once they have all come back.

    Attributes:
        pilots: The first runs on each mesh.
    """

    def __init__(self, setting: Setting, goal: Accuracy) -> None:
        self._setting = setting
        self._goal = goal
        self._steps = list(setting.fidelity.codes)
        self.pilots = [max(n, 3) for n in setting.initial or [5 * setting.d] * len(self._steps)]

    def propose(self, situation: Situation, n: int) -> Tensor:
        history, state = situation.history, situation.memory.state(Stages)
        state.sizes = state.sizes or self.pilots[:1]
        if self._broken_mesh(situation) is not None:
            return history.X[:0]
        runs = self._missing(situation, state.sizes)
        while len(runs) == 0 and len(history.pending) == 0 and history.finished:
            stack = self._stack(situation)
            sizes = self._next_sizes(situation, stack, state.sizes)[0]
            if sizes == state.sizes:
                break
            if len(sizes) > len(state.sizes):
                state.stages = [*state.stages, self._row(situation, stack)]
            state.sizes = sizes
            runs = self._missing(situation, sizes)
        return runs[:n]

    def report(self, situation: Situation, result: Result) -> Result:
        stack, state = self._stack(situation), situation.memory.state(Stages)
        sizes = state.sizes or self.pilots[:1]
        reason = None if stack.error <= self._goal.tolerance else "the design is still under way"
        if reason and (broken := self._broken_mesh(situation)) is not None:
            reason = f"every run with {self._mesh_named(broken)} has failed"
        elif reason and not (len(situation.history.pending) or len(self._missing(situation, sizes))):
            reason = self._next_sizes(situation, stack, sizes)[1] or reason
        stages = [*state.stages[: len(stack.levels) - 1], self._row(situation, stack)]
        stages = [row | {"mesh": self._setting.fidelity.decode(cast(float, row["mesh"]))} for row in stages]
        favours = self._favours(situation, stack)
        lines = [outcome_of_stacking(self._goal.tolerance, self._goal.norm, stack.error, reason), text_table(stages)]
        lines += [f"The cost theorem favours {favours}."] if favours else []
        details = {"reason": reason, "stages": stages, "favours": favours}
        return replace(result, message="\n".join(lines), details=result.details | details)

    def inherited(self, before: Situation) -> Memory:
        """The meshes that were reached stay in use. Where the design's points change, each begins with a pilot."""
        memory, old, steps = Memory(), before.memory.state(Stages), list(before.setting.fidelity.codes)
        count = next(n for n in range(len(old.sizes), -1, -1) if self._steps[:n] == steps[:n])
        if count and isinstance(before.goal, Accuracy):
            points = [setting.sample(MAX_RUNS, derive(setting.seed, 0)) for setting in (self._setting, before.setting)]
            state = memory.state(Stages)
            state.sizes = (old.sizes if torch.equal(*points) else self.pilots)[:count]
            if (before.goal.norm, before.setting.modelled) == (self._goal.norm, self._setting.modelled):
                state.stages = old.stages[: count - 1]
        return memory

    @cached_property
    def _sequence(self) -> Tensor:
        """Every design is a prefix of this. It goes through the user's units, as the runs that come back do."""
        inputs, points = self._setting.inputs, self._setting.sample(MAX_RUNS, derive(self._setting.seed, 0))
        if inputs.logs or inputs.scored:
            points = points.new_tensor([inputs.encode(inputs.decode(x)) for x in points])
        return distinct(self._setting, points)

    def _sizing(self, situation: Situation) -> Sizing:
        """Its sequence lacks the points that have failed, or are expected to."""
        history, failures, points = situation.history, situation.failures, self._sequence
        if failures is not None:
            failed, ran = (
                (points.unsqueeze(1) == runs[:, :-1]).all(dim=-1).any(dim=-1) for runs in (history.failed, history.X)
            )
            points = points[~failed & (ran | failures.allowed(with_fidelity(points, self._steps[0])))]
        costs = situation.level_costs(self._steps)
        return Sizing(points, self._steps, costs, self.pilots, self._goal.tolerance, history.left, self._mesh_named)

    def _broken_mesh(self, situation: Situation) -> float | None:
        """The first mesh on which no run has finished, and three have failed where a coarser one finished."""
        X, failed = situation.history.X, situation.history.failed
        elsewhere = failed[among(failed[:, :-1], X[:, :-1]), -1] if len(failed) else failed[:, -1]
        return next((h for h in self._steps if (elsewhere == h).sum() >= 3 and not (X[:, -1] == h).any()), None)

    def _mesh_named(self, step: float) -> str:
        return f"{self._setting.fidelity.name}={self._setting.fidelity.decode(step):g}"

    def _missing(self, situation: Situation, sizes: list[int]) -> Tensor:
        history = situation.history
        return situation.costs.affordable(self._sizing(situation).missing(sizes, history.tried), history.left)

    def _next_sizes(self, situation: Situation, stack: Stack, sizes: list[int]) -> tuple[list[int], str | None]:
        if len(stack.levels) < len(sizes):
            return sizes, f"too few runs have finished on the mesh {self._mesh_named(self._steps[len(stack.levels)])}"
        return self._sizing(situation).next_sizes(stack, sizes, situation.history.tried)

    def _stack(self, situation: Situation) -> Stack:
        return self._goal.stack(situation.model(), situation.scope(), derive(self._setting.seed, 3))

    def _row(self, situation: Situation, stack: Stack) -> dict[str, object]:
        last = len(stack.levels) - 1
        return {
            "levels": last + 1,
            "mesh": self._steps[last],
            "cost per run": situation.level_costs(self._steps)[last],
            "runs": [len(level.model.train_targets) for level in stack.levels],
            "emulation error": stack.emulation,
            "simulation error": stack.simulation if math.isfinite(stack.simulation) else None,
        }

    def _favours(self, situation: Situation, stack: Stack) -> str | None:
        """The cost theorem: many levels win if `alpha / beta < 2 nu / d`, where cost grows as `h^-beta`."""
        steps = self._steps[: len(stack.levels)]
        if not stack.alpha or len(steps) < 2 or steps[-1] == 0:
            return None
        beta = -np.polyfit(np.log(steps), np.log(situation.level_costs(steps)), 1)[0]
        nu = min(cast(float, level.nu) for level in stack.levels)
        return "many levels" if stack.alpha * self._setting.d < 2 * nu * beta else "a single level"
