"""Input constructors, through which Ax's modular BoTorch generator builds mfbo's acquisitions.

Ax passes the options of its `botorch_acqf_options` by keyword, in its own transformed units.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor, get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Noise, training_points
from mfbo.acquisition.entropy import MaxValueEntropySUR
from mfbo.acquisition.es_loo import MultiLevelPseudoExpectedImprovement, PseudoExpectedImprovement
from mfbo.acquisition.improvement import (
    AugmentedExpectedImprovement,
    ExpectedQuantileImprovement,
    PlugInExpectedImprovement,
)
from mfbo.acquisition.knowledge import KnowledgeGradientSUR
from mfbo.acquisition.outputs.improvement import ConstrainedImprovement
from mfbo.acquisition.rate import Cost, MaxRateSUR
from mfbo.acquisition.sur import ExceedanceSUR, VarianceSUR
from mfbo.acquisition.targets import promising_points
from mfbo.models import MultiLevelGP
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import split_fidelity

Bounds = Sequence[tuple[float, float]] | Tensor
Targets = Mapping[int, float] | None


def _box(model: Model, bounds: Bounds, target_fidelities: Targets = None) -> Tensor:
    """`2 x d`, collapsed onto the target fidelities."""
    like = training_points(model)
    box = (bounds if isinstance(bounds, Tensor) else torch.tensor(bounds, dtype=torch.float64).T).to(like, copy=True)
    for column, value in (target_fidelities or {}).items():
        box[:, column] = value
    return box


def _spread(model: Model, bounds: Bounds, target_fidelities: Targets) -> Tensor:
    return sobol_in(_box(model, bounds, target_fidelities or getattr(model, "target_fidelities", None)), 512, 0)


def _direction(maximize: bool, posterior_transform: Any, objective: Any, constraints: Any) -> bool:
    """Ax asks for a minimum through a negative weight, in a posterior transform or an objective."""
    if constraints:
        raise UnsupportedError(
            "This criterion takes no outcome constraints. Use ConstrainedImprovement, alone or in MaxRateSUR."
        )
    if isinstance(posterior_transform, ScalarizedPosteriorTransform):
        return maximize == bool(posterior_transform.get_buffer("weights").sum() > 0)
    if posterior_transform is not None:
        raise UnsupportedError(f"mfbo's acquisitions take no {type(posterior_transform).__name__}.")
    if objective is not None:
        low, high = objective(torch.tensor([[[0.0], [1.0]]], dtype=torch.float64)).flatten()
        return maximize == bool(high > low)
    return maximize


@acqf_input_constructor(AugmentedExpectedImprovement, PlugInExpectedImprovement)
def _improvement(
    model: Model,
    maximize: bool = True,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    maximize = _direction(maximize, posterior_transform, objective, constraints)
    return {"model": model, "maximize": maximize, "target_fidelities": target_fidelities, "X_pending": X_pending}


@acqf_input_constructor(ExpectedQuantileImprovement)
def _quantile(
    model: Model,
    future_noise: Noise = None,
    beta: float = 0.9,
    maximize: bool = True,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    common = _improvement(model, maximize, target_fidelities, X_pending, posterior_transform, objective, constraints)
    return {**common, "future_noise": future_noise, "beta": beta}


@acqf_input_constructor(KnowledgeGradientSUR)
def _knowledge(
    model: Model,
    bounds: Bounds,
    target_points: Tensor | None = None,
    maximize: bool = True,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    maximize = _direction(maximize, posterior_transform, objective, constraints)
    own = getattr(model, "target_fidelities", {})
    arguments = {"model": model, "maximize": maximize, "X_pending": X_pending}
    if target_points is not None:
        return {**arguments, "target_points": target_points}
    points = promising_points(model, _box(model, bounds, target_fidelities or own), maximize=maximize, seed=0)
    return {**arguments, "target_points": points, "own_target": own == (target_fidelities or own)}


@acqf_input_constructor(MaxValueEntropySUR)
def _entropy(
    model: Model,
    bounds: Bounds,
    target_points: Tensor | None = None,
    maximize: bool = True,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    common = _knowledge(
        model,
        bounds,
        target_points,
        maximize,
        target_fidelities,
        X_pending,
        posterior_transform,
        objective,
        constraints,
    )
    common.pop("own_target", None)
    return {**common, "target_fidelities": target_fidelities}


def _linear(function: Any, model: Model) -> tuple[list[float], float]:
    """The weights and the constant of a linear function of the outputs, which is how Ax passes them."""
    like = training_points(model)
    probes = torch.eye(model.num_outputs + 1, model.num_outputs).to(like)
    *values, constant = function(probes.unsqueeze(0)).flatten().tolist()
    return [value - constant for value in values], constant


def _only_output(weights: list[float], what: str) -> int:
    used = [i for i, weight in enumerate(weights) if abs(weight) > 1e-9 * max(map(abs, weights))]
    if len(used) != 1:
        raise UnsupportedError(f"{what} must be on one output; got the weights {weights}.")
    return used[0]


@acqf_input_constructor(ConstrainedImprovement)
def _constrained(
    model: Model,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    weights = [1.0] if objective is None else _linear(objective, model)[0]
    if isinstance(posterior_transform, ScalarizedPosteriorTransform):
        weights = posterior_transform.get_buffer("weights").tolist()
    index = _only_output(weights, "The objective")
    limits: dict[int, tuple[float, float]] = {}
    for constraint in constraints or ():
        factors, constant = _linear(constraint, model)
        output = _only_output(factors, "Each outcome constraint")
        lower, upper = limits.get(output, (-math.inf, math.inf))
        end = -constant / factors[output]
        limits[output] = (lower, min(upper, end)) if factors[output] > 0 else (max(lower, end), upper)
    return {
        "model": model,
        "constraints": limits,
        "objective_index": index,
        "maximize": weights[index] > 0,
        "target_fidelities": target_fidelities,
        "X_pending": X_pending,
    }


@acqf_input_constructor(VarianceSUR)
def _variance(
    model: Model,
    bounds: Bounds,
    integration_points: Tensor | None = None,
    weights: Tensor | None = None,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    points = _spread(model, bounds, target_fidelities) if integration_points is None else integration_points
    return {"model": model, "integration_points": points, "weights": weights, "X_pending": X_pending}


@acqf_input_constructor(ExceedanceSUR)
def _exceedance(
    model: Model,
    bounds: Bounds,
    threshold: float,
    integration_points: Tensor | None = None,
    weights: Tensor | None = None,
    latent: bool = False,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    common = _variance(model, bounds, integration_points, weights, target_fidelities, X_pending)
    return {**common, "threshold": threshold, "latent": latent}


@acqf_input_constructor(PseudoExpectedImprovement)
def _pseudo(model: Model, bounds: Bounds, edge_points: int = 0, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "bounds": _box(model, bounds), "edge_points": edge_points, "X_pending": X_pending}


@acqf_input_constructor(MultiLevelPseudoExpectedImprovement)
def _multi_level_pseudo(
    model: MultiLevelGP,
    bounds: Bounds,
    costs: Sequence[float],
    edge_points: int = 0,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    common = _pseudo(model, bounds, edge_points, X_pending)
    return {**common, "bounds": split_fidelity(common["bounds"], model.fidelity_dim)[0], "costs": costs}


@acqf_input_constructor(MaxRateSUR)
def _rate(
    model: Model,
    bounds: Bounds,
    gain: type | None = None,
    gain_options: Mapping[str, Any] | None = None,
    cost: Cost | None = None,
    cost_intercept: float = 0.1,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    """Without `cost`, a run costs `cost_intercept` plus its fidelities, as in BoTorch."""
    gain = gain or (ConstrainedImprovement if constraints else KnowledgeGradientSUR)
    shared = {"posterior_transform": posterior_transform, "objective": objective, "constraints": constraints}
    targets = {"target_fidelities": target_fidelities} if target_fidelities else {}
    arguments = get_acqf_input_constructor(gain)(
        model=model, bounds=bounds, **shared, **targets, **(gain_options or {})
    )
    if cost is None:
        if not target_fidelities or min(target_fidelities.values()) <= 0:
            raise ValueError("MaxRateSUR needs cost= in botorch_acqf_options, unless a larger fidelity is dearer.")
        cost = AffineFidelityCostModel(dict.fromkeys(target_fidelities, 1.0), fixed_cost=cost_intercept)
    return {"gain": gain(**arguments), "cost": cost, "X_pending": X_pending}
