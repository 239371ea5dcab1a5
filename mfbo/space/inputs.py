"""A simulator's inputs, and the coordinates that models see."""

import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from mfbo.checks import checked_unit, finite, positive, suggestion, whole
from mfbo.display import cell, within
from mfbo.space.marginals import FARTHEST_SCORE, Marginal, marginals_of
from mfbo.tables.text import matching

MAX_INPUTS = 100
MAX_CATEGORIES = 64
_LARGEST_INTEGER = 2**53 - 1
_REACH = 7.0  # The normal score up to which an input with a distribution may be run. Beyond it lies 1e-12.
_SCATTER_REACH = 5.0  # The same, for the scatter beyond a designed input's bounds.
_QUARTILE, _HEAVY = 0.6745, 50.0  # A tail is heavy if the range is so many times the interquartile one.
_STEP = 1e-4  # In a normal score.
_DESIGN_RADIUS, _LEAST_DESIGN_REACH = 6.0, 2.0


@dataclass(frozen=True)
class Real:
    """A continuous input on the interval `[low, high]`.

    Args:
        low: The lower bound.
        high: The upper bound.
        log: Whether to design and model the input on a logarithmic scale.
        scatter: The random error by which the real input differs from its nominal value, such as a manufacturing error.
            It is the standard deviation of a normal error, or a distribution, and it applies to goals that are about
            statistics.
        unit: The unit that is shown in messages, plots and exported models. No number is converted.

    Examples:
        >>> inputs = {"viscosity": mfbo.Real(1e-5, 1e-1, log=True, unit="Pa s")}
        >>> study = mfbo.Study(inputs, goal=mfbo.Emulate(), budget=10, initial=4, seed=0)
        >>> sum(trial.params["viscosity"] < 1e-3 for trial in study.ask(4))  # half of the decades
        2
    """

    low: float
    high: float
    log: bool = False
    scatter: Any = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set_bounds(self, finite(self.low, "low"), finite(self.high, "high"))
        if self.scatter is not None:
            _scatter_of(self.scatter)


@dataclass(frozen=True)
class Integer:
    """An input that takes whole numbers in a range.

    Args:
        low: The smallest value, which is included.
        high: The largest value, which is included.
        log: Whether to model the input on a logarithmic scale.
        unit: The unit that is shown in messages, plots and exported models. No number is converted.

    Examples:
        >>> study = mfbo.Study({"blades": mfbo.Integer(2, 9)}, goal=mfbo.Maximize(), budget=6, seed=0)
        >>> (trial,) = study.ask()
        >>> trial.params["blades"] in range(2, 10)
        True
    """

    low: int
    high: int
    log: bool = field(default=False, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set_bounds(self, whole(self.low, "low"), whole(self.high, "high"))
        if max(-self.low, self.high) > _LARGEST_INTEGER:
            raise ValueError("An Integer's bounds must be within 2**53, which a model's numbers hold exactly.")


@dataclass(frozen=True)
class Categorical:
    """An input that takes one of several unordered values, such as a material.

    A model sees the position of the value in the list.

    Args:
        values: The possible values. Each is a string, a number, a boolean or `None`.
        probabilities: A probability for each value, which makes the input random. They must sum to one.

    Examples:
        >>> inputs = {"material": mfbo.Categorical(["steel", "aluminium"]), "thickness": (1, 5)}
        >>> study = mfbo.Study(inputs, goal=mfbo.Minimize(), budget=20, seed=0)
        >>> sorted({trial.params["material"] for trial in study.ask(4)})
        ['aluminium', 'steel']
    """

    values: Sequence[Any]
    probabilities: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.values, str | Mapping | set | frozenset) or not hasattr(self.values, "__len__"):
            raise TypeError(f"A Categorical takes a list of values; got {self.values!r}.")
        values = [value.item() if hasattr(value, "item") else value for value in self.values]
        if not 1 <= len(values) <= MAX_CATEGORIES:
            raise ValueError(f"A Categorical takes from 1 to {MAX_CATEGORIES} values; got {len(values)}.")
        for i, value in enumerate(values):
            if not isinstance(value, str | int | float | None) or value != value:
                raise TypeError(f"A category must be text, a number, True, False or None; got {value!r}.")
            if value in values[:i]:
                raise ValueError(f"The category {value!r} is listed twice.")
        object.__setattr__(self, "values", values)
        if self.probabilities is not None:
            shares = [finite(share, "A probability") for share in self.probabilities]
            if len(shares) != len(values) or min(shares) < 0 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
                raise ValueError(f"Give a probability for each category, with a sum of one; got {shares}.")
            object.__setattr__(self, "probabilities", shares)

    def position(self, value: Any, name: str) -> int:
        if value not in self.values:
            raise ValueError(
                f"{value!r} is not a category of {name!r}. {suggestion(value, list(map(str, self.values)))}"
            )
        return list(self.values).index(value)


class _Range(NamedTuple):
    """Where an input may be, in the user's units or as a category's position."""

    low: float
    high: float
    is_whole: bool = False
    log: bool = False


def _set_bounds(item: Real | Integer, low: float, high: float) -> None:
    if low >= high:
        raise ValueError(f"The lower bound must be below the upper bound; got ({low}, {high}).")
    if item.log and low <= 0:
        raise ValueError(f"A log-scale input needs positive bounds; got low={low}.")
    object.__setattr__(item, "low", low)
    object.__setattr__(item, "high", high)
    object.__setattr__(item, "unit", checked_unit(item.unit))


def _scatter_of(scatter: Any) -> Marginal:
    law = stats.norm(0, positive(scatter, "scatter")) if isinstance(scatter, numbers.Real) else scatter
    if len(marginals := marginals_of(law) or []) != 1:
        raise TypeError(f"scatter must be a deviation, or a distribution of one variable; got {scatter!r}.")
    return marginals[0]


def _law_of(probabilities: Sequence[float]) -> Marginal:
    """Of a category's position."""
    return Marginal(stats.rv_discrete(values=(range(len(probabilities)), np.divide(probabilities, sum(probabilities)))))


InputSpec = Mapping[str, Any]
"""For each name, `(low, high)`, `Real`, `Integer`, `Categorical`, a distribution, or a value to hold it at."""


def _parse(name: Any, item: Any) -> Any:
    if not isinstance(name, str) or not name:
        raise TypeError(f"An input's name must be a non-empty string; got {name!r}.")
    if isinstance(item, Real | Integer | Categorical):
        return item
    if isinstance(item, str | bool):
        return Categorical([item])
    try:
        if isinstance(item, numbers.Real):
            return whole(item, "Its value") if isinstance(item, numbers.Integral) else finite(item, "Its value")
        if len(marginals := marginals_of(item) or []) == 1:
            if not marginals[0].has_cdf and _is_scored(marginals[0]):
                raise ValueError("Its distribution has a heavy tail, so it needs a cdf method beside its quantiles.")
            return marginals[0]
        if isinstance(item, str) or not hasattr(item, "__len__") or len(item) != 2:
            raise TypeError(
                f"Input {name!r} must be (low, high), Real, Integer, Categorical, a value, or a distribution of "
                "one variable that has "
                f"quantiles; got {item!r}. Give any other distribution to Exceedance."
            )
        low, high = item
        return finite(low, "Its value") if low == high else Real(low, high)
    except ValueError as error:
        raise ValueError(f"Input {name!r}: {error}") from None


def _range_of(item: Any) -> _Range:
    if isinstance(item, Marginal):
        low, high = item.quantile(np.array([-_REACH, _REACH])).tolist()
        return _Range(low, high, item.is_discrete)
    if isinstance(item, Categorical):
        return _Range(0, len(item.values) - 1, True)
    if isinstance(item, Real | Integer):
        return _Range(item.low, item.high, isinstance(item, Integer), item.log)
    return _Range(item, item, isinstance(item, int))


def _is_scored(marginal: Marginal) -> bool:
    """A heavy tail would take up most of the box, so a model sees such an input's normal score."""
    least, lower, upper, most = marginal.quantile(np.array([-_REACH, -_QUARTILE, _QUARTILE, _REACH]))
    is_heavy = most - least > _HEAVY * (upper - lower) and not np.isfinite(marginal.support).all()
    return not marginal.is_discrete and (marginal.is_log_normal or bool(is_heavy))


class Inputs:
    """Named inputs. Models see each in the user's units, or as its logarithm or its normal score.

    Attributes:
        given: Each input as a study reports and stores it.
        units: Of those that have one, by name.
        categories: The categorical ones, by column.
        marginals: The distributions of those that were given one, by column.
        integers, logs, scored: The columns that are whole numbers or categories, logarithms, and normal scores.
        scatters, weighted: By column, the errors of those that have scatter, and the laws of random categories.
        nominal_bounds: `bounds`, before any widening for scatter.
        is_held, side: Whether each has only one value, and its range in model coordinates, or else one.
    """

    def __init__(self, inputs: InputSpec) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise TypeError("inputs must be a dict from names to (low, high), with at least one entry.")
        if len(inputs) > MAX_INPUTS:
            raise ValueError(f"At most {MAX_INPUTS} inputs are supported; got {len(inputs)}.")
        parsed = {name: _parse(name, item) for name, item in inputs.items()}
        self.names = list(parsed)
        self.given = {name: inputs[name] if isinstance(item, Marginal) else item for name, item in parsed.items()}
        self.units = {name: x.unit for name, x in parsed.items() if isinstance(x, Real | Integer) and x.unit}
        self.marginals = {i: item for i, item in enumerate(parsed.values()) if isinstance(item, Marginal)}
        self.categories = {i: item for i, item in enumerate(parsed.values()) if isinstance(item, Categorical)}
        ranges = list(map(_range_of, parsed.values()))
        self.integers = [i for i, each in enumerate(ranges) if each.is_whole]
        self.logs = [i for i, each in enumerate(ranges) if each.log]
        self.whole_logs = [i for i in self.logs if i in self.integers]
        self.scored = [i for i, marginal in self.marginals.items() if _is_scored(marginal)]
        items = list(enumerate(parsed.values()))
        self.scatters = {i: _scatter_of(x.scatter) for i, x in items if isinstance(x, Real) and x.scatter is not None}
        self.weighted = {i: _law_of(x.probabilities) for i, x in self.categories.items() if x.probabilities}
        self._set_box(torch.tensor([each[:2] for each in ranges], dtype=torch.float64, device="cpu").T)
        self.nominal_bounds = self.bounds

    def widened(self) -> "Inputs":
        """The same, with room for runs where scatter takes a design. A logarithmic input keeps half of its least."""
        other, box = copy.copy(self), self.user_bounds.clone()
        for i, scatter in self.scatters.items():
            errors = box.new_tensor(scatter.quantile(np.array([-_SCATTER_REACH, _SCATTER_REACH])))
            box[:, i] = (box[:, i] + errors).clamp_min(box[0, i] / 2 if i in self.logs else -math.inf)
        other._set_box(torch.stack([box[0].minimum(self.user_bounds[0]), box[1].maximum(self.user_bounds[1])]))
        return other

    def narrowed(self, box: Tensor) -> "Inputs":
        """The same, within a `2 x d` box in model coordinates."""
        other = copy.copy(self)
        other._set_box(self.to_user(box).where(box != self.bounds, self.user_bounds))
        return other

    def scattered(self, designs: Tensor, scores: Tensor) -> Tensor:
        """`... x 1 x d` designs as they are made, for `... x M x d` normal scores of their errors: `... x M x d`."""
        X = designs + torch.zeros_like(scores)
        for i, scatter in self.scatters.items():
            error = torch.from_numpy(scatter.quick_quantile(scores[..., i].numpy()))
            least = float(self.user_bounds[0, i]) / 2
            X[..., i] = (X[..., i].exp() + error).clamp_min(least).log() if i in self.logs else X[..., i] + error
        return X

    def _set_box(self, user_bounds: Tensor) -> None:
        self.user_bounds = user_bounds
        self.bounds = self.to_model(self.user_bounds).nan_to_num(neginf=-_REACH, posinf=_REACH)
        self.is_held = self.bounds[0] == self.bounds[1]
        self.side = (self.bounds[1] - self.bounds[0]).masked_fill(self.is_held, 1.0)

    @property
    def category_counts(self) -> dict[int, int]:
        return {i: len(item.values) for i, item in self.categories.items()}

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
        """`to_model` for `n x k` values of some columns. One that has no logarithm is put just below the bounds."""
        values = values.clone()
        for j, i in enumerate(columns):
            if i in self.logs:
                values[:, j] = values[:, j].log().nan_to_num(*[float(self.bounds[0, i] - 1e-6 * self.side[i])] * 3)
            elif i in self.scored:
                scores = self.marginals[i].score(values[:, j].numpy())
                values[:, j] = torch.from_numpy(scores.clip(-FARTHEST_SCORE, FARTHEST_SCORE))
        return values

    def to_user(self, X: Tensor) -> Tensor:
        """The inverse of `to_model`."""
        X = X.clone()
        if self.logs:
            X[..., self.logs] = X[..., self.logs].exp()
            X[..., self.whole_logs] = X[..., self.whole_logs].round()
        for i in self.scored:
            X[..., i] = X.new_tensor(self.marginals[i].quantile(X[..., i].cpu().numpy()))
        return X

    def stretch(self, X: Tensor) -> Tensor:
        """How fast `to_user` moves at `... x d` points. It is NaN for a category or a held input."""
        rates = torch.ones_like(X)
        rates[..., self.logs] = X[..., self.logs].exp()
        if self.scored:
            rates[..., self.scored] = (self.to_user(X + _STEP) - self.to_user(X - _STEP))[..., self.scored] / (
                2 * _STEP
            )
        rates[..., list(self.categories)] = math.nan
        return rates.masked_fill(self.is_held, math.nan)

    def in_the_box(self, U: Tensor) -> Tensor:
        """Map the unit cube to the box, giving each integer an equal share."""
        low, high = self.bounds.to(U)
        X = low + U * (high - low)
        if self.whole_logs:
            X[..., self.whole_logs] = X[..., self.whole_logs].exp().round().log()
        if i := [column for column in self.integers if column not in self.logs]:
            X[..., i] = (low[i] + U[..., i] * (high[i] - low[i] + 1)).floor().minimum(high[i])
        return X

    def from_unit(self, U: Tensor) -> Tensor:
        """Map the unit cube to where designs go.

        That is the box, or for an input with a distribution, an even spread of normal scores. The more such inputs
        there are, the less far each goes, since a point is as unlikely as all its scores together make it.
        """
        X = self.in_the_box(U)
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
        return (X - X.clamp(low, high)).abs() > 1e-9 * self.side.to(X)

    def in_user_units(self, X: Tensor) -> Tensor:
        """`to_user`, where rounding never takes a point out of its bounds."""
        values = self.to_user(X)
        return values.where(self.outside(X), values.clamp(*self.user_bounds.to(X)))

    def decode(self, x: Tensor) -> dict[str, Any]:
        """One point in model coordinates, as the simulator's keyword arguments."""
        values = self.in_user_units(x.cpu())
        return {
            name: self.value_of(i, value)
            for i, (name, value) in enumerate(zip(self.names, values.tolist(), strict=True))
        }

    def value_of(self, column: int, number: float) -> Any:
        """A number in the user's units, as the simulator takes it."""
        if column in self.categories:
            return self.categories[column].values[round(number)]
        return round(number) if column in self.integers else number

    def shown(self, name: str, value: Any) -> str:
        """A value in a message or a table. A name that is no input's gets the usual digits."""
        return (
            within(value, *self.user_bounds[:, self.names.index(name)].tolist()) if name in self.names else cell(value)
        )

    def encode(self, params: Mapping[str, Any]) -> list[float]:
        """The inverse of `decode`. A point outside the bounds is accepted."""
        return [self.coordinate(i, params[name]) for i, name in enumerate(self.names)]

    def coordinate(self, column: int, value: Any) -> float:
        """One input's value, checked and as a model sees it."""
        name = self.names[column]
        if column in self.categories:
            return float(self.categories[column].position(value, name))
        if column in self.integers and not self.is_held[column]:
            value = whole(value, f"Input {name!r}")
        value = finite(value, f"Input {name!r}")
        if column in self.logs and value <= 0:
            raise ValueError(f"Input {name!r} is on a log scale and must be positive; got {value}.")
        if column in self.scored:
            return self._score(column, value)
        return math.log(value) if column in self.logs else value

    def plain(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs among `params`, checked, as plain Python values."""
        coordinates = self.encode(params)
        return {
            name: self.value_of(i, math.exp(coordinates[i]) if i in self.whole_logs else coordinates[i])
            if i in self.whole_logs or (i in self.integers and coordinates[i].is_integer())
            else float(params[name])
            for i, name in enumerate(self.names)
        }

    def _score(self, column: int, value: float) -> float:
        marginal = self.marginals[column]
        low, high = marginal.support
        if not low <= value <= high:
            raise ValueError(f"The distribution of {self.names[column]!r} is from {low:g} to {high:g}; got {value:g}.")
        return float(marginal.score(np.array(value)).clip(-FARTHEST_SCORE, FARTHEST_SCORE))

    def points(self, X: Any, what: str = "X") -> Tensor:
        """Read `n x d` points in the user's units: an array, a table with named columns, a dict, or a list of dicts."""
        columns = self._columns(X, what)
        for i, item in self.categories.items():
            columns[i] = np.array([item.position(value, self.names[i]) for value in columns[i].tolist()])
        try:
            points = self.to_model(torch.from_numpy(np.column_stack(columns).astype(float)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} must hold numbers: {error}.") from None
        if not points.isfinite().all():
            row, column = (~points.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"Row {row} of {what} has no valid value for {self.names[column]!r}.")
        return points

    def _columns(self, X: Any, what: str) -> list[np.ndarray]:
        """Labels that are text are matched with the names, and never read by position. A held input may be left out."""
        X = as_columns(X)
        labels = [label for label in X.keys() if isinstance(label, str)] if hasattr(X, "keys") else []  # noqa: SIM118
        if labels or isinstance(X, Mapping):
            held = self.decode(self.bounds[0])
            found = (matching(name, labels) for name in self.names)
            given = []
            for i, (name, label) in enumerate(zip(self.names, found, strict=True)):
                if label is None and not self.is_held[i]:
                    raise ValueError(
                        f"{what} lacks the input {name!r}. {suggestion(name, labels).replace('Did you mean', 'Is it')}"
                    )
                given.append(np.atleast_1d(np.array(held[name] if label is None else X[label], dtype=object)))
            return list(np.broadcast_arrays(*given))
        array = (
            X.detach().cpu().numpy()
            if isinstance(X, Tensor)
            else np.array(X, dtype=object if self.categories else None)
        )
        if array.ndim == 1 and (len(self) == 1 or len(array) == len(self)):
            array = array.reshape(-1, len(self))
        if array.ndim != 2 or array.shape[1] != len(self):
            raise ValueError(f"{what} must be n x {len(self)}, with columns {self.names}; got shape {array.shape}.")
        return list(array.T)


def as_columns(X: Any) -> Any:
    """A list of dicts as a dict of lists, and anything else as it is."""
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        return {key: [row.get(key, math.nan) for row in X] for key in dict.fromkeys(key for row in X for key in row)}
    return X
