"""A table of candidates, whose rows are the only inputs that may be run."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import suggestion
from mfbo.numerics.random import on_cpu
from mfbo.space.inputs import Categorical, Inputs, Real
from mfbo.tables.candidates import Columns, read_candidates
from mfbo.tables.columns import aligned
from mfbo.tables.table import MAX_ROWS
from mfbo.tables.text import folded, matching

_APART = 4e-9  # Of the box, between rows with equal inputs: enough for a model to tell them apart, and no more.


def columns_of(table: Any, names: Sequence[str]) -> Columns:
    """A DataFrame, a dict of columns, a list of dicts or a file, as plain lists by name."""
    if isinstance(table, str | os.PathLike):
        return read_candidates(Path(table), names)
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        columns = {key: [row.get(key) for row in table] for key in dict.fromkeys(key for row in table for key in row)}
    elif hasattr(table, "items"):
        named_index = getattr(getattr(table, "index", None), "name", None) is not None
        pairs = list((table.reset_index() if named_index else table).items())
        if repeated := [label for label, count in Counter(str(label) for label, _ in pairs).items() if count > 1]:
            raise ValueError(f"candidates has more than one column named {repeated[0]!r}. Rename or drop one.")
        columns = dict(aligned(pairs))
    elif np.ndim(table) == 2 and np.shape(table)[1] == len(names):
        columns = dict(zip(names, np.asarray(table.cpu() if isinstance(table, Tensor) else table).T, strict=True))
    else:
        raise TypeError(
            "candidates must be a DataFrame, a dict of columns, a list of dicts, an n x d array or a file's path."
        )
    lengths = set(map(len, columns.values()))
    if len(lengths) != 1 or not 1 <= min(lengths) <= MAX_ROWS:
        raise ValueError(f"candidates must have from 1 to {MAX_ROWS:,} rows in every column; got {sorted(lengths)}.")
    labels = {str(label): label for label in columns}
    spelled = {}
    for name in names:
        if (label := matching(name, labels)) is None:
            raise ValueError(f"candidates has no column {name!r}. {suggestion(name, labels)}")
        spelled[label] = name
    return Columns({spelled.get(text, text): _plain(columns[label]) for text, label in labels.items()})


def _plain(column: Any) -> list[Any]:
    values = column.tolist() if hasattr(column, "tolist") else [v.item() if hasattr(v, "item") else v for v in column]
    return [(v if v == v else None) if isinstance(v, str | int | float | None) else str(v) for v in values]


def inputs_spanning(columns: Columns, names: Sequence[str]) -> dict[str, Any]:
    """Each named column as an input: its range if it holds numbers, and otherwise its values."""
    spec: dict[str, Any] = {}
    for name in names:
        values = columns[name]
        if (categories := columns.categories(name)) is not None:
            spec[name] = Categorical(categories)
        else:
            spec[name] = Real(min(values), max(values)) if min(values) < max(values) else float(values[0])
    return spec


class Pool:
    """The rows. Those with equal inputs are moved apart by a trifle, so that each has a point of its own.

    Attributes:
        others: The names of the columns that are no inputs.
        points: `n x d`, in model coordinates, for the rows that may be run.
        has_twins: Whether any rows have equal inputs.
    """

    @on_cpu
    def __init__(self, columns: Columns, inputs: Inputs, slacks: Any = None) -> None:
        self._inputs = inputs
        self._columns = columns
        self.others = [name for name in columns if name not in inputs.names]
        exact = _points(columns, inputs)
        self._rows_at: dict[bytes, list[int]] = {}
        self._all, usable = exact.clone(), ~inputs.outside(exact).any(dim=-1)
        if not usable.all():
            row, column = inputs.outside(exact).nonzero()[0].tolist()
            name = inputs.names[column]
            raise ValueError(
                f"Row {row} of candidates has {name}={columns[name][row]!r}, outside its bounds. Widen them, or "
                "give inputs as a list of names."
            )
        ranks, seen = np.zeros(len(exact)), set()
        for row, key in enumerate(_keys(inputs.to_user(exact))):
            twins = self._rows_at.setdefault(key, [])
            identity = (key, *(columns[name][row] for name in self.others))
            if identity in seen:  # No simulator could tell it from the earlier one.
                usable[row] = False
                continue
            seen.add(identity)
            ranks[row] = len(twins)
            twins.append(row)
        self._all[:, 0] += torch.from_numpy(ranks) * _APART * inputs.side[0]
        self.has_twins = bool(ranks.any())
        self._row_of = {key: row for row, key in reversed(list(enumerate(_keys(self._all, exactly=True))))}
        self._usable = usable if slacks is None else usable & (slacks(exact) >= 0).all(dim=-1)
        self.points = self._all[self._usable]
        if len(self.points) == 0:
            raise ValueError("No row of candidates satisfies all of allowed.")

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points is a row that may be run."""
        rows = [self._row_of.get(key, -1) for key in _keys(X.reshape(-1, X.shape[-1]), exactly=True)]
        index = torch.tensor(rows, dtype=torch.long, device="cpu")
        return ((index >= 0) & self._usable[index]).view(X.shape[:-1]).to(X.device)

    def params_at(self, x: Tensor) -> dict[str, Any] | None:
        """The row at a point, if there is one."""
        row = self._row_of.get(_keys(x.unsqueeze(0), exactly=True)[0])
        return None if row is None else self.params_of(row)

    def params_of(self, row: int) -> dict[str, Any]:
        cells = {name: column[row] for name, column in self._columns.items()}
        return self._inputs.plain(cells) | {name: cells[name] for name in self.others}

    def point_of(self, row: int) -> list[float]:
        return self._all[row].tolist()

    def row_of(self, params: Mapping[str, Any]) -> int | None:
        """The row that a run was of, if any. Where inputs are equal, the other columns among `params` tell which."""
        point = torch.tensor([self._inputs.encode(params)], dtype=torch.float64, device="cpu")
        rows = self._rows_at.get(_keys(self._inputs.to_user(point))[0], [])
        given = [name for name in self.others if name in params]
        same = [row for row in rows if all(_alike(self._columns[name][row], params[name]) for name in given)]
        same = [row for row in same if all(self._columns[name][row] == params[name] for name in given)] or same
        if len(same) > 1:
            raise ValueError(
                f"Rows {same[:5]} of candidates have these inputs. Say which is meant, by any of {self.others}."
            )
        return same[0] if same else rows[0] if len(rows) == 1 and not given else None

    def names_rows(self, name: str) -> bool:
        """Whether a column holds text or whole numbers."""
        return all(isinstance(cell, str | int | None) for cell in self._columns[name])

    def as_text(self) -> str:
        """The table, to be stored."""
        return json.dumps(self._columns)


def _points(columns: Columns, inputs: Inputs) -> Tensor:
    """The rows in model coordinates, or an error that says where a cell is at fault."""
    try:
        return inputs.points({name: columns[name] for name in inputs.names}, "candidates")
    except ValueError:
        for i, name in enumerate(inputs.names):
            if i not in inputs.categories:
                columns.check_numbers(name)
                continue
            for row, value in enumerate(columns[name]):
                try:
                    inputs.coordinate(i, value)
                except ValueError as error:
                    raise ValueError(f"{columns.place(name, row)}: {error}") from None
        raise


def _keys(X: Tensor, exactly: bool = False) -> list[bytes]:
    """Rows as dictionary keys. Unless they must match exactly, the last few bits are ignored."""
    array = np.ascontiguousarray(X.detach().cpu().numpy() + 0.0)
    bits = array.view(np.int64) if exactly else (array.view(np.int64) + 2**11) >> 12
    return [row.tobytes() for row in bits]


def _alike(cell: Any, given: Any) -> bool:
    return bool(cell == given) or folded("" if cell is None else str(cell)) == folded(
        "" if given is None else str(given)
    )
