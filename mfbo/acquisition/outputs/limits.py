"""The probability that outputs keep to their limits."""

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.utils.probability.utils import log_phi
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Forecast
from mfbo.gp.warp import Warp

Constraints = Mapping[int, tuple[float | None, float | None]]
"""For each constrained output, its least and its greatest value, either of which may be `None`."""

_FAR = 1e4  # Standard deviations.


class Limits:
    """The ranges of m outputs, on their warps' scales. An output with no limit has the whole line."""

    def __init__(self, constraints: Constraints, warps: Sequence[Warp], like: Tensor) -> None:
        ends = like.new_tensor([[-math.inf, math.inf]] * len(warps), dtype=torch.float64, device="cpu")
        for i, pair in constraints.items():
            for side, end in enumerate(pair):
                if end is not None and not math.isinf(end):
                    warps[i].check(ends.new_tensor(end), "a limit")
                    ends[i, side] = warps[i](ends.new_tensor(end))
            if not ends[i, 0] < ends[i, 1]:
                raise ValueError(f"A constraint is (lower, upper), with lower below upper; got {pair!r}.")
        self._is_set = ends.isfinite().T.to(like.device)
        self._ends = ends.nan_to_num(posinf=0.0, neginf=0.0).T.to(like.device)

    def margins(self, forecast: Forecast) -> Tensor:
        """By how many deviations each mean is above its lower limit and below its upper one, `... x 2 x m`."""
        mean, std = (t.unsqueeze(-2) for t in forecast)
        standard = ((mean - self._ends) / std).clamp(-_FAR, _FAR)
        return torch.stack([standard[..., 0, :], -standard[..., 1, :]], dim=-2).where(self._is_set, _FAR)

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
        gaps = mean - self._ends
        return (torch.stack([gaps[..., 0, :], -gaps[..., 1, :]], dim=-2) - deviations * std)[..., self._is_set]

    @property
    def outputs(self) -> list[int]:
        """The output of each of `slacks`."""
        return self._is_set.nonzero()[:, 1].tolist()
