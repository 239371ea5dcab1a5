"""What a functional is about: an output, or the margin by which an event happens."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.functionals.field import Latents
from mfbo.models.adapter import warp_of
from mfbo.models.moments import output_deviation_of, output_range_of
from mfbo.numerics.exceedance import log_gain, standard_margin
from mfbo.numerics.normal import TINY
from mfbo.space.statistics import Event, Junction

Untie = Callable[[str, float, bool], float]
"""From an output, a threshold and whether a tie is below it, to the threshold that a model is compared with."""


class Margin(NamedTuple):
    """How far the mean is past a boundary, the mean's variance, and that of the noise which is still to be counted."""

    gap: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def total(self) -> Tensor:
        return self.variance + self.noise

    @property
    def standard(self) -> Tensor:
        """The gap in standard deviations of a run."""
        return standard_margin(self.gap, self.total)

    @property
    def probability(self) -> Tensor:
        return torch.special.log_ndtr(self.standard).exp()

    def log_doubt(self) -> Tensor:
        """The logarithm of the posterior variance of `probability`."""
        a = self.standard
        if not self.noise.any():
            return torch.special.log_ndtr(a) + torch.special.log_ndtr(-a)
        return log_gain(a, 0 * a, self.variance / self.total)

    def signed(self, sign: Tensor | float, shift: Tensor | float = 0.0) -> "Margin":
        """For the same side or for the other one, with the boundary brought nearer by `shift`."""
        return self._replace(gap=sign * self.gap + shift)

    def take(self, index: Tensor) -> "Margin":
        return Margin(*(t.gather(-1, index) for t in self))


class Threshold(NamedTuple):
    """How far an output is past a level on its warp's scale, where it is Gaussian. `factor` has the sign and unit."""

    output: str
    level: float
    factor: Tensor

    def values(self, latents: Latents, lean: float = 0.0) -> Tensor:
        """With the model erring upwards by `lean` deviations."""
        own = latents[self.output]
        values = self.factor * (own.mean - self.level)
        return values + lean * self.factor.abs() * own.variance.sqrt() if lean else values

    def margin(self, latents: Latents) -> Margin:
        own, square = latents[self.output], self.factor.square()
        return Margin(self.values(latents), own.variance * square, own.noise * square)

    def shares(self, latents: Latents) -> dict[str, Tensor]:
        """Each output's part in the doubt at each point."""
        return {self.output: torch.ones_like(latents[self.output].mean)}


class Sum(NamedTuple):
    """A constant plus some outputs in their own units, each with its factor."""

    factors: Mapping[str, float]
    constant: float = 0.0
    unit: Tensor | float = 1.0

    def values(self, latents: Latents, lean: float = 0.0) -> Tensor:
        parts = [
            factor * latents[name].warp.inverse(latents[name].leaning(lean if factor > 0 else -lean))
            for name, factor in self.factors.items()
        ]
        return (sum(parts[1:], parts[0]) + self.constant) / self.unit

    def margin(self, latents: Latents) -> Margin:
        gap, variance = self.values(latents), torch.stack(self._variances(latents)).sum(dim=0)
        return Margin(gap, variance / self.unit**2, torch.zeros_like(gap))

    def shares(self, latents: Latents) -> dict[str, Tensor]:
        variances = torch.stack(self._variances(latents)) + TINY
        return dict(zip(self.factors, variances / variances.sum(dim=0), strict=True))

    def _variances(self, latents: Latents) -> list[Tensor]:
        own = [latents[name] for name in self.factors]
        return [variance * warp.secant(mean, variance).square() for mean, variance, _, warp in own]


class AnyOf(NamedTuple):
    """The greatest of some margins, times a sign. An event that needs all its parts is the opposite of such a one."""

    parts: tuple["Subject", ...]
    sign: float

    def values(self, latents: Latents, lean: float = 0.0) -> Tensor:
        each = torch.broadcast_tensors(*(part.values(latents, self.sign * lean) for part in self.parts))
        return self.sign * torch.stack(each).amax(dim=0)

    def margin(self, latents: Latents) -> Margin:
        """Its variance is that which leaves it as sure as the part that is likeliest to happen."""
        margins = [part.margin(latents) for part in self.parts]
        gaps, variances, _ = map(torch.stack, zip(*margins, strict=True))
        gap, rows = gaps.amax(dim=0), _likeliest(margins)
        own, variance = (t.gather(0, rows)[0] for t in (gaps, variances))
        return Margin(self.sign * gap, variance * (gap / own).nan_to_num(1.0).square() + TINY, torch.zeros_like(gap))

    def shares(self, latents: Latents) -> dict[str, Tensor]:
        (rows,), found = _likeliest([part.margin(latents) for part in self.parts]), dict[str, Tensor]()
        for row, part in enumerate(self.parts):
            for name, share in part.shares(latents).items():
                found[name] = found.get(name, 0.0) + share * (rows == row)
        return found


Subject = Threshold | Sum | AnyOf


def _likeliest(margins: list[Margin]) -> Tensor:
    return torch.stack([own.gap / own.total.clamp_min(TINY).sqrt() for own in margins]).argmax(dim=0, keepdim=True)


def subject_of(about: str | Event, sign: float, members: Mapping[str, Model], untie: Untie) -> Subject:
    """An output or an event's margin, times a sign. A margin's unit is about its output's deviation."""
    if isinstance(about, str):
        return Sum({about: sign})
    if isinstance(about, Junction):
        inner = 1.0 if about.is_any else -1.0
        return AnyOf(tuple(subject_of(part, inner, members, untie) for part in about.parts), sign * inner)
    if about.threshold is None:
        factors = {str(about.larger): sign, str(about.smaller): -sign}
        return Sum(factors, 0.0, torch.maximum(*(output_deviation_of(members[name]) for name in factors)))
    name, threshold, side = about.threshold
    threshold = untie(name, threshold, about.is_strict == (side > 0))
    level, warp = torch.tensor(threshold, dtype=torch.float64, device="cpu"), warp_of(members[name])
    if not warp.covers(level):
        return Sum({name: sign * side}, -sign * side * threshold, output_deviation_of(members[name]))
    return Threshold(name, float(warp(level)), 4 * sign * side / output_range_of(members[name]).cpu()[..., None])
