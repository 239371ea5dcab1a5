"""A simulator's inputs, and the coordinates that models see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import finite, whole

MAX_INPUTS = 100


@dataclass(frozen=True)
class Real:
    """A continuous input on `[low, high]`. With `log=True` it is designed and modelled in logarithms."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _set_bounds(self, finite(self.low, "low"), finite(self.high, "high"))
        if self.log and self.low <= 0:
            raise ValueError(f"A log-scale input needs positive bounds; got low={self.low}.")


@dataclass(frozen=True)
class Integer:
    """A whole-number input from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        _set_bounds(self, whole(self.low, "low"), whole(self.high, "high"))


def _set_bounds(item: Real | Integer, low: float, high: float) -> None:
    if low >= high:
        raise ValueError(f"The lower bound must be below the upper bound; got ({low}, {high}).")
    object.__setattr__(item, "low", low)
    object.__setattr__(item, "high", high)


InputSpec = Mapping[str, Real | Integer | tuple[float, float]]


def _parse(name: Any, item: Any) -> Real | Integer:
    if not isinstance(name, str) or not name:
        raise TypeError(f"An input's name must be a non-empty string; got {name!r}.")
    if isinstance(item, Real | Integer):
        return item
    try:
        low, high = item
    except (TypeError, ValueError):
        raise TypeError(f"Input {name!r} must be (low, high), Real or Integer; got {item!r}.") from None
    try:
        return Real(low, high)
    except ValueError as error:
        raise ValueError(f"Input {name!r}: {error}") from None


class Inputs:
    """Named inputs. Models see each in the user's units, or its natural logarithm if `log=True`."""

    def __init__(self, inputs: InputSpec) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise TypeError("inputs must be a dict from names to (low, high), with at least one entry.")
        if len(inputs) > MAX_INPUTS:
            raise ValueError(f"At most {MAX_INPUTS} inputs are supported; got {len(inputs)}.")
        self.items = {name: _parse(name, item) for name, item in inputs.items()}
        self.names = list(self.items)
        items = self.items.values()
        self.integers = [i for i, item in enumerate(items) if isinstance(item, Integer)]
        self.logs = [i for i, item in enumerate(items) if isinstance(item, Real) and item.log]
        self.user_bounds = torch.tensor([[item.low, item.high] for item in items], dtype=torch.float64, device="cpu").T
        self.bounds = self.to_model(self.user_bounds)

    def __len__(self) -> int:
        return len(self.names)

    def to_model(self, X: Tensor) -> Tensor:
        """`... x d` points in the user's units, as models see them."""
        X = X.clone()
        X[..., self.logs] = X[..., self.logs].log()
        return X

    def to_user(self, X: Tensor) -> Tensor:
        """The inverse of `to_model`."""
        X = X.clone()
        X[..., self.logs] = X[..., self.logs].exp()
        return X

    def from_unit(self, U: Tensor) -> Tensor:
        """Map the unit cube to model coordinates, giving each integer an equal share."""
        low, high = self.bounds.to(U)
        X = low + U * (high - low)
        i = self.integers
        X[..., i] = (low[i] + U[..., i] * (high[i] - low[i] + 1)).floor().minimum(high[i])
        return X

    def decode(self, x: Tensor) -> dict[str, Any]:
        """One point in model coordinates, as the simulator's keyword arguments."""
        values = self.to_user(x.cpu()).clamp(*self.user_bounds).tolist()
        pairs = zip(self.items.items(), values, strict=True)
        return {name: round(v) if isinstance(item, Integer) else v for (name, item), v in pairs}

    def encode(self, params: Mapping[str, Any]) -> list[float]:
        """The inverse of `decode`. A point outside the bounds is accepted."""
        row = []
        for name, item in self.items.items():
            if isinstance(item, Integer):
                row.append(float(whole(params[name], f"Input {name!r}")))
                continue
            value = finite(params[name], f"Input {name!r}")
            if item.log and value <= 0:
                raise ValueError(f"Input {name!r} is on a log scale and must be positive; got {value}.")
            row.append(math.log(value) if item.log else value)
        return row

    def points(self, X: Any, what: str = "X") -> Tensor:
        """Read `n x d` points in the user's units (an array, or a table with named columns)."""
        if hasattr(X, "columns") and all(name in X.columns for name in self.names):
            X = X[self.names]
        elif isinstance(X, Mapping):
            if missing := [name for name in self.names if name not in X]:
                raise ValueError(f"{what} lacks the inputs {missing}.")
            X = np.column_stack(np.broadcast_arrays(*(X[name] for name in self.names)))
        points = X.detach().cpu().double() if isinstance(X, Tensor) else torch.from_numpy(np.array(X, dtype=float))
        if points.dim() == 1 and (len(self) == 1 or len(points) == len(self)):
            points = points.reshape(-1, len(self))
        if points.dim() != 2 or points.shape[1] != len(self):
            raise ValueError(
                f"{what} must be n x {len(self)}, with columns {self.names}; got shape {tuple(points.shape)}."
            )
        points = self.to_model(points)
        if not points.isfinite().all():
            row, column = (~points.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"Row {row} of {what} has no valid value for {self.names[column]!r}.")
        return points
