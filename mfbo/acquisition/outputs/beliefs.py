"""The beliefs about several outputs, read together."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.gp.belief import Belief, Updated
from mfbo.models.adapter import belief_of, warp_of
from mfbo.models.outputs.stacking import alike, stacked
from mfbo.numerics.normal import TINY


class Forecast(NamedTuple):
    """Each output's mean and standard deviation at some points, on its warp's scale. All are `... x m`."""

    mean: Tensor
    std: Tensor


def output_models(model: Model, indices: Sequence[int]) -> list[Model]:
    """A model of one output for each index."""
    if strangers := [i for i in indices if not isinstance(i, int) or not 0 <= i < model.num_outputs]:
        raise ValueError(f"The model's outputs are 0 to {model.num_outputs - 1}; got {strangers[0]!r}.")
    return [model if model.num_outputs == 1 else model.subset_output([i]) for i in indices]


def checked_noises(future_noise: Sequence[Noise], model: Model) -> Sequence[Noise]:
    if len(future_noise) != model.num_outputs or None in future_noise:
        raise ValueError(f"future_noise must have a variance for each of {model.num_outputs} outputs.")
    return future_noise


class Beliefs:
    """Those of some single-output models. Points are `... x n x d`, with an ensemble's sample dimension.

    Point estimates that can be stacked are read as one batch.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self.warps = [warp_of(model) for model in models]
        self._groups = [[i] for i in range(len(models))] if any(map(is_ensemble, models)) else alike(models)
        members = ([models[i] for i in group] for group in self._groups)
        self._beliefs = [belief_of(group[0] if len(group) == 1 else stacked(group)) for group in members]

    def given(self, X: Tensor) -> Self:
        """Once runs at these points are under way."""
        other = copy.copy(self)
        other._beliefs = [Updated(belief, points) for belief, points in self._each(X)]
        return other

    def forecast(self, X: Tensor) -> Forecast:
        """`... x n x m`. At an exact run the variance is the nugget's, which is no uncertainty."""
        points = [belief.moments(own) for belief, own in self._each(X)]
        variance = self._joined([p.variance - p.nugget for p in points])
        floor = self._joined([p.nugget for p in points]) / 100 + TINY
        return Forecast(self._joined([p.mean for p in points]), variance.maximum(floor).sqrt())

    def pairs(self, run: Tensor, target: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For `N x ... x 1 x d` runs and targets: each output's `Pair`, `N x ... x m x 5`, and the run's noise there.

        Args:
            noise: The runs' variances in the outputs' units, `N x ... x 1 x m`. The default is the models' own.
        """
        numbers = self._by_output([belief.pairs(both) for belief, both in self._each(torch.cat([run, target], -2))])
        if noise is None:
            return numbers, self._by_output([belief.noise(own) for belief, own in self._each(run)])
        means = numbers[..., 0].unbind(-1)
        slopes = torch.stack([warp.slope(warp.inverse(own)) for warp, own in zip(self.warps, means, strict=True)], -1)
        return numbers, noise.mT * slopes.square().unsqueeze(-1)

    def _by_output(self, parts: Sequence[Tensor]) -> Tensor:
        """From each group's `... x k` or `... x outputs x k` values to `... x m x k`, where m may be broadcast."""
        if len(parts) == 1:
            return parts[0] if len(self.warps) > 1 else parts[0].unsqueeze(-2)
        pairs = zip(self._groups, parts, strict=True)
        return self._joined(
            [own if len(group) == 1 else own.expand(*own.shape[:-2], len(group), -1) for group, own in pairs]
        ).mT

    def _each(self, X: Tensor) -> list[tuple[Belief, Tensor]]:
        pairs = zip(self._beliefs, self._groups, strict=True)
        return [(belief, X if len(group) == 1 else X.unsqueeze(-3)) for belief, group in pairs]

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        """From each group's `... x n` or `... x outputs x n` values to `... x n x m`."""
        columns: dict[int, Tensor] = {}
        for group, part in zip(self._groups, parts, strict=True):
            columns.update(zip(group, [part] if len(group) == 1 else part.unbind(-2), strict=True))
        return torch.stack(torch.broadcast_tensors(*(columns[i] for i in sorted(columns))), dim=-1)
