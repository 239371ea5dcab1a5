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
from mfbo.acquisition.outputs.improvement import MAX_OBJECTIVES
from mfbo.acquisition.rate import Guided
from mfbo.checks import finite, known_name
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.optima.limits import Tradeoff, checked_confidence
from mfbo.goals.optima.regret import can_tell, hypervolume_bound
from mfbo.goals.optima.robust import Robust, has_statistics, robust_needs
from mfbo.goals.optima.robust_answer import robust_front
from mfbo.goals.scope import Needs, Scope
from mfbo.models.adapter import warp_of
from mfbo.optim.fronts import front_of
from mfbo.optim.maximiser import Maximiser
from mfbo.report.answers import Front
from mfbo.space.outputs import checked_texts
from mfbo.space.space import Space

_POINTS = 200
_POINTS_IN_A_STEP = {2: 48, 3: 24, 4: 12}  # The boxes that they leave multiply with each objective.
_RADII, _RADII_IN_A_STEP = (0.3, 0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.005), (0.2, 0.1, 0.03)
_BEYOND_THE_FRONT = 0.1  # Of its extent, for the default reference.


class Pareto(ScopedGoal):
    """The goal of finding the Pareto front of two to four objectives at the target fidelity.

    The front is the set of points at which no objective can be improved without making another worse.

    Args:
        minimize: The outputs or statistics to minimise.
        maximize: The outputs or statistics to maximise.
        subject_to: Constraints, as for `Minimize`.
        reference: The worst value of interest of each objective, from which the hypervolume is measured. Give a dict by
            name, or a list that has the objectives to minimise first. The default is a little beyond the ends of the
            front.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        distribution: The distribution of the random inputs, as for `Minimize`.
        confidence: The probability with which the constraints must hold, as for `Minimize`.

    Examples:
        >>> goal = mfbo.Pareto(minimize=["a", "b"])
        >>> study = mfbo.Study({"x": (0, 1)}, goal=goal, budget=5, outputs=["a", "b"], seed=0, inference="map")
        >>> result = study.run(lambda x: {"a": (x - 0.3) ** 2, "b": (x - 0.7) ** 2}, progress=False)
        >>> all(0.25 < point.params["x"] < 0.75 for point in result.front)
        True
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
        confidence: float | None = None,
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
        self.confidence = checked_confidence(confidence, self.subject_to)

    def needs(self, space: Space) -> Needs:
        return replace(self._question(space), confidence=self.confidence or Needs.confidence)

    def _question(self, space: Space) -> Needs:
        if has_statistics([*self.minimize, *self.maximize, *(self.subject_to or ())], space, self.distribution):
            if self.reference is not None:
                raise ValueError("A front of statistics has no hypervolume, so it takes no reference.")
            objectives = dict.fromkeys(self.minimize, -1.0) | dict.fromkeys(self.maximize, 1.0)
            return robust_needs(space, objectives, self.subject_to or (), self.distribution)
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
        inputs, heights = self._front(tradeoff, tradeoff, tradeoff.safety, count, _RADII_IN_A_STEP, seed)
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

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Front:
        if scope.needs.aims:
            return robust_front(model, scope, seed)
        # The point estimate traces the front, which is quick. The ensemble then has the last word on each point.
        fitted, reported, limits = Tradeoff(model, scope), Tradeoff(scope.reported(), scope), scope.needs.limits
        judge = reported if limits else fitted
        inputs = judge.with_enough_margin(lambda safety: self._front(fitted, judge, safety, _POINTS, _RADII, seed)[0])
        points, names, signs = reported.points_at(inputs), list(scope.needs.signs), reported.signs
        texts = [limit.text(name) for name, limit in limits.items()]
        if not (rows := [row for row, point in enumerate(points) if point.is_feasible]):
            return Front(limits=texts, is_feasible=False, points=points[:1], hypervolume=0.0)
        values = inputs.new_tensor([[points[row].summaries[name].value for name in names] for row in rows])
        reference = self._reference_for(reported, values * signs)
        is_kept = is_non_dominated(values * signs)
        kept = [rows[i] for i in values[:, 0].argsort(stable=True) if is_kept[i]]
        return Front(
            limits=texts,
            is_feasible=True,
            bound=hypervolume_bound(reported, inputs[kept], reference, seed),
            can_tell=can_tell(scope),
            points=[points[row] for row in kept],
            hypervolume=float(DominatedPartitioning(reference * signs, values * signs).compute_hypervolume()),
            reference=dict(zip(names, reference.tolist(), strict=True)),
        )

    def _front(
        self, tradeoff: Tradeoff, judge: Tradeoff, safety: float, count: int, radii: Sequence[float], seed: int
    ) -> tuple[Tensor, Tensor]:
        """Inputs along the model's front, and their heights. The `judge` says which points are feasible."""

        def columns(inputs: Tensor) -> Tensor:
            forecast = tradeoff.forecast(inputs)
            slacks = judge.slacks(forecast if judge is tradeoff else judge.forecast(inputs), safety)
            return torch.cat([_heights(tradeoff, forecast.mean), slacks], dim=-1)

        scope, signs = tradeoff.scope, tradeoff.signs
        maximiser = Maximiser(columns, scope.space, bool(tradeoff.constraints), scope.usable, tradeoff.is_known)
        worst = None if self.reference is None else signs * signs.new_tensor(list(self.reference.values()))
        return front_of(maximiser, len(signs), scope.runs.inputs, count, radii, seed, worst)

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
