"""Monotone transforms of the output, under which it is modelled as Gaussian."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from mfbo.checks import one_of
from mfbo.gp.least_squares import best_shift
from mfbo.gp.runs import Runs

_SPAN = 1.96  # `secant` is taken over this many deviations on either side.
_LARGEST_EXPONENT = 300.0  # The square of its exponential is still finite.
_LEAST_REACH = 1e-4  # Of a secant, which rounding would spoil over less.
_NEAR_ZERO = 60.0  # So far below its least value, a logarithm stands for zero.


class Warp(torch.nn.Module):
    """The identity. Its subclasses are increasing functions, so thresholds and quantiles carry over exactly."""

    name: str | None = None

    def forward(self, y: Tensor) -> Tensor:
        """From the user's units to the model's."""
        return y

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def slope(self, y: Tensor) -> Tensor:
        """The derivative of `forward`."""
        return torch.ones_like(y)

    def covers(self, y: Tensor) -> bool:
        """Whether all these values can be transformed."""
        return True

    def check(self, y: Tensor, what: str) -> None:
        if not self.covers(y):
            raise ValueError(
                f'With warp="{self.name}", outputs and thresholds must all be above zero or all below it, but {what} '
                f'is between {float(y.min()):g} and {float(y.max()):g}. warp="asinh" takes any values.'
            )

    def secant(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The factor from a standard deviation in the model's units to one in the user's.

        It is chosen so that the 95% interval keeps its width.
        """
        return torch.ones_like(mean)

    def warped(self, runs: Runs, what: str) -> Runs:
        """Runs in the model's units. Known noise is carried over to first order."""
        self.check(runs.y, what)
        return runs._replace(y=self(runs.y), known=runs.known * self.slope(runs.y).square())

    def unwarped(self, runs: Runs) -> Runs:
        y = self.inverse(runs.y)
        return runs._replace(y=y, known=runs.known / self.slope(y).square())


class CurvedWarp(Warp, ABC):
    """A curve that may go on as a straight line beyond two values, so that no tail of a prediction explodes.

    Attributes:
        ends: Those two values, if it has any, and then the least slope beyond them.
    """

    ends: Tensor | None

    has_numbers = True
    """If not, it has no state. Its ends then follow from the runs, and a batch of such models can do without any."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("ends", None, persistent=self.has_numbers)

    @abstractmethod
    def curve(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def curve_inverse(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def curve_slope(self, y: Tensor) -> Tensor: ...

    def straighten(self, low: Tensor, high: Tensor, least_slope: float = 0.0) -> None:
        """Beyond these two values of the curve."""
        self.ends = torch.nn.functional.pad(self.curve_inverse(torch.stack([low, high])), (0, 1), value=least_slope)

    def forward(self, y: Tensor) -> Tensor:
        if self.ends is None:
            return self.curve(y)
        held = _between(y, self.ends[:2])
        return self.curve(held) + (y - held) * self._slope_beyond(held, self.ends)

    def inverse(self, z: Tensor) -> Tensor:
        if self.ends is None:
            return self.curve_inverse(z.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        held = _between(z, self.curve(self.ends[:2]))
        y = self.curve_inverse(held)
        return y + (z - held) / self._slope_beyond(y, self.ends)

    def slope(self, y: Tensor) -> Tensor:
        if self.ends is None:
            return self.curve_slope(y)
        held = _between(y, self.ends[:2])
        return self.curve_slope(held).where(held == y, self._slope_beyond(held, self.ends))

    def _slope_beyond(self, end: Tensor, ends: Tensor) -> Tensor:
        return self.curve_slope(end).maximum(ends[2].to(end))

    def secant(self, mean: Tensor, variance: Tensor) -> Tensor:
        reach = _SPAN * variance.sqrt()
        if self.ends is None:
            return _sinh_over_argument(reach) / self.slope(self.inverse(mean))
        reach = reach.clamp_min(_LEAST_REACH)
        return (self.inverse(mean + reach) - self.inverse(mean - reach)) / (2 * reach)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if self.has_numbers:
            ends = state_dict.get(f"{prefix}ends")
            self.ends = None if ends is None else torch.empty_like(ends if self.ends is None else self.ends)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class LogWarp(CurvedWarp):
    """`log(y)`, or `-log(-y)` for a negative output. No prediction then has the other sign."""

    name, has_numbers = "log", False

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        self.sign = -1.0 if (y < 0).all() else 1.0

    def curve(self, y: Tensor) -> Tensor:
        return self.sign * (self.sign * y).log()

    def curve_inverse(self, z: Tensor) -> Tensor:
        return self.sign * (self.sign * z).exp()

    def curve_slope(self, y: Tensor) -> Tensor:
        return y.abs().reciprocal()

    def straighten(self, low: Tensor, high: Tensor, least_slope: float = 0.0) -> None:
        """Only on the side away from zero."""
        super().straighten(low - _NEAR_ZERO * (self.sign > 0), high + _NEAR_ZERO * (self.sign < 0), least_slope)

    def covers(self, y: Tensor) -> bool:
        return bool((self.sign * y > 0).all())


class AsinhWarp(CurvedWarp):
    """`asinh((y - center) / scale)`: a line over the densest two thirds of the values, and a logarithm beyond it."""

    name = "asinh"
    center: Tensor
    scale: Tensor

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        values = y.detach().flatten().unique()
        span = 2 * len(values) // 3
        widths = values[span:] - values[: len(values) - span]
        first = widths.argmin()
        self.register_buffer("center", values[first] + widths[first] / 2)
        self.register_buffer("scale", widths[first].where(widths[first] > 0, 1.0))

    def curve(self, y: Tensor) -> Tensor:
        return ((y - self.center.to(y.device)) / self.scale.to(y.device)).asinh()

    def curve_inverse(self, z: Tensor) -> Tensor:
        return self.center.to(z.device) + self.scale.to(z.device) * z.sinh()

    def curve_slope(self, y: Tensor) -> Tensor:
        return torch.hypot(y - self.center.to(y.device), self.scale.to(y.device)).reciprocal()


class ShiftedLogWarp(CurvedWarp):
    """`sign log(sign (y - center))`, for an output such as `1 - ratio`. It is straight beyond the values.

    Args:
        regressors: `n x p`. The centre is the one that makes the warped values most like a linear function of these.
    """

    name = "shifted-log"
    center: Tensor
    sign: Tensor

    def __init__(self, y: Tensor, regressors: Tensor | None = None) -> None:
        super().__init__()
        values = y.detach().flatten()
        center, sign = best_shift(values, torch.ones_like(values[:, None]) if regressors is None else regressors)
        self.register_buffer("center", values.new_tensor(center))
        self.register_buffer("sign", values.new_tensor(sign))
        self.straighten(*self.curve(values).aminmax())

    def curve(self, y: Tensor) -> Tensor:
        sign = self.sign.to(y.device)
        return sign * (sign * (y - self.center.to(y.device))).log()

    def curve_inverse(self, z: Tensor) -> Tensor:
        sign = self.sign.to(z.device)
        return self.center.to(z.device) + sign * (sign * z).exp()

    def curve_slope(self, y: Tensor) -> Tensor:
        return (y - self.center.to(y.device)).abs().reciprocal()


WARPS: dict[str | None, type[LogWarp | AsinhWarp | ShiftedLogWarp]] = {
    warp.name: warp for warp in (LogWarp, AsinhWarp, ShiftedLogWarp)
}


def warp_named(name: str | Warp | None, y: Tensor) -> Warp:
    """The warp for the values y, or a copy of one that has been made already. A batch shares one."""
    if isinstance(name, Warp):
        return copy.deepcopy(name)
    one_of(name, (None, *WARPS), "warp")
    return Warp() if name is None else WARPS[name](y)


def _between(values: Tensor, ends: Tensor) -> Tensor:
    low, high = ends.to(values)
    return values.clamp(low, high)


def _sinh_over_argument(x: Tensor) -> Tensor:
    x = x.clamp(1e-8, _LARGEST_EXPONENT / 10)
    return x.sinh() / x
