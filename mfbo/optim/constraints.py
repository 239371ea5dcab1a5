"""BoTorch's constraints on the inputs, as a region."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.utils.sampling import get_polytope_samples
from torch import Tensor

from mfbo.optim.domain import Domain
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
