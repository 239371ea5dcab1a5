"""From a table's columns to a study's runs."""

import difflib
import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from mfbo.checks import finite
from mfbo.errors import DataWarning
from mfbo.runners.outcome import Outcome, checked
from mfbo.space.fidelity import Fidelity
from mfbo.space.space import Space
from mfbo.tables.table import Table, unguarded
from mfbo.tables.text import folded, matching
from mfbo.tables.trials import field_names, variance_column

_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "<na>")


def parameter_column(space: Space, table: Table, name: str) -> list[Any]:
    """The checked values of an input or of the fidelity."""
    if name in space.fidelity.names:
        return table.column(name, lambda cell: _fidelity_value(space.fidelity, table, cell))
    column = space.inputs.names.index(name)
    if space.inputs.is_held[column] and not table.has(name):
        return [space.inputs.decode(space.inputs.bounds[0])[name]] * len(table.rows)

    def read(cell: str) -> Any:
        category = space.inputs.categories.get(column)
        value = table.number(cell) if category is None else _category(category.values, table, cell)
        space.inputs.coordinate(column, value)
        return value

    return table.column(name, read)


def required_columns(space: Space) -> list[str]:
    """Those that a table of runs must have. A held input may be left out."""
    return [name for i, name in enumerate(space.names) if i >= space.d or not space.inputs.is_held[i]]


def _category(values: Sequence[Any], table: Table, cell: str) -> Any:
    spelled = {"" if value is None else str(value): value for value in values}
    if (label := matching(unguarded(cell).strip(), spelled)) is not None:
        return spelled[label]
    return cell.strip() if any(isinstance(value, str) for value in values) else table.number(cell)


def _fidelity_value(fidelity: Fidelity, table: Table, cell: str) -> Any:
    labels = [value for value in map(fidelity.decode, fidelity.codes) if isinstance(value, str)]
    alike = [label for label in labels if folded(label) == folded(unguarded(cell))]
    if len(alike) == 1:
        return alike[0]
    return fidelity.decode(fidelity.encode(unguarded(cell) if labels else table.number(cell)))


def read_runs(
    space: Space, table: Table, output: str | None, cost: str | None
) -> tuple[list[tuple[dict[str, Any], Outcome]], str]:
    """The runs, and the name of the column that was taken for the output.

    With no `output` that is the column "value", or else the only one that has no other use.
    """
    sizes = space.outputs.sizes
    own = field_names([*space.names, *(sizes or ())])
    is_export = table.has(own["state"]) and table.has(own["added"])
    if is_export:  # Its pending and abandoned runs have no result to add.
        states = table.column(own["state"], folded)
        table.rows = [row for row, state in zip(table.rows, states, strict=True) if state in ("done", "failed")]
    if sizes is None:
        output = own["value"] if is_export else output or _only_output(space, table, own, cost)
        values: list[Any] = _numbers(table, output)
        variances: list[Any] = _amounts(table, own["variance"], folded(own["variance"]) != folded(output))
    else:
        if output is not None:
            raise ValueError(f"The outputs {list(sizes)} are matched with columns by name, so none is to be named.")
        output, (values, variances) = ", ".join(sizes), _named_outputs(space, table)
    if cost is not None and not table.has(cost):
        table.column(cost, str)
    costs = _amounts(table, cost or own["cost"], cost is not None or folded(own["cost"]) != folded(output))
    columns = [parameter_column(space, table, name) for name in space.names]
    outcomes = [checked(sizes, *row, amount or None) for *row, amount in zip(values, variances, costs, strict=True)]
    # Of a pool's other columns, only text can be told to be the same as the table's.
    others = [name for name in space.other_names if table.has(name) and space.pool and space.pool.names_rows(name)]
    columns += [table.column(name, lambda cell: unguarded(cell).strip()) for name in others]
    params = (dict(zip([*space.names, *others], row, strict=True)) for row in zip(*columns, strict=True))
    return list(zip(params, outcomes, strict=True)), output


def _only_output(space: Space, table: Table, own: dict[str, str], cost: str | None) -> str:
    others = (
        [own["value"]]
        if table.has(own["value"])
        else table.others([*space.names, *space.other_names, *own.values(), cost or ""])
    )
    if len(others) != 1:
        raise ValueError(
            f"Which of the columns {others} is the output? "
            "Pass --value or set output in the study's file, or in Python pass value=."
        )
    return others[0]


def _named_outputs(space: Space, table: Table) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Each row's values and variances. An output may have no column, unless another looks like a misspelling of it."""
    values, variances, spare = {}, {}, table.others([*space.names, *space.outputs.names])
    for name in space.outputs.names:
        size = space.outputs.size(name)
        if size is None and table.has(name):
            values[name] = _numbers(table, name)
            variances[name] = _amounts(table, variance_column(name))
        elif size is not None and (columns := _curve_columns(table, name, size)):
            values[name] = [list(row) for row in zip(*(_numbers(table, column) for column in columns), strict=True)]
        elif near := difflib.get_close_matches(folded(name), spare, 1, 0.75):
            raise ValueError(f"The table has no column for the output {name!r}, but has {near[0]!r}. Rename it.")
    if not values:
        raise ValueError(f"The table has a column for none of the outputs {space.outputs.names}; it has {spare[:30]}.")
    if absent := [name for name in space.outputs.names if name not in values]:
        warnings.warn(f"The table has no column for {absent}, so its runs lack them.", DataWarning, stacklevel=4)
    rows = range(len(table.rows))
    return tuple([{name: column[row] for name, column in each.items()} for row in rows] for each in (values, variances))  # type: ignore[return-value]


def _curve_columns(table: Table, name: str, size: int) -> list[str]:
    """Those that are the name and a number, such as `power[3]` or `power_03`, in the order of their numbers."""
    pattern = re.compile(re.escape(folded(name)) + r"[ _.\[]?(\d+)\]?")
    numbered = sorted((int(match[1]), match[0]) for match in map(pattern.fullmatch, table.header) if match)
    if numbered and [number - numbered[0][0] for number, _ in numbered] != list(range(size)):
        raise ValueError(
            f"The curve {name!r} needs {size} columns numbered in a row, but the table has {len(numbered)}: "
            f"{numbered[0][1]} to {numbered[-1][1]}."
        )
    return [column for _, column in numbered]


def _numbers(table: Table, name: str) -> list[float]:
    return table.column(name, lambda cell: math.nan if folded(cell) in _MISSING else table.number(cell))


def _amounts(table: Table, name: str, wanted: bool = True) -> list[float | None]:
    """A column of costs or variances, if there is one."""
    return table.column(name, _amount(table)) if wanted and table.has(name) else [None] * len(table.rows)


def _amount(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        value = None if folded(cell) in (*_MISSING, "nan") else finite(table.number(cell), "It")
        if value is not None and value < 0:
            raise ValueError(f"{value:g} is negative")
        return value

    return read
