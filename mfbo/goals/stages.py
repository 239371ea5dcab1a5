"""The default search for an optimum: find a peak, try the lesser ones, refine the best, spend the change."""

from collections.abc import Callable, Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import ExpectedQuantileImprovement, MaxValueEntropySUR
from mfbo.acquisition.peaks import LocalImprovement, best_lesser_peak
from mfbo.acquisition.switch import Switch
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import sobol_in
from mfbo.planning.setting import Setting

_FIND, _CHALLENGE, _REFINE = range(3)
_LAST_FIND, _LAST_CHALLENGE = 1 / 3, 1 / 5  # The shares of the budget that these stages leave for refining.
_NEGLIGIBLE = 1e-3  # An improvement is, below this share of how far the best mean stands out from the median.


def staged_gain(
    setting: Setting,
    model: BeliefModel,
    inputs: Tensor,
    left: Tensor,
    points: Tensor,
    *,
    maximize: bool,
    beta: float,
    allowed: Callable[[Tensor], Tensor] | None,
    seed: int,
) -> tuple[AcquisitionFunction, Tensor]:
    """The criterion of the stage that each model of a batch is in, and points to start its search from.

    The stage follows from the model and the budget alone, so a study has nothing to remember.

    Args:
        inputs: Those of the finished runs, `batch x n x d`.
        left: Each model's budget.
        points: Its `promising_points`.
    """
    design, box = setting.at_target(inputs), setting.at_target(setting.inputs.bounds)
    sign = 1.0 if maximize else -1.0
    best = (sign * predicted(model, design)[0]).amax(dim=-1)
    typical = (sign * predicted(model, sobol_in(box, 64, seed))[0]).median(dim=-1).values
    negligible, (mean, variance) = _NEGLIGIBLE * (best - typical), predicted(model, points)
    hope = log_expected_improvement(sign * mean - best.unsqueeze(-1), variance.sqrt()).amax(dim=-1).exp()
    stage = torch.where(left < _LAST_FIND * setting.budget, _REFINE, _FIND)
    free = (hope < negligible) & (left >= _LAST_CHALLENGE * setting.budget)
    gains: dict[int, AcquisitionFunction] = {}
    starts = points
    if design.shape[-2] > 1 and free.any():
        integers = setting.inputs.integers
        peak = best_lesser_peak(
            model, design, box, negligible, maximize=maximize, allowed=allowed, integer_dims=integers, seed=seed
        )
        if (challenged := free & peak.found).any():
            stage = stage.masked_fill(challenged, _CHALLENGE)
            gains[_CHALLENGE] = LocalImprovement(model, peak, maximize)
            nearby = torch.cat([peak.cloud, points], dim=-2)[..., : points.shape[-2], :]
            starts = nearby.where(challenged[..., None, None], points)
    if (stage == _FIND).any():
        gains[_FIND] = ExpectedQuantileImprovement(model, None, beta, maximize)
    if (stage == _REFINE).any():
        gains[_REFINE] = MaxValueEntropySUR(model, points, maximize)
    return next(iter(gains.values())) if len(gains) == 1 else Switch(gains, stage), starts


def spendable(left: Tensor, costs: Sequence[float]) -> Tensor:
    """What the next run may cost: once the budget covers only one more dear run, what is left over beside that.

    The odd change goes to cheap runs in any case. Spent first, it guides the last dear run, which in turn checks
    what those runs suggest.
    """
    change = left - max(costs)
    return change.where((min(costs) <= change) & (change < max(costs)), left)
