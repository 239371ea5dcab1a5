"""The probability that outputs keep to their limits."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from botorch.utils.probability.utils import log_phi
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Forecast
from mfbo.gp.warp import Warp
from mfbo.numerics.arrays import Array, as_array, at_least, at_most, module_of, special_of
from mfbo.numerics.normal import log_density

Constraints = Mapping[int, tuple[float | None, float | None]]
"""For each constrained output, its least and its greatest value, either of which may be `None`."""

FAR = 1e4
"""Standard deviations. No margin counts as more."""


class Limits:
    """The ranges of m outputs, on their warps' scales. An output with no limit has the whole line.

    Attributes:
        outputs: The output of each of `slacks`.
    """

    def __init__(self, constraints: Constraints, warps: Sequence[Warp], like: Tensor) -> None:
        ends = like.new_tensor([[-math.inf, math.inf]] * len(warps), dtype=torch.float64, device="cpu")
        for i, pair in constraints.items():
            for side, end in enumerate(pair):
                if end is not None and not math.isinf(end):
                    warps[i].check(ends.new_tensor(end), "a limit")
                    ends[i, side] = warps[i](ends.new_tensor(end))
            if not ends[i, 0] < ends[i, 1]:
                raise ValueError(f"A constraint is (lower, upper), with lower below upper; got {pair!r}.")
        self.outputs: list[int] = ends.isfinite().T.nonzero()[:, 1].tolist()
        self._signs = ends.new_tensor([[1.0], [-1.0]]).to(like.device)
        self._is_set = ends.isfinite().T.to(like.device)
        self._ends = ends.nan_to_num(posinf=0.0, neginf=0.0).T.to(like.device)

    def margins(self, forecast: Forecast) -> Tensor:
        """By how many deviations each mean is above its lower limit and below its upper one, `... x 2 x m`."""
        mean, std = (t.unsqueeze(-2) for t in forecast)
        return (self._signs * (mean - self._ends) / std).clamp(-FAR, FAR).where(self._is_set, FAR)

    def log_probabilities(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        """For each output, the logarithms of its probability of being in range, and of that one's relative slope.

        The slope is with respect to the mean, in standard deviations. Both are `... x m`.
        """
        margins = self.margins(forecast)
        near, far = margins.amin(dim=-2), margins.amax(dim=-2)
        inside = torch.special.log_ndtr(near)
        beyond = (torch.special.log_ndtr(-far) - inside).clamp_max(-1e-12)
        log_probability = inside + (-beyond.expm1()).log()
        return log_probability, log_phi(margins).logsumexp(dim=-2) - log_probability

    def slacks(self, forecast: Forecast, deviations: float) -> Tensor:
        """How far each mean is inside each limit that is set, less so many deviations, `... x limits`."""
        mean, std = (t.unsqueeze(-2) for t in forecast)
        return (self._signs * (mean - self._ends) - deviations * std)[..., self._is_set]

    def with_slopes(self, mean: Array, std: Array) -> tuple[Array, Array, Callable[[Array], tuple[Array, Array]]]:
        """`log_probabilities` for `... x m x 1` arrays, and the way back.

        That takes the gradient in the second result, where the first has one, to those in the mean and in `log(std)`.
        """
        xp, log_ndtr = module_of(mean), special_of(mean).log_ndtr
        ends, is_set, signs = (as_array(own).T for own in (self._ends, self._is_set, self._signs))
        standard = signs * (mean - ends) / std
        margins = xp.where(is_set, at_most(at_least(standard, -FAR), FAR), FAR)
        first, second = margins[..., :1], margins[..., 1:]
        inside = log_ndtr(xp.minimum(first, second))
        log_probability = inside + xp.log(-xp.expm1(at_most(log_ndtr(-xp.maximum(first, second)) - inside, -1e-12)))
        densities = log_density(margins)
        both = xp.logaddexp(densities[..., :1], densities[..., 1:])

        def pull(by_slope: Array) -> tuple[Array, Array]:
            by_margins = (1 - by_slope) * xp.exp(densities - log_probability) - by_slope * margins * xp.exp(
                densities - both
            )
            by_margins = by_margins * (is_set & (abs(standard) < FAR))
            return (by_margins * signs).sum(-1)[..., None] / std, -(by_margins * margins).sum(-1)[..., None]

        return log_probability, both - log_probability, pull
