"""Where the optimum may be: a small set of points that stays good as the dimension grows."""

import math
from collections.abc import Callable, Mapping

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.models.adapter import device_of, output_task_of, resolved_targets, training_points
from mfbo.models.moments import leading_points, predicted
from mfbo.numerics.clouds import shrinking_clouds
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import Seed, as_integer, cpu_generator, normals, sobol_in
from mfbo.space.columns import split_fidelity
from mfbo.space.space import Space

MAX_TARGETS = 4096
_SPREAD, _LOCAL, _LEADERS = 256, 64, 64
_RADII = (0.3, 0.1, 0.03, 0.01, 0.001)  # As shares of the box.


def check_target_count(points: Tensor) -> None:
    if points.shape[-2] > MAX_TARGETS:
        raise ValueError(f"At most {MAX_TARGETS:,} target points are supported; got {points.shape[-2]:,}.")


@torch.no_grad()
def promising_points(
    model: Model,
    bounds: Tensor,
    count: int = 48,
    *,
    maximize: bool = True,
    allowed: Callable[[Tensor], Tensor] | None = None,
    integer_dims: tuple[int, ...] = (),
    target_fidelities: Mapping[int, float] | None = None,
    seed: Seed = None,
) -> Tensor:
    """Where the optimum may be, `batch x count x d`, as `target_points`. The first has the best posterior mean.

    A fixed grid would need exponentially many points. These come from the training points, a
    Sobol set and shrinking clouds around the best mean so far, and are drawn in proportion to
    their expected improvement.

    Args:
        bounds: `2 x d`. The target replaces the bounds of a fidelity column.
        allowed: From `... x d` points to whether each may be the answer.
        integer_dims: Columns that take whole values.
        target_fidelities: `{column: value}`. The default is a multi-fidelity model's own target.
    """
    root, given = as_integer(seed), bounds.device
    bounds = bounds.to(device_of(model), torch.float64, copy=True)
    for column, value in resolved_targets(model, target_fidelities, bounds.shape[-1]).items():
        bounds[:, column] = value
    (low, high), generator = bounds, cpu_generator(root)

    def snapped(X: Tensor) -> Tensor:
        X = X.clamp(low, high)
        X[..., integer_dims] = X[..., integer_dims].round()
        return X

    def near(best: Tensor, radius: float) -> Tensor:
        return snapped(best + normals((_LOCAL, len(low)), generator).to(low) * (high - low) * radius / len(low) ** 0.5)

    spread, design = sobol_in(bounds, _SPREAD, root), training_points(model)
    first = snapped(spread)
    if design is not None:
        if (task := output_task_of(model)) and design.shape[-1] > len(low):
            design = split_fidelity(design, *task)[0]
        first = concatenate([first, _leading(model, snapped(design.double()), maximize)], dim=-2)
    return _drawn_by_improvement(model, first, near, count, maximize, allowed, generator).to(given)


@torch.no_grad()
def promising_in(
    model: Model, space: Space, maximize: bool, allowed: Callable[[Tensor], Tensor] | None, seed: int, count: int = 48
) -> Tensor:
    """`promising_points` for any space of inputs, on the CPU."""
    design, generator, fidelity = training_points(model), cpu_generator(seed), space.fidelity
    spread = space.survey(_SPREAD, seed)
    if space.pool is None and design is not None:
        design = space.at_target(fidelity.inputs_of(design.cpu().double()))
        design = fidelity.inputs_of(_leading(model, design, maximize))
        spread = concatenate([spread, design.where(space.contains(design).unsqueeze(-1), spread[0])], dim=-2)

    def near(best: Tensor, radius: float) -> Tensor:
        inputs = fidelity.inputs_of(best).expand(*best.shape[:-2], _LOCAL, -1)
        return space.at_target(space.near(inputs, radius, generator))

    return _drawn_by_improvement(
        model, space.at_target(spread), None if space.pool else near, count, maximize, allowed, generator
    )


def _leading(model: Model, design: Tensor, maximize: bool) -> Tensor:
    return leading_points(model, design, _LEADERS, 1.0 if maximize else -1.0)


def _drawn_by_improvement(
    model: Model,
    first: Tensor,
    near: Callable[[Tensor, float], Tensor] | None,
    count: int,
    maximize: bool,
    allowed: Callable[[Tensor], Tensor] | None,
    generator: torch.Generator,
) -> Tensor:
    def rated(X: Tensor) -> Tensor:
        mean, variance = predicted(model, X)
        mean = mean if maximize else -mean
        return torch.stack([mean if allowed is None else mean.masked_fill(~allowed(X), -math.inf), variance.sqrt()], -1)

    pool, ratings = shrinking_clouds(rated, first, near, _RADII if near else (), 1)  # type: ignore[arg-type]
    mean, std = ratings.unbind(-1)
    score = log_expected_improvement(mean - mean.amax(dim=-1, keepdim=True), std).where(mean.isfinite(), -math.inf)
    # Gumbel noise turns the top scores into a draw without replacement.
    waits = torch.empty(score.shape[-1], dtype=torch.float64, device="cpu").exponential_(generator=generator)
    score = score - waits.log().to(score)
    others = score.topk(min(count - 1, score.shape[-1]), dim=-1).indices
    return take_rows(pool, torch.cat([mean.argmax(dim=-1, keepdim=True), others], dim=-1))
