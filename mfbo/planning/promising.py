"""Which of an optimisation's first cheap runs deserve its first dear ones."""

import numpy as np
import torch
from torch import Tensor

from mfbo.goals.scope import Needs
from mfbo.numerics.normal import TINY
from mfbo.planning.history import History


def best_first(needs: Needs, history: History, counts: Tensor) -> Tensor:
    """The finished runs that count: those that meet the limits by their objective, and then the nearest misses.

    Runs that lack one of those outputs are left out.
    """
    values = {name: history.Y[:, history.columns[name].start] for name in needs.outputs}
    counts = counts & torch.stack(list(values.values())).isfinite().all(dim=0)
    ((objective, sign),), runs = needs.signs.items(), history.X[counts]
    if len(runs) == 0:
        return runs
    missed = runs.new_zeros(len(runs))
    for name, limit in needs.limits.items():
        y = values[name][counts]
        missed += (y - y.clamp(limit.lower, limit.upper)).abs() / (y.max() - y.min()).clamp_min(TINY)
    return runs[np.lexsort([-sign * values[objective][counts].numpy(), missed.numpy()])]
