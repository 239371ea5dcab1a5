"""The beliefs about several outputs at the same points, read in one call of the core."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from mfbo.core.bridge import Formula, by_hand
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Belief, Moments
from mfbo.gp.conditioning import Conditioned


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
