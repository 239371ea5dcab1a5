"""Where no dear run has tested the model. A search looks there once the model promises nothing."""

from torch import Tensor

from mfbo.goals.scope import Scope

_SURVEY = 256


class Gaps:
    """The widest gaps between the dear runs, in which another basin could hide."""

    def __init__(self, scope: Scope, seed: int) -> None:
        self._scope = scope
        self._least = scope.rules.apart * self._widths(scope.space.survey(_SURVEY, seed)).amax(dim=-1, keepdim=True)

    def tested_by(self, X: Tensor) -> Tensor:
        """Whether each of `batch x n x d` runs is dear, and in such a gap."""
        return self._scope.is_dear(X) & (self._widths(self._scope.space.fidelity.inputs_of(X)) >= self._least)

    def _widths(self, points: Tensor) -> Tensor:
        """As shares of the box. Any other category is a whole side away."""
        scope, inputs = self._scope, self._scope.space.inputs
        steps = (points.unsqueeze(-2) - scope.runs.inputs.unsqueeze(-3)).abs() / inputs.side
        steps[..., list(inputs.categories)] = steps[..., list(inputs.categories)].sign()
        return steps.amax(dim=-1).where(scope.dear_runs.unsqueeze(-2), 1.0).amin(dim=-1)
