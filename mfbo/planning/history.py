"""The runs so far, as tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfbo.numerics.linalg import concatenate
from mfbo.planning.setting import Setting
from mfbo.store.trial import Trial, left

Memory = dict[str, Any]
"""What a goal keeps from one step to the next, as plain data, so that a study can store it."""


@dataclass(frozen=True)
class History:
    """The trials so far, in the order in which they were made.

    Repetitions in lockstep share one history, whose finished runs have a batch dimension first. A study's have none.

    Attributes:
        X, y, variance, cost: The finished runs. `variance` is NaN where none was reported.
        pending, failed: The points of the other trials.
        left: The budget not yet spent or reserved: a number, or an array with one for each repetition.
        asked: How many trials the study has handed out.
        ids: The trial of each finished run.
        added: The rows of the finished runs that were made earlier, and not charged.
    """

    X: Tensor
    y: Tensor
    variance: Tensor
    cost: Tensor
    pending: Tensor
    failed: Tensor
    left: Any = math.inf
    asked: int = 0
    ids: Sequence[int] = ()
    added: Sequence[int] = ()

    @property
    def finished(self) -> int:
        """The number of finished runs."""
        return self.X.shape[-2]

    @property
    def tried(self) -> Tensor:
        """The points of all trials."""
        return concatenate([self.X, self.pending, self.failed], dim=-2)

    def has_the_runs_of(self, other: "History") -> bool:
        """Whether the finished and the failed runs are the same in both."""
        pairs = zip(*((h.X, h.y, h.variance, h.failed) for h in (self, other)), strict=True)
        return all(a.nan_to_num(-1.0).equal(b.nan_to_num(-1.0)) for a, b in pairs)


def history_of(setting: Setting, budget: float, trials: Sequence[Trial], encoded: dict[int, list[float]]) -> History:
    """The trials as tensors. `encoded` keeps their points, by id, from one call to the next."""
    encoded.update({trial.id: setting.point(trial.params) for trial in trials if trial.id not in encoded})

    def tensor(values: list[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=setting.device)

    def points(state: str) -> Tensor:
        rows = [encoded[trial.id] for trial in trials if trial.state == state]
        return tensor(rows).reshape(len(rows), len(setting.names))

    done = [trial for trial in trials if trial.state == "done"]
    return History(
        points("done"),
        tensor([trial.value for trial in done]),
        tensor([math.nan if trial.variance is None else trial.variance for trial in done]),
        tensor([trial.cost for trial in done]),
        points("pending"),
        points("failed"),
        left=left(budget, trials),
        asked=sum(not trial.added for trial in trials),
        ids=[trial.id for trial in done],
        added=[row for row, trial in enumerate(done) if trial.added],
    )
