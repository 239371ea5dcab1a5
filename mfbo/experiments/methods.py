"""The methods that `compare` knows by name, as keywords of `run_lockstep`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition import ExceedanceSUR, MaxRateSUR, VarianceSUR
from mfbo.experiments.baselines import Baseline
from mfbo.goals import GOALS, Emulate, Exceedance, Maximize
from mfbo.goals.goal import Goal
from mfbo.goals.optimum import Optimum
from mfbo.planning.step import Step
from mfbo.space.space import Space

G = TypeVar("G", bound=Goal)
Keywords = dict[str, Any]
_INTEGRATION_POINTS = 512


def changed(goal: G, **arguments: object) -> G:
    """One of mfbo's goals with other arguments."""
    return type(goal)(**vars(goal) | arguments)


def _log_ei(space: Space, goal: Goal) -> Keywords:
    baseline = _baseline(space, goal)
    return {"fidelity": None, "surrogate": baseline.surrogate, "acquisition": baseline.log_ei}


def _multi_fidelity(criterion: Callable[..., AcquisitionFunction], space: Space, goal: Goal) -> Keywords:
    baseline, fidelity = _baseline(space, goal), space.fidelity
    if baseline.limits:
        raise ValueError("BoTorch's multi-fidelity criteria take no limits.")
    if len(fidelity.names) != 1 or len(fidelity.codes) < 2:
        raise ValueError("BoTorch's multi-fidelity model needs one fidelity: Levels, Discretization or Fraction.")
    shares = (space.inputs.bounds.new_tensor(fidelity.codes) - baseline.cheapest) / (
        space.targets[space.d] - baseline.cheapest
    )
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("BoTorch's multi-fidelity model needs every level to lie between the cheapest and the target.")
    return {"surrogate": baseline.surrogate, "acquisition": partial(criterion, baseline)}


def _baseline(space: Space, goal: Goal) -> Baseline:
    if not isinstance(goal, Optimum) or (needs := goal.needs(space)).aims:
        raise ValueError("BoTorch's baselines are for Minimize and Maximize, without statistics.")
    if space.inputs.categories:
        raise ValueError("BoTorch's baselines take no categories.")
    names = [name for name in space.outputs.names if not space.outputs.size(name)]
    limits = tuple(
        (names.index(name), sign, float(bound))
        for name, limit in needs.limits.items()
        for sign, bound in ((-1.0, limit.lower), (1.0, limit.upper))
        if math.isfinite(bound)
    )
    cheapest = next(iter(space.fidelity.codes), 0.0)
    return Baseline(isinstance(goal, Maximize), names.index(needs.outputs[0]), limits, cheapest)


def _mr_sur(space: Space, goal: Goal) -> Keywords:
    """The paper's criterion and nothing more, on fixed integration points."""
    if not isinstance(goal, Exceedance | Emulate) or len(space.outputs.names) > 1 or space.fidelity.is_noisy:
        raise ValueError("MR-SUR is for Exceedance and Emulate, with one output and no Precision.")
    criterion: Callable[..., AcquisitionFunction]
    if isinstance(goal, Emulate):
        points, criterion = space.sample(_INTEGRATION_POINTS, 0), VarianceSUR
        goal = changed(goal, method="variance")
    else:
        measure = goal.needs(space).measure
        assert measure is not None
        points = measure.sample(_INTEGRATION_POINTS, 0)
        criterion = partial(ExceedanceSUR, threshold=goal.threshold, latent=goal.latent)
    acquisition = partial(_gain_per_cost, criterion, space.at_target(points))
    return {"goal": goal, "model_options": "published", "acquisition": acquisition}


def _gain_per_cost(
    criterion: Callable[..., AcquisitionFunction], points: Tensor, model: Model, step: Step
) -> AcquisitionFunction:
    return MaxRateSUR(criterion(model, integration_points=points.to(step.X), X_pending=step.X_pending), step.cost)


def _eqi(space: Space, goal: Goal) -> Keywords:
    if not isinstance(goal, Optimum):
        raise ValueError("EQI is for Minimize and Maximize.")
    return {"goal": changed(goal, method="eqi"), "model_options": "published"}


def _es_loo(space: Space, goal: Goal) -> Keywords:
    if not isinstance(goal, Emulate):
        raise ValueError("ES-LOO is for Emulate.")
    return {"goal": changed(goal, method="es-loo")}


def without_levels(goal: Goal) -> Goal:
    return changed(goal, levels=None) if type(goal) in GOALS and getattr(goal, "levels", None) else goal


METHODS: dict[str, Callable[[Space, Goal], Keywords]] = {
    "default": lambda space, goal: {},
    "one-level": lambda space, goal: {"fidelity": None},
    "random": lambda space, goal: {"acquisition": "random"},
    "log-ei": _log_ei,
    "mf-kg": partial(_multi_fidelity, Baseline.knowledge_gradient),
    "mf-gibbon": partial(_multi_fidelity, Baseline.gibbon),
    "mr-sur": _mr_sur,
    "eqi": _eqi,
    "es-loo": _es_loo,
}
