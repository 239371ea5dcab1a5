"""The runs so far, as tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mfbo.numerics.linalg import concatenate
from mfbo.planning.setting import Setting
from mfbo.store.trial import Trial, left

Memory = dict[str, Any]
"""What a goal keeps from one step to the next, as plain data, so that a study can store it."""

LARGEST_VALUE = 1e150


@dataclass(frozen=True)
class History:
    """The trials so far, in the order in which they were made.

    Repetitions in lockstep share one history, whose finished runs have a batch dimension first. A study's have none.
    Where a repetition has fewer runs than another, its further rows have NaN in `y`. All tensors are on the CPU.

    Attributes:
        X, y, variance, cost: The finished runs. `variance` is NaN where none was reported. With several
            outputs or a curve, `y` and `variance` have a column for each number, and are NaN where a run lacks it.
        pending, failed: The points of the other trials.
        left: The budget not yet spent or reserved: a number, or an array with one for each repetition.
        asked: How many trials the study has handed out.
        ids, failed_ids: The trial of each finished run, and of each failed one.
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
    failed_ids: Sequence[int] = ()

    @property
    def finished(self) -> int:
        """The number of finished runs."""
        return self.X.shape[-2]

    @property
    def tried(self) -> Tensor:
        """The points of all trials."""
        return concatenate([self.X, self.pending, self.failed], dim=-2)

    @property
    def is_batch(self) -> bool:
        return self.X.dim() > 2

    def each(self) -> list["History"]:
        """Each repetition's own history. A study's is the only one."""
        if not self.is_batch:
            return [self]
        made = self.y.isfinite().reshape(*self.X.shape[:-1], -1).any(dim=-1)
        rows = [slice(None)] * len(made) if made.all() else list(made)
        return [
            replace(self, X=X[own], y=y[own], variance=variance[own], left=left)
            for X, y, variance, left, own in zip(self.X, self.y, self.variance, self.left.tolist(), rows, strict=True)
        ]

    def joined(self, parts: Sequence[Tensor], fill: float | None = None) -> Tensor:
        """From a tensor for each of `each`, one for all. The shorter ones go on with `fill`, or with their last row."""
        if not self.is_batch:
            return parts[0]
        if fill is not None:
            return pad_sequence(list(parts), batch_first=True, padding_value=fill)
        rows = torch.arange(max(map(len, parts)), device="cpu")
        return torch.stack([part[rows.clamp_max(len(part) - 1)] for part in parts])

    def of(self, columns: int | slice) -> "History":
        """The history of some of the outputs' columns. The runs that lack them count as failed."""
        y = self.y[..., columns]
        if self.is_batch:
            return replace(self, y=y, variance=self.variance[..., columns])
        has = (y if y.dim() == 1 else y[:, 0]).isfinite()
        rows, added = has.nonzero()[:, 0].tolist(), set(self.added)
        return replace(
            self,
            X=self.X[has],
            y=y[has],
            variance=self.variance[:, columns][has],
            cost=self.cost[has],
            failed=torch.cat([self.failed, self.X[~has]]),
            ids=[self.ids[row] for row in rows],
            failed_ids=[*self.failed_ids, *(self.ids[row] for row in (~has).nonzero()[:, 0].tolist())],
            added=[i for i, row in enumerate(rows) if row in added],
        )

    def has_the_runs_of(self, other: "History", failed_too: bool = True) -> bool:
        """Whether the finished runs, and the failed ones, are the same in both."""
        if self.ids != other.ids or (failed_too and self.failed_ids != other.failed_ids):
            return False
        pairs = zip(*((h.X, h.y, h.variance, h.cost, h.failed)[: 4 + failed_too] for h in (self, other)), strict=True)
        return all(a.shape == b.shape and a.allclose(b, rtol=0, atol=0, equal_nan=True) for a, b in pairs)


def overflowing(setting: Setting, trial: Trial) -> list[str]:
    """The outputs of a trial that are too large to square. No model can hold them, unless it is given a warp."""
    if setting.model_options.get("warp") not in (None, False, "none", "auto"):
        return []
    return [
        name
        for name, value in trial.values.items()
        if (max(map(abs, value)) if isinstance(value, list) else abs(value)) > LARGEST_VALUE
    ]


def history_of(setting: Setting, budget: float, trials: Sequence[Trial], encoded: dict[int, list[float]]) -> History:
    """The trials as tensors. `encoded` keeps their points, by id, from one call to the next."""
    encoded.update({trial.id: setting.point(trial.params) for trial in trials if trial.id not in encoded})

    def tensor(values: list[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def points(some: Sequence[Trial]) -> Tensor:
        rows = [encoded[trial.id] for trial in some]
        return tensor(rows).reshape(len(rows), len(setting.names))

    def numbers(records: list[dict[str, Any]]) -> Tensor:
        sizes = {name: setting.outputs.size(name) for name in setting.modelled}
        blocks = [
            tensor([record.get(name, [math.nan] * size if size else math.nan) for record in records]).reshape(
                len(records), size or 1
            )
            for name, size in sizes.items()
        ]
        return blocks[0][:, 0] if list(sizes.values()) == [None] else torch.cat(blocks, dim=-1)

    # A run that has none of the goal's outputs is as good as failed.
    ended = [trial for trial in trials if trial.state in ("done", "failed")]
    for i, trial in enumerate(ended):
        if names := overflowing(setting, trial):
            ended[i] = replace(trial, values={name: v for name, v in trial.values.items() if name not in names})
    done = [trial for trial in ended if not trial.values.keys().isdisjoint(setting.modelled)]
    failed = [trial for trial in ended if trial.values.keys().isdisjoint(setting.modelled)]
    return History(
        points(done),
        numbers([trial.values for trial in done]),
        numbers([trial.variances for trial in done]),
        tensor([trial.cost for trial in done]),
        points([trial for trial in trials if trial.state == "pending"]),
        points(failed),
        left=left(budget, trials),
        asked=sum(not trial.added for trial in trials),
        ids=[trial.id for trial in done],
        failed_ids=[trial.id for trial in failed],
        added=[row for row, trial in enumerate(done) if trial.added],
    )
