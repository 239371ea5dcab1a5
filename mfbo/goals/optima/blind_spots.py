"""Where no dear run has tested the model. A search looks there once the model promises little."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mfbo.goals.scope import Scope
from mfbo.numerics.random import cpu_generator, normals
from mfbo.space.inputs import Inputs

_SURVEY, _STARTS = 256, 24
# Lengths, as shares of the box.
_NEIGHBOURHOOD = 0.3  # Runs further than this from a point say little about the slope there.
_SHORTEST = 0.01  # A shorter step shows a slope only in part.
_LEAST_PROBE, _LONGEST_PROBE = 0.07, 0.25
_UNVARIED = 0.003  # Of what one step straight along a direction shows of the slope.


class Gaps:
    """The widest gaps between the dear runs, in which another basin could hide."""

    def __init__(self, scope: Scope, seed: int) -> None:
        self._scope = scope
        self._least = scope.rules.apart * self._widths(scope.space.survey(_SURVEY, seed)).amax(dim=-1, keepdim=True)

    def tested_by(self, X: Tensor) -> Tensor:
        """Whether each of `batch x n x d` runs is dear, and in such a gap."""
        return self._scope.is_dear(X) & (self._widths(self._scope.space.fidelity.inputs_of(X)) >= self._least)

    def _widths(self, inputs: Tensor) -> Tensor:
        scope = self._scope
        steps = _steps(scope.runs.inputs.unsqueeze(-3), inputs.unsqueeze(-2), scope.space.inputs)
        return steps.abs().amax(dim=-1).where(scope.dear_runs.unsqueeze(-2), 1.0).amin(dim=-1)


class UnvariedDirections:
    """The directions in which the dear runs around a `batch x 1 x d` center have not moved.

    The slope along those rests on the word of a cheap level. If that holds an input at its bound, every dear run stays
    there, and none can show that it is wrong. Derivative-free methods make such a run before they call a point optimal
    (the criticality step of Conn, Scheinberg and Vicente).

    Attributes:
        starts: `batch x n x d` inputs, a step away along those directions.
    """

    def __init__(self, scope: Scope, center: Tensor, seed: int) -> None:
        self._scope, self._center, inputs = scope, center, scope.space.inputs
        is_free = ~inputs.is_held
        is_free[inputs.integers] = False
        steps = _steps(center, scope.runs.inputs, inputs)
        lengths = steps.norm(dim=-1, keepdim=True)
        weights = (-(lengths / _NEIGHBOURHOOD).square()).exp() * scope.dear_runs.unsqueeze(-1)
        moves = weights * steps * is_free / lengths.clamp_min(_SHORTEST)
        shown, directions = torch.linalg.eigh(moves.mT @ moves + torch.diag(~is_free))
        self._projection = directions * (shown < _UNVARIED).unsqueeze(-2) @ directions.mT
        along, aside = normals((2, _STARTS, len(inputs)), cpu_generator(seed)).to(center)
        probes = 2 * normalize(along @ self._projection, dim=-1) + 1.4 * normalize(aside * is_free, dim=-1)
        self.starts = (center + _LEAST_PROBE * probes * is_free * inputs.side).clamp(*inputs.bounds)

    @property
    def can_be_tested(self) -> Tensor:
        """Whether there is such a direction, in which a run may be made. `batch x 1`."""
        scope = self._scope
        may_be_run = scope.space.contains(self.starts) & scope.finishes(self.starts)
        return (may_be_run & self._is_a_probe(self.starts)).any(dim=-1, keepdim=True)

    def tested_by(self, X: Tensor) -> Tensor:
        """Whether each of `batch x n x d` runs is dear, and shows such a slope."""
        return self._scope.is_dear(X) & self._is_a_probe(self._scope.space.fidelity.inputs_of(X))

    def _is_a_probe(self, inputs: Tensor) -> Tensor:
        steps = _steps(self._center, inputs, self._scope.space.inputs)
        return ((steps @ self._projection).norm(dim=-1) >= _LEAST_PROBE) & (steps.norm(dim=-1) <= _LONGEST_PROBE)


def _steps(origin: Tensor, end: Tensor, inputs: Inputs) -> Tensor:
    """As shares of the box. Any other category is a whole side away."""
    steps, categories = (end - origin) / inputs.side, list(inputs.categories)
    steps[..., categories] = steps[..., categories].sign()
    return steps
