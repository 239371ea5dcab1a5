"""Monotone transforms of the output, under which it is modelled as Gaussian."""

import torch
from torch import Tensor

from mfbo.checks import one_of
from mfbo.gp.runs import Runs

_SPAN = 1.96  # `secant` is taken over this many deviations on either side.
_LARGEST_EXPONENT = 300.0  # The square of its exponential is still finite.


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


class LogWarp(Warp):
    """`log(y)`, or `-log(-y)` for a negative output. No prediction then has the other sign."""

    name = "log"

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        self.sign = -1.0 if (y < 0).all() else 1.0

    def forward(self, y: Tensor) -> Tensor:
        return self.sign * (self.sign * y).log()

    def inverse(self, z: Tensor) -> Tensor:
        return self.sign * (self.sign * z).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()

    def slope(self, y: Tensor) -> Tensor:
        return y.abs().reciprocal()

    def covers(self, y: Tensor) -> bool:
        return bool((self.sign * y > 0).all())

    def secant(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.inverse(mean).abs() * _sinh_over_argument(_SPAN * variance.sqrt())


class AsinhWarp(Warp):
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

    def forward(self, y: Tensor) -> Tensor:
        return ((y - self.center.to(y.device)) / self.scale.to(y.device)).asinh()

    def inverse(self, z: Tensor) -> Tensor:
        return (
            self.center.to(z.device) + self.scale.to(z.device) * z.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).sinh()
        )

    def slope(self, y: Tensor) -> Tensor:
        return torch.hypot(y - self.center.to(y.device), self.scale.to(y.device)).reciprocal()

    def secant(self, mean: Tensor, variance: Tensor) -> Tensor:
        return _sinh_over_argument(_SPAN * variance.sqrt()) / self.slope(self.inverse(mean))


WARPS = {warp.name: warp for warp in (LogWarp, AsinhWarp)}


def warp_named(name: str | None, y: Tensor) -> Warp:
    """The warp for the values y. A batch shares one."""
    one_of(name, (None, *WARPS), "warp")
    return Warp() if name is None else WARPS[name](y)


def _sinh_over_argument(x: Tensor) -> Tensor:
    x = x.clamp(1e-8, _LARGEST_EXPONENT / 10)
    return x.sinh() / x
