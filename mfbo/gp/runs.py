"""Training data: checked, and with replicates collapsed to their sufficient statistics."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.errors import DataWarning
from mfbo.numerics.linalg import broadcast_shapes, concatenate

MAX_SITES = 200_000
MAX_EXACT = 10_000
"""The most distinct points in all, and in one matrix."""

ABSENT = 1e100
"""The known variance of a row that only fills up a batch, whose models have different numbers of runs."""

RESOLUTION = 1e-9
"""Points closer than this share of the box are the same point."""


class Runs(NamedTuple):
    """n runs. The noise variance of each is `known + share * (the inferred variance there)`.

    `X` is `... x n x d` and the others are `... x n`. No run has both `known` and `share` above zero.
    """

    X: Tensor
    y: Tensor
    known: Tensor
    share: Tensor

    def double(self) -> "Runs":
        return Runs(*(t.double() for t in self))

    @property
    def present(self) -> Tensor:
        """Which rows are real runs."""
        return self.known.double() < ABSENT

    def rows(self, rows: Sequence[int] | slice | Tensor) -> "Runs":
        return Runs(self.X[..., rows, :], *(column[..., rows] for column in self[1:]))

    def join(self, other: "Runs") -> "Runs":
        return Runs(*(concatenate([a, b], dim) for a, b, dim in zip(self, other, (-2, -1, -1, -1), strict=True)))


@dataclass(frozen=True)
class SlopeRows:
    """The slopes of k runs along J columns.

    Attributes:
        X, values: `... x k x d`, and `... x k x J` with NaN where unknown.
        runs: The row of each among all the runs.
    """

    X: Tensor
    values: Tensor
    runs: Sequence[int]

    @cached_property
    def used(self) -> Tensor | None:
        """Those of the `kJ` slopes that any model of a batch has, or `None` for all."""
        is_known = self.values.isfinite().reshape(-1, self.values.shape[-2:].numel()).any(dim=0)
        return None if is_known.all() else is_known.nonzero()[:, 0]

    def picked(self, columns: Tensor) -> Tensor:
        """From `... x kJ` numbers to those of the slopes that are `used`."""
        return columns if self.used is None else columns[..., self.used]

    def first(self, count: int) -> "SlopeRows":
        """As many of the first runs as have that many slopes, and at least one."""
        k = max(1, count // self.values.shape[-1])
        return SlopeRows(self.X[..., :k, :], self.values[..., :k, :], self.runs[:k])


def check_finite(tensor: Tensor, what: str) -> None:
    """Raise an error that names the first row of a `... x n x k` tensor that holds NaN or infinity."""
    if not math.isfinite(tensor.detach().sum()) and not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"Row {index[-2]} of {what} holds {tensor[tuple(index)].item()}. Remove failed runs first.")


def check_exact_size(count: int) -> None:
    if count > MAX_EXACT:
        raise ValueError(
            f"Exact conditioning is limited to {MAX_EXACT:,} distinct points; got {count:,}. More are taken only at "
            "one fidelity, by a model with no batch dimension and no samples of its hyperparameters. Each slope counts "
            "as a point, and a model that has any takes no more."
        )


def column(tensor: Tensor, X: Tensor, what: str, variance: bool = False) -> Tensor:
    """Check a `... x n x 1` tensor against the points X, and drop its last dimension."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{what} must be a torch tensor; got {type(tensor).__name__}.")
    if tensor.shape[-2:] != (X.shape[-2], 1):
        raise ValueError(
            f"{what} must have shape {X.shape[-2]} x 1, one row for each point; got {tuple(tensor.shape)} "
            f"beside points of shape {tuple(X.shape)}."
        )
    check_finite(tensor, what)
    if variance and (tensor < 0).any():
        raise ValueError(f"Row {(tensor < 0).nonzero()[0, -2].item()} of {what} is negative.")
    return tensor.squeeze(-1).to(X)


def checked_runs(X: Tensor, Y: Tensor, Yvar: Tensor | None, noise_scale: Tensor | None) -> Runs:
    """A constructor's data as `Runs` of one batch shape, or an error that names the fault."""
    if not isinstance(X, Tensor) or not X.is_floating_point():
        raise TypeError(
            f"train_X must be a floating-point torch tensor; got {X.dtype if isinstance(X, Tensor) else type(X)}."
        )
    if X.dim() < 2 or X.numel() == 0:
        raise ValueError(f"train_X must be n x d, with at least one run; got shape {tuple(X.shape)}.")
    check_finite(X, "train_X")
    y = column(Y, X, "train_Y")
    known = torch.zeros_like(y) if Yvar is None else column(Yvar, X, "train_Yvar", variance=True)
    share = torch.full_like(y, Yvar is None) if noise_scale is None else column(noise_scale, X, "noise_scale", True)
    shapes = [X.shape[:-1], y.shape, known.shape, share.shape]
    try:
        shape = broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The batch shapes of the training data differ: {[tuple(s[:-1]) for s in shapes]}.") from None
    if (both := (known > 0) & (share > 0)).any():
        raise ValueError(f"Row {both.nonzero()[0, -1].item()} has both a train_Yvar and a noise_scale above zero.")
    return Runs(X.detach().expand(*shape, -1).clone(), *(t.detach().expand(shape).clone() for t in (y, known, share)))


def on_grid(X: Tensor, low: Tensor, side: Tensor) -> Tensor:
    """`... x n x d` points as whole numbers, equal where the points count as the same."""
    return ((X.detach() - low.unsqueeze(-2)) / side.unsqueeze(-2) / RESOLUTION).round()


def label_rows(keys: list[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """Group the n rows of `... x n x k` keys that are equal in every batch entry.

    Returns each group's first row, and each row's group.
    """
    n = keys[0].shape[-2]
    table = torch.cat([key.movedim(-2, 0).reshape(n, -1).double() for key in keys], dim=1).cpu().numpy() + 0.0
    rows = np.ascontiguousarray(table).view(np.dtype((np.void, 8 * table.shape[1])))[:, 0]
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return first, inverse


class Sites:
    """Runs merged by site, each weighted by its precision (Picheny et al., eqs. 16 and 17).

    Runs merge if, in every batch entry, they are at the same point and have the same kind of noise.

    Attributes:
        merged: One run for each of the `count` sites.
        index, labels: The site of each original run, on the runs' device and as an array.
        weight: Each original run's share in its site's mean.
        spare: For inferred noise, each site's runs beyond the first.
        scatter: For inferred noise, each site's weighted sum of squares about its mean.
        slopes: Any that were observed beside the values. They are not merged.
    """

    def __init__(self, runs: Runs, low: Tensor, side: Tensor, slopes: SlopeRows | None = None) -> None:
        self.runs = runs = runs.double()
        self.slopes = slopes
        kinds = [(runs.known > 0).unsqueeze(-1), (runs.share > 0).unsqueeze(-1)]
        first, inverse = label_rows([on_grid(runs.X, low, side), *kinds])
        if len(first) > MAX_SITES:
            raise ValueError(f"A model is limited to {MAX_SITES:,} distinct points; got {len(first):,}.")
        self.labels = np.argsort(np.argsort(first))[inverse]
        self.index = torch.as_tensor(self.labels, device=runs.X.device)
        self.count = len(first)
        self.has_replicates = len(first) < len(inverse)
        if not self.has_replicates:
            self.merged, self.weight = Runs(*(column.clone() for column in runs)), torch.ones_like(runs.y)
            self.residual = self.spare = self.scatter = torch.zeros_like(runs.y)
            return

        self._first = torch.as_tensor(np.sort(first), device=runs.X.device)
        variance = runs.known + runs.share
        precision = torch.where(variance > 0, variance, 1.0).reciprocal()
        self.weight = precision / self._sum(precision)[..., self.index]
        mean = self.average(runs.y)
        known, share = ((t * self.weight)[..., self._first] for t in (runs.known, runs.share))
        self.merged = Runs(runs.X[..., self._first, :], mean, known, share)
        self.residual = runs.y - mean[..., self.index]
        self.spare = (self._sum(torch.ones_like(precision)) - 1) * (share > 0)
        self.scatter = self._sum(precision * self.residual.square()) * (share > 0)

    @property
    def rows(self) -> int:
        """The size of its covariance matrix, at most: the sites and the slopes."""
        return self.count + (0 if self.slopes is None else self.slopes.values.shape[-2:].numel())

    def average(self, y: Tensor) -> Tensor:
        """Each site's weighted mean of a value for each run."""
        if not self.has_replicates:
            return y
        # Taken about the site's first value, so that equal values stay exactly equal.
        anchor = y[..., self._first]
        return anchor + self._sum(self.weight * (y - anchor[..., self.index]))

    def warn_if_inconsistent(self, scale: Tensor) -> None:
        """Warn if exact runs at one point differ by more than a millionth of the output's `scale`."""
        if not self.has_replicates:
            return
        exact = self.runs.known + self.runs.share == 0
        if (unequal := exact & (self.residual.abs() > 1e-6 * scale.unsqueeze(-1))).any():
            rows = (self.index == self.index[unequal.nonzero()[0, -1]]).nonzero()[:, 0].tolist()
            warnings.warn(
                f"Rows {rows} repeat one point with different outputs, but the simulator is said to be "
                "deterministic. Their mean is used. If it is noisy, pass train_Yvar=None, or noisy=True to a Study.",
                DataWarning,
                stacklevel=4,
            )

    def _sum(self, values: Tensor) -> Tensor:
        # On CUDA `index_add` sums in no fixed order, and a resumed study would not make the same runs.
        total = values.new_zeros(len(self._first), *values.shape[:-1])
        return total.index_put((self.index,), values.movedim(-1, 0), accumulate=True).movedim(0, -1)
