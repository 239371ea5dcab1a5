"""Thresholds that runs can tie with. A tie is neither above nor below, and a Gaussian process would make it either."""

import math

from botorch.models.model import Model
from torch import Tensor

from mfbo.goals.scope import Scope
from mfbo.models.base import BeliefModel
from mfbo.space.outputs import Limit, Open

_HAIR = 1e-4  # Of the values' range. It is far more than a model's deviation at an exact run.


def untied(model: Model, scope: Scope, output: str, threshold: float, above: bool) -> float:
    """The value that a model's latent response passes just where the output is strictly past a threshold."""
    runs, sign = scope.runs, 1.0 if above else -1.0
    y = runs.values[output][runs.is_exact[output]]
    if not (math.isfinite(threshold) and len(y) and runs.is_exact[output][runs.values[output].isfinite()].all()):
        return threshold
    spread = float(y.max() - y.min()) or abs(threshold) or 1.0
    is_censored = False
    if isinstance(model, BeliefModel) and model.censoring is not None:
        ends, edges = (
            model.warp.inverse(t.where(t.isfinite(), math.nan).reshape(-1, 2).nanmedian(dim=0).values)
            for t in (model.censoring.ends.cpu(), model.censoring.edges.cpu())
        )
        near, far = (sign * ends).tolist()[:: int(sign)]
        is_censored = sign * threshold == near
        if sign * threshold >= far:
            return _far_from(model, threshold, sign)
        if sign * threshold < near:
            return _far_from(model, threshold, -sign)
        if edges[0] == edges[1]:
            return float(edges[0])
    if _counts(y, runs.inputs[runs.is_exact[output]], scope):
        return sign * (math.floor(sign * threshold) + 0.5)
    # A continuous response that meets a threshold at one run has no mass there.
    has_mass = (y == threshold).sum() > (scope.space.pool is None and not scope.space.inputs.integers)
    return threshold + sign * _HAIR * spread if has_mass and not is_censored else threshold


def _far_from(model: BeliefModel, threshold: float, sign: float) -> float:
    """A value that the latent response never passes."""
    size = model.scales.output_range.max()
    return float(model.warp.inverse(model.warp(size.new_tensor(threshold)) + sign * 10 * size))


def _counts(y: Tensor, inputs: Tensor, scope: Scope) -> bool:
    """Whether an output takes only whole values, and not just because its runs have round inputs."""
    own = scope.space.inputs
    is_discrete = len({*own.integers, *(i for i, law in own.marginals.items() if law.is_discrete)}) == len(own)
    return bool((y == y.round()).all() and (is_discrete or (inputs - inputs.round(decimals=3)).abs().max() > 1e-9))


def untied_limit(model: Model, scope: Scope, output: str) -> Limit:
    """The same for an output's limits, which a tie meets unless they are strict."""
    lower, upper = scope.needs.limits[output]
    return Limit(
        untied(model, scope, output, lower, isinstance(lower, Open)),
        untied(model, scope, output, upper, not isinstance(upper, Open)),
    )
