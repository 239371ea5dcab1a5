"""First runs that a user gives, in the simulator's units."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mfbo.planning.setting import Setting
from mfbo.space.fidelity import Fidelity, Level

FirstRuns = ArrayLike | Sequence[ArrayLike]


def given_runs(setting: Setting, runs: FirstRuns, ids: Sequence[int]) -> dict[int, Tensor]:
    """By id, in the model's coordinates. They are `n x d` for all repetitions, or such a table for each."""
    tables = [_numbers(item) for item in (runs if isinstance(runs, list | tuple) else _numbers(runs))]
    if not tables or tables[0].dim() < 2:
        return dict.fromkeys(ids, _points(setting, _numbers(runs)))
    if len(tables) != len(ids):
        raise ValueError(f"initial_runs must have runs for each of the {len(ids)} repetitions; got {len(tables)}.")
    return {id_: _points(setting, table) for id_, table in zip(ids, tables, strict=True)}


def _numbers(table: object) -> Tensor:
    try:
        values = table.numpy(force=True) if isinstance(table, Tensor) else table
        return torch.from_numpy(np.array(values, dtype=float, ndmin=1))
    except (TypeError, ValueError):
        raise ValueError("initial_runs must hold rows of numbers. A category is its position.") from None


def _points(setting: Setting, table: Tensor) -> Tensor:
    names, inputs, d = setting.names, setting.inputs, setting.d
    if table.dim() != 2 or len(table) == 0 or table.shape[-1] != len(names) or not table.isfinite().all():
        raise ValueError(f"initial_runs must be finite, with the columns {names}; got the shape {tuple(table.shape)}.")
    points = inputs.to_model(table[:, :d])
    is_allowed = setting.contains(points) & points.isclose(setting.snapped(points), 1e-6, 0).all(dim=-1)
    if not is_allowed.all():
        row = int(is_allowed.int().argmin())
        raise ValueError(f"Row {row} of initial_runs, {table[row].tolist()}, is not among the inputs that may be run.")
    if not (fidelity := setting.fidelity).names:
        return points
    levels = [dict(zip(fidelity.names, map(_level, fidelity.parts, row), strict=True)) for row in table[:, d:].tolist()]
    runs = torch.cat([points, points.new_tensor([[fidelity.encode(fidelity.level_of(own))] for own in levels])], dim=-1)
    if strangers := [row for row, run in enumerate(runs.tolist()) if not fidelity.may_be_run(run)]:
        raise ValueError(
            f"Row {strangers[0]} of initial_runs has a fidelity that cannot be run: {levels[strangers[0]]}."
        )
    return runs


def _level(fidelity: Fidelity, number: float) -> Level:
    """A level whose value is a label stands in a tensor as its code."""
    labelled = [code for code in fidelity.separate_levels if code == number]
    return fidelity.decode(labelled[0]) if labelled else number
