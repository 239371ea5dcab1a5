"""The runs so far, as tensors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.linalg import concatenate, stack_ragged
from mfbo.planning.setting import Setting
from mfbo.store.trial import Trial, left

LARGEST_VALUE = 1e150


@dataclass(frozen=True)
class History:
    """The trials so far, in the order in which they were made.

    Repetitions in lockstep share one history, whose finished runs have a batch dimension first. A study's have none.
    Where a repetition has fewer runs than another, its further rows have NaN in `Y`. All tensors are on the CPU.

    Attributes:
        X, cost: The finished runs, and what each cost.
        Y, variance: `n x m`, with a column for each number of the modelled outputs. Both are NaN where a run lacks
            it, and `variance` also where none was reported.
        columns: Each output's.
        pending, failed: The points of the other trials.
        left: The budget not yet spent or reserved: a number, or an array with one for each repetition.
        asked: How many trials the study has handed out.
        ids, failed_ids: The trial of each finished run, and of each failed one.
        added: The rows of the finished runs that were made earlier, and not charged.
        slopes: `n x m x d` in model coordinates, with NaN where unknown, if the study uses gradients.
    """

    X: Tensor
    Y: Tensor
    variance: Tensor
    columns: Mapping[str, slice]
    cost: Tensor
    pending: Tensor
    failed: Tensor
    left: Any = math.inf
    asked: int = 0
    ids: Sequence[int] = ()
    added: Sequence[int] = ()
    failed_ids: Sequence[int] = ()
    slopes: Tensor | None = None

    @property
    def finished(self) -> int:
        """The number of finished runs."""
        return self.X.shape[-2]

    @property
    def trials(self) -> int:
        """The number of finished, pending and failed runs."""
        return self.finished + self.pending.shape[-2] + len(self.failed)

    @property
    def tried(self) -> Tensor:
        """The points of all trials."""
        return concatenate([self.X, self.pending, self.failed], dim=-2)

    @property
    def own_runs(self) -> Tensor:
        """The finished runs that the study asked for. Only those can be resumed."""
        return self.X[sorted(set(range(self.finished)).difference(self.added))] if self.added else self.X

    @property
    def latest_failures(self) -> list[int]:
        """The failed trials that are later than every finished one."""
        last = max(self.ids, default=-1)
        return [id_ for id_ in self.failed_ids if id_ > last]

    @property
    def is_batch(self) -> bool:
        return self.X.dim() > 2

    @property
    def told(self) -> tuple[Tensor, Tensor]:
        return self.Y, self.variance

    @property
    def has_every_output(self) -> bool:
        """Whether each has been given by some run, so that there can be a model."""
        return self.finished > 0 and bool(self.Y.isfinite().any(dim=-2).all())

    @classmethod
    def stacked(cls, each: Sequence["History"]) -> "History":
        """The finished runs of several repetitions as one batch."""
        X = stack_ragged([own.X for own in each])
        Y, variance = (stack_ragged(parts, math.nan) for parts in zip(*(own.told for own in each), strict=True))
        none, left_over = each[0].pending[:0], np.array([own.left for own in each])
        slopes = [own.slopes for own in each if own.slopes is not None]
        stacked = cls(X, Y, variance, each[0].columns, none[:, 0], none, none, left_over, ids=range(X.shape[-2]))
        return replace(stacked, slopes=stack_ragged(slopes, math.nan)) if slopes else stacked

    def of(self, output: str) -> "History":
        """The finished runs that have an output, with its columns alone. A batch keeps all its rows."""
        Y, variance = (t[..., self.columns[output]] for t in self.told)
        slopes = None if self.slopes is None else self.slopes[..., self.columns[output], :]
        own = replace(self, Y=Y, variance=variance, slopes=slopes, columns={output: slice(None)})
        return own if self.is_batch or (has := Y[:, 0].isfinite()).all() else own.only(has)

    def only(self, kept: Tensor) -> "History":
        """With those of one study's finished runs that have a flag."""
        ids = [id_ for id_, is_kept in zip(self.ids, kept.tolist(), strict=True) if is_kept]
        X, Y, variance, cost = (column[kept] for column in (self.X, self.Y, self.variance, self.cost))
        slopes = None if self.slopes is None else self.slopes[kept]
        return replace(self, X=X, Y=Y, variance=variance, cost=cost, ids=ids, added=(), slopes=slopes)

    def has_the_runs_of(self, other: "History", failed_too: bool = True) -> bool:
        """Whether the finished runs, and the failed ones, are the same in both."""
        if self.ids != other.ids or (failed_too and self.failed_ids != other.failed_ids):
            return False
        pairs = zip(
            *(
                (h.X, h.Y, h.variance, h.cost, h.Y if h.slopes is None else h.slopes, h.failed)[: 5 + failed_too]
                for h in (self, other)
            ),
            strict=True,
        )
        return all(a.shape == b.shape and a.allclose(b, rtol=0, atol=0, equal_nan=True) for a, b in pairs)


def overflowing(setting: Setting, trial: Trial) -> list[str]:
    """The outputs of a trial that are too large to square. No model can hold them, unless it is given a warp."""
    largest = largest_value(setting)
    return [
        name
        for name, value in trial.values.items()
        if (max(map(abs, value)) if isinstance(value, list) else abs(value)) > largest
    ]


def largest_value(setting: Setting) -> float:
    return LARGEST_VALUE if setting.model_options.get("warp") in (None, False, "none", "auto") else math.inf


def columns_of(setting: Setting, names: Sequence[str]) -> dict[str, slice]:
    """Where each output's numbers are, if those of these outputs are side by side."""
    ends = list(itertools.accumulate(setting.outputs.size(name) or 1 for name in names))
    return {name: slice(start, end) for name, start, end in zip(names, [0, *ends], ends, strict=False)}


def history_of(setting: Setting, budget: float, trials: Sequence[Trial], encoded: dict[int, list[float]]) -> History:
    """The trials as tensors. `encoded` keeps their points, by id, from one call to the next."""
    encoded.update({trial.id: setting.point(trial.params) for trial in trials if trial.id not in encoded})

    def tensor(values: list[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def points(some: Sequence[Trial]) -> Tensor:
        rows = [encoded[trial.id] for trial in some]
        return tensor(rows).reshape(len(rows), setting.width)

    sizes = {name: setting.outputs.size(name) for name in setting.modelled}

    def numbers(records: list[dict[str, Any]]) -> Tensor:
        blocks = [
            tensor([record.get(name, [math.nan] * size if size else math.nan) for record in records]).reshape(
                len(records), size or 1
            )
            for name, size in sizes.items()
        ]
        return torch.cat(blocks, dim=-1)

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
        columns_of(setting, setting.modelled),
        tensor([trial.cost for trial in done]),
        points([trial for trial in trials if trial.state == "pending"]),
        points(failed),
        left=left(budget, trials),
        asked=sum(not trial.added for trial in trials),
        ids=[trial.id for trial in done],
        failed_ids=[trial.id for trial in failed],
        added=[row for row, trial in enumerate(done) if trial.added],
        slopes=_slopes_of(setting, done, points(done)) if setting.gradients else None,
    )


def _slopes_of(setting: Setting, trials: Sequence[Trial], X: Tensor) -> Tensor:
    names, columns = setting.inputs.names, columns_of(setting, setting.modelled)
    slopes = X.new_full((len(trials), [*columns.values()][-1].stop, len(names)), math.nan)
    for output, own in columns.items():
        rows = [[trial.gradients.get(output, {}).get(name, math.nan) for name in names] for trial in trials]
        slopes[:, own.start] = X.new_tensor(rows).view(-1, len(names))
    return in_model_coordinates(setting, slopes, X)


def in_model_coordinates(setting: Setting, slopes: Tensor, X: Tensor) -> Tensor:
    """The `n x m x d` slopes of n runs, from the user's units. Those that no model can use become unknown."""
    slopes = slopes * setting.inputs.stretch(X[:, : setting.d]).unsqueeze(-2)
    is_given = torch.tensor(list(map(setting.gives_slopes, X[:, -1].tolist())), dtype=torch.bool, device="cpu")
    return slopes.where(is_given[:, None, None] & (slopes.abs() < LARGEST_VALUE), math.nan)
