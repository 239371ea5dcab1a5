"""Checking a run that looks like an outlier, by a run beside it."""

import torch
from torch import Tensor

from mfbo.planning.decisive import BESIDE, unchecked
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Wrapper


class CheckingOutliers(Wrapper):
    """The checks go ahead of the runs that the criterion chooses."""

    def propose(self, situation: Situation, n: int) -> Tensor:
        checks = _checks(situation)[:n]
        if len(checks) in (0, n):
            return checks if len(checks) else self.inner.propose(situation, n)
        return torch.cat([checks, self.inner.propose(situation.with_pending(checks), n - len(checks))])


def _checks(situation: Situation) -> Tensor:
    """An affordable run beside each that has none yet, towards the middle of the box. Integers stay as they are."""
    setting, history = situation.setting, situation.history
    verdicts = situation.surrogate.verdicts(situation).values()
    ids = dict.fromkeys(id_ for verdict in verdicts for id_ in (*verdict.doubted, *verdict.form.wild_runs))
    if not (rows := [history.ids.index(id_) for id_ in ids if id_ in history.ids]):
        return history.pending[:0]
    runs = history.X[unchecked(setting, history.X, rows, history.tried)]
    (low, high), inputs = setting.inputs.bounds, runs[:, : setting.d]
    step = BESIDE * (high - low) * torch.where(inputs < (low + high) / 2, 1.0, -1.0)
    step[:, setting.inputs.integers] = 0
    runs = torch.cat([inputs + step, runs[:, setting.d :]], dim=-1)
    possible = setting.contains(inputs) & setting.contains(inputs + step) & (step != 0).any(dim=-1)
    if situation.levels is not None:
        possible &= torch.isin(runs[:, -1], runs.new_tensor(situation.levels))
    return situation.costs.affordable(runs[possible], history.left)
