"""Once the best peak is settled, a lesser one that may be higher is climbed."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfbo.acquisition.peaks import LocalImprovement, best_lesser_peak
from mfbo.acquisition.switch import Switch
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted, rough_means
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import sobol_in
from mfbo.planning.history import History
from mfbo.planning.planner import Criterion
from mfbo.planning.setting import Setting

_KEPT_FOR_THE_BEST = 1 / 5  # Of the budget, at its end.
_SPREAD = 64
_NEGLIGIBLE = 1e-3  # An improvement is, below this share of how far the best mean stands out from the median.


def with_lesser_peaks(
    usual: Criterion,
    setting: Setting,
    model: BeliefModel,
    history: History,
    *,
    maximize: bool,
    allowed: Callable[[Tensor], Tensor] | None,
    seed: int,
) -> Criterion:
    """The usual criterion, except for each model of a batch that should climb a lesser peak now.

    That follows from the model and the budget alone, so a study has nothing to remember.
    """
    assert usual.starts is not None
    design, box = setting.at_target(history.X[..., : setting.d]), setting.at_target(setting.inputs.bounds)
    sign = 1.0 if maximize else -1.0
    best = (sign * rough_means(model, design)).amax(dim=-1)
    spread, starts = sobol_in(box, _SPREAD, seed), setting.at_target(usual.starts)
    negligible = _NEGLIGIBLE * (best - (sign * rough_means(model, spread)).median(dim=-1).values)
    mean, variance = predicted(model, starts)
    hope = log_expected_improvement(sign * mean - best.unsqueeze(-1), variance.sqrt()).amax(dim=-1).exp()
    is_free = (hope < negligible) & (best.new_tensor(history.left) >= _KEPT_FOR_THE_BEST * setting.budget)
    if history.finished < 2 or not is_free.any():
        return usual
    integers = setting.inputs.integers
    peak = best_lesser_peak(
        model, design, box, negligible, maximize=maximize, allowed=allowed, integer_dims=integers, seed=seed
    )
    climbs = is_free & peak.found
    if not climbs.any():
        return usual
    local = LocalImprovement(model, peak, maximize)
    nearby = torch.cat([peak.cloud[..., : setting.d], usual.starts], dim=-2)[..., : usual.starts.shape[-2], :]
    gain = local if climbs.all() else Switch({0: usual.gain, 1: local}, climbs.long())
    return Criterion(gain, nearby.where(climbs[..., None, None], usual.starts))
