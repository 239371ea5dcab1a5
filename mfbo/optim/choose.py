"""Choosing the next runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.utils.sampling import get_polytope_samples
from torch import Tensor

from mfbo.acquisition.rate import Cost, Guided, MaxRateSUR, guidance_of
from mfbo.checks import whole
from mfbo.models.adapter import check_width
from mfbo.models.base import BeliefModel
from mfbo.models.outputs.multi_output import members_of
from mfbo.numerics.random import Seed, as_integer
from mfbo.optim.domain import Domain
from mfbo.optim.search import Effort, Search, preferences_of
from mfbo.space.columns import floating
from mfbo.space.region import Region

Linear = Sequence[tuple[Tensor, Tensor, float]]
"""Columns, their coefficients, and the least value of their sum, or its exact value."""

Nonlinear = Sequence[tuple[Callable[[Tensor], Any], bool] | Callable[[Tensor], Any]]
"""Functions of one run that must be at least zero, each with BoTorch's flag for that."""

_EQUAL = 1e-7  # Of a sum's range over the box.


def region_of(
    domain: Domain, inequalities: Linear, equalities: Linear, nonlinear: Nonlinear, inside: Tensor | None
) -> Region:
    """Where they all hold. If it is only to sift some candidates, pass those as `inside`, and none are looked for."""
    pairs = [item if isinstance(item, tuple) else (item, True) for item in nonlinear]
    if any(columns.dim() != 1 for columns, _, _ in (*inequalities, *equalities)) or not all(flag for _, flag in pairs):
        raise ValueError("choose_runs picks runs one by one, so each constraint must be on a single run.")
    bounds, side = domain.bounds.cpu(), domain.side.cpu()
    at_least, exactly = (
        [(i.cpu(), a.cpu().double(), float(b)) for i, a, b in each] for each in (inequalities, equalities)
    )

    def slacks(X: Tensor) -> Tensor:
        columns = [X[:, i] @ a - b for i, a, b in at_least]
        columns += [sign * (X[:, i] @ a - b) + _EQUAL * side[i] @ a.abs() for i, a, b in exactly for sign in (1, -1)]
        columns += [_at_each(function, X.to(domain.bounds)).cpu().double() for function, _ in pairs]
        return torch.stack(columns, dim=-1)

    def from_unit(unit: Tensor) -> Tensor:
        X = domain.rounded(torch.lerp(bounds[0], bounds[1], unit))
        if domain.levels is not None:
            X[:, domain.dim] = domain.levels.cpu()[
                (unit[:, domain.dim] * len(domain.levels)).long().clamp_max(len(domain.levels) - 1)
            ]
        return X

    if inside is None and exactly:
        inside = get_polytope_samples(512, bounds, at_least, exactly, seed=0, n_burnin=500, n_thinning=4)
    return Region(slacks, from_unit, bounds.shape[-1], None if inside is None else inside.cpu().double())


def _at_each(function: Callable[[Tensor], Any], X: Tensor) -> Tensor:
    try:
        return torch.vmap(function)(X).reshape(len(X))
    except (RuntimeError, ValueError):  # It branches on a value, or leaves torch.
        return torch.tensor([float(function(x)) for x in X], device="cpu")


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
    categorical_dims: Sequence[int] = (),
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    nonlinear_inequality_constraints: Nonlinear | None = None,
) -> Tensor:
    """Find the runs that maximise an acquisition function, among those that the budget affords.

    Points that are spread over the bounds are scored at every level at once, and the best are refined together by
    BoTorch's L-BFGS-B. A goal's acquisition function adds its own points to those that are scored. A batch is built
    greedily, with the earlier runs pending.

    Args:
        acquisition: The acquisition function to maximise.
        bounds: The `2 x d` bounds, including the fidelity column. Leave them out to choose among `candidates` alone.
        q: The number of runs to choose.
        levels: The fidelity values that are allowed. With `None`, any value within the bounds is allowed.
        candidates: `N x d` runs to consider. Without `bounds` they are a finite pool, and with `bounds` they are extra
            starting points.
        budget: The most that the q runs may cost together.
        cost: The cost of a run, as for `MaxRateSUR`. The default is the acquisition function's own cost if it has one,
            and otherwise 1 for each run.
        fidelity_dim: The column that holds the fidelity.
        integer_dims: The columns that take whole values.
        avoid: `m x d` runs that must not be repeated, as with a deterministic simulator. If this is given, the batch
            has no repeats either.
        raw_samples: The number of points that are scored at each level.
        num_restarts: The number of points that are refined. With 0, none is.
        max_iterations: The most evaluations that the refinement may take.
        seed: The seed of the points that are scored.
        categorical_dims: The columns that hold categories, numbered from 0 to the column's upper bound.
        inequality_constraints: Linear constraints on a single run, as for BoTorch's `optimize_acqf`.
        equality_constraints: Linear equalities on a single run, as for `optimize_acqf`.
        nonlinear_inequality_constraints: Nonlinear constraints on a single run, as for `optimize_acqf`. No feasible
            starting points are needed for any of the constraints.

    Returns:
        The `q x d` runs. There are fewer rows if the budget or the candidates run out.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.AutoregressiveGP(X, Y, torch.zeros_like(Y), levels=[1, 2]))
        >>> gain = mfbo.acquisition.PlugInExpectedImprovement(model, maximize=False)
        >>> rate = mfbo.acquisition.MaxRateSUR(gain, cost=lambda X: torch.where(X[..., -1] == 2, 1.0, 0.25))
        >>> runs = mfbo.optim.choose_runs(rate, X.new_tensor([[0, 1], [1, 2]]), q=3, levels=[1, 2], budget=0.6, seed=0)
        >>> runs[:, -1].tolist()  # the budget affords two cheap runs
        [1.0, 1.0]
    """
    if isinstance(guidance_of(acquisition).gain, AnalyticAcquisitionFunction) and whole(q, "q", 0) > 1:
        raise UnsupportedError(
            "BoTorch's analytic criteria take no pending runs, so they choose one run at a time. For q > 1 use a Monte "
            "Carlo one such as qLogExpectedImprovement, or one of mfbo's."
        )
    like = candidates if bounds is None else bounds
    if like is None or (bounds is None and (like.dim() != 2 or len(like) == 0)):
        raise ValueError("Give bounds to search a box, or candidates, N x d, to choose from a pool.")
    if math.isnan(budget):
        raise ValueError("budget cannot be NaN.")
    like = floating(like)
    box = torch.stack([like.amin(dim=0), like.amax(dim=0)]) if bounds is None else bounds
    categories = {i % box.shape[-1]: round(float(box[1, i])) + 1 for i in categorical_dims}
    domain = Domain(box, levels, fidelity_dim, [*integer_dims, *categories], categories)
    _check_the_model(acquisition, domain)
    constraints = (inequality_constraints or [], equality_constraints or [], nonlinear_inequality_constraints or [])
    if any(constraints):
        domain.region = region_of(domain, *constraints, inside=candidates if bounds is None else None)
    cost = cost or getattr(acquisition, "cost", None) or (lambda X: X.new_ones(X.shape[:-1]))
    hints, left = guidance_of(acquisition), domain.bounds.new_tensor(float(budget))
    search = Search(acquisition, domain, like.dtype, cost, left, avoid, preferences_of(hints))
    effort = Effort(0, 0, 0)
    if bounds is not None:
        effort = Effort(whole(raw_samples, "raw_samples", 1), num_restarts, max_iterations)
        if hints.starts is not None:
            starts = domain.starts_from(hints.starts)
            candidates = starts if candidates is None else torch.cat([candidates.to(starts), starts])
    return search.runs(whole(q, "q", 0), candidates, effort, as_integer(seed)).to(like)


def _check_the_model(acquisition: AcquisitionFunction, domain: Domain) -> None:
    """For a goal's acquisition, name the slips that would end in a tensor's size, or in a run outside the box."""
    gain = acquisition.gain if isinstance(acquisition, MaxRateSUR) else acquisition
    if not (isinstance(gain, Guided) and isinstance(model := members_of(gain.model)[0], BeliefModel)):
        return
    check_width(model, domain.bounds)
    if model.runs.X.dim() > 2:
        raise ValueError("choose_runs takes one model, not a batch of them. For repetitions, use mfbo.run_lockstep.")
    low, high = domain.bounds[:, domain.dim]
    if (
        domain.levels is not None
        and model.fidelity_dim is None
        and not domain.levels.clamp(low, high).equal(domain.levels)
    ):
        raise ValueError("The model has no fidelity, and these levels are outside the bounds. Leave levels out.")
