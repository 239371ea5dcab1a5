"""A simulator's inputs, and the coordinates that models see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import finite, whole
from mfbo.space.marginals import FARTHEST_SCORE, Marginal, marginals_of

MAX_INPUTS = 100
_REACH = 7.0  # The normal score up to which an input with a distribution may be run. Beyond it lies 1e-12.
_QUARTILE, _HEAVY = 0.6745, 50.0  # A tail is heavy if the range is so many times the interquartile one.
_DESIGN_RADIUS, _LEAST_DESIGN_REACH = 6.0, 2.0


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


InputSpec = Mapping[str, Any]
"""For each name, `(low, high)`, `Real`, `Integer` or a distribution."""


def _parse(name: Any, item: Any) -> Real | Integer | Marginal:
    if not isinstance(name, str) or not name:
        raise TypeError(f"An input's name must be a non-empty string; got {name!r}.")
    if isinstance(item, Real | Integer):
        return item
    try:
        if len(marginals := marginals_of(item) or []) == 1:
            return marginals[0]
        if isinstance(item, str) or not hasattr(item, "__len__") or len(item) != 2:
            raise TypeError(
                f"Input {name!r} must be (low, high), Real, Integer, or a distribution of one variable that has "
                f"quantiles; got {item!r}. Give any other distribution to Exceedance."
            )
        return Real(*item)
    except ValueError as error:
        raise ValueError(f"Input {name!r}: {error}") from None


def _range_of(marginal: Marginal) -> Real | Integer:
    """Where an input with this distribution may be run."""
    low, high = marginal.quantile(np.array([-_REACH, _REACH])).tolist()
    return Integer(round(low), round(high)) if marginal.is_discrete else Real(low, high)


def _is_scored(marginal: Marginal) -> bool:
    """A heavy tail would take up most of the box, so a model sees such an input's normal score."""
    least, lower, upper, most = marginal.quantile(np.array([-_REACH, -_QUARTILE, _QUARTILE, _REACH]))
    is_heavy = most - least > _HEAVY * (upper - lower) and not np.isfinite(marginal.support).all()
    return not marginal.is_discrete and (marginal.is_log_normal or bool(is_heavy))


class Inputs:
    """Named inputs. Models see each in the user's units, or as its logarithm or its normal score.

    Attributes:
        given: Each input as a study reports and stores it.
        items: The range of each.
        marginals: The distributions of those that were given one, by column.
        integers, logs, scored: The columns that are whole numbers, logarithms and normal scores.
    """

    def __init__(self, inputs: InputSpec) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise TypeError("inputs must be a dict from names to (low, high), with at least one entry.")
        if len(inputs) > MAX_INPUTS:
            raise ValueError(f"At most {MAX_INPUTS} inputs are supported; got {len(inputs)}.")
        parsed = {name: _parse(name, item) for name, item in inputs.items()}
        self.names = list(parsed)
        self.given = {name: inputs[name] if isinstance(item, Marginal) else item for name, item in parsed.items()}
        self.items = {name: _range_of(item) if isinstance(item, Marginal) else item for name, item in parsed.items()}
        self.marginals = {i: item for i, item in enumerate(parsed.values()) if isinstance(item, Marginal)}
        items = self.items.values()
        self.integers = [i for i, item in enumerate(items) if isinstance(item, Integer)]
        self.logs = [i for i, item in enumerate(items) if isinstance(item, Real) and item.log]
        self.scored = [i for i, marginal in self.marginals.items() if _is_scored(marginal)]
        self.user_bounds = torch.tensor([[item.low, item.high] for item in items], dtype=torch.float64, device="cpu").T
        self.bounds = self.to_model(self.user_bounds).nan_to_num(neginf=-_REACH, posinf=_REACH)

    def __len__(self) -> int:
        return len(self.names)

    def to_model(self, X: Tensor) -> Tensor:
        """`... x d` points in the user's units, as models see them."""
        X = X.clone()
        X[..., self.logs] = X[..., self.logs].log()
        for i in self.scored:
            X[..., i] = X.new_tensor(self.marginals[i].score(X[..., i].cpu().numpy()))
        return X

    def nearest_to_model(self, values: Tensor, columns: Sequence[int]) -> Tensor:
        """`to_model` for `n x k` values of some columns. One that a column cannot take gets its nearest that it can."""
        values = values.clone()
        for j, i in enumerate(columns):
            if i in self.logs:
                values[:, j] = values[:, j].log().nan_to_num(*[float(self.bounds[0, i])] * 3)
            elif i in self.scored:
                scores = self.marginals[i].score(values[:, j].numpy())
                values[:, j] = torch.from_numpy(scores.clip(-FARTHEST_SCORE, FARTHEST_SCORE))
        return values

    def to_user(self, X: Tensor) -> Tensor:
        """The inverse of `to_model`."""
        X = X.clone()
        X[..., self.logs] = X[..., self.logs].exp()
        for i in self.scored:
            X[..., i] = X.new_tensor(self.marginals[i].quantile(X[..., i].cpu().numpy()))
        return X

    def from_unit(self, U: Tensor) -> Tensor:
        """Map the unit cube to where designs go, giving each integer an equal share.

        That is the box, or for an input with a distribution, an even spread of normal scores. The more such inputs
        there are, the less far each goes, since a point is as unlikely as all its scores together make it.
        """
        low, high = self.bounds.to(U)
        X = low + U * (high - low)
        i = self.integers
        X[..., i] = (low[i] + U[..., i] * (high[i] - low[i] + 1)).floor().minimum(high[i])
        for column, marginal in self.marginals.items():
            if marginal.is_discrete or not np.isfinite(marginal.support).all():
                reach = max(_LEAST_DESIGN_REACH, _DESIGN_RADIUS / math.sqrt(max(len(self.marginals), 2)))
                scores = reach * (2 * U[..., column] - 1)
                is_scored = column in self.scored
                X[..., column] = scores if is_scored else X.new_tensor(marginal.quantile(scores.cpu().numpy()))
        return X

    def outside(self, X: Tensor) -> Tensor:
        """Which entries of `... x d` points in model coordinates are outside their bounds, by more than rounding."""
        low, high = self.bounds.to(X)
        return (X - X.clamp(low, high)).abs() > 1e-9 * (high - low)

    def decode(self, x: Tensor) -> dict[str, Any]:
        """One point in model coordinates, as the simulator's keyword arguments. Rounding never leaves the bounds."""
        x = x.cpu()
        values = self.to_user(x)
        values = values.where(self.outside(x), values.clamp(*self.user_bounds))
        pairs = zip(self.items.items(), values.tolist(), strict=True)
        return {name: round(v) if isinstance(item, Integer) else v for (name, item), v in pairs}

    def encode(self, params: Mapping[str, Any]) -> list[float]:
        """The inverse of `decode`. A point outside the bounds is accepted."""
        row = []
        for i, (name, item) in enumerate(self.items.items()):
            if isinstance(item, Integer):
                row.append(float(whole(params[name], f"Input {name!r}")))
                continue
            value = finite(params[name], f"Input {name!r}")
            if item.log and value <= 0:
                raise ValueError(f"Input {name!r} is on a log scale and must be positive; got {value}.")
            if i in self.scored:
                row.append(self._score(i, value))
            else:
                row.append(math.log(value) if item.log else value)
        return row

    def _score(self, column: int, value: float) -> float:
        marginal = self.marginals[column]
        low, high = marginal.support
        if not low <= value <= high:
            raise ValueError(f"The distribution of {self.names[column]!r} is from {low:g} to {high:g}; got {value:g}.")
        return float(marginal.score(np.array(value)).clip(-FARTHEST_SCORE, FARTHEST_SCORE))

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
