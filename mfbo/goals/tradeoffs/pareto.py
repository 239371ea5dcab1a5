"""The best trade-offs between several objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo.acquisition import HypervolumeImprovement
from mfbo.acquisition.outputs.improvement import MAX_OBJECTIVES
from mfbo.checks import finite, known_name
from mfbo.display import text_table
from mfbo.goals.tradeoffs.base import TradeoffPlanner, among
from mfbo.numerics.random import cpu_generator, derive
from mfbo.planning.goal import Goal
from mfbo.planning.history import History, Memory
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.space.outputs import checked_texts

_POINTS = 200
_POINTS_IN_A_STEP = {2: 48, 3: 24, 4: 12}  # The boxes that they leave multiply with each objective.
_RADII, _RADII_IN_A_STEP = (0.3, 0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.005), (0.2, 0.1, 0.03)
_SAFETY = 2.5  # Standard deviations inside each limit.
_BEYOND_THE_FRONT = 0.1  # Of its extent, for the default reference.
_SHOWN = 7


class Pareto(Goal):
    """The points at which no objective can be improved without giving up some of another, at the target fidelity.

    Args:
        minimize, maximize: Outputs, two to four in all.
        subject_to: As for `Minimize`.
        reference: The worst value of interest for each objective, as a dict by name or a list with those to minimise
            first. The hypervolume is measured from it. The default is a little beyond the front's own ends.
        levels: The fidelity values allowed after the initial design. The default is all.
    """

    def __init__(
        self,
        minimize: Sequence[str] = (),
        maximize: Sequence[str] = (),
        *,
        subject_to: Sequence[str] | None = None,
        reference: Mapping[str, float] | Sequence[float] | None = None,
        levels: Sequence[Any] | None = None,
    ) -> None:
        self.minimize, self.maximize = (
            [names] if isinstance(names, str) else list(names) for names in (minimize, maximize)
        )
        names = [*self.minimize, *self.maximize]
        if not 2 <= len(names) <= MAX_OBJECTIVES or len(set(names)) < len(names):
            raise ValueError(f"Pareto takes 2 to {MAX_OBJECTIVES} different objectives; got {names}.")
        self.subject_to = checked_texts(subject_to)
        self.reference = None if reference is None else _checked_reference(reference, names)
        self.levels = None if levels is None else list(levels)

    def planner(self, setting: Setting) -> Planner:
        return ParetoPlanner(setting, self)


def _checked_reference(reference: Any, names: list[str]) -> dict[str, float]:
    if len(reference) != len(names):
        raise ValueError(f"reference must have a value for each of {names}; got {reference!r}.")
    given = reference if isinstance(reference, Mapping) else dict(zip(names, reference, strict=True))
    given = {known_name(name, names, "one of the objectives"): value for name, value in given.items()}
    return {name: finite(given[name], f"The reference for {name!r}") for name in names}


class ParetoPlanner(TradeoffPlanner):
    def __init__(self, setting: Setting, goal: Pareto) -> None:
        signs = {
            setting.outputs.scalar(name): 1.0 if name in goal.maximize else -1.0
            for name in (*goal.minimize, *goal.maximize)
        }
        super().__init__(setting, signs, setting.outputs.limits(goal.subject_to), goal.levels, goal.reference)
        self._reference = None if goal.reference is None else self.signs.new_tensor(list(goal.reference.values()))

    def criterion(self, model: Any, history: History, memory: Memory) -> Criterion:
        """The model's own front is the one to beat, so a run is worth only what is not yet known."""
        count = len(self.signs)
        inputs, heights = self._front(model, history, _POINTS_IN_A_STEP[count], _RADII_IN_A_STEP, self.seed(history, 1))
        gain = HypervolumeImprovement(
            model,
            self._reference_for(model, heights),
            (self.signs > 0).tolist(),
            constraints=self.constraints,
            X_baseline=self.setting.at_target(inputs),
        )
        return Criterion(gain, inputs)

    def result(self, history: History, memory: Memory) -> Result:
        model = self.model(history, memory)
        fitted, seed = self.current_model(history, memory), derive(self.setting.seed, 3)
        # The point estimate traces the front, which is quick. The ensemble then has the last word on each point.
        inputs = self._front(fitted, history, _POINTS, _RADII, seed, model if self.constraints else None)[0]
        found = self.results_at(model, inputs, history)
        names = self.setting.modelled[: len(self.signs)]
        heights = inputs.new_tensor([[each.values[name] for name in names] for each in found]) * self.signs
        if not self._meets_limits(model, history, inputs).any():
            warning = "No point is known to meet the limits, so the front is empty and the answer is the nearest miss."
            return replace(
                found[0],
                message=self.unmet(found[0]),
                front=[],
                details={**found[0].details, "feasible": False, "hypervolume": 0.0},
                warnings=[warning],
            )
        reference = self._reference_for(model, heights)
        kept = is_non_dominated(heights).nonzero()[:, 0].tolist()
        front = sorted((found[row] for row in kept), key=lambda each: each.values[names[0]])
        volume = float(DominatedPartitioning(reference * self.signs, heights).compute_hypervolume())
        rows = [
            {
                **{
                    name: f"{each.values[name]:.4g} +/- {each.details['stds'][name]:.2g}"
                    for name in self.setting.modelled
                },
                **{name: each.params[name] for name in self.setting.inputs.names[:6] if each.params},
            }
            for each in (front[i] for i in np.unique(np.linspace(0, len(front) - 1, _SHOWN).round().astype(int)))
        ]
        message = (
            f"The front has {len(front)} point(s), and a hypervolume of {volume:.4g}. Along it:\n{text_table(rows)}"
        )
        details = {
            "feasible": True,
            "hypervolume": volume,
            "reference": dict(zip(names, reference.tolist(), strict=True)),
        }
        warnings = [] if volume > 0 else ["No point of the front is better than the reference in every objective."]
        return Result(message=message, details=details, front=front, warnings=warnings)

    def _heights(self, model: Any, mean: Tensor) -> Tensor:
        """The objectives in their own units, with larger being better."""
        columns = [
            member.warp.inverse(column)
            for member, column in zip(model.models[: len(self.signs)], mean.unbind(-1), strict=False)
        ]
        return torch.stack(columns, dim=-1) * self.signs

    def _meets_limits(self, model: Any, history: History, inputs: Tensor) -> Tensor:
        is_known = among(inputs, self.known_feasible(history))
        return is_known | (self.shortfall(model, self.forecast(model, inputs), _SAFETY) == 0)

    def _front(
        self, model: Any, history: History, count: int, radii: Sequence[float], seed: int, judge: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Up to `count` inputs along the model's front, and their heights. If none is feasible, the nearest miss.

        Each generation moves the front's points at random and towards each other, and keeps an even spread of the best.

        Args:
            judge: The model that says which points are feasible, if it is another.

        In a batch, a shorter front ends with repeats of its last point.
        """
        setting, generator, usable = self.setting, cpu_generator(seed), self.usable(history)
        known = [self.known_feasible(own) for own in history.each()]

        def rated(each: list[Tensor]) -> list[tuple[Tensor, ...]]:
            """Each repetition's inputs, with their heights and by how much they miss the limits."""
            inputs = history.joined(each)
            forecast = self.forecast(model, inputs)
            missed = self.shortfall(model, forecast if judge is None else self.forecast(judge, inputs), _SAFETY)
            missed = missed * ~history.joined(list(map(among, each, known)))
            columns = (self._heights(model, forecast.mean), missed.where(usable(inputs), torch.inf))
            return list(zip(each, *(columns if history.is_batch else [t[None] for t in columns]), strict=True))

        def best(inputs: Tensor, heights: Tensor, missed: Tensor) -> tuple[Tensor, ...]:
            rows = (missed <= missed.min()).nonzero()[:, 0]
            if (
                self._reference is not None
                and (wanted := (heights[rows] > self._reference * self.signs).all(dim=-1)).any()
            ):
                rows = rows[wanted]
            rows = rows[is_non_dominated(heights[rows])]
            rows = rows[_evenly(heights[rows].numpy(), count)]
            return inputs[rows], heights[rows], missed[rows]

        def children(inputs: Tensor, radius: float) -> Tensor:
            parents = inputs[torch.randint(len(inputs), (2, 3 * count), generator=generator)]
            between = setting.snapped(parents[0, :count].lerp(parents[1, :count], 0.3))
            return torch.cat(
                [setting.near(parents[0], radius, generator), setting.near(between, radius / 10, generator)]
            )

        survey = setting.survey(4 * count + 64, seed)
        fronts = [best(*own) for own in rated([torch.cat([survey, own.X[:, : setting.d]]) for own in history.each()])]
        for radius in radii if setting.pool is None else ():
            offspring = rated([children(front[0], radius) for front in fronts])
            fronts = [best(*map(torch.cat, zip(*pair, strict=True))) for pair in zip(fronts, offspring, strict=True)]
        inputs, heights, _ = map(history.joined, zip(*fronts, strict=True))
        return inputs, heights

    def _reference_for(self, model: Any, heights: Tensor) -> Tensor:
        if self._reference is not None:
            return self._reference
        # Taken on the warps' scales, where it stays within each output's range.
        corners, ranges = [], self.ranges(model).unbind(-1)
        for member, sign, column, size in zip(model.models, self.signs, heights.unbind(-1), ranges, strict=False):
            worst, best = (sign * member.warp(sign * column)).aminmax(dim=-1)
            extent = (best - worst).maximum(_BEYOND_THE_FRONT * size)
            corners.append(member.warp.inverse(sign * (worst - _BEYOND_THE_FRONT * extent)))
        return torch.stack(corners, dim=-1)


def _evenly(heights: np.ndarray, count: int) -> list[int]:
    """The best in each objective, and then each time the point that is farthest from those chosen."""
    if len(heights) <= count:
        return list(range(len(heights)))
    unit = heights / np.ptp(heights, axis=0).clip(1e-300)
    chosen = list(dict.fromkeys(heights.argmax(axis=0).tolist()))
    nearest = np.abs(unit[:, None] - unit[chosen]).sum(axis=-1).min(axis=-1)
    while len(chosen) < count:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.abs(unit - unit[chosen[-1]]).sum(axis=-1))
    return chosen
