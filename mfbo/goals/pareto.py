"""The best trade-offs between several objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo.acquisition import HypervolumeImprovement
from mfbo.acquisition.guided import Guided
from mfbo.acquisition.outputs.improvement import MAX_OBJECTIVES
from mfbo.checks import finite, known_name
from mfbo.display import text_table
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.optima.limits import Tradeoff
from mfbo.goals.optima.regret import hypervolume_bound, stated
from mfbo.goals.result import Result
from mfbo.goals.scope import Needs, Scope, among
from mfbo.goals.statistics.answers import robust_front
from mfbo.goals.statistics.robust import Robust, has_statistics, robust_needs
from mfbo.models.adapter import warp_of
from mfbo.numerics.linalg import stack_ragged
from mfbo.numerics.random import cpu_generator
from mfbo.space.outputs import checked_texts
from mfbo.space.space import Space

_POINTS = 200
_POINTS_IN_A_STEP = {2: 48, 3: 24, 4: 12}  # The boxes that they leave multiply with each objective.
_RADII, _RADII_IN_A_STEP = (0.3, 0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.005), (0.2, 0.1, 0.03)
_BEYOND_THE_FRONT = 0.1  # Of its extent, for the default reference.
_SHOWN = 7


class Pareto(ScopedGoal):
    """The points at which no objective can be improved without giving up some of another, at the target fidelity.

    Args:
        minimize, maximize: Outputs or statistics, two to four in all.
        subject_to, distribution: As for `Minimize`.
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
        distribution: Any = None,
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
        self.distribution = distribution

    def needs(self, space: Space) -> Needs:
        if has_statistics([*self.minimize, *self.maximize, *(self.subject_to or ())], space, self.distribution):
            if self.reference is not None:
                raise ValueError("A front of statistics has no hypervolume, so it takes no reference.")
            objectives = dict.fromkeys(self.minimize, -1.0) | dict.fromkeys(self.maximize, 1.0)
            return robust_needs(space, objectives, self.subject_to or (), self.distribution, None)
        signs = {
            space.outputs.scalar(name): 1.0 if name in self.maximize else -1.0
            for name in (*self.minimize, *self.maximize)
        }
        limits, references = space.outputs.limits(self.subject_to), self.reference or {}
        outputs = tuple(dict.fromkeys([*signs, *limits]))
        thresholds = {name: [*limits.get(name, ()), references.get(name, np.inf)] for name in outputs}
        return Needs(outputs, signs, limits, thresholds, runs_per_input=5)

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        """The model's own front is the one to beat, so a run is worth only what is not yet known."""
        if scope.needs.aims:
            return Robust(model, scope, seed).gain()
        tradeoff, space = Tradeoff(model, scope), scope.space
        count = _POINTS_IN_A_STEP[len(tradeoff.signs)]
        inputs, heights = self._front(tradeoff, tradeoff, count, _RADII_IN_A_STEP, seed)
        gain = HypervolumeImprovement(
            tradeoff.model,
            self._reference_for(tradeoff, heights),
            (tradeoff.signs > 0).tolist(),
            constraints=tradeoff.constraints,
            X_baseline=space.at_target(inputs),
            target_fidelities=space.targets,
            future_noise=scope.noises_of(tradeoff.names),
        )
        return Guided(gain, space.at_target(inputs))

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        if scope.needs.aims:
            return robust_front(model, scope, seed)
        # The point estimate traces the front, which is quick. The ensemble then has the last word on each point.
        fitted, reported = Tradeoff(model, scope), Tradeoff(scope.reported(), scope)
        inputs = self._front(fitted, reported if scope.needs.limits else fitted, _POINTS, _RADII, seed)[0]
        found, names, signs = reported.results_at(inputs), list(scope.needs.signs), reported.signs
        is_known = among(inputs, reported.known_feasible(scope.runs))
        if not (is_known | (reported.shortfall(reported.forecast(inputs)) == 0)).any():
            warning = "No point is known to meet the limits, so the front is empty and the answer is the nearest miss."
            details = {**found[0].details, "feasible": False, "hypervolume": 0.0, "may_improve_by": np.inf}
            return replace(found[0], message=reported.unmet(found[0]), front=[], details=details, warnings=[warning])
        heights = inputs.new_tensor([[each.values[name] for name in names] for each in found]) * signs
        reference = self._reference_for(reported, heights)
        kept = sorted(is_non_dominated(heights).nonzero()[:, 0].tolist(), key=lambda row: found[row].values[names[0]])
        front = [found[row] for row in kept]
        volume = float(DominatedPartitioning(reference * signs, heights).compute_hypervolume())
        table = _table(front, scope.space.inputs.names[:6])
        bound = hypervolume_bound(reported, inputs[kept], reference, seed)
        margin, better = stated(scope, bound, "The true front's may be larger")
        summary = f"The front has {len(front)} point(s), and a hypervolume of {volume:.4g}"
        return Result(
            message=f"{summary}. {better}. Along it:\n{table}",
            details={
                "feasible": True,
                "hypervolume": volume,
                "may_improve_by": margin,
                "reference": dict(zip(names, reference.tolist(), strict=True)),
            },
            front=front,
            warnings=[] if volume > 0 else ["No point of the front is better than the reference in every objective."],
            X=scope.space.at_target(inputs[kept]),
        )

    def _front(
        self, tradeoff: Tradeoff, judge: Tradeoff, count: int, radii: Sequence[float], seed: int
    ) -> tuple[Tensor, Tensor]:
        """Up to `count` inputs along the model's front, and their heights. If none is feasible, the nearest miss.

        Each generation moves the front's points at random and towards each other, and keeps an even spread of the best.
        In a batch, a shorter front ends with repeats of its last point.

        Args:
            judge: Says which points are feasible.
        """
        scope, space, generator = tradeoff.scope, tradeoff.scope.space, cpu_generator(seed)
        is_batch, known = scope.runs.inputs.dim() > 2, [tradeoff.known_feasible(own) for own in scope.runs.each()]

        def joined(parts: Sequence[Tensor]) -> Tensor:
            return stack_ragged(parts) if is_batch else parts[0]

        def rated(each: list[Tensor]) -> list[tuple[Tensor, ...]]:
            """Each repetition's inputs, with their heights and by how much they miss the limits."""
            inputs = joined(each)
            forecast = tradeoff.forecast(inputs)
            missed = judge.shortfall(forecast if judge is tradeoff else judge.forecast(inputs))
            missed = missed * ~joined(list(map(among, each, known)))
            columns = (_heights(tradeoff, forecast.mean), missed.where(scope.usable(inputs), torch.inf))
            rows = zip(each, *(columns if is_batch else [t[None] for t in columns]), strict=True)
            return [(own, heights[: len(own)], misses[: len(own)]) for own, heights, misses in rows]

        def best(inputs: Tensor, heights: Tensor, missed: Tensor) -> tuple[Tensor, ...]:
            rows = (missed <= missed.min()).nonzero()[:, 0]
            if self.reference is not None:
                wanted = (heights[rows] > self._reference_for(tradeoff, heights) * tradeoff.signs).all(dim=-1)
                rows = rows[wanted] if wanted.any() else rows
            rows = rows[is_non_dominated(heights[rows])]
            rows = rows[_evenly(heights[rows].numpy(), count)]
            return inputs[rows], heights[rows], missed[rows]

        def children(inputs: Tensor, radius: float) -> Tensor:
            parents = inputs[torch.randint(len(inputs), (2, 3 * count), generator=generator)]
            between = space.snapped(parents[0, :count].lerp(parents[1, :count], 0.3))
            return torch.cat([space.near(parents[0], radius, generator), space.near(between, radius / 10, generator)])

        survey = space.survey(4 * count + 64, seed)
        fronts = [best(*own) for own in rated([torch.cat([survey, own.inputs]) for own in scope.runs.each()])]
        for radius in radii if space.pool is None else ():
            offspring = rated([children(front[0], radius) for front in fronts])
            fronts = [best(*map(torch.cat, zip(*pair, strict=True))) for pair in zip(fronts, offspring, strict=True)]
        inputs, heights, _ = map(joined, zip(*fronts, strict=True))
        return inputs, heights

    def _reference_for(self, tradeoff: Tradeoff, heights: Tensor) -> Tensor:
        if self.reference is not None:
            return heights.new_tensor(list(self.reference.values()))
        # Taken on the warps' scales, where it stays within each output's range.
        corners, warps = [], map(warp_of, tradeoff.members)
        columns = zip(warps, tradeoff.signs, heights.unbind(-1), tradeoff.ranges.unbind(-1), strict=False)
        for warp, sign, column, size in columns:
            worst, best = (sign * warp(sign * column)).aminmax(dim=-1)
            extent = (best - worst).maximum(_BEYOND_THE_FRONT * size)
            corners.append(warp.inverse(sign * (worst - _BEYOND_THE_FRONT * extent)))
        return torch.stack(corners, dim=-1)


def _checked_reference(reference: Any, names: list[str]) -> dict[str, float]:
    if len(reference) != len(names):
        raise ValueError(f"reference must have a value for each of {names}; got {reference!r}.")
    given = reference if isinstance(reference, Mapping) else dict(zip(names, reference, strict=True))
    given = {known_name(name, names, "one of the objectives"): value for name, value in given.items()}
    return {name: finite(given[name], f"The reference for {name!r}") for name in names}


def _heights(tradeoff: Tradeoff, mean: Tensor) -> Tensor:
    """The objectives in their own units, with larger being better."""
    objectives = zip(tradeoff.members[: len(tradeoff.signs)], mean.unbind(-1), strict=False)
    return torch.stack([warp_of(member).inverse(column) for member, column in objectives], dim=-1) * tradeoff.signs


def _table(front: list[Result], inputs: list[str]) -> str:
    shown = (front[i] for i in np.unique(np.linspace(0, len(front) - 1, _SHOWN).round().astype(int)))
    rows = [
        {name: f"{value:.4g} +/- {point.details['stds'][name]:.2g}" for name, value in point.values.items()}
        | {name: point.params[name] for name in inputs if point.params}
        for point in shown
    ]
    return text_table(rows)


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
