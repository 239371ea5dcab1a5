"""Integration points that follow an event, however rare it is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.events.event import Event, Margin
from mfbo.checks import finite, whole
from mfbo.inference.mixture import Mixture, effective_size
from mfbo.inference.subsets import particles_in
from mfbo.models.adapter import resolved_targets
from mfbo.numerics.random import Seed, as_integer, cpu_generator, derive, on_cpu, sobol, sobol_normals
from mfbo.numerics.resampling import thin
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs

_PILOT = 64
_ROUNDS = 3
_ENOUGH = 1 / 32  # Of the particles, the effective share at which a mixture still suits the event.
_BLURS = (0.0, *(2.0**power for power in range(-10, 1)))  # Of the typical gap where the event happens.


class Particles(NamedTuple):
    """Weighted normal scores, most of them where an event or its opposite happens, whichever is the rarer.

    Attributes:
        scores, log_weights: `batch x n x d` and `batch x n`.
        margin: Of the rarer event. If that is out of reach, its threshold is brought as near as it must be.
        sign: `batch x 1`. It is 1 where the rarer event is the one asked about, and -1 elsewhere.
    """

    scores: Tensor
    log_weights: Tensor
    margin: Margin
    sign: Tensor

    @property
    def log_shares(self) -> Tensor:
        """Each one's part in the probability."""
        return self.log_weights + torch.special.log_ndtr(self.margin.standard)

    def mixture(self) -> Mixture:
        """Where to draw the next particles from."""
        return Mixture.fitted(self.scores, self.log_shares.softmax(dim=-1))

    def where(self, flags: Tensor, other: "Particles") -> "Particles":
        """These for the models that have the `batch x 1` flags, and the others for the rest."""
        margin = Margin(*(own.where(flags, rest) for own, rest in zip(self.margin, other.margin, strict=True)))
        scores = self.scores.where(flags.unsqueeze(-1), other.scores)
        return Particles(
            scores, self.log_weights.where(flags, other.log_weights), margin, self.sign.where(flags, other.sign)
        )

    def relative_doubt(self) -> Tensor:
        """The integral of the pointwise variance over that of the probability, `batch x 1`."""
        terms = (self.log_weights + self.margin.log_doubt(), self.log_shares)
        doubt, probability = (term.logsumexp(dim=-1, keepdim=True) for term in terms)
        return (doubt - probability).exp()


@on_cpu
def follow(event: Event, earlier: Mixture | None, count: int, seed: int) -> Particles:
    """Find the event by subset simulation, and draw particles around it. If their weights are uneven, draw again.

    Args:
        earlier: Half of the first draws are from this.
    """
    pilot = event.margin(sobol_normals(_PILOT, event.d, seed))
    sign = torch.where(pilot.probability.mean(dim=-1, keepdim=True) > 0.5, -1.0, 1.0).double()
    found, shortfall = _explore(event, sign, count // 4, derive(seed, 0))

    def drawn(mixture: Mixture, attempt: int) -> Particles:
        scores, log_weights = mixture.draw(count, derive(seed, 1, attempt))
        return Particles(scores, log_weights, event.margin(scores).signed(sign, shortfall), sign)

    particles = drawn(found.joined(earlier), 0)
    for attempt in range(1, _ROUNDS):
        if (are_even := effective_size(particles.log_shares).unsqueeze(-1) >= _ENOUGH * count).all():
            break
        particles = particles.where(are_even, drawn(particles.mixture(), attempt))
    return particles


def _explore(event: Event, sign: Tensor, count: int, seed: int) -> tuple[Mixture, Tensor]:
    """The model's own uncertainty is one more normal variable, so regions that merely may fail are found too."""

    def limit(z: Tensor) -> Tensor:
        margin = event.margin(z[..., :-1])
        return sign * margin.gap + margin.total.sqrt() * z[..., -1]

    z, shortfall = particles_in(limit, (*event.batch_shape, count, event.d + 1), cpu_generator(seed))
    return Mixture.fitted(z[..., :-1], torch.full_like(z[..., 0], 1 / count)), shortfall.unsqueeze(-1)


@on_cpu
def in_doubt(particles: Particles, count: int, enough: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """At most `count` particles, drawn where the model is unsure: their scores, weights and standard margins.

    Once the boundary is well known, hardly any particle lies within its uncertainty. Each margin is then measured
    in a wider deviation, and its weight is cut by as much, which leaves an integral across the boundary as it was.
    The widening is the least that puts `enough` particles in doubt.
    """
    margin, log_weights = particles.margin, particles.log_weights
    within = particles.log_shares.softmax(dim=-1)
    typical = (within * margin.gap.abs()).sum(dim=-1, keepdim=True)
    blurs = typical * typical.new_tensor(_BLURS).view(-1, *[1] * typical.dim())
    widening = 1 + blurs.square() / margin.total
    # Rougher than `log_doubt`, and far quicker.
    rough = log_weights - widening.log() / 2 - margin.standard.square() / widening / 2
    choice = effective_size(rough + (margin.variance / margin.total).log()).clamp_max(enough).argmax(dim=0)
    widening = widening.take_along_dim(choice[None, ..., None], dim=0)[0]

    margin = Margin(margin.gap, margin.variance * widening, margin.noise * widening)
    log_weights = log_weights - widening.log() / 2
    kept, factor = thin((log_weights + margin.log_doubt()).softmax(dim=-1), count, float(sobol(1, 1, seed)))
    scores = particles.scores.take_along_dim(kept.unsqueeze(-1), dim=-2)
    return scores, log_weights.gather(-1, kept).exp() * factor, margin.take(kept).standard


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
    measure = Measure(distribution, Inputs(sides))
    event = Event(model, finite(threshold, "threshold"), True, latent, measure, targets)
    root, count = as_integer(seed), whole(count, "count", 16)

    particles = follow(event, None, 4096, root)
    scores, log_weights = particles.mixture().draw(max(16 * count, 4096), derive(root, 2))
    margin = event.margin(scores).signed(particles.sign)
    parts = (margin.log_doubt(), torch.special.log_ndtr(margin.standard))
    shares = torch.stack([(log_weights + part).softmax(dim=-1) for part in parts]).mean(dim=0)
    kept, factor = thin(shares, count, float(sobol(1, 1, root)))
    points = event.points(measure.at(scores.take_along_dim(kept.unsqueeze(-1), dim=-2)))
    return points.to(box), (log_weights.gather(-1, kept).exp() * factor).to(box.device)
