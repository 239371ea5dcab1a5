"""The points that criteria look at: where the optimum may be, and where an event is in doubt."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.checks import finite, whole
from mfbo.functionals.field import Field
from mfbo.functionals.kinds import functional_of
from mfbo.functionals.sampling import follow
from mfbo.models.adapter import device_of, output_task_of, resolved_targets, training_points
from mfbo.models.moments import leading_points, predicted
from mfbo.numerics.clouds import shrinking_clouds
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.normal import log_expected_improvement
from mfbo.numerics.random import Seed, as_integer, cpu_generator, derive, normals, sobol, sobol_in
from mfbo.numerics.resampling import thin
from mfbo.space.columns import split_fidelity
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from mfbo.space.space import Space
from mfbo.space.statistics import Comparison, Term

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
    """Draw points where the optimum may be, to serve as the `target_points` of an acquisition function.

    A fixed grid would need exponentially many points. These are taken from the training points, a Sobol set, and
    shrinking clouds of points around the best mean so far. They are drawn in proportion to their expected improvement.

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        bounds: The `2 x d` bounds. The bounds of a fidelity column are replaced by the target.
        count: The number of points.
        maximize: Whether the response is to be maximised, or else minimised.
        allowed: A function from `... x d` points to a boolean for each, which says whether it may be the answer.
        integer_dims: The columns that take whole values.
        target_fidelities: The target fidelity, as `{column: value}`. The default is a multi-fidelity model's own
            target.
        seed: The seed of the draws.

    Returns:
        The `batch x count x d` points. The first has the best posterior mean.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> points = mfbo.acquisition.promising_points(model, X.new_tensor([[0], [1]]), count=16, seed=0)
        >>> points.shape, round(points[0, 0].item(), 2)  # the maximum is at pi / 12
        (torch.Size([16, 1]), 0.26)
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


def exceedance_points(
    model: Model,
    threshold: float,
    distribution: Any = None,
    bounds: Tensor | None = None,
    count: int = 1024,
    *,
    latent: bool = False,
    target_fidelities: Mapping[int, float] | None = None,
    seed: Seed = None,
) -> tuple[Tensor, Tensor]:
    """Draw the `integration_points` and `weights` of `ExceedanceSUR`, for a probability as small as 1e-9.

    Half of the points are drawn where the model is unsure whether the threshold is exceeded, and half where it is
    exceeded. If staying below the threshold is the rarer event, the points follow that event instead. With the weights,
    a sum over the points estimates an integral over the distribution, for any function that vanishes where the rarer
    event cannot happen.

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        threshold: The threshold, in the output's units.
        distribution: The distribution of the inputs, without the fidelity: a joint distribution, a list with one for
            each input, or `n x d` sample points. The default is uniform over `bounds`.
        bounds: The `2 x d` bounds, including the fidelity column. For one of mfbo's models, the default is the model's
            own bounds.
        count: The most points to return.
        latent: Whether to ask where the mean exceeds the threshold, instead of a noisy run.
        target_fidelities: The target fidelity, as `{column: value}`. The default is a multi-fidelity model's own
            target.
        seed: The seed of the draws.

    Returns:
        The `batch x M x d` points, with the fidelity column at its target, and their `batch x M` weights.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> points, weights = mfbo.acquisition.exceedance_points(model, 0.9, count=64, seed=0)
        >>> gain = mfbo.acquisition.ExceedanceSUR(model, 0.9, points, weights)
        >>> 0.15 < points.median().item() < 0.38  # sin(6 x) is above 0.9 from 0.19 to 0.34
        True
    """
    box = getattr(model, "bounds", None) if bounds is None else bounds
    if box is None:
        raise ValueError(f"A {type(model).__name__} does not know its box, so pass bounds.")
    box = box.reshape(-1, *box.shape[-2:])[0]
    targets = resolved_targets(model, target_fidelities, box.shape[-1])
    sides = {f"column {i}": side for i, side in enumerate(box.T.tolist()) if i not in targets}
    field = Field({"y": model}, Measure(distribution, Inputs(sides)), targets, latent)
    event = functional_of(Term("P", Comparison("y", finite(threshold, "threshold"), True)), field)
    root, count = as_integer(seed), whole(count, "count", 16)

    particles = follow(event, 4096, root)
    scores, log_weights = particles.mixture().draw(max(16 * count, 4096), derive(root, 2))
    margin = event.margin(scores).signed(particles.sign)
    parts = (margin.log_doubt(), torch.special.log_ndtr(margin.standard))
    shares = torch.stack([(log_weights + part).softmax(dim=-1) for part in parts]).mean(dim=0)
    kept, factor = thin(shares, count, float(sobol(1, 1, root)))
    points = field.points(field.inputs(scores.take_along_dim(kept.unsqueeze(-1), dim=-2)))
    return points.to(box), (log_weights.gather(-1, kept).exp() * factor).to(box.device)
