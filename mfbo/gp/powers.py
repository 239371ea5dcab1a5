"""Positive inputs on a scale between the logarithmic and the linear one, where power laws become planes."""

import math
from collections.abc import Collection, Iterator, Sequence

import gpytorch
import torch
from torch import Tensor

from mfbo.core.polynomials import ONE
from mfbo.core.readings import Logarithm, Products
from mfbo.core.sketch import IndescribableError, Sketch
from mfbo.kernels.binding import Covariance, Features, Values, frozen, log_scale
from mfbo.kernels.priors import Prior, Scales
from mfbo.numerics.fitted import FITTED

FLOOR = 0.1  # Of an input's lower bound. The scale is straight below it, so that any point has a place.
_FOR_ZERO = 1e-3  # Of the upper bound. It stands for a lower bound of zero.
_LEAST_RATIO = 1.1  # Of an input's bounds. Over less, the logarithm is all but straight.


def above_zero(bounds: Tensor) -> Tensor:
    """`batch x 2 x d` bounds in which a lower bound of zero is a small share of the upper one."""
    return bounds.where(bounds != 0, _FOR_ZERO * bounds[..., 1:, :])


def positive_columns(bounds: Tensor, excluded: Collection[int]) -> tuple[int, ...]:
    """The columns of `batch x 2 x d` bounds that are never negative, and whose logarithm differs from a line."""
    low, high = above_zero(bounds).reshape(-1, *bounds.shape[-2:]).unbind(-2)
    suits = ((low > 0) & (high > _LEAST_RATIO * low)).all(dim=0).tolist()
    others = {column % len(suits) for column in excluded}
    return tuple(column for column, flag in enumerate(suits) if flag and column not in others)


class InputPowers(gpytorch.Module):
    """The kernel reads `L(x) + power (x - L(x))` for an input x, where L is the logarithm, scaled to x's own bounds.

    That is Box and Cox's transform for the powers zero and one, and near it in between. It is linear in the power, so
    the core differentiates it as it does any other hyperparameter. The powers share a size that may vanish.

    Args:
        bounds: `batch x 2 x d`, with any fidelity column.
        excluded: The columns of the fidelity and of categories.
    """

    def __init__(self, columns: Sequence[int], bounds: Tensor, excluded: Collection[int]) -> None:
        super().__init__()
        possible = positive_columns(bounds, excluded)
        if not set(columns) <= set(possible) or len(set(columns)) < len(columns):
            raise ValueError(
                "log_inputs must list columns of numbers whose bounds are not negative, and a tenth or more apart. "
                f"Those are {list(possible)}; got {list(columns)}."
            )
        self.columns = list(columns)
        self.relative = torch.nn.Parameter(bounds.new_zeros(*bounds.shape[:-2], len(columns)))
        self.register_parameter("raw_size", torch.nn.Parameter(bounds.new_zeros(*bounds.shape[:-2], 1)))
        self.register_constraint("raw_size", log_scale())

    @property
    def power(self) -> Tensor:
        """That of each column, `batch x columns`."""
        return self._power_at(frozen)

    def _power_at(self, values: Values) -> Tensor:
        return values(self, "raw_size") * values(self, "relative")

    def loosen(self) -> None:
        """Start a fit from a size at which the powers matter. From one that has vanished, no slope leads back."""
        self.raw_size.data.fill_(math.log(FITTED["power_start"]))

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield Prior(self, "relative", 0.0, 1.0)
        yield Prior(self, "raw_size", math.log(FITTED["power_size"]), FITTED["power_size_std"])

    def applied_to(self, covariance: Covariance, values: Values, bounds: Tensor) -> Covariance:
        """The covariance of the points on this scale."""
        floor, slope, offset = (each.unsqueeze(-2) for each in self._constants(bounds).unbind(-1))
        places = torch.eye(bounds.shape[-1], dtype=bounds.dtype, device=bounds.device)[self.columns]
        weights = 1 - self._power_at(values).unsqueeze(-2)

        def embed(X: Tensor) -> Features:
            x = X @ places.T
            held = torch.maximum(x, floor)
            logarithm = offset + slope * (held.log() + (x - held) / floor)
            return covariance.embed(X + (weights * (logarithm - x)) @ places)

        return covariance._replace(embed=embed)

    def describe(self, sketch: Sketch, bounds: Tensor) -> None:
        """Bend the coordinates that the kernel has asked for."""
        if any(isinstance(reading, Products) for reading in sketch.readings):
            raise IndescribableError  # Those would go on reading the inputs as they are.
        (size,), relatives = (sketch.values(self, name, 1) for name in ("raw_size", "relative"))
        for column, constants, relative in zip(
            self.columns, self._constants(bounds).unbind(-2), relatives, strict=True
        ):
            (reading,) = sketch.read(Logarithm(column, sketch.place.kept(constants)))
            sketch.bend(column, reading, ONE + size * relative * -1)

    def _constants(self, bounds: Tensor) -> Tensor:
        """Those of `Logarithm`, `batch x columns x 3`."""
        low, high = above_zero(bounds.double())[..., self.columns].unbind(-2)
        slope = (high - low) / (high / low).log()
        return torch.stack([FLOOR * low, slope, low - slope * low.log()], dim=-1)
