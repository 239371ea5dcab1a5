"""Integration points that follow an event, however rare it is."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.checks import finite, whole
from mfbo.functionals.field import Field
from mfbo.functionals.kinds import functional_of
from mfbo.functionals.sampling import follow
from mfbo.models.adapter import resolved_targets
from mfbo.numerics.random import Seed, as_integer, derive, sobol
from mfbo.numerics.resampling import thin
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from mfbo.space.statistics import Comparison, Term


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
    """The `integration_points` and `weights` of `ExceedanceSUR`, for a probability as small as 1e-9.

    Half of the points are drawn where the model is unsure of the event, and half where it happens. If the opposite
    is the rarer, they follow that. The weights make a sum over the points an estimate of an integral over the
    distribution, for any function that vanishes where the rarer event cannot happen.

    Args:
        distribution: Of the inputs, without the fidelity: one of them all, a list with one for each, or `n x d`
            sample points. The default is uniform over `bounds`.
        bounds: `2 x d`, with the fidelity column. The default is that of an mfbo model.
        count: The most points to return.
        target_fidelities: `{column: value}`. The default is a multi-fidelity model's own target.

    Returns:
        `batch x M x d` points, with the fidelity column at its target, and their `batch x M` weights.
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
