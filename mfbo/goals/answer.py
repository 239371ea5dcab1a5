"""The answer of `Minimize` and `Maximize`."""

from typing import Any

import torch
from torch import Tensor

from mfbo.display import cell
from mfbo.models.base import BeliefModel
from mfbo.models.moments import estimate
from mfbo.numerics.random import normal_pairs
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting

_DRAWS = 512


def optimum_result(
    setting: Setting, model: BeliefModel, sign: float, best: Tensor, others: Tensor, details: dict[str, Any]
) -> Result:
    """The value at the best point, and how much better the optimum may still be.

    Args:
        sign: 1 to maximise and -1 to minimise.
        best, others: That point, `d`, and `m x d` others where the optimum may be.
    """
    value, std, lower, upper = map(float, estimate(model, best.unsqueeze(0)))
    margin = _margin(model, sign, torch.cat([best.unsqueeze(0), others]))
    params = setting.params(best)
    name = "" if setting.outputs.given is None else f"{setting.label} = "
    where = ", ".join(f"{key}={cell(x)}" for key, x in params.items())
    optimum, better = ("maximum", "higher") if sign > 0 else ("minimum", "lower")
    message = (
        f"The best so far is {name}{value:.6g} +/- {std:.2g}, at {where}. "
        f"The {optimum} may be {better} by up to {margin:.2g}, with 95% probability"
    )
    details = {**details, "may_improve_by": margin}
    return Result(
        value=value,
        std=std,
        params=params,
        message=message,
        details=details,
        interval=(lower, upper),
        values={setting.modelled[0]: value},
    )


@torch.no_grad()
def _margin(model: BeliefModel, sign: float, X: Tensor) -> float:
    """The 95% quantile of how far the best of a joint draw at the points is beyond its value at the first."""
    belief, X = model.belief(), X.to(model.bounds)
    points = belief.project(X)
    members = belief.batch_shape.numel()
    z = normal_pairs(max(_DRAWS // members, 8), len(X)).to(X)
    draws = sign * model.warp.inverse(points.mean.unsqueeze(-2) + belief.deviations(points, z))
    return float((draws.amax(dim=-1) - draws[..., 0]).quantile(0.95))
