"""A criterion's value and gradient for one run at each start of a climb, with no graph between the core's formulas."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Projection
from mfbo.numerics.arrays import Array, as_array, as_tensor, module_of, moved
from mfbo.numerics.threads import array_work


class Slopes(NamedTuple):
    """The `N x batch` logarithms of a criterion, and their `N x batch x 1 x d` gradient."""

    values: Array
    gradient: Array


def slopes_of(acquisition: AcquisitionFunction, X: Tensor) -> Slopes | None:
    """At `N x batch x 1 x d` runs that require a gradient, if the class that gives the logarithm also gives this."""
    method = defined_beside(acquisition, "log_value", "slopes")
    with array_work():
        found: Slopes | None = method(acquisition, X) if method and X.shape[-2] == 1 else None
    return found


def defined_beside(acquisition: AcquisitionFunction, value: str, gradient: str) -> Callable[..., Slopes | None] | None:
    """The second method, unless a subclass has replaced the first without it."""
    owner = next((kind for kind in type(acquisition).__mro__ if value in vars(kind)), None)
    return None if owner is None else vars(owner).get(gradient)


def through(part: Tensor, X: Tensor, by_part: Array) -> Array | float:
    """The gradient in X that goes through a part which torch computed, such as a cost. Most have none."""
    if not part.requires_grad:
        return 0.0
    (gradient,) = torch.autograd.grad(part.expand(by_part.shape), X, as_tensor(by_part), allow_unused=True)
    return 0.0 if gradient is None else as_array(gradient)


def with_targets(core: Posterior, runs: Array, target: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The `Pair` of each of `... x 1 x d` runs with its own inputs at the target, and the way back.

    Args:
        target: The d columns' values there, with NaN for the inputs.
    """
    xp, is_input = module_of(runs), target != target
    (numbers,), pull = core.pairs(xp.concatenate([runs, xp.where(is_input, runs, target)], -2))

    def back(by_numbers: Array) -> Array:
        (both,) = pull([by_numbers], [True])
        assert both is not None
        return both[..., :1, :] + both[..., 1:, :] * is_input

    return numbers, back


def against(
    core: Posterior, runs: Array, targets: Projection, noise: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """`Candidates.loadings` for `N x batch x 1 x d` runs and their noise, `batch x N x M`, and the way back."""
    (_, features), explained, unexplained = targets.parts
    arrays = [as_array(rows) for rows in (explained, unexplained, features)]
    (_, variance, nugget, covariance), pull = core.against(arrays, moved(runs[..., 0, :], 0, -2))
    total = variance + nugget + moved(noise[..., 0], 0, -1)
    scale = total[..., None] ** -0.5
    loadings = covariance * scale

    def back(by_loadings: Array) -> tuple[Array, Array]:
        by_total = (by_loadings * loadings).sum(-1) / (-2 * total)
        (by_runs,) = pull([None, by_total, by_total, by_loadings * scale], [True])
        assert by_runs is not None
        return moved(by_runs, -2, 0)[..., None, :], moved(by_total, -1, 0)[..., None]

    return loadings, back
