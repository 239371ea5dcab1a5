"""The distribution of a subject over the random inputs, as weighted values."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

_BAND = 0.12  # The width of a quantile's smoothing, in the logit of its level.
_WIDEST_STEP = 4.0  # In the narrower side of that band. A value that is farther away lies across a gap.
_BISECTIONS = 22


class Law:
    """`... x M` values and their weights. Those of a tail's points are used as they are, and need not sum to one."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.values, self.weights = values, weights

    @property
    def base(self) -> "Law":
        """The law under the model's mean."""
        return self

    def expect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return (function(self.values) * self.weights).sum(dim=-1)

    def mean(self) -> Tensor:
        return self.expect(lambda values: values)

    def excess(self, level: Tensor) -> Tensor:
        """The mean of the amount by which the values exceed a level."""
        return self.expect(lambda values: (values - level.unsqueeze(-1)).relu())

    def quantile(self, tail: Tensor) -> Tensor:
        """The value that has this weight above it, averaged with its neighbours so that a search finds it smooth."""
        ordered, above = self.descending
        distances = (above.clamp(1e-300, 1).logit() - tail.logit()) / _BAND
        rows = torch.stack([(distances[..., :-1] < side).sum(dim=-1) for side in (-1, 0, 1)], dim=-1)
        upper, middle, lower = ordered.gather(-1, rows).split(1, dim=-1)
        reach = _WIDEST_STEP * torch.minimum(upper - middle, middle - lower)
        passed = torch.nn.functional.pad(torch.special.ndtr(distances[..., :-1]), (1, 0))
        shares = torch.nn.functional.pad(passed, (0, 1), value=1.0).diff(dim=-1)
        return (shares * ordered.clamp(middle - reach, middle + reach)).sum(dim=-1)

    @cached_property
    def descending(self) -> tuple[Tensor, Tensor]:
        """The values from the largest down, and the weight that is at or above each."""
        ordered, order = self.values.sort(dim=-1, descending=True)
        return ordered, self.weights.expand_as(ordered).gather(-1, order).cumsum(dim=-1)


class DrawnLaw(Law):
    """One law for each draw of the model. It is the base, with a few points moved from `before` to `draws x m` values.

    Those few stand for all that the model is unsure of. So many points make the quadrature exact, and only few need
    a joint draw from every sample of an ensemble.
    """

    def __init__(self, base: Law, before: Tensor, values: Tensor, weights: Tensor) -> None:
        super().__init__(values, weights)
        self._base, self._before = base, before
        self._rest = Law(torch.cat([base.values, before]), torch.cat([base.weights, -weights]))

    @property
    def base(self) -> Law:
        return self._base

    def expect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self._rest.expect(function) + function(self.values) @ self.weights

    def excess(self, level: Tensor) -> Tensor:
        ordered, above = self._rest.descending
        sums = (ordered * above.diff(prepend=above.new_zeros(1))).cumsum(dim=0)
        rest = _above(ordered, sums, level) - level * _above(ordered, above, level)
        return rest + (self.values - level.unsqueeze(-1)).relu() @ self.weights

    def quantile(self, tail: Tensor) -> Tensor:
        """With no smoothing. It moves no farther than the points do, which brackets a bisection."""
        ordered, above = self._base.descending
        unmoved = ordered[torch.searchsorted(above, tail.reshape(-1)).clamp_max(len(above) - 1)]
        least, most = (self.values - self._before).aminmax(dim=-1)
        low, high = unmoved + least.clamp_max(0), unmoved + most.clamp_min(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            mass = _above(*self._rest.descending, middle) + (self.values > middle[:, None]).double() @ self.weights
            low, high = middle.where(mass >= tail, low), high.where(mass >= tail, middle)
        return high


def _above(descending: Tensor, totals: Tensor, levels: Tensor) -> Tensor:
    """The running total over the values that exceed each level."""
    counts = torch.searchsorted(-descending, -levels)
    return totals[counts - 1] * (counts > 0)
