"""Choosing the next runs."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.exceptions.errors import OptimizationGradientError
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor

from mfbo.acquisition.rate import Cost, run_costs
from mfbo.numerics.random import Seed, as_integer, derive
from mfbo.optim.domain import Domain
from mfbo.space.checks import whole

_OPTIONS = {"factr": 1e10, "maxls": 8, "max_optimization_problem_aggregation_size": 1}
_ROUNDING = 1e-12  # A run is affordable if it exceeds what is left by no more than this share.


def choose_runs(
    acquisition: AcquisitionFunction,
    bounds: Tensor | None = None,
    q: int = 1,
    *,
    levels: Sequence[float] | Tensor | None = None,
    candidates: Tensor | None = None,
    budget: float = math.inf,
    cost: Cost | None = None,
    fidelity_dim: int = -1,
    integer_dims: Sequence[int] = (),
    avoid: Tensor | None = None,
    raw_samples: int = 256,
    num_restarts: int = 6,
    max_iterations: int = 40,
    seed: Seed = None,
) -> Tensor:
    """The runs that maximise an acquisition, among those that the budget affords.

    Points spread over the box are scored at every level at once, and the best are refined together
    by BoTorch's L-BFGS-B. A batch is built greedily, with the earlier runs pending.

    Args:
        bounds: `2 x d`, with the fidelity column. Leave it out to choose among `candidates` alone.
        levels: The fidelities allowed. With `None`, any value within the bounds is.
        candidates: `N x d` runs to consider: a finite pool, or with `bounds`, extra starting points.
        budget: What the q runs may cost together.
        cost: As for `MaxRateSUR`. The default is the acquisition's own, or else one per run.
        integer_dims: Columns that take whole values.
        avoid: `m x d` runs that must not be repeated, as for a deterministic simulator. If given,
            the batch has no repeats either.
        raw_samples: Points scored at each level.
        num_restarts: Points refined. Zero refines none.

    Returns:
        `q x d`, or fewer rows if the budget or the candidates run out.
    """
    like = candidates if bounds is None else bounds
    if like is None or (bounds is None and (like.dim() != 2 or len(like) == 0)):
        raise ValueError("Give bounds to search a box, or candidates, N x d, to choose from a pool.")
    if math.isnan(budget):
        raise ValueError("budget cannot be NaN.")
    box = torch.stack([like.amin(dim=0), like.amax(dim=0)]) if bounds is None else bounds
    domain = Domain(box, levels, fidelity_dim, integer_dims)
    cost = cost or getattr(acquisition, "cost", None) or (lambda X: X.new_ones(X.shape[:-1]))
    search = _Search(acquisition, domain, like.dtype, cost, budget, avoid)
    root, pending = as_integer(seed), getattr(acquisition, "X_pending", None)
    chosen = like.new_empty(0, like.shape[-1])
    try:
        for index in range(whole(q, "q", 0)):
            if index:
                acquisition.set_X_pending(chosen if pending is None else torch.cat([pending, chosen]))
            pool = [] if candidates is None else [candidates.double()]
            if bounds is not None:
                pool.append(domain.spread(whole(raw_samples, "raw_samples", 1), derive(root, index)))
            best = search.best(torch.cat(pool), 0 if bounds is None else num_restarts, max_iterations)
            if best is None:
                break
            search.commit(best)
            chosen = torch.cat([chosen, best.to(like)])
    finally:
        if q > 1 and len(chosen):
            acquisition.set_X_pending(pending)
    return chosen


class _Search:
    """One run at a time, keeping track of the budget and of what must not be repeated."""

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        domain: Domain,
        dtype: torch.dtype,
        cost: Cost,
        budget: float,
        avoid: Tensor | None,
    ) -> None:
        self._acquisition, self._domain, self._dtype, self._cost = acquisition, domain, dtype, cost
        self._left = budget * (1 + _ROUNDING)
        self._avoid = None if avoid is None else avoid.to(domain.bounds)

    def commit(self, run: Tensor) -> None:
        self._left -= float(self._costs(run))
        if self._avoid is not None:
            self._avoid = torch.cat([self._avoid, run])

    def best(self, pool: Tensor, restarts: int, iterations: int) -> Tensor | None:
        pool, values = self._scored(pool)
        if len(pool) and restarts and len(self._domain.free) > len(self._domain.integers):
            starts = pool[self._promising(pool, values, restarts)]
            refined, refined_values = self._scored(self._refine(starts, iterations))
            pool, values = torch.cat([refined, pool]), torch.cat([refined_values, values])
        return pool[values.argmax()].unsqueeze(0) if len(pool) else None

    def _value(self, X: Tensor) -> Tensor:
        # mfbo's own acquisitions are optimised in logarithms, whatever they return.
        own: Callable[[Tensor], Tensor] | None = getattr(self._acquisition, "log_value", None)
        return (own or self._acquisition)(X.to(self._dtype)).double()

    @torch.no_grad()
    def _costs(self, X: Tensor) -> Tensor:
        return run_costs(self._cost, X.to(self._dtype).unsqueeze(-2)).squeeze(-1)

    @torch.no_grad()
    def _scored(self, X: Tensor) -> tuple[Tensor, Tensor]:
        allowed = self._costs(X) <= self._left
        if self._domain.levels is not None:
            fidelity = X[:, self._domain.dim, None]
            allowed &= torch.isclose(fidelity, self._domain.levels, rtol=1e-6, atol=0).any(dim=-1)
        if self._avoid is not None:
            allowed &= ~self._domain.repeats(X, self._avoid)
        X = X[allowed]
        if len(X) == 0:
            return X, X.new_empty(0)
        return X, torch.cat([self._value(part.unsqueeze(-2)) for part in X.split(4096)]).nan_to_num(-torch.inf)

    def _promising(self, pool: Tensor, values: Tensor, count: int) -> Tensor:
        """The best points, after the best of each of the leading levels, whose peaks may be narrow."""
        order = values.argsort(descending=True)
        if self._domain.levels is not None:
            at_level = pool[order, self._domain.dim] == self._domain.levels.unsqueeze(-1)
            leaders = at_level.int().argmax(dim=-1)[at_level.any(dim=-1)].sort().values[: (count + 1) // 2]
            ranks = dict.fromkeys([*leaders.tolist(), *range(min(count, len(order)))])
            order = order[list(ranks)]
        return order[:count]

    def _refine(self, starts: Tensor, iterations: int) -> Tensor:
        domain = self._domain
        moved = self._climb(starts, [i for i in range(starts.shape[1]) if i not in domain.free], iterations)
        if domain.integers:
            fixed = [i for i in range(starts.shape[1]) if i not in domain.free or i in domain.integers]
            moved = self._climb(domain.rounded(moved), fixed, iterations)
        if (self._costs(moved) <= self._left).all():
            return moved
        # Go back towards the start, which is affordable, as little as will do.
        inside, outside = starts, moved
        for _ in range(30):
            middle = domain.rounded((inside + outside) / 2)
            affordable = (self._costs(middle) <= self._left).unsqueeze(-1)
            inside, outside = middle.where(affordable, inside), outside.where(affordable, middle)
        return torch.cat([moved, inside])

    def _climb(self, starts: Tensor, fixed: list[int], iterations: int) -> Tensor:
        """L-BFGS-B in the unit cube, so that the inputs' units do not matter."""
        bounds, side = self._domain.bounds, self._domain.side
        is_fixed = torch.zeros_like(side, dtype=torch.bool)
        is_fixed[fixed] = True
        low, side = bounds[0].masked_fill(is_fixed, 0), side.masked_fill(is_fixed, 1)
        upper = (bounds[1] - bounds[0]) / side
        with _without_line_search_warnings():
            try:
                unit, _ = gen_candidates_scipy(
                    ((starts - low) / side).clamp(min=torch.zeros_like(upper), max=upper).unsqueeze(-2),
                    lambda U: self._value(low + U * side),
                    torch.zeros_like(upper),
                    upper,
                    fixed_features={i: starts[:, i] for i in fixed} or None,
                    options={"maxiter": iterations, **_OPTIONS},
                )
            except OptimizationGradientError:
                return starts
        return starts.where(is_fixed, (low + unit.squeeze(-2) * side).clamp(bounds[0], bounds[1]))


@contextlib.contextmanager
def _without_line_search_warnings() -> Iterator[None]:
    """A line search that ends early is no fault here. BoTorch overrides filters, so they are recorded."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        # Where BoTorch falls back on `scipy.optimize.minimize`, that does not know "factr".
        if not issubclass(warning.category, OptimizationWarning) and "factr" not in str(warning.message):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
