"""A study's slopes, as its surrogate takes them."""

import torch
from torch import Tensor

from mfbo.goals.scope import Needs
from mfbo.models.surrogate.slopes import ToldSlopes
from mfbo.planning.history import History
from mfbo.planning.promising import best_first
from mfbo.planning.setting import Setting


def told_slopes(setting: Setting, needs: Needs, history: History, output: str, X: Tensor) -> ToldSlopes | None:
    """Those of one output, if it has any, at its model's `n x D` points."""
    own = history.of(output)
    if own.slopes is None or setting.outputs.size(output) or own.slopes.isnan().all():
        return None
    runs, dY = own.X[:, : X.shape[-1]], own.slopes[:, 0]
    if len(X) < len(runs):  # A run that was resumed has given way to the longer one, which is the later.
        dY = dY.flip(0)[_first_at(X, runs.flip(0))]
    leaders = (
        _first_at(_leading_runs(setting, needs, history)[:, : X.shape[-1]], X).tolist()
        if needs.is_a_search(setting.noisy)
        else []
    )
    return ToldSlopes(dY, leaders, {code: setting.gives_slopes(code) for code in setting.fidelity.codes})


def _leading_runs(setting: Setting, needs: Needs, history: History) -> Tensor:
    """The latest run, and the best at each level."""
    codes = history.X[:, -1] if setting.fidelity.codes else torch.zeros(history.finished)
    return torch.cat([history.X[-1:], *(best_first(needs, history, codes == code)[:1] for code in codes.unique())])


def _first_at(points: Tensor, runs: Tensor) -> Tensor:
    """The row of the first run that is nearest to each point."""
    return torch.cdist(points, runs, p=1).argmin(dim=-1)
