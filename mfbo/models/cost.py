"""Costs learned from the runs so far."""

import math
from collections.abc import Sequence

import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from mfbo.kernels.autoregressive import checked_levels
from mfbo.models.fitting import fit
from mfbo.models.kriging import KrigingGP
from mfbo.models.runs import checked_runs
from mfbo.space.columns import check_levels, checked_fidelity_dim, nearest_level, split_fidelity, with_fidelity

_DOUBT = 0.5  # The error in log cost for each unit of effort beyond the runs made.


class LogCostGP(DeterministicModel):
    """A BoTorch cost model: a process on log cost, over the inputs and the fidelity. It is fitted when built.

    The fidelity enters as an effort: `-log(step size)`, or `log(3)` for each level. Log cost
    rises along a line in the effort, of slope one until the runs say otherwise, so a fidelity
    that has not been run is expected to be dearer. The process models what the line leaves.

    Args:
        train_X: `n x d`.
        train_cost: `n x 1`, positive.
        levels: The values in the fidelity column, cheapest first. Leave it out for step sizes.
        fidelity_dim: That column, or `None` if there is none.
        bounds: `2 x d`, with or without the fidelity column. The default is the data's range.
    """

    _num_outputs = 1
    levels: Tensor | None

    def __init__(
        self,
        train_X: Tensor,
        train_cost: Tensor,
        *,
        levels: Sequence[float] | None = None,
        fidelity_dim: int | None = -1,
        bounds: Tensor | None = None,
    ) -> None:
        super().__init__()
        X, cost, *_ = checked_runs(train_X, train_cost, None, None).double()
        if X.dim() != 2 or (cost <= 0).any():
            raise ValueError("train_X must be n x d, and every cost must be positive.")
        self.fidelity_dim = None if fidelity_dim is None else checked_fidelity_dim(fidelity_dim, X)
        self.register_buffer("levels", None if levels is None else X.new_tensor(checked_levels(levels)))
        if self.fidelity_dim is not None and levels is not None:
            check_levels(X[:, self.fidelity_dim], levels, "train_X")
        elif self.fidelity_dim is not None and (X[:, self.fidelity_dim] <= 0).any():
            raise ValueError("Step sizes must be positive. For a column of levels, pass levels=.")
        points = self._with_effort(X)
        effort, y = points[:, -1], cost.log()
        centered = effort - effort.mean()
        self._slope = float(((centered @ y + 0.05) / (centered @ centered + 0.05)).clamp_min(0))
        self._reach = float(effort.max())
        if bounds is not None:
            whole = bounds.shape[-1] == X.shape[-1] and self.fidelity_dim is not None
            inputs = split_fidelity(bounds, self.fidelity_dim or 0)[0] if whole else bounds
            bounds = with_fidelity(inputs.double(), torch.stack([effort.min(), effort.max() + 1]))
        residual = y - self._slope * effort
        self._flat = bool(residual.max() - residual.min() < 1e-9)
        self.process = KrigingGP(points, residual.unsqueeze(-1), bounds=bounds, nu=2.5)
        fit(self.process, starts=1)
        self._posterior = self.process._belief()

    def forward(self, X: Tensor) -> Tensor:
        """The median cost of `... x d` points, `... x 1`."""
        return self.quantile(X, 0.0).unsqueeze(-1)

    def quantile(self, X: Tensor, deviations: float) -> Tensor:
        """The cost of a run at `... x d` points, so many standard deviations above its median in logarithms."""
        points = self._with_effort(X.double().reshape(-1, X.shape[-1]))
        effort, known = points[:, -1], self._posterior.project(points)
        log_cost = self._slope * effort + known.mean
        if deviations:
            scatter = 0 if self._flat else known.variance + self._posterior.noise(points)
            log_cost = log_cost + deviations * (scatter + (_DOUBT * (effort - self._reach).relu()).square()).sqrt()
        return log_cost.exp().reshape(X.shape[:-1]).to(X.dtype)

    def _with_effort(self, X: Tensor) -> Tensor:
        if self.fidelity_dim is None:
            return with_fidelity(X, 0.0)
        inputs, fidelity = split_fidelity(X, self.fidelity_dim)
        if self.levels is None:
            return with_fidelity(inputs, -fidelity.clamp_min(1e-30).log())
        return with_fidelity(inputs, math.log(3) * nearest_level(fidelity, self.levels).to(X))
