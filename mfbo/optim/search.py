"""The best affordable runs, for one model or for each of a batch."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition.climbing import slopes_of, through
from mfbo.acquisition.rate import Cost, Guided, MaxRateSUR, run_costs
from mfbo.numerics.arrays import as_array
from mfbo.numerics.linalg import concatenate
from mfbo.numerics.random import derive
from mfbo.numerics.resampling import running_sum
from mfbo.numerics.screening import screened
from mfbo.optim.climb import ByHand, climb
from mfbo.optim.domain import Domain
from mfbo.optim.polish import polish
from mfbo.space.region import pulled_back

Preference = Callable[[Tensor, Tensor], Tensor]
"""From `N x batch x d` runs and the `batch` budgets left, to whether each run is preferred."""

_CATEGORY_CHANGES = 3
_EDGE_ITERATIONS = 8
_CHOICE, _LEAST_POOL = 3, 256  # The points that are scored for each run of a block, and in all.
_ROUNDING = 1e-12  # A run is affordable if it exceeds what is left by no more than this share.
_LOWEST_SCORE = torch.finfo(torch.float64).min  # Of a run with no value. It still ranks above a forbidden one.


@dataclass(frozen=True)
class Effort:
    """How many points are scored at each level, how many of them are refined, and with how many evaluations.

    Attributes:
        tolerance: The points are refined until a step raises the sum of their values by less than this.
    """

    raw_samples: int
    restarts: int
    iterations: int
    tolerance: float = 2e-6


def preferences_of(hints: Guided) -> list[Preference]:
    """What a gain prefers, as a search takes it."""
    preferred = hints.preferred
    return [] if preferred is None else [lambda X, _: preferred(X)]


class Search:
    """Chooses runs one after another, keeping track of the budget and of what must not be repeated.

    Args:
        budget: One for each model of the batch. Its shape is the batch's.
        avoid: `batch x m x d`.
        preferences: Conditions that a run meets if any can. The last is given up first.
    """

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        domain: Domain,
        dtype: torch.dtype,
        cost: Cost,
        budget: Tensor,
        avoid: Tensor | None,
        preferences: Sequence[Preference] = (),
    ) -> None:
        self._acquisition = acquisition
        self._domain = domain
        self._dtype = dtype
        self._cost = cost
        self._left = budget * (1 + _ROUNDING)
        self._avoid = None if avoid is None else avoid.to(domain.bounds)
        self._preferences = preferences

    def runs(self, q: int, candidates: Tensor | None, effort: Effort, seed: int) -> Tensor:
        """Up to q runs, `batch x q x d`, each chosen with the earlier ones pending.

        A model of a batch that can afford no run, while others can, gets a row of NaN.

        Args:
            candidates: `batch x m x d` runs to consider, beside those spread over the domain.
        """
        pending = getattr(self._acquisition, "X_pending", None)
        chosen = self._domain.bounds.new_empty(*self._left.shape, 0, self._domain.bounds.shape[-1])
        best = chosen.sum(dim=-2)
        try:
            for index in range(q):
                if index:
                    earlier = chosen.where(chosen.isfinite(), best.unsqueeze(-2)).to(self._dtype)
                    self._acquisition.set_X_pending(
                        earlier if pending is None else concatenate([pending.to(earlier), earlier], -2)
                    )
                pool = self._pool(candidates, effort.raw_samples, derive(seed, index))
                best, found = self._best_preferred(pool, effort)
                if not found.any():
                    break
                self._commit(best)
                chosen = torch.cat([chosen, best.where(found.unsqueeze(-1), math.nan).unsqueeze(-2)], dim=-2)
        finally:
            if q > 1 and chosen.shape[-2]:
                self._acquisition.set_X_pending(pending)
        return chosen

    @torch.no_grad()
    def block(self, count: int, candidates: Tensor | None, seed: int) -> tuple[Tensor, Tensor]:
        """Up to `count` runs for one model, and their values, which must be logarithms. Each point is scored once.

        What a run adds to the earlier ones is taken as its own gain, times its squared distance from the nearest.
        """
        pool = self._pool(candidates, max(_CHOICE * count, _LEAST_POOL), seed)
        values = self._scores(pool, self._preferences)
        places, rows = (pool / self._domain.side).numpy(), list[int]()
        weights, room = (values - values.max()).exp().nan_to_num(0).numpy(), np.full(len(pool), float(pool.shape[-1]))
        while len(rows) < count and (merit := weights * room).max() > 0:
            rows.append(int(merit.argmax()))
            room = np.minimum(room, np.square(places - places[rows[-1]]).sum(axis=-1))
        runs, costs = pool[rows], self._costs(pool[rows])
        left = self._left - (running_sum(costs, dim=0) - costs)
        permitted = costs <= left
        for preference in self._preferences:
            permitted &= preference(runs, left)
        return runs[permitted], values[rows][permitted]

    def _pool(self, candidates: Tensor | None, count: int, seed: int) -> Tensor:
        """`N x batch x d` runs to score."""
        parts = [] if candidates is None or self._domain.pool is not None else [candidates.double()]
        parts += [self._domain.spread(count, seed)] if count else []
        return concatenate(parts, dim=-2).expand(*self._left.shape, -1, -1).movedim(-2, 0)

    def _commit(self, run: Tensor) -> None:
        self._left = self._left - self._costs(run)
        if self._avoid is not None:
            self._avoid = torch.cat([self._avoid, run.unsqueeze(-2)], dim=-2)

    def _best_preferred(self, pool: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
        best, found = self._best(pool, effort, self._preferences)
        for count in reversed(range(len(self._preferences))):
            if found.all():
                break
            other, found_other = self._best(pool, effort, self._preferences[:count])
            best = best.where(found.unsqueeze(-1), other)
            found = found | found_other
        return best, found

    def _best(self, pool: Tensor, effort: Effort, conditions: Sequence[Preference]) -> tuple[Tensor, Tensor]:
        """The best of the pool and its refinements, and whether any was allowed."""
        values = self._scores(pool, conditions)
        domain = self._domain
        is_continuous = len(domain.free) > len(domain.integers)
        if (
            effort.restarts
            and (is_continuous or domain.categories)
            and domain.pool is None
            and values.max() > -math.inf
        ):
            refined = starts = self._recategorised(
                _rows(pool, self._promising(pool, values, effort.restarts)), conditions
            )
            if is_continuous:
                climbed = climb(self._value, starts, domain, effort.iterations, effort.tolerance, self._by_hand(starts))
                refined = self._along_the_edge(climbed, self._pulled_back(starts, climbed, conditions), conditions)
            pool = torch.cat([refined, pool])
            values = torch.cat([self._scores(refined, conditions), values])
        value, index = values.max(dim=0, keepdim=True)
        return _rows(pool, index)[0], value[0] > -math.inf

    def _value(self, X: Tensor) -> Tensor:
        # mfbo's own acquisitions are optimised in logarithms, whatever they return.
        return getattr(self._acquisition, "log_value", self._acquisition)(X.to(self._dtype)).double()

    @torch.enable_grad()
    def _by_hand(self, starts: Tensor) -> ByHand:
        """A cost that has no slope in the free columns is left out, since it only shifts each start's values."""
        climbed, free = self._acquisition, self._domain.free
        if self._dtype != torch.float64:
            return lambda X: None
        if type(climbed) is MaxRateSUR:
            X = starts.detach().unsqueeze(-2).requires_grad_()
            costs = run_costs(climbed.cost, X)
            slope = through(costs, X, as_array(torch.ones_like(costs)))
            climbed = climbed.gain if isinstance(slope, float) or not slope[..., free].any() else climbed
        return functools.partial(slopes_of, climbed)

    def _each_value(self, X: Tensor) -> Tensor:
        return torch.cat([self._value(part.unsqueeze(-2)) for part in X.split(4096)])

    @torch.no_grad()
    def _costs(self, X: Tensor) -> Tensor:
        return run_costs(self._cost, X.to(self._dtype).unsqueeze(-2)).squeeze(-1)

    @torch.no_grad()
    def _permitted(self, X: Tensor, conditions: Sequence[Preference]) -> Tensor:
        """Whether each run is affordable and meets the conditions."""
        permitted = self._costs(X) <= self._left
        if self._domain.region is not None:
            permitted = permitted & self._domain.region.contains(X)
        for condition in conditions:
            permitted = permitted & condition(X, self._left)
        return permitted

    @torch.no_grad()
    def _scores(self, X: Tensor, conditions: Sequence[Preference]) -> Tensor:
        allowed = self._permitted(X, conditions)
        if self._domain.levels is not None:
            fidelity = X[..., self._domain.dim, None]
            allowed &= torch.isclose(fidelity, self._domain.levels, rtol=1e-6, atol=0).any(dim=-1)
        if self._avoid is not None:
            allowed &= ~self._domain.repeats(X, self._avoid)
        scores = X.new_full(X.shape[:-1], -math.inf)
        wanted = allowed.reshape(len(X), -1).any(dim=-1).nonzero()[:, 0]
        if len(wanted):
            levels = None if self._domain.levels is None else X[wanted, ..., self._domain.dim]
            values = screened(self._each_value, X[wanted], levels)
            scores[wanted] = values.nan_to_num(_LOWEST_SCORE)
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

    def _recategorised(self, starts: Tensor, conditions: Sequence[Preference]) -> Tensor:
        """Each start after its best change of one category, a few times over. So no combinations are listed."""
        for _ in range(min(len(self._domain.categories), _CATEGORY_CHANGES)):
            moved = self._domain.neighbours(starts)
            scores = self._scores(moved.flatten(0, 1), conditions).unflatten(0, moved.shape[:2])
            starts = _rows(moved, scores.argmax(dim=0, keepdim=True))[0]
        return starts

    def _along_the_edge(self, climbed: Tensor, refined: Tensor, conditions: Sequence[Preference]) -> Tensor:
        """If the best run was stopped by the region's edge, follow that edge."""
        region = self._domain.region
        if region is None or (is_inside := region.contains(climbed).all(dim=0)).all():
            return refined
        best = self._scores(refined, conditions).argmax(dim=0, keepdim=True)
        if not (was_stopped := ~is_inside & (best[0] >= len(climbed))).any():
            return refined

        def height(X: Tensor) -> Tensor:
            return self._value(X.movedim(-2, 0).unsqueeze(-2)).movedim(0, -1).unsqueeze(-1)

        start = _rows(refined, best)
        moved = polish(height, start[0], self._domain, _EDGE_ITERATIONS, wanted=was_stopped)
        return torch.cat([refined, moved.where(was_stopped.unsqueeze(-1), start)])

    def _pulled_back(self, starts: Tensor, moved: Tensor, conditions: Sequence[Preference]) -> Tensor:
        """Where a refined run is not permitted, go back towards its start as little as will do."""
        permitted = self._permitted(moved, conditions)
        if permitted.all() or not (has_left := ~permitted & self._permitted(starts, conditions)).any():
            return moved
        inside = pulled_back(starts, moved, lambda X: self._permitted(X, conditions), 16, self._domain.rounded)
        return torch.cat([moved, inside.where(has_left.unsqueeze(-1), moved)])


def _rows(X: Tensor, index: Tensor) -> Tensor:
    return X.take_along_dim(index.unsqueeze(-1), dim=0)
