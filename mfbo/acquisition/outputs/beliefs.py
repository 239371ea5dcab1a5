"""The beliefs about several outputs, read together."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.acquisition.climbing import with_targets
from mfbo.core.bridge import Formula, by_hand
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Belief, Moments, Updated
from mfbo.gp.conditioning import Conditioned
from mfbo.models.adapter import belief_of, warp_of
from mfbo.models.outputs.stacking import alike
from mfbo.numerics.arrays import Array, as_array, module_of, moved
from mfbo.numerics.normal import TINY


class Together:
    """Its results have the outputs as their last batch dimension, which its points lack."""

    def __init__(self, members: Sequence[Conditioned], core: Posterior) -> None:
        self._members, self._core = members, core
        self._outputs_at = -3 - len(members[0].batch_shape)

    @classmethod
    def of(cls, members: Sequence[Belief]) -> Self | None:
        """For the beliefs of models that have one form and the same points, if the core computes them all."""
        own = [member for member in members if isinstance(member, Conditioned)]
        cores = [member.on_arrays for member in own if member.on_arrays is not None]
        core = Posterior.stacked(cores) if len(cores) == len(members) else None
        return None if core is None else cls(own, core)

    def moments(self, X: Tensor) -> Moments:
        def twin(X: Tensor) -> list[Tensor]:
            each = zip(*(member.moments(X) for member in self._members), strict=True)
            return [torch.cat(parts, dim=self._outputs_at + 1) for parts in each]

        return Moments(*self._read(self._core.moments, twin, X))

    def pairs(self, X: Tensor) -> Tensor:
        def twin(X: Tensor) -> list[Tensor]:
            return [torch.cat([member.pairs(X) for member in self._members], dim=self._outputs_at + 1)]

        return self._read(self._core.pairs, twin, X)[0]

    def plain_core(self, X: Tensor) -> Posterior | None:
        """As for a `Belief`. Its first batch dimension runs over the outputs."""
        return self._core if self._members[0].core_for(X) else None

    def noise(self, X: Tensor) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(member.noise(X) for member in self._members)), dim=-2)

    def _read(self, formula: Formula, twin: Callable[[Tensor], list[Tensor]], X: Tensor) -> Sequence[Tensor]:
        """The core has the outputs before the batch."""
        at = self._outputs_at
        X = X[(None,) * max(-at - 1 - X.dim(), 0)].unsqueeze(at) if at < -3 else X.unsqueeze(at)
        results = by_hand(formula, twin, X) if self._members[0].core_for(X) else twin(X)
        return results if at == -3 else [result.movedim(at + 1, -2) for result in results]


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

    Point estimates that have one form and the same points are read together.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self.warps = [warp_of(model) for model in models]
        self._members = [belief_of(model) for model in models]
        self._groups: list[tuple[list[int], Belief | Together]] = []
        for group in [[i] for i in range(len(models))] if any(map(is_ensemble, models)) else alike(models):
            together = Together.of([self._members[i] for i in group]) if len(group) > 1 else None
            self._groups += [(group, together)] if together else [([i], self._members[i]) for i in group]

    def given(self, X: Tensor) -> Self:
        """Once runs at these points are under way."""
        other = copy.copy(self)
        other._members = [Updated(belief, X) for belief in self._members]
        other._groups = [([i], belief) for i, belief in enumerate(other._members)]
        return other

    def moments(self, X: Tensor) -> Moments:
        """Each is `... x n x m`."""
        fields = zip(*(belief.moments(X) for _, belief in self._groups), strict=True)
        return Moments(*(self._by_output(parts).mT for parts in fields))

    def forecast(self, X: Tensor) -> Forecast:
        """`... x n x m`. At an exact run the variance is the nugget's, which is no uncertainty."""
        mean, variance, nugget = self.moments(X)
        return Forecast(mean, (variance - nugget).maximum(nugget / 100 + TINY).sqrt())

    def pairs(self, run: Tensor, target: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For `N x ... x 1 x d` runs and targets: each output's `Pair`, `N x ... x m x 5`, and the run's noise there.

        Args:
            noise: The runs' variances in the outputs' units, `N x ... x 1 x m`. The default is the models' own.
        """
        both = torch.cat([run, target], dim=-2)
        numbers = self._by_output([belief.pairs(both) for _, belief in self._groups])
        if noise is None:
            return numbers, self.noise(run)
        means = numbers[..., 0].unbind(-1)
        slopes = torch.stack([warp.slope(warp.inverse(own)) for warp, own in zip(self.warps, means, strict=True)], -1)
        return numbers, noise.mT * slopes.square().unsqueeze(-1)

    def noise(self, run: Tensor) -> Tensor:
        """The models' own at `... x 1 x d` runs, `... x m x 1`."""
        return self._by_output([belief.noise(run) for _, belief in self._groups])

    def with_targets(self, run: Tensor, target: Tensor) -> tuple[Array, Callable[[Array], Array]] | None:
        """`climbing.with_targets` for the `N x batch x m x 5` numbers of `pairs`, if the core serves all outputs."""
        runs, xp, found = as_array(run)[:, None], module_of(as_array(run)), []
        for group, belief in self._groups:
            if (core := belief.plain_core(run)) is None:
                return None
            found.append((group, *with_targets(core, runs, as_array(target))))
        numbers = xp.concatenate([own for _, own, _ in found], 1)[:, self._order]

        def back(by_numbers: Array) -> Array:
            by_output = moved(by_numbers, -2, 1)
            return sum((pull(by_output[:, group]).sum(1) for group, _, pull in found), 0 * runs[:, 0])

        return moved(numbers, 1, -2), back

    @property
    def _order(self) -> list[int]:
        """Where each output is among the groups' members."""
        members = [i for group, _ in self._groups for i in group]
        return sorted(range(len(members)), key=members.__getitem__)

    def _by_output(self, parts: Sequence[Tensor]) -> Tensor:
        """From each group's `... x k` or `... x outputs x k` values to `... x m x k`."""
        if len(parts) == 1:
            return parts[0] if len(self.warps) > 1 else parts[0].unsqueeze(-2)
        rows: dict[int, Tensor] = {}
        for (group, _), part in zip(self._groups, parts, strict=True):
            rows.update(zip(group, [part] if len(group) == 1 else part.unbind(-2), strict=True))
        return torch.stack(torch.broadcast_tensors(*(rows[i] for i in sorted(rows))), dim=-2)
