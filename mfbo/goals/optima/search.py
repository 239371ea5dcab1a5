"""Expected improvement under any limits, over the whole space or within a trust region."""

import math
from typing import NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import ConstrainedImprovement
from mfbo.acquisition.rate import FromTheCpu, Guided
from mfbo.goals.optima.limits import Tradeoff
from mfbo.goals.scope import Scope
from mfbo.models.moments import leading_points
from mfbo.numerics.linalg import take_rows
from mfbo.optim.maximiser import leaders, merit
from mfbo.space.columns import with_fidelity
from mfbo.space.inputs import Inputs

_STARTS, _ITERATIONS = 16, 15
_CONTENDERS = 64  # Runs that their means alone pick out, so that the others need no variance.


class TrustRegion(NamedTuple):
    """Its center and its corners are `batch x 1 x d`. Its `radius` is `batch x 1 x 1`, as a share of the box."""

    center: Tensor
    low: Tensor
    high: Tensor
    radius: Tensor

    @classmethod
    def around(cls, center: Tensor, runs: Tensor, inputs: Inputs) -> Self:
        """It reaches to the d + 1 nearest of `batch x n x d` runs, which are as many as fix a slope.

        So it shrinks as runs gather at a best one that they do not beat, and grows when the best moves to its edge.
        It has no state, and is the same in a resumed study and in a user's own loop. It leaves categories free, and
        a whole number may always move by one.
        """
        gaps = (runs - center).abs() / inputs.side
        gaps[..., list(inputs.categories)] = 0
        distances = gaps.amax(dim=-1, keepdim=True)
        distances = distances.where(distances > 0, 1.0)
        radius = distances.kthvalue(min(len(inputs) + 1, runs.shape[-2]), dim=-2, keepdim=True).values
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


class Improvement:
    """`ConstrainedImprovement` for one step, and where to look for its maximum."""

    def __init__(self, tradeoff: Tradeoff, seed: int) -> None:
        self._tradeoff, self._scope, self._seed = tradeoff, tradeoff.scope, seed
        self._is_check = is_check(self._scope)
        self._level = 0.0 if self._scope.closing is None else self._scope.closing.level
        self._contenders = allowed_runs(self._scope)
        if not tradeoff.constraints:
            self._contenders = leading_points(tradeoff.members[0], self._contenders, _CONTENDERS, float(tradeoff.signs))
        self.gain = self._criterion()

    def anywhere(self) -> Guided:
        space = self._scope.space
        starts = leaders(self._worth, space, self._scope.runs.inputs, (0.1, 0.01), _STARTS, self._seed)
        return Guided(self.gain, space.at_target(self._with_optimum(starts, self._best_run(), space.inputs.bounds)))

    def nearby(self, converged: float) -> Guided | None:
        """Within the trust region, unless that promises less than `converged` of the objective's range."""
        space, runs = self._scope.space, self._scope.runs.inputs
        region = TrustRegion.around(self._best_run(), runs, space.inputs)

        def worth(inputs: Tensor) -> Tensor:
            inside = region.contains(inputs)
            rows = inside.argsort(dim=-1, descending=True, stable=True)[..., : max(1, int(inside.sum(dim=-1).max()))]
            values = inputs.new_zeros(inside.shape).scatter(-1, rows, self._worth(take_rows(inputs, rows)))
            return values.where(inside, -torch.inf)

        def preferred(X: Tensor) -> Tensor:
            inputs = space.fidelity.inputs_of(X).movedim(0, -2).cpu()
            return (region.contains(inputs) | ~is_live).movedim(-1, 0).to(X.device)

        starts = leaders(worth, space, runs, (region.radius, region.radius / 4), _STARTS, self._seed)
        enough = math.log(converged) + self._tradeoff.ranges[..., :1].log()

        def promises(inputs: Tensor) -> Tensor:
            return (worth(inputs).amax(dim=-1, keepdim=True) > enough) | self._is_check

        # Only between limits can all that is left to gain lie in a corner that random points miss.
        if not (self._tradeoff.constraints or self._scope.agreed(promises(starts))):
            return None
        starts = self._with_optimum(starts, region.center, torch.cat([region.low, region.high], dim=-2))
        is_live = promises(starts)
        return Guided(self.gain, space.at_target(starts), preferred) if self._scope.agreed(is_live) else None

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
        """The log gain of a run at the target, or of a check."""
        X = with_fidelity(inputs, self._level) if self._is_check else self._scope.space.at_target(inputs)
        return FromTheCpu(self.gain)(X.movedim(-2, 0).unsqueeze(-2)).movedim(0, -1)

    def _best_run(self) -> Tensor:
        """The inputs, run at any level, that look best at the target. `batch x 1 x d`."""
        runs = self._scope.space.fidelity.inputs_of(self._contenders)
        return take_rows(runs, merit(self._tradeoff.height_and_slacks(runs, 0.0, 0.0)).argmax(dim=-1, keepdim=True))

    def _with_optimum(self, starts: Tensor, first: Tensor, box: Tensor) -> Tensor:
        """Add the model's own local optimum, which random points miss where limits meet."""
        if self._scope.space.pool is not None:
            return starts
        return torch.cat([starts, self._tradeoff.maximiser(-0.5, 0.5).polished(first, _ITERATIONS, box)], dim=-2)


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
