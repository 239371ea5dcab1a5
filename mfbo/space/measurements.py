"""Measurements of a simulator's outputs, made in experiments that set some of its inputs."""

import bisect
import difflib
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import known_name, one_of
from mfbo.errors import DataWarning
from mfbo.space.cells import curve_columns, number_column, parameter_column
from mfbo.space.space import Space
from mfbo.store.trial import SINGLE_OUTPUT
from mfbo.tables.columns import row_labels
from mfbo.tables.header import NoHeader
from mfbo.tables.table import Table
from mfbo.tables.text import folded, matching

ERRORS = ("normal", "student", "lognormal", "poisson")
MAX_SETTINGS, MAX_CURVE_SETTINGS = 1000, 16
MAX_CORRELATED = 1000
MAX_MEASUREMENTS = 20_000

Columns = dict[str, list[Any]]


@dataclass(frozen=True, eq=False)
class Measured:
    """One output's n readings, each of which is a number or a curve, at the E settings where it has any.

    Attributes:
        rows: Which of all the settings these are.
        values, weights: `n x size`. A weight is the reciprocal of a variance, or one if the noise is unknown. Both are
            zero at a gap.
        which: The position of each reading's setting among the E.
        errors: One of `ERRORS`.
        covariance: Of correlated errors: between the points of a curve, or between the readings of a number.
    """

    rows: Tensor
    values: Tensor
    weights: Tensor
    which: Tensor
    is_a_curve: bool
    noise_is_known: bool
    errors: str = "normal"
    covariance: Tensor | None = None

    @property
    def is_relative(self) -> bool:
        """Whether its noise is a share of the value."""
        return self.errors == "lognormal"

    @cached_property
    def total(self) -> int:
        """How many numbers were measured."""
        return int((self.weights > 0).sum())

    @cached_property
    def weight(self) -> Tensor:
        """The sum of the weights at each setting, `E x size`."""
        return self.summed(self.weights)

    @cached_property
    def mean(self) -> Tensor:
        """The weighted mean at each setting, `E x size`."""
        return self.summed(self.weights * self.values) / self.weight.where(self.weight > 0, 1)

    def summed(self, by_reading: Tensor) -> Tensor:
        """From `... x n x size` to `... x E x size`."""
        zeros = by_reading.new_zeros(*by_reading.shape[:-2], len(self.rows), by_reading.shape[-1])
        return zeros.index_add(-2, self.which, by_reading)


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that was measured.

    Attributes:
        known, unknown: The inputs' columns that the experiments set, and the others that are not held.
        settings: `E x len(known)`, in model coordinates. No two are the same.
    """

    known: list[int]
    unknown: list[int]
    settings: Tensor
    outputs: dict[str, Measured]

    @classmethod
    def of(cls, space: Space, observed: Any, noise: Any, errors: str | Mapping[str, str] = "normal") -> "Measurements":
        columns, inputs = read_columns(space, observed), space.inputs
        known = [i for i, name in enumerate(inputs.names) if name in columns]
        unknown = [i for i in range(len(inputs)) if i not in known and not inputs.is_held[i]]
        if not unknown:
            raise ValueError("The measurements set every input, so there is no unknown to calibrate.")
        count = len(next(iter(columns.values())))
        places = [tuple(inputs.coordinate(i, columns[inputs.names[i]][row]) for i in known) for row in range(count)]
        numbers = {place: number for number, place in enumerate(dict.fromkeys(places))}
        settings = torch.tensor(list(numbers), dtype=torch.float64).view(len(numbers), len(known))
        _check_inside(space, known, settings)
        which = torch.tensor([numbers[place] for place in places])
        names = [name for name in space.outputs.names if name in columns]
        deviations = _by_output(noise, names)
        laws = dict.fromkeys(names, errors) if isinstance(errors, str) else _by_output(errors, names)
        outputs = {
            name: _measured(space, name, columns[name], deviations.get(name), laws.get(name, "normal"), which)
            for name in names
        }
        if (total := sum(each.total for each in outputs.values())) > MAX_MEASUREMENTS:
            raise ValueError(f"Calibrate takes up to {MAX_MEASUREMENTS:,} measured numbers; got {total:,}.")
        return cls(known, unknown, settings, outputs)

    def at_settings(self, inputs: Tensor, settings: Tensor) -> Tensor:
        """Each of `... x d` inputs at each of E settings, `... x E x d`."""
        X = inputs.unsqueeze(-2).repeat_interleave(len(settings), dim=-2)
        X[..., self.known] = settings
        return X


def read_columns(space: Space, observed: Any) -> Columns:
    """The inputs and outputs in a dict, a DataFrame or a file, as lists with an entry for each experiment.

    A curve's entry is a list, and a gap is `None`.
    """
    table = _table(space, observed)
    columns: Columns = {name: parameter_column(space, table, name) for name in space.inputs.names if table.has(name)}
    settings, used, upright = list(columns), list(columns), []
    for name in space.outputs.names:
        size = space.outputs.size(name)
        if size and (parts := curve_columns(table, name, size)):
            columns[name] = [list(row) for row in zip(*(_numbers(table, part) for part in parts), strict=True)]
            used += parts
        elif table.has(name):
            columns[name] = _numbers(table, name)
            used.append(name)
            upright += [name] if size else []
    _check_spare(space, table.others(used), list(columns))
    if len(columns) == len(settings) or not table.rows:
        raise ValueError(f"There is no measurement of any of the outputs {space.outputs.names}.")
    if upright and len(upright) == len(table.others([])):
        _check_blanks(table, upright[0], space.outputs.size(upright[0]) or 1)
    return _curves_laid_down(space, columns, settings, upright) if upright else columns


def _table(space: Space, observed: Any) -> Table:
    if isinstance(observed, str | os.PathLike):
        return _file(space, Path(observed))
    if not hasattr(observed, "items"):
        if len(space.outputs.names) > 1:
            raise TypeError(f"observed must say which of the outputs {space.outputs.names} it is. Pass a dict.")
        observed = {space.outputs.names[0]: observed}
    index = row_labels(observed.items())
    if isinstance(observed, Mapping):
        observed = _as_rows(space, observed)
    return Table.of_columns(observed, _first_title(observed), optional=space.inputs.names, index=index)


def _first_title(observed: Any) -> list[str]:
    name, column = next(iter(observed.items()), (SINGLE_OUTPUT, ()))
    return [f"{name}[0]" if any(np.ndim(row) for row in column) else str(name)]


def _file(space: Space, path: Path) -> Table:
    """The header is the row that names an output. A curve's may be its first column's name."""
    names = space.outputs.names
    curves = [name for name in names if space.outputs.size(name)]
    firsts = [
        name + number for name in curves for number in ("[0]", "[1]", "_1", "1", " 1", ".1", "_01", "01", "_001", "001")
    ]
    errors = []
    for name in (*names, *firsts, *space.inputs.names):
        try:
            return Table.of_file(path, [name], optional=[*names, *space.inputs.names], has_options=False)
        except NoHeader as error:
            errors.append(error)
    raise errors[0]


def _as_rows(space: Space, observed: Mapping[Any, Any]) -> Columns:
    """A dict may give one experiment's values as they are, and a setting once for all experiments."""
    names, columns, once = [*space.inputs.names, *space.outputs.names], {}, {}
    for key, given in observed.items():
        if str(key).rstrip("]0123456789").rstrip("[_") in space.outputs.names and key not in names:
            columns[key] = given if np.ndim(given) else [given]
            continue
        name = known_name(matching(str(key), names) or key, names, "an input or an output of this study")
        value = given.tolist() if hasattr(given, "tolist") else given
        is_one = isinstance(value, str) or not isinstance(value, Sequence)
        if name in space.inputs.names and is_one:
            once[name] = value
        elif name in space.outputs.names and (size := space.outputs.size(name)):
            rows = [value] if is_one or not any(map(np.ndim, value)) else value
            columns[name] = [_checked_curve(name, size, row) for row in rows]
        else:
            columns[name] = [value] if is_one else list(value)
    count = max(map(len, columns.values()), default=1)
    return columns | {name: [value] * count for name, value in once.items()}


def _checked_curve(name: str, size: int, row: Any) -> list[Any]:
    if row is None:
        return [None] * size
    if np.ndim(row) != 1 or len(row) != size:
        raise ValueError(f"The curve {name!r} has {size} numbers, but {np.size(row)} were given. Mark a gap with None.")
    return row.tolist() if hasattr(row, "tolist") else list(row)


def _numbers(table: Table, name: str) -> list[float | None]:
    values = number_column(table, name)
    if any(map(math.isinf, values)):
        raise ValueError(f"A measurement of {name!r} is infinite. Leave it empty if it is a gap.")
    return [None if math.isnan(value) else value for value in values]


def _check_spare(space: Space, spare: list[str], found: list[str]) -> None:
    """An input whose column is misspelt would be taken for an unknown."""
    for name in (*space.inputs.names, *space.outputs.names):
        if name not in found and (near := difflib.get_close_matches(folded(name), spare, 1, 0.75)):
            raise ValueError(f"The measurements have no column {name!r}, but have {near[0]!r}. Rename it.")
    if spare:
        message = f"The measurements' columns {spare[:30]} are neither inputs nor outputs, so they are ignored."
        if any(map(space.outputs.size, space.outputs.names)):
            message += " A curve's numbers must be at the simulator's own times or places, and in its order."
        warnings.warn(message, DataWarning, stacklevel=2)


def _check_blanks(table: Table, name: str, size: int) -> None:
    """Where curves are the only columns, a blank line may be a gap, and to skip it would shift what follows."""
    lines = [line for line, _ in table.rows]
    above = {blank: bisect.bisect(lines, blank) for blank in table.blanks}
    inside = [blank for blank, count in above.items() if count % size]
    is_double_spaced = len(set(above.values()) - {0}) == len(lines) - 1
    advice = "If it is a gap, write NaN there."
    if len(lines) % size and above:
        raise ValueError(
            f"The curve {name!r} needs {size} rows for each experiment, but has {len(lines)} in all. "
            f"Line {(inside or table.blanks)[0]} is blank, and is not counted. {advice}"
        )
    if inside and not is_double_spaced:
        message = f"Line {inside[0]} is blank, within a curve of {name!r}, and is skipped. {advice}"
        warnings.warn(message, DataWarning, stacklevel=2)


def _curves_laid_down(space: Space, columns: Columns, settings: list[str], curves: list[str]) -> Columns:
    """A logger writes a curve down a column, one experiment after another."""
    size, count = space.outputs.size(curves[0]) or 1, len(columns[curves[0]])
    if count % size or any(name not in settings and space.outputs.size(name) != size for name in columns):
        raise ValueError(
            f"The curve {curves[0]!r} runs down a column of {count} rows. That needs {size} rows for each experiment, "
            f"and no output of another length. Or give it the columns {curves[0]}[0] to {curves[0]}[{size - 1}]. "
            "Write a gap as NaN."
        )
    blocks = {name: [column[i : i + size] for i in range(0, count, size)] for name, column in columns.items()}
    for name in settings:
        if any(len(set(block)) > 1 for block in blocks[name]):
            raise ValueError(f"The input {name!r} changes within the {size} rows of one curve.")
    return blocks | {name: [block[0] for block in blocks[name]] for name in settings}


def _check_inside(space: Space, known: list[int], settings: Tensor) -> None:
    inputs = space.inputs
    for column, values in zip(known, settings.T, strict=True):
        low, high = inputs.bounds[:, column]
        margin = 1e-9 * inputs.side[column]
        if ((values < low - margin) | (values > high + margin)).any():
            least, most = inputs.user_bounds[:, column]
            raise ValueError(
                f"An experiment set {inputs.names[column]!r} outside its bounds of {least:g} to {most:g}, where the "
                "simulator is never run. Widen them."
            )


def _by_output(noise: Any, names: list[str]) -> Mapping[str, Any]:
    if isinstance(noise, Mapping):
        return {known_name(name, names, "a measured output"): value for name, value in noise.items()}
    if noise is not None and len(names) > 1:
        raise ValueError(f"noise is in one output's units, so give it as a dict by output, for any of {names}.")
    return dict.fromkeys(names, noise)


def checked_errors(errors: object) -> str | dict[str, str]:
    """One of `ERRORS`, or a dict of them by output."""
    for law in errors.values() if isinstance(errors, Mapping) else [errors]:
        one_of(law, ERRORS, "errors")
    return dict(errors) if isinstance(errors, Mapping) else str(errors)


def _measured(space: Space, name: str, column: list[Any], noise: Any, errors: str, which: Tensor) -> Measured:
    label, is_curve = space.outputs.label(name), bool(space.outputs.size(name))
    values = torch.from_numpy(np.array(column, dtype=float).reshape(len(column), -1))
    present = values.isfinite()
    if not present.any():
        raise ValueError(f"The measurements of the {label} are all gaps.")
    _check_law(label, errors, values[present], noise)
    covariance = _covariance(label, noise, present, is_curve)
    if covariance is not None and errors != "normal":
        raise ValueError(f"The noise of the {label} is a covariance matrix, so its errors must be normal.")
    noise = noise if covariance is None else covariance.diagonal().sqrt().tolist()
    deviations = torch.ones_like(values) if noise is None else _deviations(label, noise, present, is_curve)
    rows = which[present.any(dim=-1)].unique()
    if len(rows) > (most := MAX_CURVE_SETTINGS if is_curve else MAX_SETTINGS):
        raise ValueError(f"The {label} was measured at {len(rows)} different settings, and the limit is {most}.")
    weights, places = deviations.pow(-2).where(present, 0), torch.searchsorted(rows, which).clamp_max(len(rows) - 1)
    is_known = noise is not None or errors == "poisson"
    return Measured(rows, values.nan_to_num(), weights, places, is_curve, is_known, errors, covariance)


def _check_law(label: str, errors: str, values: Tensor, noise: object) -> None:
    if errors == "lognormal" and values.min() <= 0:
        raise ValueError(f"Log-normal errors need positive measurements, but the {label} has {values.min():g}.")
    if errors == "poisson" and (others := values[(values < 0) | (values != values.round())]).numel():
        raise ValueError(f"Poisson errors need counts, but the {label} has {others[0]:g}.")
    if errors == "poisson" and noise is not None:
        raise ValueError(f"Poisson errors fix the noise of the {label}, so leave it out of noise=.")


def _covariance(label: str, noise: Any, present: Tensor, is_curve: bool) -> Tensor | None:
    """The noise, if it is a covariance matrix. A table of deviations for as many curves as points is square too."""
    try:
        matrix = torch.tensor(np.array(noise, dtype=float))
    except (TypeError, ValueError):
        return None
    size = present.shape[-1 if is_curve else 0]
    if size == 1 or matrix.shape != (size, size):
        return None
    if size > MAX_CORRELATED:
        raise ValueError(f"A covariance matrix may have up to {MAX_CORRELATED:,} rows; the {label}'s has {size:,}.")
    is_symmetric = matrix.allclose(matrix.T, rtol=1e-6, atol=1e-12 * float(matrix.abs().max()))
    if is_symmetric and torch.linalg.cholesky_ex(matrix).info == 0:
        return matrix
    if matrix.shape == present.shape:
        return None
    raise ValueError(f"The covariance matrix of the {label}'s noise must be symmetric and positive definite.")


def _deviations(label: str, noise: Any, present: Tensor, is_curve: bool) -> Tensor:
    try:
        given = np.array(noise, dtype=float)
        deviations = torch.tensor(np.broadcast_to(given if is_curve else given.reshape(-1, 1), present.shape))
    except (TypeError, ValueError):
        each = "point of the curve" if is_curve else "experiment"
        raise ValueError(
            f"The noise of the {label} must be a number, or a list with one for each {each}, or a covariance matrix "
            "with a row for each."
        ) from None
    if not ((deviations > 0) & deviations.isfinite())[present].all():
        raise ValueError(f"The noise of the {label} is a standard deviation, and must be finite and above zero.")
    return deviations
