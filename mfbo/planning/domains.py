"""Where a study's search looks, where it starts, and how hard it tries."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.acquisition.targets import promising_points, promising_within
from mfbo.fitting.stages import MANY_POINTS
from mfbo.models.base import BeliefModel
from mfbo.optim.domain import Domain
from mfbo.optim.search import Effort
from mfbo.planning.history import History
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity

Levels = Sequence[float] | None
"""The fidelities that runs may have, or `None` for any."""

_PROMISING = 48


def run_domain(setting: Setting, levels: Levels) -> Domain:
    """The runs that may be chosen. A pool is tried at a few step sizes of a range."""
    return _over(setting, setting.bounds, levels or (setting.pool and setting.fidelity.codes) or None)


def answer_domain(setting: Setting) -> Domain:
    """The points that may be the answer, which are at the target fidelity."""
    return _over(setting, setting.at_target(setting.inputs.bounds), None)


def effort_for(setting: Setting, levels: Levels, history: History) -> Effort:
    """A point costs the square of the number of runs to score, so a large study scores fewer."""
    d = setting.d
    free_columns = d + (setting.fidelity.has_levels and levels is None)
    per_level = max(64, (256 if history.finished > MANY_POINTS else 512) // len(levels or [0]))
    iterations = min(2 + 2 * d, 6 + d // 2, 20)
    return Effort(min(32 * free_columns**2, per_level), restarts=4, iterations=iterations, tolerance=1e-3)


def at_every_level(setting: Setting, levels: Levels, inputs: Tensor | None) -> Tensor | None:
    """The runs nearest to `batch x m x d` inputs, at each level."""
    if inputs is None:
        return None
    inputs, codes = setting.snapped(inputs.clamp(*setting.inputs.bounds)), levels or setting.fidelity.codes
    return torch.cat([with_fidelity(inputs, code) for code in codes], dim=-2) if codes else inputs


def promising(
    setting: Setting, model: BeliefModel, maximize: bool, allowed: Callable[[Tensor], Tensor] | None, seed: int
) -> Tensor:
    """Where the optimum may be, `batch x m x d`."""
    if not setting.is_a_box:
        return promising_within(model, setting, _PROMISING, maximize, allowed, seed)
    integers = tuple(setting.inputs.integers)
    return promising_points(
        model, setting.bounds, _PROMISING, maximize=maximize, allowed=allowed, integer_dims=integers, seed=seed
    )


def _over(setting: Setting, bounds: Tensor, levels: Levels) -> Domain:
    inputs, pool = setting.inputs, None if setting.pool is None else setting.pool.points
    return Domain(bounds, levels, -1, inputs.integers, inputs.category_counts, setting.region, pool)
