"""From a table's columns to a study's runs."""

import math
from collections.abc import Callable
from typing import Any

from mfbo.checks import finite
from mfbo.runners.outcome import Outcome, checked
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import Inputs
from mfbo.space.space import Space
from mfbo.tables.table import Table, unguarded
from mfbo.tables.text import folded
from mfbo.tables.trials import field_names

_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "<na>")


def parameter_column(space: Space, table: Table, name: str) -> list[Any]:
    """The checked values of an input or of the fidelity."""
    if name in space.fidelity.names:
        return table.column(name, lambda cell: _fidelity_value(space.fidelity, table, cell))
    alone = Inputs({name: space.inputs.given[name]})

    def read(cell: str) -> float:
        value = table.number(cell)
        alone.encode({name: value})
        return value

    return table.column(name, read)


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
    own = field_names(space.names)
    if table.has(own["state"]) and table.has(own["added"]):  # An export, whose pending runs have no result to add.
        states = table.column(own["state"], folded)
        table.rows = [row for row, state in zip(table.rows, states, strict=True) if state != "pending"]
        output = own["value"]
    if output is None:
        others = [own["value"]] if table.has(own["value"]) else table.others([*space.names, *own.values(), cost or ""])
        if len(others) != 1:
            raise ValueError(
                f"Which of the columns {others} is the output? "
                "Pass --value or set output in the study's file, or in Python pass value=."
            )
        output = others[0]

    def optional(name: str, required: bool = False) -> list[float | None]:
        there = required or (table.has(name) and folded(name) != folded(output))
        return table.column(name, _amount(table)) if there else [None] * len(table.rows)

    values = table.column(output, lambda cell: math.nan if folded(cell) in _MISSING else table.number(cell))
    costs = [amount or None for amount in optional(cost or own["cost"], required=cost is not None)]
    columns = [parameter_column(space, table, name) for name in space.names]
    rows = zip(*columns, map(checked, values, optional(own["variance"]), costs), strict=True)
    return [(dict(zip(space.names, row, strict=True)), result) for *row, result in rows], output


def _amount(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        value = None if folded(cell) in (*_MISSING, "nan") else finite(table.number(cell), "It")
        if value is not None and value < 0:
            raise ValueError(f"{value:g} is negative")
        return value

    return read
