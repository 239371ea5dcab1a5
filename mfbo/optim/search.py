"""The best affordable run, for one model or for each of a batch."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition.rate import Cost, run_costs
from mfbo.optim.climb import climb
from mfbo.optim.domain import Domain

_ROUNDING = 1e-12  # A run is affordable if it exceeds what is left by no more than this share.
_WORST = -1e300  # The score of a run that is allowed but has no value.


class Search:
    """One run at a time, keeping track of the budget and of what must not be repeated.

    Args:
        budget: A number, or one for each model of a batch.
        avoid: `batch x m x d`.
    """

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        domain: Domain,
        dtype: torch.dtype,
        cost: Cost,
        budget: float | Tensor,
        avoid: Tensor | None,
    ) -> None:
        self._acquisition, self._domain, self._dtype, self._cost = acquisition, domain, dtype, cost
        self._left = budget * (1 + _ROUNDING)
        self._avoid = None if avoid is None else avoid.to(domain.bounds)

    def commit(self, run: Tensor) -> None:
        """Charge a `batch x d` run."""
        self._left = self._left - self._costs(run)
        if self._avoid is not None:
            self._avoid = torch.cat([self._avoid, run.unsqueeze(-2)], dim=-2)

    def best(self, pool: Tensor, restarts: int, iterations: int) -> tuple[Tensor, Tensor]:
        """The best of `N x batch x d` runs and their refinements, and whether any was allowed."""
        values = self._scores(pool)
        if restarts and len(self._domain.free) > len(self._domain.integers) and values.max() > -math.inf:
            starts = _rows(pool, self._promising(pool, values, restarts))
            refined = self._affordable(starts, climb(self._value, starts, self._domain, iterations))
            pool, values = torch.cat([refined, pool]), torch.cat([self._scores(refined), values])
        value, index = values.max(dim=0, keepdim=True)
        return _rows(pool, index)[0], value[0] > -math.inf

    def _value(self, X: Tensor) -> Tensor:
        # mfbo's own acquisitions are optimised in logarithms, whatever they return.
        return getattr(self._acquisition, "log_value", self._acquisition)(X.to(self._dtype)).double()

    @torch.no_grad()
    def _costs(self, X: Tensor) -> Tensor:
        return run_costs(self._cost, X.to(self._dtype).unsqueeze(-2)).squeeze(-1)

    @torch.no_grad()
    def _scores(self, X: Tensor) -> Tensor:
        allowed = self._costs(X) <= self._left
        if self._domain.levels is not None:
            fidelity = X[..., self._domain.dim, None]
            allowed &= torch.isclose(fidelity, self._domain.levels, rtol=1e-6, atol=0).any(dim=-1)
        if self._avoid is not None:
            allowed &= ~self._domain.repeats(X, self._avoid)
        scores, wanted = X.new_full(X.shape[:-1], -math.inf), allowed.reshape(len(X), -1).any(dim=-1)
        if wanted.any():
            values = torch.cat([self._value(part.unsqueeze(-2)) for part in X[wanted].split(4096)])
            scores[wanted] = values.nan_to_num(_WORST).clamp_min(_WORST)
        return scores.masked_fill(~allowed, -math.inf)

    def _promising(self, pool: Tensor, values: Tensor, count: int) -> Tensor:
        """The best points, after the best of each of the leading levels, whose peaks may be narrow."""
        ranks = values.clone()
        if self._domain.levels is not None:
            at_level = pool[..., self._domain.dim, None] == self._domain.levels
            heights, leaders = values.unsqueeze(-1).where(at_level, -math.inf).max(dim=0)
            heights, order = heights.topk(min((count + 1) // 2, len(self._domain.levels)), dim=-1)
            boosted = torch.where(heights > -math.inf, math.inf, heights).movedim(-1, 0)
            ranks.scatter_reduce_(0, leaders.gather(-1, order).movedim(-1, 0), boosted, "amax")
        return ranks.topk(min(count, len(pool)), dim=0).indices

    def _affordable(self, starts: Tensor, moved: Tensor) -> Tensor:
        """Where a refined run is too dear, go back towards its start as little as will do."""
        if ((self._costs(moved) <= self._left) | (self._costs(starts) > self._left)).all():
            return moved
        inside, outside = starts, moved
        for _ in range(16):
            middle = self._domain.rounded((inside + outside) / 2)
            affordable = (self._costs(middle) <= self._left).unsqueeze(-1)
            inside, outside = middle.where(affordable, inside), outside.where(affordable, middle)
        return torch.cat([moved, inside])


def _rows(X: Tensor, index: Tensor) -> Tensor:
    return X.take_along_dim(index.unsqueeze(-1), dim=0)
