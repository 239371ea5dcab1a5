"""Costs learned from the runs so far."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from mfbo.fitting.fit import fit
from mfbo.gp.belief import Belief
from mfbo.gp.runs import checked_runs
from mfbo.kernels.autoregressive import checked_levels
from mfbo.models.kriging import KrigingGP
from mfbo.space.columns import check_levels, checked_fidelity_dim, nearest_level, split_fidelity, with_fidelity

_FITTED_TO = ("slope", "points", "residual")
_DOUBT = 0.5  # The error in log cost for each unit of effort beyond the runs made.


class LogCostGP(DeterministicModel):
    """A BoTorch cost model: a Gaussian process for the logarithm of the cost, over the inputs and the fidelity.

    The constructor fits it. The fidelity is converted to an effort, which is `-log(step size)`, or `log(3)` for each
    level above the first. The log cost is a straight line in the effort plus the Gaussian process. The line's slope is
    one until the runs show otherwise, so a finer fidelity that has not been run is expected to cost more.

    Its `state_dict` holds everything that it has learned, including the runs.

    Args:
        train_X: The `n x d` runs.
        train_cost: Their `n x 1` costs, which must be positive.
        levels: The values in the fidelity column, cheapest first. Leave this out if the column holds step sizes.
        fidelity_dim: The column that holds the fidelity, or `None` if there is none.
        bounds: The `2 x d` bounds, with or without the fidelity column. The default is the range of the data.

    Examples:
        >>> X = torch.cartesian_prod(torch.linspace(0, 1, 4), torch.tensor([0.5, 0.25])).double()
        >>> cost = mfbo.models.LogCostGP(X, 1 / X[:, 1:])
        >>> round(cost(X.new_tensor([[0.5, 0.125]])).item())  # a finer step than any that was run
        8
    """

    _num_outputs = 1
    levels: Tensor | None
    slope: Tensor
    points: Tensor
    residual: Tensor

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
        effort = points[:, -1]
        y = cost.log()
        centered = effort - effort.mean()
        slope = ((centered @ y + 0.05) / (centered @ centered + 0.05)).clamp_min(0)
        if bounds is not None:
            whole = bounds.shape[-1] == X.shape[-1] and self.fidelity_dim is not None
            inputs = split_fidelity(bounds, self.fidelity_dim or 0)[0] if whole else bounds
            bounds = with_fidelity(inputs.double(), torch.stack([effort.min(), effort.max() + 1]))
        residual = y - slope * effort
        for name, value in zip(_FITTED_TO, (slope, points, residual), strict=True):
            self.register_buffer(name, value)
        self.process = KrigingGP(points, residual.unsqueeze(-1), bounds=bounds, nu=2.5)
        fit(self.process, starts=1)
        self._belief: Belief | None = self.process.belief()

    def forward(self, X: Tensor) -> Tensor:
        """Return the median cost at `... x d` points, with the shape `... x 1`."""
        return self.quantile(X, 0.0).unsqueeze(-1)

    def quantile(self, X: Tensor, deviations: float) -> Tensor:
        """Predict a quantile of the cost of a run.

        Args:
            X: The `... x d` points.
            deviations: How many standard deviations of the log cost the quantile lies above the median.

        Returns:
            The costs, of shape `...`.
        """
        self._belief = belief = self._belief or self.process.belief()
        points = self._with_effort(X.to(self.slope.device, torch.float64).reshape(-1, X.shape[-1]))
        effort = points[:, -1]
        known = belief.project(points)
        log_cost = self.slope * effort + known.mean
        if deviations:
            is_scattered = self.residual.max() - self.residual.min() >= 1e-9
            scatter = (known.variance + belief.noise(points)) * is_scattered
            beyond = (effort - self.points[:, -1].max()).relu()
            log_cost = log_cost + deviations * (scatter + (_DOUBT * beyond).square()).sqrt()
        return log_cost.exp().reshape(X.shape[:-1]).to(X)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_belief": None}

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._belief = None
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        # The first release's states have the hyperparameters alone.
        for name in _FITTED_TO:
            stored = state_dict.setdefault(prefix + name, getattr(self, name))
            setattr(self, name, stored.to(self.slope, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self.process.set_runs(checked_runs(self.points, self.residual.unsqueeze(-1), None, None))
        self._belief = None

    def _with_effort(self, X: Tensor) -> Tensor:
        if self.fidelity_dim is None:
            return with_fidelity(X, 0.0)
        inputs, fidelity = split_fidelity(X, self.fidelity_dim)
        if self.levels is None:
            return with_fidelity(inputs, -fidelity.clamp_min(1e-30).log())
        return with_fidelity(inputs, math.log(3) * nearest_level(fidelity, self.levels).to(X))
