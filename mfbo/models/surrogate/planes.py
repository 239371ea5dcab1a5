"""Which scales make some runs most like a plane. Least squares answers that far sooner than a fit would."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.gp.least_squares import explained_share, profile_likelihood, range_of_a_plane
from mfbo.gp.powers import FLOOR, above_zero
from mfbo.gp.warp import WARPS, ShiftedLogWarp, Warp, warp_named
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.normal import TINY

_SKEW, _SHIFT = 1.0, 3.0  # The log likelihood that a warp must gain, and that a fitted centre must gain over any.


class Planes:
    """Regressions of the values y on each level's mean and on the inputs.

    Args:
        inputs, box: `batch x n x d` and `batch x 2 x d`, with the fidelity column if there is one.
        fidelity_columns: These are no regressors.
        at_level: Whether each run is at each level, `batch x n x levels`.
        thresholds: Values that a warp must be able to take, beside the runs' own.
    """

    def __init__(
        self,
        inputs: Tensor,
        y: Tensor,
        box: Tensor,
        fidelity_columns: Sequence[int],
        at_level: Tensor,
        thresholds: Tensor,
    ) -> None:
        self._X, self._y, self._box, self._means = (each.double() for each in (inputs, y, box, at_level))
        self._columns = [column for column in range(inputs.shape[-1]) if column not in fidelity_columns]
        self._thresholds, self._dtype = thresholds.double(), y.dtype

    def warp(self, name: str, log_inputs: Sequence[int]) -> Warp:
        """For one model. It is curved as far as the values and the thresholds go, or as their plane surely does."""
        y, regressors = self._y, self._regressors(log_inputs)
        warp = ShiftedLogWarp(y.to(self._dtype), regressors) if name == ShiftedLogWarp.name else WARPS[name](y)
        z, beyond = warp.curve(y), warp.curve(self._thresholds)
        known = torch.cat([z, beyond[beyond.isfinite()]])
        low, high = range_of_a_plane(z, regressors, self._means.shape[-1])
        chord = float((z.max() - z.min()) / (y.max() - y.min()).clamp_min(TINY))
        margin = FITTED["warp_margin"]
        warp.straighten(known.min().clamp_max(low) - margin, known.max().clamp_min(high) + margin, chord)
        return warp

    def less_skewed(self, names: Sequence[str]) -> list[str]:
        """The warps under which each level's values look more like a normal sample."""
        plain = self._likelihood(Warp(), self._means)
        return [name for name in names if self._likelihood(warp_named(name, self._y), self._means) > plain + _SKEW]

    def flattest(self, names: Sequence[str | None], log_inputs: Sequence[int]) -> tuple[str | None, float]:
        """The warp under which the values are most like a plane, and their log likelihood."""
        regressors = self._regressors(log_inputs)
        heights = {name: self._likelihood(warp_named(name, self._y), regressors) for name in names}
        return max(heights.items(), key=lambda item: item[1])

    def gains_by_a_shift(self, log_inputs: Sequence[int], to_beat: float) -> bool:
        """Whether one model's values lie near a plane in the logarithm of their distance from some centre."""
        regressors = self._regressors(log_inputs)
        warp = ShiftedLogWarp(self._y.to(self._dtype), regressors)
        is_likelier = self._likelihood(warp, regressors) > to_beat + _SHIFT
        # Runs that tie or gather at an end would draw the centre to them, without any plane.
        return is_likelier and _is_near_a_plane(warp(self._y), regressors)

    def is_a_power_law(self, warp: str | None, log_inputs: Sequence[int]) -> bool:
        """Whether each model's values lie near a plane on these scales."""
        return _is_near_a_plane(warp_named(warp, self._y)(self._y), self._regressors(log_inputs))

    def _likelihood(self, warp: Warp, regressors: Tensor) -> float:
        return profile_likelihood(warp(self._y), warp.slope(self._y), regressors)

    def _regressors(self, log_inputs: Sequence[int]) -> Tensor:
        """The levels' indicators, and then each input as a share of its range, from the middle."""
        X, box, logged = self._X.clone(), self._box.clone(), list(log_inputs)
        box[..., logged] = above_zero(box[..., logged])
        X[..., logged] = X[..., logged].maximum(FLOOR * box[..., :1, logged]).log()
        box[..., logged] = box[..., logged].log()
        X, box = X[..., self._columns], box[..., self._columns]
        return torch.cat([self._means, (X - box.mean(dim=-2, keepdim=True)) / box.diff(dim=-2)], dim=-1)


def _is_near_a_plane(z: Tensor, regressors: Tensor) -> bool:
    each = zip(z.reshape(-1, z.shape[-1]), regressors.reshape(-1, *regressors.shape[-2:]), strict=True)
    return all(explained_share(*pair) > 1 - FITTED["plane_misfit"] for pair in each)
