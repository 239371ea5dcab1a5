"""Input constructors, through which Ax's modular BoTorch generator builds mfbo's acquisitions.

Ax passes the options of its `botorch_acqf_options` by keyword, in its own transformed units.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor, get_acqf_input_constructor
from botorch.acquisition.multi_objective import MultiObjectiveAnalyticAcquisitionFunction
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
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
from mfbo.acquisition.outputs.calibration import CalibrationSUR
from mfbo.acquisition.outputs.improvement import ConstrainedImprovement, HypervolumeImprovement
from mfbo.acquisition.outputs.variance import TotalVarianceSUR
from mfbo.acquisition.rate import Cost, MaxRateSUR
from mfbo.acquisition.sur import ExceedanceSUR, StatisticSUR, VarianceSUR
from mfbo.acquisition.targets import promising_points
from mfbo.models import MultiLevelGP
from mfbo.models.adapter import resolved_targets
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import split_fidelity

Bounds = Sequence[tuple[float, float]] | Tensor
Targets = Mapping[int, float] | None
OutcomeConstraints = Sequence[Callable[[Tensor], Tensor]] | None

# Ax tells only a multi-objective criterion the order of its objectives, which is that of their thresholds.
MultiObjectiveAnalyticAcquisitionFunction.register(HypervolumeImprovement)


def _box(model: Model, bounds: Bounds, target_fidelities: Targets = None) -> Tensor:
    """`2 x d`, collapsed onto the target fidelities."""
    like = training_points(model)
    box = (bounds if isinstance(bounds, Tensor) else torch.tensor(bounds, dtype=torch.float64).T).to(like, copy=True)
    for column, value in (target_fidelities or {}).items():
        box[:, column] = value
    return box


def _spread(model: Model, bounds: Bounds, target_fidelities: Targets) -> Tensor:
    targets = resolved_targets(model, target_fidelities or None, _box(model, bounds).shape[-1])
    return sobol_in(_box(model, bounds, targets), 512, 0)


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
    arguments = {"model": model, "maximize": maximize, "X_pending": X_pending}
    if target_points is not None:
        return {**arguments, "target_points": target_points}
    targets = target_fidelities or None
    points = promising_points(model, _box(model, bounds), maximize=maximize, target_fidelities=targets, seed=0)
    return {**arguments, "target_points": points, "own_target": True, "target_fidelities": targets}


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


def _limits(constraints: OutcomeConstraints, model: Model) -> dict[int, tuple[float, float]]:
    """`{output: (lower, upper)}`, from linear functions of the outputs that must not be positive."""
    limits: dict[int, tuple[float, float]] = {}
    for constraint in constraints or ():
        factors, constant = _linear(constraint, model)
        output = _only_output(factors, "Each outcome constraint")
        lower, upper = limits.get(output, (-math.inf, math.inf))
        end = -constant / factors[output]
        limits[output] = (lower, min(upper, end)) if factors[output] > 0 else (max(lower, end), upper)
    return limits


def _objectives(
    objective: WeightedMCMultiOutputObjective | None,
    transform: ScalarizedPosteriorTransform | None,
    order: Sequence[int] | None,
    count: int,
) -> tuple[list[int], Tensor]:
    """The outputs that are the `count` objectives, in the reference point's order, and their weights."""
    if isinstance(objective, WeightedMCMultiOutputObjective) and transform is None and order is None:
        return getattr(objective, "outcomes", torch.arange(count)).tolist(), objective.get_buffer("weights")
    if objective is not None or not isinstance(transform, ScalarizedPosteriorTransform | None):
        raise UnsupportedError("Name the objectives by a WeightedMCMultiOutputObjective or objective_indices alone.")
    if transform is None:
        return list(range(count) if order is None else order), torch.ones(count)
    weights = transform.get_buffer("weights")
    used = weights.nonzero().flatten().tolist()
    if order is None or sorted(order) != used:
        raise ValueError(
            "Ax does not tell MaxRateSUR the order of the objectives. Pass gain_options={'objective_indices': ...}, "
            f"with each one's place among the metrics sorted by name: {used} in some order."
        )
    return list(order), weights[list(order)]


@acqf_input_constructor(HypervolumeImprovement)
def _hypervolume(
    model: Model,
    ref_point: Tensor | Sequence[float] | None = None,
    objective_indices: Sequence[int] | None = None,
    objective: WeightedMCMultiOutputObjective | None = None,
    posterior_transform: ScalarizedPosteriorTransform | None = None,
    constraints: OutcomeConstraints = None,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    """As in BoTorch, `ref_point` is in terms of the weighted outputs, which are all maximised."""
    if ref_point is None:
        raise ValueError(
            "HypervolumeImprovement needs a ref_point. In Ax, give two objectives or more, with thresholds."
        )
    reference = torch.as_tensor(ref_point, dtype=torch.float64)
    outputs, weights = _objectives(objective, posterior_transform, objective_indices, len(reference))
    if len(outputs) != len(reference):
        raise UnsupportedError(f"Each objective must be one output; got {len(reference)} of {len(outputs)} outputs.")
    return {
        "model": model,
        "reference": reference / weights.to(reference),
        "maximize": (weights > 0).tolist(),
        "objective_indices": outputs,
        "constraints": _limits(constraints, model),
        "target_fidelities": target_fidelities,
        "X_pending": X_pending,
    }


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
    return {
        "model": model,
        "constraints": _limits(constraints, model),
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


@acqf_input_constructor(StatisticSUR)
def _statistic(
    model: Model,
    bounds: Bounds,
    points: Tensor | None = None,
    coefficients: Tensor | None = None,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    """The default is the mean over the box."""
    points = _spread(model, bounds, target_fidelities) if points is None else points
    coefficients = points.new_full(points.shape[-2:-1], 1 / points.shape[-2]) if coefficients is None else coefficients
    return {"model": model, "points": points, "coefficients": coefficients, "X_pending": X_pending}


@acqf_input_constructor(TotalVarianceSUR)
def _total_variance(
    model: Model,
    bounds: Bounds,
    integration_points: Tensor | None = None,
    output_weights: Sequence[float] | None = None,
    target_fidelities: Targets = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    points = _spread(model, bounds, target_fidelities) if integration_points is None else integration_points
    return {"model": model, "integration_points": points, "output_weights": output_weights, "X_pending": X_pending}


@acqf_input_constructor(CalibrationSUR)
def _calibration(model: Model, points: Tensor, slopes: Tensor, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "points": points, "slopes": slopes, "X_pending": X_pending}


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
def _pseudo(
    model: Model,
    bounds: Bounds,
    edge_points: int = 0,
    X_pending: Tensor | None = None,
    target_fidelities: Targets = None,
) -> dict[str, Any]:
    if target_fidelities:
        raise UnsupportedError(
            "PseudoExpectedImprovement is for one fidelity. Use MultiLevelPseudoExpectedImprovement or VarianceSUR."
        )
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
    ref_point: Tensor | None = None,
) -> dict[str, Any]:
    """Without `cost`, a run costs `cost_intercept` plus its fidelities, as in BoTorch."""
    for_one_objective = ConstrainedImprovement if constraints else KnowledgeGradientSUR
    gain = gain or (for_one_objective if ref_point is None else HypervolumeImprovement)
    shared = {"posterior_transform": posterior_transform, "objective": objective, "constraints": constraints}
    shared |= {} if ref_point is None else {"ref_point": ref_point}
    targets = {"target_fidelities": target_fidelities} if target_fidelities else {}
    arguments = get_acqf_input_constructor(gain)(
        model=model, bounds=bounds, **{**shared, **targets, **(gain_options or {})}
    )
    if cost is None:
        if not target_fidelities or min(target_fidelities.values()) <= 0:
            raise ValueError("MaxRateSUR needs cost= in botorch_acqf_options, unless a larger fidelity is dearer.")
        cost = AffineFidelityCostModel(dict.fromkeys(target_fidelities, 1.0), fixed_cost=cost_intercept)
    return {"gain": gain(**arguments), "cost": cost, "X_pending": X_pending}
