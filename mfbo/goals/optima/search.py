"""Expected improvement under any limits, within a trust region or over the whole space."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import ConstrainedImprovement
from mfbo.acquisition.rate import FromTheCpu, Guided
from mfbo.goals.optima.gaps import Gaps
from mfbo.goals.optima.limits import Tradeoff
from mfbo.goals.scope import Scope
from mfbo.gp.slope_checks import short_step
from mfbo.models.moments import leading_points
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.optim.maximiser import leaders, leaders_of_each, merit
from mfbo.space.columns import with_fidelity
from mfbo.space.inputs import Inputs

_STARTS, _ITERATIONS, _ITERATIONS_WITH_SLOPES = 16, 15, 60
_RADII = (0.1, 0.01)
_CONTENDERS = 64  # Runs that their means alone pick out, so that the others need no variance.


class TrustRegion(NamedTuple):
    """Its center and its corners are `batch x 1 x d`. Its `radius` is `batch x 1 x 1`, as a share of the box."""

    center: Tensor
    low: Tensor
    high: Tensor
    radius: Tensor

    @classmethod
    def around(cls, center: Tensor, runs: Tensor, inputs: Inputs, neighbours: int, first: float | None = None) -> Self:
        """It reaches to so many of the nearest of `batch x n x d` runs.

        So it shrinks as runs gather at a best one that they do not beat, and grows when the best moves to its edge.
        It has no state, and is the same in a resumed study and in a user's own loop. It leaves categories free, and
        a whole number may always move by one.

        Args:
            first: Its radius until there are so many, if that is not to follow from the runs.
        """
        gaps = (runs - center).abs() / inputs.side
        gaps[..., list(inputs.categories)] = 0
        distances = gaps.amax(dim=-1, keepdim=True)
        others, distances = (distances > 0).sum(dim=-2, keepdim=True), distances.where(distances > 0, 1.0)
        radius = distances.kthvalue(min(neighbours, runs.shape[-2]), dim=-2, keepdim=True).values
        radius = radius if first is None else radius.where(others >= neighbours, first)
        reach = radius * inputs.side
        reach[..., inputs.integers] = reach[..., inputs.integers].clamp_min(1)
        reach[..., list(inputs.categories)] = torch.inf
        return cls(
            center, (center - reach).maximum(inputs.bounds[0]), (center + reach).minimum(inputs.bounds[1]), radius
        )

    def contains(self, X: Tensor) -> Tensor:
        """For `batch x n x d` inputs."""
        rounding = 1e-9 * (self.high - self.low)
        return ((self.low - rounding <= X) & (self.high + rounding >= X)).all(dim=-1)


class _Place(NamedTuple):
    """Where the next run should go, for each model of a batch for which it `is_due`.

    Attributes:
        holds: Whether each of `batch x n x d` runs is there.
        share: Of the runs under way. With more than that there already, it has no room.
    """

    is_due: Tensor
    holds: Callable[[Tensor], Tensor]
    share: float


class Improvement:
    """`ConstrainedImprovement` for one step, and where to look for its maximum."""

    def __init__(self, tradeoff: Tradeoff, seed: int) -> None:
        self._tradeoff, self._scope, self._seed = tradeoff, tradeoff.scope, seed
        self._is_check = is_check(self._scope)
        self._level = 0.0 if self._scope.closing is None else self._scope.closing.level
        self._sloped = tradeoff.sloped
        self._contenders = allowed_runs(self._scope)
        if not tradeoff.constraints:
            self._contenders = leading_points(tradeoff.members[0], self._contenders, _CONTENDERS, float(tradeoff.signs))
        self.gain = self._criterion()

    def anywhere(self) -> Guided:
        space = self._scope.space
        known = self._with_optimum(self._best_run(), space.inputs.bounds)
        return Guided(self.gain, space.at_target(leaders(self._worth, space, known, _RADII, _STARTS, self._seed)))

    def near_or_far(self) -> Guided:
        """Within the trust region while it promises a fair share of what any place does, and otherwise anywhere.

        A stationary model overrates far places, so the share is well below one. The region gets a study's last dear
        run, and at most every other one of the runs that are made at once. Once no place promises anything, only a
        fault of the model can hide a better one. So dear runs go into the `Gaps`.
        """
        scope, space, rules = self._scope, self._scope.space, self._scope.rules
        if rules.nearby is None:
            return self.anywhere()
        if self._sloped and (scope.runs.inputs == scope.runs.inputs[..., :1, :]).all():
            return self._short_step()
        region, patience = self._region(), rules.sloped_patience if self._sloped else 1.0
        starts, best = self._near_and_far(region)
        here, there = (best - self._tradeoff.ranges[..., :1].log()).split(1, dim=-1)
        is_near = (here > there + math.log(patience * rules.nearby)) | self._is_check
        places = [_Place(is_near, lambda X: region.contains(space.fidelity.inputs_of(X)), 0.5)]
        if (has_converged := there.exp() < patience**2 * rules.converged).any():
            places.append(_Place(has_converged, Gaps(scope, self._seed).tested_by, 1.0))
        return Guided(self.gain, space.at_target(starts), partial(self._is_preferred, places, region.radius / 2))

    def _short_step(self) -> Guided:
        """The run that checks the first one's slopes. It goes downhill, and moves even an input that has no slope."""
        space, center = self._scope.space, self._best_run()
        inputs = space.inputs
        step = center.new_tensor(short_step(space.d)) * inputs.side * ~inputs.is_held
        step[inputs.integers] = 0
        ahead, behind = (
            merit(self._tradeoff.height_and_slacks(center + sign * step.diag(), 0.0, 0.0)) for sign in (1, -1)
        )
        move = step.where(ahead >= behind, -step).unsqueeze(-2)
        point = (center - move).where(inputs.outside(center + move), center + move)
        place = _Place(torch.tensor([True]), lambda X: (space.fidelity.inputs_of(X) == point).all(dim=-1), 0.0)
        return Guided(self.gain, space.at_target(point), partial(self._is_preferred, [place], self._region().radius))

    def _region(self) -> TrustRegion:
        """It holds as many runs as fix a slope, or only a few if the runs give their slopes."""
        scope, rules, free = self._scope, self._scope.rules, int((~self._scope.space.inputs.is_held).sum())
        around = partial(TrustRegion.around, self._best_run(), scope.runs.inputs, scope.space.inputs)
        if not self._sloped:
            return around(scope.space.d + 1)
        return around(rules.sloped_neighbours + max(0, free - self._sloped), rules.first_radius)

    def _is_preferred(self, places: list[_Place], apart: Tensor, X: Tensor) -> Tensor:
        """Whether each of `n x batch x d` runs is in the last of the places that is due and has room, if any is.

        Args:
            apart: How far a run with slopes keeps from those under way, as a share of the box. Such a model is so
                sure of its optimum that it would send them all there.
        """
        runs, pending = X.movedim(0, -2).cpu(), self.gain.X_pending
        wanted = torch.ones_like(runs[..., 0], dtype=torch.bool)
        for is_due, holds, share in places:
            if pending is not None:
                is_due = is_due & (holds(pending.cpu()).sum(dim=-1, keepdim=True) <= share * pending.shape[-2])
            wanted = holds(runs).where(is_due, wanted)
        if self._sloped and pending is not None:
            space = self._scope.space
            ours, theirs = (space.fidelity.inputs_of(each.cpu()) / space.inputs.side for each in (runs, pending))
            wanted = wanted & ((ours.unsqueeze(-2) - theirs.unsqueeze(-3)).abs().amax(dim=-1) >= apart).all(dim=-1)
        return wanted.movedim(-1, 0).to(X.device)

    def _near_and_far(self, region: TrustRegion) -> tuple[Tensor, Tensor]:
        """Starts within the region and anywhere, and the best `_worth` of each kind."""

        def scores(inputs: Tensor) -> Tensor:
            worth = self._worth(inputs)
            return torch.stack([worth.where(region.contains(inputs), -torch.inf), worth], dim=-1)

        known = self._with_optimum(region.center, torch.cat([region.low, region.high], dim=-2))
        radii = list(zip((region.radius, region.radius / 4), _RADII, strict=True))
        return leaders_of_each(scores, 2, self._scope.space, known, radii, _STARTS, self._seed)

    def _criterion(self) -> AcquisitionFunction:
        tradeoff, scope, checks = self._tradeoff, self._scope, self._is_check
        return ConstrainedImprovement(
            tradeoff.model,
            tradeoff.constraints,
            maximize=bool(tradeoff.signs > 0),
            X_baseline=allowed_runs(scope, at_target=False) if checks else self._contenders,
            target_fidelities=scope.space.targets,
            check_at={-1: self._level} if checks else None,
            future_noise=scope.noises_of(tradeoff.names),
        )

    @torch.no_grad()
    def _worth(self, inputs: Tensor) -> Tensor:
        """The log gain of a run at the target, or of a check. There is none where runs fail."""
        X = with_fidelity(inputs, self._level) if self._is_check else self._scope.space.at_target(inputs)
        worth = FromTheCpu(self.gain)(X.movedim(-2, 0).unsqueeze(-2)).movedim(0, -1)
        return worth.where(self._scope.finishes(inputs), -torch.inf)

    def _best_run(self) -> Tensor:
        """The inputs, run at any level, that look best at the target. `batch x 1 x d`."""
        runs = self._scope.space.fidelity.inputs_of(self._contenders)
        return take_rows(runs, merit(self._tradeoff.height_and_slacks(runs, 0.0, 0.0)).argmax(dim=-1, keepdim=True))

    def _with_optimum(self, first: Tensor, box: Tensor) -> Tensor:
        """The runs' inputs and the model's own local optimum, which random points miss where limits meet.

        With slopes the model knows it far more closely than random points could find it.
        """
        known = self._scope.runs.inputs
        if self._scope.space.pool is not None or not (self._tradeoff.constraints or self._sloped):
            return known
        boldness, iterations = (0.0, _ITERATIONS_WITH_SLOPES) if self._sloped else (0.5, _ITERATIONS)
        return concatenate([known, self._tradeoff.maximiser(-boldness, 0.5).polished(first, iterations, box)], dim=-2)


def is_check(scope: Scope) -> bool:
    """Whether a run at the dearest level should check what only cheap ones vouch for."""
    return scope.closing is not None and (scope.space.pool is not None or scope.agreed(scope.closing.is_last))


def allowed_runs(scope: Scope, at_target: bool = True) -> Tensor:
    """The runs whose inputs may be run again, as a model's points. If there is none, any point stands in."""
    space, runs = scope.space, scope.runs
    X = space.at_target(runs.inputs) if at_target or scope.closing is None else with_fidelity(runs.inputs, runs.codes)
    if (inside := space.contains(runs.inputs)).all():
        return X
    return X[inside] if inside.any() else space.at_target(space.sample(1, 0))
