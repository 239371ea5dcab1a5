"""A model's outputs as functions of the standard normal variables behind the random inputs, their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.gp.warp import Warp
from mfbo.models.adapter import belief_of, device_of, output_warp
from mfbo.models.moments import mixture_moments, moments, rough_means
from mfbo.numerics.random import cpu_generator, derive, normals
from mfbo.progress import tick
from mfbo.space.columns import at_targets
from mfbo.space.distributions import Measure


class Latent(NamedTuple):
    """An output at some points on its warp's scale: its mean, the mean's variance, and that of a run's noise."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    warp: Warp

    def leaning(self, deviations: float) -> Tensor:
        return self.mean + deviations * self.variance.sqrt() if deviations else self.mean


Latents = Mapping[str, Latent]


@dataclass(frozen=True)
class Field:
    """There is a score for each random input, and for each designed one that has scatter.

    Attributes:
        members: The model of each output.
        targets: `{column: value}` for the fidelity, if the models have one.
        is_latent: The question is about the mean of a run, without its noise.
        is_noisy: That noise is large enough to be worth scores of its own.
        designs: `batch x N x d`. Only the `designed` columns are read.
        inflation: `latents` takes the models' deviations to be so many times as large.
    """

    members: Mapping[str, Model]
    measure: Measure
    targets: Mapping[int, float]
    is_latent: bool = False
    is_noisy: bool = False
    designed: tuple[int, ...] = ()
    designs: Tensor | None = None
    inflation: float = 1.0

    @property
    def columns(self) -> list[int]:
        """The inputs that have a score."""
        inputs = self.measure.inputs
        return [i for i in range(len(inputs)) if i not in self.designed or i in inputs.scatters]

    @property
    def batch_shape(self) -> torch.Size:
        model = next(iter(self.members.values()))
        return model.batch_shape[: -1 if is_ensemble(model) else None]

    @cached_property
    def ensemble_size(self) -> int:
        """The samples of the largest ensemble. The others' are repeated to match."""
        return max(model.batch_shape[-1] if is_ensemble(model) else 1 for model in self.members.values())

    def inputs(self, scores: Tensor) -> Tensor:
        """For `batch x M` rows of scores, the `batch x NM x d` inputs at all the designs. Further scores are left."""
        columns, designed = self.columns, list(self.designed)
        if self.designs is None:
            return self.measure.at(scores[..., : len(columns)])
        z = scores.new_zeros(*scores.shape[:-2], 1, scores.shape[-2], self.designs.shape[-1])
        z[..., 0, :, columns] = scores[..., : len(columns)]
        made = self.measure.inputs.scattered(self.designs.unsqueeze(-2), z)
        X = self.measure.at(z).expand_as(made).clone()
        X[..., designed] = made[..., designed]
        return X.flatten(-3, -2)

    def points(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as the models' points at the target fidelity."""
        return at_targets(inputs, self.targets)

    def latents(self, names: Sequence[str], inputs: Tensor) -> Latents:
        """At `batch x n x d` inputs, with each ensemble taken as one Gaussian."""
        found = {}
        for name in names:
            means, variances, noises, warp = self._read(name, inputs)
            mean, variance = mixture_moments(means, variances)
            found[name] = Latent(mean, variance * self.inflation**2, noises.mean(dim=0), warp)
        return found

    def member_latents(self, names: Sequence[str], inputs: Tensor) -> Latents:
        """For each sample of the ensembles, `ensemble_size x batch x n`."""
        found = {name: self._read(name, inputs) for name in names}
        return {name: Latent._make([*map(self._matched, own[:3]), own.warp]) for name, own in found.items()}

    @torch.no_grad()
    def at_runs(self, names: Sequence[str], inputs: Tensor) -> Latents:
        """With the noise in place of the variance, which is most of the work, and is small at a run."""
        X, found = self.points(inputs), {}
        for name in names:
            model = self.members[name]
            noise = belief_of(model).noise(X.to(device_of(model))).cpu() * (not self.is_latent)
            noise = noise.mean(dim=-2) if is_ensemble(model) and noise.dim() >= X.dim() else noise
            found[name] = Latent(rough_means(model, X), noise, 0 * noise, output_warp(model, X))
        return found

    @torch.no_grad()
    def draws(self, name: str, groups: Sequence[Tensor], count: int, seed: int) -> list[Latent]:
        """Joint draws at some groups of inputs, as `2 count x ensemble_size x m` means. Half mirror the others."""
        tick()
        model, sizes, X = self.members[name], list(map(len, groups)), self.points(torch.cat(list(groups)))
        belief, generator = belief_of(model), cpu_generator(derive(seed, sorted(self.members).index(name)))
        points, own = belief.project(X.to(device_of(model))), belief.batch_shape.numel()
        z = normals((own, -(-self.ensemble_size // own) * count, len(X)), generator).to(points.mean)
        deviations = belief.deviations(points, z).cpu().view(own, count, -1, len(X)).permute(1, 2, 0, 3)
        deviations = deviations.flatten(1, 2)[:, : self.ensemble_size]
        fields = torch.broadcast_tensors(points.mean, belief.noise(points.X) * (not self.is_latent))
        mean, noise = (self._matched(each.cpu().reshape(own, -1)) for each in fields)
        drawn = (mean + torch.cat([deviations, -deviations])).split(sizes, dim=-1)
        parts = zip(drawn, noise.split(sizes, dim=-1), X.split(sizes), strict=True)
        return [Latent(values, X.new_zeros(()), noises, output_warp(model, at)) for values, noises, at in parts]

    def _read(self, name: str, inputs: Tensor) -> Latent:
        tick()
        model, X = self.members[name], self.points(inputs)
        mean, variance, noise = moments(model, X)
        return Latent(mean, variance, 0 * noise if self.is_latent else noise, output_warp(model, X))

    def _matched(self, values: Tensor) -> Tensor:
        return values[torch.arange(self.ensemble_size, device="cpu") % len(values)]
